"""Files that belong together by name, such as an image and its true cartoon or its mask."""

import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from torch import Tensor

from rlrp_torch._support.atomic import PathLike
from rlrp_torch._support.warning import warn_caller
from rlrp_torch.files.images import find_images

# The words of a name lie between separators, or else are its runs of letters and of digits.
_WORDS = (re.compile(r"[^\W_]+"), re.compile(r"[^\W\d_]+|\d+"))


class MismatchError(ValueError):
    """A file has no partner, or one that does not fit it."""


class Partners:
    """The images of a folder and its subfolders, or one file. `what` is their name in messages.

    `names` are those of all the files that will ask for a partner. If none of them is found, they
    are matched without the labels that tell the two sides apart, as in a_GT and a_NOISY.
    `aliases` are other names, without a suffix, by which they will ask.
    """

    def __init__(
        self,
        source: PathLike,
        what: str,
        names: Collection[Path] = (),
        aliases: Collection[Path] = (),
    ) -> None:
        self.source, self.what = Path(source), what
        self.files = find_images(source, recursive=True)
        self._by_name: dict[Path, list[Path]] = defaultdict(list)
        for file in self.files:
            self._by_name[name_within(file, self.source).with_suffix("")].append(file)
        stems = dict.fromkeys(name.with_suffix("") for name in names)
        if stems and self.files and self._by_name.keys().isdisjoint([*stems, *aliases]):
            self._match_without_labels(list(stems))

    def named(self, name: Path) -> list[Path]:
        """The files of the same name, or else those that differ in their suffix alone."""
        similar = self._by_name.get(name.with_suffix(""), [])
        return [other for other in similar if other.suffix == name.suffix] or similar

    def of(self, file: Path, name: Path | None = None) -> Path:
        """The one partner. `name` is the file's path in its own folder, if it is in a subfolder."""
        name = name or Path(file.name)
        found = self.named(name)
        if len(found) != 1:
            raise MismatchError(
                f"{file} needs one {self.what} named {name.with_suffix('')}.* in {self.source}, "
                f"which has {len(found) or 'none'}"
            )
        return found[0]

    def _match_without_labels(self, stems: list[Path]) -> None:
        own = list(self._by_name)
        if len(stems) == 1 and not self.source.is_dir():  # The user has named the one partner.
            self._by_name[stems[0]] = self.files
            return
        for words in _WORDS:
            asking, offered = _unlabelled(stems, own, words), _unlabelled(own, stems, words)
            distinct = len(asking) == len(stems) and len(offered) == len(own)
            if distinct and (shared := [key for key in asking if key and key in offered]):
                self._by_name |= {asking[key]: self._by_name[offered[key]] for key in shared}
                first, partner = asking[shared[0]], self._by_name[offered[shared[0]]][0]
                warn_caller(f"no names agree, so {first} has the {self.what} {partner}, and so on")
                return


def _unlabelled(
    names: list[Path], others: list[Path], words: re.Pattern[str]
) -> dict[tuple[str, ...], Path]:
    """Each name by its words, without those that are in all of `names` and in none of `others`."""
    split = [words.findall(name.as_posix()) for name in names]
    labels = set(split[0]).intersection(*split)
    labels = labels.difference(*(words.findall(other.as_posix()) for other in others))
    keys = (tuple(word for word in each if word not in labels) for each in split)
    return dict(zip(keys, names, strict=True))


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
