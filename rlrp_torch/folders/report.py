"""NAME.report.json: what was made from one input and how. It also lets a run resume."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from rlrp_torch._support.atomic import atomic_path
from rlrp_torch._support.checks import check_version
from rlrp_torch.files.formats import mask_beside, split_variable

REPORT = "report.json"
FORMAT = "rlrp-report"
VERSION = 1
_LATER_KEYS = ("white",)  # The first release wrote its reports without them.


@dataclass(frozen=True)
class Report:
    """It is first written unfinished, to mark the outputs as the run's own if the run dies."""

    input: str
    sha256: str
    settings: dict[str, Any]
    finished: bool = False
    outputs: dict[str, str] = field(default_factory=dict)
    texture_offset: float = 0.0
    pages: list[dict[str, Any]] = field(default_factory=list)
    white: float | None = None

    @classmethod
    def read(cls, path: Path) -> "Report":
        try:
            content = json.loads(path.read_bytes())
            version = {FORMAT: content["version"]}[content["format"]]
        except (ValueError, KeyError, TypeError):
            content, version = {}, VERSION
        check_version(path, version, VERSION)
        names = [each.name for each in dataclasses.fields(cls)]
        if not all(name in content or name in _LATER_KEYS for name in names):
            raise ValueError(f"{path} is not a report; move it, or pass --overwrite")
        return cls(**{name: content[name] for name in names if name in content})

    def write(self, path: Path) -> None:
        content = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(self)}
        with atomic_path(path, overwrite=True) as temporary:
            temporary.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")

    def differences(self, other: "Report") -> list[str]:
        """What keeps this report's outputs from standing for the other's."""
        names = sorted({*self.settings, *other.settings})
        changed = [name for name in names if self.settings.get(name) != other.settings.get(name)]
        return (["input"] if self.sha256 != other.sha256 else []) + changed


def file_digest(path: Path) -> str:
    """Of the file's bytes, followed by those of the mask beside it, if it has one."""
    digest = hashlib.sha256()
    for part in filter(None, (split_variable(path)[0], mask_beside(path))):
        with part.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)
    return digest.hexdigest()


def tensor_digest(tensor: Tensor) -> str:
    digest = hashlib.sha256(str(tuple(tensor.shape)).encode())
    digest.update(tensor.cpu().contiguous().numpy().data)
    return digest.hexdigest()
