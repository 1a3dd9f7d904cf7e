"""The constants from which `decompose` chooses its weights.

`python -m experiments.fit_weights` fits them on tuning images, and writes constants.json.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

FILE = Path(__file__).with_suffix(".json")

#: The factor exp Σ power · term, as a power for each term. `weight_rules` lists the facts, and a
#: term such as "heavy grain" is the product of those that it names.
Powers = Mapping[str, float | Tensor]


@dataclass(frozen=True, kw_only=True)
class OutlineConstants:
    """The numbers of `edges=True`.

    Attributes:
        first_tau, flat_tau, steep_tau: The factors on τ in the first round, and then where the
            cartoon is flat and where it is steep.
        slope, colour_slope, texture, noise: The slope between flat and steep: over the contrast in
            grey and in colour, over the median slope, and over the noise level.
        sigma, lost_sigma: The Gaussians that smooth the cartoon, and that find in the texture what
            the cartoon lost.
    """

    first_tau: float
    flat_tau: float
    steep_tau: float
    slope: float
    colour_slope: float
    texture: float
    noise: float
    sigma: float
    lost_sigma: float


@dataclass(frozen=True, kw_only=True)
class Constants:
    """μ is given for each unit of √H + √W.

    Attributes:
        tau, mu, c: The weights over the noise level.
        least_tau, least_mu, least_c: The weights of a clean image, over its contrast.
        tau_locality: The power of the local prominence in τ.
        outlier_c: c over τ, at a pixel that is as likely an outlier as not.
        outlier_power: The power of its odds by which c falls from there.
    """

    tau: Powers
    mu: Powers
    c: Powers
    least_tau: Powers
    least_mu: Powers
    least_c: Powers
    tau_locality: Powers
    outlier_c: Powers
    outlier_power: Powers
    outlines: OutlineConstants

    @classmethod
    def read(cls, file: Path) -> "Constants":
        stored = json.loads(file.read_text())
        return cls(**stored | {"outlines": OutlineConstants(**stored["outlines"])})


FITTED = Constants.read(FILE)
