"""The settings of a folder run. Each is the flag of the same name, and None leaves the choice."""

import builtins
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass
from typing import Any

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.checks import check_choice, check_count, check_scale
from rlrp_torch.files.blueprint import Trust
from rlrp_torch.files.formats import MAX_PIXELS
from rlrp_torch.files.images import as_paths
from rlrp_torch.files.reading import Reading
from rlrp_torch.operators.blur import BLUR_BOUNDARIES
from rlrp_torch.operators.differences import check_spacing
from rlrp_torch.unrolled.pretrained import PRETRAINED
from rlrp_torch.wrappers.tiles import SMALLEST_TILE

#: Every image that a run can write, and those of them that may be negative.
PARTS = ("cartoon", "texture", "restored", "residual", "destriped")
SIGNED_PARTS = ("texture", "residual")
#: Passed in the call of any method that takes them, classical or learned.
CALL_OPTIONS = ("noise", "scale", "pattern")
#: Passed to `Automatic`, and refused with a model.
SOLVER_OPTIONS = (
    *("texture", "edges", "loss", "prior", "colour", "clipped", "variation", "bounds"),
    *("tau", "mu", "c", "tol", "max_iter"),
)


@dataclass(frozen=True)
class FileSettings:
    """What to read, and where and how to write."""

    inputs: PathLike | Iterable[PathLike]
    output: PathLike
    _: KW_ONLY
    recursive: bool = False
    format: str | None = None
    float: bool = False
    overwrite: bool = False
    max_pixels: int = MAX_PIXELS
    nodata: builtins.float | None = None
    white: builtins.float | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "inputs", as_paths(self.inputs))  # An iterator is read once.
        self.reading()  # It checks its own options.
        if self.format is not None:
            check_choice("format", self.format, ("png", "tif", "npy"))
        if self.float and self.format == "png":
            raise ValueError("PNG cannot hold floats; with --float, use --format tif or npy")

    def reading(self) -> Reading:
        return Reading(self.nodata, self.white, self.max_pixels)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of these options that were set."""
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @property
    def as_stored(self) -> bool:
        """Whether the outputs can carry a lookup table, which is otherwise applied."""
        return self.format in (None, "tif")


@dataclass(frozen=True, kw_only=True)
class DecomposeSettings(FileSettings):
    """The arguments of `decompose_files`, which explains them."""

    noise: float | None = None
    scale: float | None = None
    pattern: bool | None = None
    texture: float | None = None
    edges: bool | None = None
    loss: str | None = None
    prior: str | None = None
    colour: str | None = None
    clipped: bool | None = None
    variation: str | None = None
    bounds: Sequence[float] | None = None
    tau: float | None = None
    mu: float | None = None
    c: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    mask: PathLike | None = None
    invert_mask: bool = False
    fill: bool = False
    blur: PathLike | None = None
    boundary: str | None = None
    model: PathLike | None = None
    trust: Trust = ()
    stack: bool = False
    volume: bool = False
    spacing: Sequence[float] | None = None
    residual: bool = False
    figure: bool = False
    gap: bool = False
    tile: int | None = None
    device: str | None = None
    quiet: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.boundary is not None:
            check_choice("boundary", self.boundary, BLUR_BOUNDARIES)
        if self.tile not in (None, 0):
            check_count("tile", self.tile, least=SMALLEST_TILE)
        if self.noise is not None and not 0 <= self.noise < math.inf:
            raise ValueError(f"--noise must be finite and not negative, not {self.noise}")
        if self.scale is not None:
            check_scale(self.scale)
        if self.volume and (self.stack or self.prior in ("planes", "stripes")):
            raise ValueError("--volume does not go with --stack, or the priors planes and stripes")
        if self.spacing is not None and not (self.volume and len(self.spacing) == 3):
            raise ValueError("--spacing goes with --volume, and takes three distances: Z Y X")
        object.__setattr__(self, "spacing", check_spacing(self.spacing))
        if self.pattern is False:
            object.__setattr__(self, "pattern", None)
        if self.pattern and self.model is None:  # The classical solver has no such option.
            object.__setattr__(self, "model", PRETRAINED)

    @property
    def parts(self) -> list[str]:
        """The images to write."""
        asked = {"residual": self.residual, "destriped": self.prior == "stripes"}
        return [part for part in PARTS if asked.get(part, True)]

    @property
    def joins_pages(self) -> bool:
        """Whether a file's pages are solved together, as planes or slices."""
        return self.stack or self.volume or self.prior == "planes"


@dataclass(frozen=True, kw_only=True)
class DegradeSettings(FileSettings):
    """A `Degradation`, whole as text or else key by key, and the seed of the first image."""

    degradation: str | None = None
    noise: str | None = None
    shape: float | None = None
    keep: float | None = None
    mask: str | None = None
    blur: str | None = None
    boundary: str | None = None
    clip: bool | None = None
    seed: int = 0
