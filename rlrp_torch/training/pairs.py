"""The user's images with their true cartoons, their real degraded versions, or both."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_warn

from rlrp_torch.files.partners import MismatchError, Partners, name_within
from rlrp_torch.files.reading import Reading
from rlrp_torch.training.photographs import Photographs, listed, located


def matched(images: Sequence[str], partners: Sequence[str], what: str) -> dict[Path, Path]:
    """The partner of each image, by the image's resolved path.

    `partners` has one folder for all entries of `images`, or one for each.
    """
    if len(partners) not in (1, len(images)):
        raise ValueError(f"give one folder of {what}s, or one for each of {len(images)} of images")
    named = [{file: name_within(file, located(each)) for file in listed(each)} for each in images]
    groups = named if len(partners) > 1 else [dict(ChainMap(*reversed(named)))]
    folders = []
    owners: dict[Path, Path] = {}
    for source, names in zip(partners, groups, strict=True):
        folders.append(Partners(located(source), what, names.values()))
        for file, name in names.items():
            partner = folders[-1].of(file, name)
            if owners.setdefault(partner, file).resolve() != file.resolve():
                raise MismatchError(f"{partner} is the {what} of both {owners[partner]} and {file}")
    if left := [file for folder in folders for file in folder.files if file not in owners]:
        more = f" and {len(left) - 1} more" if len(left) > 1 else ""
        rank_zero_warn(f"skipped {left[0]}{more}: no image has the same name")
    return {file.resolve(): partner for partner, file in owners.items()}


class Pairs(Photographs):
    """Each crop is a stack (K, C, H, W): the image, and the same place in each of its partners."""

    def __init__(
        self,
        files: Mapping[Path, float],
        side: int,
        partners: Sequence[Mapping[Path, Path]],
        reading: Reading | None = None,
    ) -> None:
        self._partners = partners
        super().__init__(files, side, reading)

    def versions(self, file: Path) -> list[Path]:
        if not all(file.resolve() in partner_of for partner_of in self._partners):
            raise MismatchError(f"{file} has no partner: it must be among the images too")
        return [file, *(partner_of[file.resolve()] for partner_of in self._partners)]
