"""The constants from which `decompose` chooses its weights.

`python -m experiments.fit_weights` fits them on tuning images, and prints new values for this file.
σ is the noise level. μ is given for each unit of √H + √W, and noisiness is σ over the contrast,
as a multiple of `USUAL_NOISE`.
"""

from dataclasses import dataclass

#: Noise over contrast, for Student-t noise of scale 0.1 on a typical photograph.
USUAL_NOISE = 0.17


@dataclass(frozen=True, kw_only=True)
class Constants:
    # Heavy tails: τ, μ and c in units of σ, and the powers of the noisiness in τ and μ.
    heavy_tau: float = 0.4
    heavy_mu: float = 0.47
    heavy_c: float = 0.55
    heavy_tau_power: float = 0.33
    heavy_mu_power: float = 0.2
    # Grain has its power at low frequencies, where the priors hardly resist it, so σ is taken
    # times this power of its width.
    heavy_grain_power: float = 1.8
    # The least μ and c at which impulses are still removed, over the contrast.
    impulse_mu: float = 0.004
    impulse_c: float = 0.03

    # The pilot's corrections to log τ and log μ: an offset, and a factor on each of its findings.
    pilot_tau: float = 0.03
    pilot_tau_shading: float = 0.76
    pilot_tau_variation: float = -0.65
    pilot_tau_leftover: float = -4.5
    pilot_tau_noisiness: float = -0.18
    pilot_mu: float = -0.42
    pilot_mu_shading: float = -0.36
    pilot_mu_leftover: float = -8.7

    # Light tails: τ and μ in units of σ, and the powers of the prominence and of the grain.
    light_tau: float = 1.0
    light_mu: float = 1.0
    prominence_power: float = 1.7
    grain_power: float = 1.1
    # Where the level varies, τ grows with this power of its peak over its mean.
    peak_tau_power: float = 0.5
    # The least μ, over the contrast.
    least_mu: float = 0.0003

    # μ / τ at which a clean image splits best, and the prominence and the noise over contrast
    # between which an image turns from clean to noisy.
    clean_ratio: float = 0.44
    clean_prominence: float = 0.3
    noisy_prominence: float = 0.7
    clean_noise: float = 0.035
    noisy_noise: float = 0.1

    # A prior that spares large values: τ and c beside the usual ones, the most τ and the μ in units
    # of σ, that μ under a redescending loss, and the factor on it under a blur.
    unbiased_tau: float = 2.25
    unbiased_c: float = 1.26
    unbiased_most_tau: float = 0.9
    unbiased_mu: float = 0.56
    unbiased_redescending_mu: float = 0.48
    unbiased_blurred_mu: float = 1.5
    # A redescending loss drops outliers anyway, so more of the residuals can count in full.
    redescending_weights: float = 1.35
    redescending_c: float = 1.8

    # Through an operator: a factor on μ, and the powers of the share of noise that it passes.
    operator_mu: float = 0.85
    passed_tau_power: float = 0.85
    passed_mu_power: float = 0.5
    passed_unbiased_mu_power: float = 0.9
    passed_ratio_power: float = 0.6

    # Outlines: the factors on τ in the first round, and then where the cartoon is flat and where it
    # is steep; the slope between the two, over the contrast in grey and in colour, over the median
    # slope and over σ; and the Gaussians that smooth the cartoon, and that find in the texture what
    # the cartoon lost.
    first_tau: float = 0.5
    flat_tau: float = 2.4
    steep_tau: float = 0.15
    outline_slope: float = 0.15
    outline_colour_slope: float = 0.035
    outline_texture: float = 6.5
    outline_noise: float = 0.12
    outline_sigma: float = 0.45
    lost_sigma: float = 1.8


FITTED = Constants()
