"""Write a trained solver or `CNN` as the package ships it, in float16."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch

from rlrp_torch import _stored
from rlrp_torch._support.state_dicts import EXTRA_STATE
from rlrp_torch.files.models import StoredModel

# The package holds this estimator already, so a file need only give its number.
_ESTIMATOR = 3


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("trained", type=Path, help="a checkpoint or a model file")
    flags.add_argument("output", type=Path, help="it is replaced")
    options = flags.parse_args(argv)
    stored = StoredModel.read(options.trained)
    weights = dict(stored.weights)
    if torch.equal(weights[EXTRA_STATE], _stored.estimator(_ESTIMATOR).state):
        weights[EXTRA_STATE] = torch.tensor(_ESTIMATOR)
    replace(stored, weights=weights).write(options.output, half=True, overwrite=True)


if __name__ == "__main__":
    main()
