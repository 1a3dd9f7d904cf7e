"""A folder of pictures, such as another paper's results, in the place of a method."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from rlrp_torch._support.warning import warn_caller
from rlrp_torch.comparison.cases import Case, Subject
from rlrp_torch.comparison.entrants import Published
from rlrp_torch.comparison.measures import Metric, ScoredParts
from rlrp_torch.comparison.scoring import Outcome, scored
from rlrp_torch.files.images import luma
from rlrp_torch.files.partners import MismatchError, Partners, check_fit
from rlrp_torch.files.picture import FLOAT_BITS
from rlrp_torch.files.reading import Reading
from rlrp_torch.operators import UnsupportedOperatorError
from rlrp_torch.simulation.crop import centre

# The words by which a file or a subfolder says which part it holds.
_WORDS = {"cartoon": ("cartoon", "structure"), "texture": ("texture",), "restored": ("restored",)}
_FLOAT = ".float"  # `rlrp decompose` writes such a file, with a white of 1, beside a clipped one.
_MID_GREY = 128 / 255


def _forms(stem: Path, part: str) -> Iterator[Path]:
    """The names, without a suffix, that a picture of this part of an image may have."""
    yield Path(f"{stem}.{part}{_FLOAT}")
    for word in _WORDS[part]:
        yield from (Path(f"{stem}{joint}{word}") for joint in "._-")
        yield from (Path(f"{word}/{stem}"), Path(f"{word}s/{stem}"))


class PublishedPictures:
    """The pictures that a folder has for one degradation.

    They lie in a subfolder of its name. The folder itself answers for clean images, and for the
    `only` degradation of a comparison if its pictures are said to be restorations.
    """

    def __init__(
        self,
        published: Published,
        degradation: str,
        images: Iterable[str],
        reading: Reading,
        *,
        only: bool,
    ) -> None:
        self.part, self.reading = published.part, reading
        own = [each for each in published.folder.iterdir() if each.name == degradation]
        self.answers_any, self.is_stated = bool(own) or only, bool(own or published.part)
        names = dict.fromkeys(map(Path, images))
        self.stems = {name.with_suffix("") for name in names}
        aliases = [form for stem in self.stems for part in _WORDS for form in _forms(stem, part)]
        self.files = Partners(own[0] if own else published.folder, "result", names, aliases)
        if not self.files.files:
            raise ValueError(f"the folder of results {self.files.source} holds no images")
        self._warned = False

    def outcome(self, case: Case, metrics: Mapping[str, Metric], picture: bool) -> Outcome:
        """It has no times, and is not journalled: reading the files costs no more than a digest."""
        return scored(case, lambda: (self._estimate(case), {}), metrics, picture)

    def _estimate(self, case: Case) -> ScoredParts:
        if not (case.is_clean or self.answers_any):
            raise UnsupportedOperatorError(f"{self.files.source} has no subfolder for it")
        name = case.subject.source.name
        files = {part: file for part in _WORDS if (file := self._named(name, part))}
        if not (case.is_clean or self.is_stated or "restored" in files):
            raise ValueError(
                f"{self.files.source} may hold the parts of clean images or restorations; for "
                "parts, compare with the degradation none, and put restorations in a subfolder "
                "called restored"
            )
        if not files.keys() & {"cartoon", "restored"}:
            files[self.part or ("cartoon" if case.is_clean else "restored")] = self.files.of(name)
        if not case.is_clean and not self._warned:
            self._warned = True
            warn_caller(
                f"the pictures in {self.files.source} were not made from this run's observations, "
                "so their noise was another draw"
            )
        parts, white = {}, None
        # A texture is too faint to show its range, so it comes last and takes that of the others.
        for part in sorted(files):
            parts[part], white = self._read(files[part], part, case.subject, white)
        restored, cartoon, texture = (parts.get(part) for part in ScoredParts._fields[:3])
        if cartoon is None:
            return ScoredParts(parts["restored"])
        if restored is None and texture is not None:
            restored = cartoon + texture
        elif restored is None:
            restored = case.observed if case.is_clean else cartoon
        return ScoredParts(restored, cartoon, restored - cartoon if texture is None else texture)

    def _named(self, name: Path, part: str) -> Path | None:
        for form in _forms(name.with_suffix(""), part):
            wanted = Path(f"{form}{name.suffix or '.png'}")
            # wall_texture may be an image in its own right.
            if form not in self.stems and self.files.named(wanted):
                return self.files.of(name, wanted)
        return None

    def _read(
        self, file: Path, part: str, subject: Subject, white: float | None
    ) -> tuple[Tensor, float | None]:
        """One page, grey and cropped as the image is, and its white if it is of floats."""
        source, white = subject.source, 1 if file.stem.endswith(_FLOAT) else white
        reading = self.reading if white is None else replace(self.reading, white=white)
        (pages,) = reading.clean(file)
        if len(pages) != source.pages:
            raise MismatchError(f"{file} has {len(pages)} pages, but its image has {source.pages}")
        page = pages[source.page]
        # Integers hold a texture about mid-grey.
        pixels = page.filled - _MID_GREY * (part == "texture" and page.bits != FLOAT_BITS)
        pixels = luma(pixels, file) if len(subject.clean) == 1 else pixels
        if pixels.shape != subject.clean.shape:
            check_fit(file, pixels, subject.name, pixels.new_empty(()).expand(source.shape))
        supposed = page.written_white if page.bits == FLOAT_BITS else None
        return centre(pixels, max(subject.clean.shape[1:]))[None], supposed
