"""Train the noise estimator on free images under the `random` recipe.

A run that is started again continues from its checkpoint. docs/noise.md describes the result.
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import smooth_l1_loss

from experiments.noise_examples import Examples, Sources, batch_of
from rlrp_torch._support.atomic import atomic_path
from rlrp_torch.noise.features import FLOOR, enlarged
from rlrp_torch.noise.learned import standardised
from rlrp_torch.noise.network import NoiseEstimator
from rlrp_torch.operators import Identity, Mask
from rlrp_torch.operators.neighbourhoods import local_median
from rlrp_torch.training.soap import SOAP

_PIXELS, _WARMUP = 150_000, 100
# Taking texture for noise destroys it, while noise that is missed only stays. So too high a level
# costs this many times as much as too low a one.
_OVERESTIMATE = 2.5
_WEIGHTS = {"level": 1, "detail": 0.4, "outliers": 1.5, "grain": 0.7, "shared": 0.15, "tails": 0.15}


def losses(network: NoiseEstimator, batch: Examples) -> dict[str, Tensor]:
    known = None if batch.known.all() else batch.known
    images, unit = standardised(batch.observed, Identity() if known is None else Mask(known))
    with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
        found = network(images, known)
    level, detail = batch.level / unit, batch.detail / unit

    def log_error(logarithm: Tensor, truth: Tensor, unnoticed: Tensor) -> Tensor:
        return (logarithm.exp() + unnoticed).log() - (truth + FLOOR + unnoticed).log()

    def size(error: Tensor, knee: float) -> Tensor:
        return smooth_l1_loss(error, torch.zeros_like(error), reduction="none", beta=knee)

    error = log_error(found.level, level, 0.08 * detail)
    prominence = (level / (level + 0.3 * detail + 2 * FLOOR)).mean((2, 3), keepdim=True)
    # A verdict matters as far as the pixel stands out. This weight does not depend on the label,
    # so the logits remain those of probabilities.
    noise = enlarged(level + 0.3 * detail)[..., : images.shape[-2], : images.shape[-1]]
    stakes = ((images - local_median(images)) / (2 * noise + 0.01)).square().clamp(max=40) + 0.5
    verdicts = cross_entropy(found.outliers, batch.outliers, stakes * batch.known, reduction="none")
    terms = {
        "level": size(error, 0.15) * torch.where(error > 0, _OVERESTIMATE, 1),
        "detail": size(log_error(found.detail, detail, 0.15 * level), 0.3),
        # The root makes an image with a few outliers count nearly as one with many.
        "outliers": 0.4 * (verdicts.mean((1, 2, 3)) + 0.002).sqrt(),
        "grain": size(found.grain - batch.grain.log(), 0.1) * (prominence + 0.03),
        "shared": cross_entropy(found.shared, batch.shared, reduction="none") * (prominence + 0.03),
        "tails": cross_entropy(found.tails, batch.tails, reduction="none"),
    }
    return {name: term.mean() for name, term in terms.items()}


@torch.no_grad()
def validate(network: NoiseEstimator, batches: Sequence[Examples]) -> str:
    found = [losses(network, batch) for batch in batches]
    return "  ".join(f"{name} {sum(x[name] for x in found) / len(found):.4f}" for name in _WEIGHTS)


def main(argv: Sequence[str] | None = None) -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("output", type=Path, help="the .safetensors file to write")
    flags.add_argument("--data", type=Path, help="see docs/data.md (default: small bundled images)")
    flags.add_argument("--start-from", type=Path, help="parameters (default: random ones)")
    flags.add_argument("--rate", type=float, default=2.5e-3)
    flags.add_argument("--steps", type=int, default=43000)
    flags.add_argument("--validation-batches", type=int, default=40)
    options = flags.parse_args(argv)
    with warnings.catch_warnings(action="ignore"):  # Some materials are flat, and are left out.
        training, held_out = (Sources.read(options.data, held_out=x) for x in (False, True))
    validation = [batch_of(held_out, _PIXELS, 2**31 + n) for n in range(options.validation_batches)]

    torch.manual_seed(0)
    network = NoiseEstimator()
    if options.start_from:
        network.load_state_dict(safetensors.torch.load_file(options.start_from))
    optimiser = SOAP(network.parameters(), betas=(0.93, 0.99), weight_decay=0.02, refresh=40)
    checkpoint, done, seconds = options.output.with_suffix(".ckpt"), 0, 0.0
    if checkpoint.exists():
        parameters, moments, done, seconds = torch.load(checkpoint)
        network.load_state_dict(parameters)
        optimiser.load_state_dict(moments)
    started = time.process_time() - seconds
    for step in range(done + 1, options.steps + 1):
        found = losses(network, batch_of(training, _PIXELS, step))
        optimiser.zero_grad()
        torch.stack([_WEIGHTS[name] * loss for name, loss in found.items()]).sum().backward()
        share = min(step / _WARMUP, 1, (1 - (step - 1) / options.steps) / 0.7)
        optimiser.param_groups[0]["lr"] = options.rate * share
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            optimiser.step()
        if step % 500 == 0 or step == options.steps:
            seconds = time.process_time() - started
            print(f"{step:6} {seconds / 60:5.1f} min  {validate(network, validation)}", flush=True)
            with atomic_path(checkpoint, overwrite=True) as path:
                torch.save((network.state_dict(), optimiser.state_dict(), step, seconds), path)
            with atomic_path(options.output, overwrite=True) as path:
                halved = {name: value.half() for name, value in network.state_dict().items()}
                safetensors.torch.save_file(halved, path)


if __name__ == "__main__":
    main()
