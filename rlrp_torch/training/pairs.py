"""The user's images with their true cartoons, their real degraded versions, or both."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from rlrp_torch.files.images import read_image
from rlrp_torch.files.partners import MismatchError, Partners, check_fit, name_within
from rlrp_torch.training.photographs import Photographs, listed, located


def matched(images: Sequence[str], partners: Sequence[str], what: str) -> dict[Path, Path]:
    """The partner of each image, by the image's resolved path.

    `partners` has one folder for all entries of `images`, or one for each.
    """
    if len(partners) not in (1, len(images)):
        raise ValueError(f"give one folder of {what}s, or one for each of {len(images)} of images")
    folders = [Partners(located(source), what) for source in partners]
    owners: dict[Path, Path] = {}
    for number, source in enumerate(images):
        for file in listed(source):
            partner = folders[number % len(folders)].of(file, name_within(file, located(source)))
            if owners.setdefault(partner, file).resolve() != file.resolve():
                raise MismatchError(f"{partner} is the {what} of both {owners[partner]} and {file}")
    if left := [file for folder in folders for file in folder.files if file not in owners]:
        more = f" and {len(left) - 1} more" if len(left) > 1 else ""
        rank_zero_warn(f"skipped {left[0]}{more}: no image has the same name")
    return {file.resolve(): partner for partner, file in owners.items()}


class Pairs(Photographs):
    """Each crop is a stack (K, C, H, W): the image, and the same place in each of its partners."""

    def __init__(
        self, files: Mapping[Path, float], side: int, partners: Sequence[Mapping[Path, Path]]
    ) -> None:
        self._partners = partners
        super().__init__(files, side)

    def read(self, file: Path) -> Tensor:
        stack = [read_image(file)]
        for partner_of in self._partners:
            if (partner := partner_of.get(file.resolve())) is None:
                raise MismatchError(f"{file} has no partner: it must be among the images too")
            stack.append(read_image(partner))
            check_fit(file, stack[0], partner, stack[-1])
        return torch.stack(stack)
