"""Write a trained solver or `CNN` as the package ships it, in float16."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from rlrp_torch import _stored
from rlrp_torch._support.state_dicts import EXTRA_STATE
from rlrp_torch.files.models import StoredModel

# The package holds these estimators already, so a file need only give the number.
_ESTIMATORS = (3, 4)


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("trained", type=Path, help="a checkpoint or a model file")
    flags.add_argument("output", type=Path, help="it is replaced")
    flags.add_argument(
        "--estimator", type=int, choices=_ESTIMATORS, help="in place of its own, to train on with"
    )
    flags.add_argument("--heed-outliers", action="store_true", help="turn that setting on")
    options = flags.parse_args(argv)
    stored = StoredModel.read(options.trained)
    if options.heed_outliers:  # It has no parameters.
        stored.header["method"]["settings"]["heeds_outliers"] = True
    weights = dict(stored.weights)
    own = weights.get(EXTRA_STATE, torch.zeros(0))
    same = (n for n in _ESTIMATORS if torch.equal(own, _stored.estimator(n).state))
    if number := options.estimator or next(same, None):
        weights[EXTRA_STATE] = torch.tensor(number)
    replace(stored, weights=weights).write(options.output, half=True, overwrite=True)


if __name__ == "__main__":
    main()
