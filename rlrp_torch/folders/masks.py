"""The mask of each input."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from rlrp_torch.files.images import read_mask
from rlrp_torch.files.partners import Partners
from rlrp_torch.files.picture import Picture
from rlrp_torch.folders.jobs import Job
from rlrp_torch.folders.report import tensor_digest
from rlrp_torch.folders.settings import DecomposeSettings
from rlrp_torch.operators.mistakes import check_mask


class MaskFinder:
    """No mask, one file for all inputs, a folder with a file for each, or each image's NaNs."""

    def __init__(self, settings: DecomposeSettings, jobs: Sequence[Job]) -> None:
        self.from_nan = str(settings.mask).lower() == "nan"
        self.path = None if settings.mask is None or self.from_nan else Path(settings.mask)
        if settings.invert_mask and self.path is None:
            raise ValueError("--invert-mask needs a file or folder as --mask")
        self.invert, self.max_pixels = settings.invert_mask, settings.max_pixels
        self.shared: tuple[Tensor | None, str | None] = (None, "nan" if self.from_nan else None)
        self.folder = None
        if self.path is not None and self.path.is_dir():
            self.folder = Partners(self.path, "mask", [job.file_name for job in jobs])
        elif self.path is not None:
            self.shared = self._read(self.path)

    def of(self, job: Job) -> tuple[Tensor | None, str | None]:
        """The mask from a file, if any, and what stands for it in the report."""
        if self.folder is None:
            return self.shared
        names = (job.file_name, Path(job.source.name))
        name = next(filter(self.folder.named, names), job.file_name)
        return self._read(self.folder.of(job.source, name))

    def for_page(self, page: Picture, known: Tensor | None) -> Tensor | None:
        """Join a page's own mask to the one that was given, and check the page against both.

        A band that has no data at all counts as known, for the caller to give it zeros.
        """
        pixels, own = page.pixels, page.known
        if self.from_nan:
            known = pixels.isfinite()
            if own is None and not known.any():
                raise ValueError("every pixel is NaN or infinite")
        elif known is not None and known.shape[1:] != pixels.shape[1:]:
            sizes = (f"{each.shape[2]} × {each.shape[1]}" for each in (pixels, known))
            raise ValueError(" pixels, but its mask has ".join(sizes))
        elif known is not None:
            check_mask(known, pixels, f"{'omit' if self.invert else 'pass'} --invert-mask")
        if own is not None:
            known = own if known is None else known & own
        if not pixels.sum().isfinite():
            faults = ~pixels.isfinite() if known is None else ~pixels.isfinite() & known
            if count := int(faults.sum()):
                raise ValueError(f"{count} values are NaN or infinite; --mask nan fills them in")
        return known if own is None or known is None else known | blank_bands(own)

    def _read(self, path: Path) -> tuple[Tensor, str]:
        known = read_mask(path, invert=self.invert, max_pixels=self.max_pixels)
        if not known.any():
            raise ValueError(
                f"the mask {path} hides every pixel; white is known, or with --invert-mask black"
            )
        return known, tensor_digest(known)


def blank_bands(known: Tensor) -> Tensor:
    return ~known.any((1, 2), keepdim=True)
