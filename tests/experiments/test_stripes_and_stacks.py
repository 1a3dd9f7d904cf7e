import argparse

from experiments import stripes_and_stacks


def test_the_table_of_stripes_is_made_from_bundled_images():
    table = stripes_and_stacks.stripes(argparse.Namespace(data=None, tuning=False))
    scores = {kind: [float(cell) for cell in cells] for kind, *cells in table.rows}
    striped, medians, ours = scores["partial"]
    assert ours > max(striped, medians) + 3
