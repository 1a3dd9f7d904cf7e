import argparse

from experiments import volumes


def test_every_method_gains_on_the_generated_volumes():
    seen, *methods = volumes.scores(argparse.Namespace(data=None)).rows
    assert all(float(row[1]) > float(seen[1]) + 1 for row in methods) and len(methods) == 4
