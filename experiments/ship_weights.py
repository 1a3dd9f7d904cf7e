"""Write the `WeightNetwork` of a trained `UnrolledAutomatic` alone, as the package ships it."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch

import rlrp_torch as rl
from rlrp_torch.auto.readings import FACTS
from rlrp_torch.files.models import StoredModel

# The free photographs are smoother than most, so the trained weights are too high for the tuning
# images. With this factor, both kinds are restored about as well as they can be.
CALIBRATION = 0.85
# Also from the tuning images: the force under a blur, and τ under heavy tails without a blur, where
# a little restoration buys a far flatter cartoon.
_BLURRED, _HEAVY_TAILS = 0.72, 1.25
# The force of a faint noise, which on grass or sand is mostly misread texture.
_FAINT = 0.6
# The places of these among the network's outputs for the image, and among the facts.
_FORCE, _RATIOS, _FAINT_FACT, _TAILS_FACT, _BLURRED_FACT = 0, [4, 6], 4, 7, 13


@torch.no_grad()
def calibrate(network: rl.WeightNetwork) -> None:
    """The last layer's outputs are logarithms, and linear in the facts."""
    from_facts = network.for_image.weight[:, 0, 0, -FACTS:]
    network.for_image.bias[_FORCE] += math.log(CALIBRATION)
    from_facts[_FORCE, _FAINT_FACT] += math.log(_FAINT)
    from_facts[_FORCE, _BLURRED_FACT] += math.log(_BLURRED)
    from_facts[_RATIOS, _TAILS_FACT] += math.log(_HEAVY_TAILS) / 1.5  # That fact reaches 1.5.
    from_facts[_RATIOS, _BLURRED_FACT] -= math.log(_HEAVY_TAILS)


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("trained", type=Path, help="a checkpoint or a model file")
    flags.add_argument("output", type=Path, help="it is replaced")
    options = flags.parse_args(argv)
    solver = rl.load_model(options.trained)
    if not isinstance(solver, rl.UnrolledAutomatic):
        flags.error(f"{options.trained} holds no UnrolledAutomatic")
    calibrate(solver.network)
    config = StoredModel.read(options.trained).header["config"]
    config = config and config | {"start_from": None}
    rl.save_model(solver.network, options.output, config=config, half=True, overwrite=True)


if __name__ == "__main__":
    main()
