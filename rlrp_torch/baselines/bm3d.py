"""BM3D and robust BM3D, through the optional `bm3d` package."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from rlrp_torch._support.signatures import shows_options_of
from rlrp_torch.baselines.base import About, check_positive, given_or
from rlrp_torch.baselines.denoiser import SPLIT_SPACE, DenoisingBaseline, all_cartoon
from rlrp_torch.baselines.levels import estimate_deviation, span
from rlrp_torch.baselines.median import median_filter
from rlrp_torch.operators import Operator
from rlrp_torch.solvers.result import Decomposition

_SOURCE = "Dabov, Foi, Katkovnik and Egiazarian, IEEE Trans. Image Process. 16(8), 2007"
_OPPONENT_COLOURS = [[1.0, 1.0, 1.0], [1.0, 0.0, -1.0], [1.0, -2.0, 1.0]]
# The package needs room for several 8 × 8 blocks, and some noise.
_LEAST_SIDE = 16
_LEAST_NOISE = 1e-4
# With little noise, a tighter clamp would take detail for outliers.
_LEAST_LIMIT = 0.1


class BM3D(DenoisingBaseline):
    """Block matching and 3-D filtering, for Gaussian noise. It runs on the CPU, image by image.

    Args:
        noise: The noise's standard deviation, estimated if left out.
        smoothing, texture: See `DenoisingBaseline`.
    """

    about = About(
        source=_SOURCE,
        closeness="the authors' package",
        operators=("identity",),
        search_space={"smoothing": (0.6, 2.0)},
        split_space=SPLIT_SPACE,
    )

    def __init__(
        self, *, noise: float | None = None, smoothing: float = 1.0, texture: float = 1.0
    ) -> None:
        super().__init__(smoothing=smoothing, texture=texture)
        if not self.available():
            raise ValueError(
                f"{type(self).__name__} needs the bm3d package, which is for non-commercial use: "
                "pip install bm3d"
            )
        check_positive(noise=noise)
        self.noise = noise

    @classmethod
    def available(cls) -> bool:
        return find_spec("bm3d") is not None

    def restore(self, observed: Tensor, operator: Operator) -> Decomposition:
        noise = given_or(self.noise, self._estimate(observed, operator))
        # The package's thresholds for matching blocks suppose values in [0, 1].
        unit = span(observed, operator)
        level = (noise / unit).clamp_min(_LEAST_NOISE)
        return all_cartoon(unit * self._denoise(observed / unit, level))

    def _estimate(self, observed: Tensor, operator: Operator) -> Tensor:
        return estimate_deviation(observed, operator, self.typical_noise(observed, operator))

    def _denoise(self, images: Tensor, noise: Tensor) -> Tensor:
        return _filter(images, self.smoothing * noise)


class RobustBM3D(BM3D):
    """BM3D twice, each time on a pilot plus the observation's clamped residual from it.

    The first pilot is the 5 × 5 median, and the second is the first result.

    Args:
        threshold: A factor on both clamps: more treats fewer pixels as outliers.
        options: Those of `BM3D`, but `noise` is the robust level of `estimate_noise`.
    """

    about = About(
        source=_SOURCE,
        closeness="the authors' package, with outliers clamped here",
        operators=("identity",),
        search_space={"smoothing": (0.7, 1.6), "threshold": (0.4, 2.5)},
        split_space=SPLIT_SPACE,
    )

    @shows_options_of(BM3D)
    def __init__(self, *, threshold: float = 1.0, **options: Any) -> None:
        super().__init__(**options)
        check_positive(threshold=threshold)
        self.threshold = threshold

    def _estimate(self, observed: Tensor, operator: Operator) -> Tensor:
        return self.typical_noise(observed, operator)

    def _denoise(self, images: Tensor, noise: Tensor) -> Tensor:
        limit = self.threshold * (1.15 * noise).clamp_min(_LEAST_LIMIT)
        pilot = median_filter(images, None, 5)
        residual = (images - pilot).clamp(-2 * limit, 2 * limit)
        pilot = _filter(pilot + residual, 1.1 * self.smoothing * noise)

        residual, axes = images - pilot, (1, 2, 3)
        # Dividing by the share left unclamped restores the gain that clamping takes from detail.
        share = (residual.abs() < limit).to(images.dtype).mean(axes, keepdim=True)
        residual = residual.clamp(-limit, limit) / share.clamp_min(0.1)
        deviation = residual.std(axes, correction=0, keepdim=True).clamp_min(_LEAST_NOISE)
        return _filter(pilot + residual, self.smoothing * deviation)


def _filter(images: Tensor, deviations: Tensor) -> Tensor:
    """BM3D on each image. Colour is filtered in opponent colours, with blocks matched on grey."""
    channels, height, width = images.shape[1:]
    colours = torch.tensor(_OPPONENT_COLOURS) if channels == 3 else torch.eye(channels)
    rotation = normalize(colours.double()).numpy()
    margins = [(0, 0), *((0, max(_LEAST_SIDE - side, 0)) for side in (height, width)), (0, 0)]
    pixels = np.pad(images.cpu().double().movedim(1, -1).numpy(), margins, "symmetric")
    filtered = np.stack(
        list(map(_call_package, pixels @ rotation.T, deviations.flatten().tolist()))
    )
    restored = torch.from_numpy(filtered[:, :height, :width] @ rotation).movedim(-1, 1)
    return restored.to(images.dtype).to(images.device)


def _call_package(image: np.ndarray, deviation: float) -> np.ndarray:
    package = import_module("bm3d")
    profile = package.BM3DProfile()
    profile.num_threads = torch.get_num_threads()
    try:
        return np.atleast_3d(package.bm3d(image, deviation, profile))
    except ValueError:
        # It has no block matches to share between channels if the first comes out flat.
        return np.dstack(
            [package.bm3d(plane, deviation, profile) for plane in image.transpose(2, 0, 1)]
        )
