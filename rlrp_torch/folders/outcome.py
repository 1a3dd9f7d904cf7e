"""What became of each input of a folder run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal


@dataclass(frozen=True)
class Outcome:
    """`outputs` has the files by part, such as "cartoon" and "report". `error` is a failure's."""

    source: Path
    status: Literal["decomposed", "degraded", "finished earlier", "failed"]
    outputs: dict[str, Path] = field(default_factory=dict)
    error: str | None = None
