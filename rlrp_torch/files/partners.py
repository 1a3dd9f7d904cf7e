"""Files that belong together by name, such as an image and its true cartoon."""

from collections import defaultdict
from pathlib import Path

from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch.files.images import find_images


class MismatchError(ValueError):
    """A file has no partner, or one that does not fit it."""


class Partners:
    """The images of a folder and its subfolders, or one file. `what` is their name in messages."""

    def __init__(self, source: PathLike, what: str) -> None:
        self.source, self.what = Path(source), what
        self.files = find_images(source, recursive=True)
        self._by_name: dict[Path, list[Path]] = defaultdict(list)
        for file in self.files:
            self._by_name[name_within(file, self.source).with_suffix("")].append(file)

    def of(self, file: Path, name: Path | None = None) -> Path:
        """The partner of the same name, or else the only one that differs in its suffix alone.

        `name` is the file's path within its own folder, if it lies in a subfolder.
        """
        name = name or Path(file.name)
        similar = self._by_name.get(name.with_suffix(""), [])
        found = [other for other in similar if other.suffix == name.suffix] or similar
        if len(found) != 1:
            raise MismatchError(
                f"{file} needs one {self.what} named {name.with_suffix('')}.* in {self.source}, "
                f"which has {len(found) or 'none'}"
            )
        return found[0]


def name_within(file: Path, source: Path) -> Path:
    """The path of a file below the folder in which it was found."""
    return Path(file.name) if file == source else file.relative_to(source)


def check_fit(name: object, image: Tensor, partner_name: object, partner: Tensor) -> None:
    """Refuse two (C, H, W) images of unlike shape."""

    def described(pixels: Tensor) -> str:
        channels, height, width = pixels.shape
        return f"{height} × {width} pixels in {channels} channel{'s' * (channels > 1)}"

    if image.shape != partner.shape:
        raise MismatchError(
            f"{name} has {described(image)}, but {partner_name} has {described(partner)}"
        )
