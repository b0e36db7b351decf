"""What a bootstrap's draws say. A draw is NaN where its replication estimated nothing."""

import warnings
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.core.arrays import namespace
from gpdm_jax.core.linalg import root

SCALES = ("sd", "quantile")
# The "quantile" scale is that of the normal distribution with the same central share of the draws.
CENTRAL = 0.7
# Its correlations are those of the draws with this share of each tail pulled in.
CLIPPED = 0.05


def quantiles(draws: Any, levels: Any) -> Any:
    """Quantiles over the first axis, of the draws that are there."""
    xp = namespace(draws)
    levels = xp.asarray(levels, draws.dtype)
    if xp is np and not np.isnan(draws).any():
        return np.quantile(draws, levels, axis=0)  # This is many times faster.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return xp.nanquantile(draws, levels, axis=0)


def standard_errors(draws: Any, scale: str = "sd") -> Any:
    """The spread over the first axis, by one of the `SCALES`."""
    xp = namespace(draws)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        deviations = xp.nanstd(draws, 0, ddof=1)
    if scale == "sd" or not draws.size:
        return deviations
    low, high = quantiles(draws, [(1 - CENTRAL) / 2, (1 + CENTRAL) / 2])
    normal_width = 2 * NormalDist().inv_cdf((1 + CENTRAL) / 2)
    # A penalty can put most draws on one value.
    return xp.where(high > low, (high - low) / normal_width, deviations)


class Resampled(NamedTuple):
    """What the classes keep of a bootstrap.

    Attributes:
        draws: The slopes, one row a finished replication; NaN in those that failed, and for a
            slope that a replication could not identify.
        status: Each replication's `Status` bits.
        membership: The share of good replications with each unit in each group, shape (N, G).
        effect_errors: Standard deviations of the other members of ``fit.draw()``.
        clusters: The clusters that were drawn, shape (N,), or None for units.
        balanced: Whether resampling was balanced.
        requested: How many replications were asked for.
        scale: What a slope's standard error is: "sd" or "quantile".
        treated: With a treatment, the `treatment.totals` of each good replication.
        sizes: Each replication's weight in each group, shape (B, G).
        marginal: With a family, each good one's marginal effects by term and then by variable.
    """

    draws: np.ndarray
    status: np.ndarray
    membership: np.ndarray
    effect_errors: dict[str, np.ndarray]
    clusters: np.ndarray | None
    balanced: bool
    requested: int
    scale: str = "sd"
    treated: np.ndarray | None = None
    sizes: np.ndarray | None = None
    marginal: np.ndarray | None = None

    @property
    def good(self) -> np.ndarray:
        """The draws of the replications that did not fail."""
        return self.draws[self.status == 0]

    def covariance(self, draws: np.ndarray) -> np.ndarray:
        """The covariance (P, P) of (B, P) values, with their `standard_errors` on its diagonal."""
        errors = np.nan_to_num(standard_errors(draws, self.scale))
        counts = np.maximum(np.sum(~np.isnan(draws), 0), 1)
        if self.scale == "quantile" and draws.size:
            draws = np.clip(draws, *quantiles(draws, [CLIPPED, 1 - CLIPPED]))
        gaps = np.nan_to_num(draws - np.nansum(draws, 0) / counts)
        lengths = np.linalg.norm(gaps, axis=0)
        gaps *= errors / np.where(lengths > 0, lengths, 1)
        return gaps.T @ gaps


def power_sums(draws: Any, centre: Any) -> Any:
    """The count, sum and sum of squares of the draws around a centre, stacked on a first axis.

    They add up over chunks. The centre should be near the draws, or the squares would cancel.
    """
    xp = namespace(draws)
    seen = ~xp.isnan(draws)
    gaps = xp.where(seen, draws - xp.nan_to_num(centre)[None], 0)
    return xp.stack([seen.astype(gaps.dtype), gaps, gaps**2]).sum(1)


def deviations_from(sums: Any) -> Any:
    """The standard deviations of the draws behind `power_sums`; NaN where there are under two."""
    xp = namespace(sums)
    n = xp.maximum(sums[0], 2)
    return xp.where(sums[0] > 1, root((sums[2] - sums[1] ** 2 / n) / (n - 1)), np.nan)
