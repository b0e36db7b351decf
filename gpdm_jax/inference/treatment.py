"""Means of the treated cells' gaps, with their covariance and simultaneous bands."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from gpdm_jax.inference import imputation
from gpdm_jax.inference.record import Record

# The normal draws behind the critical value of a simultaneous band.
BAND_DRAWS = 20_000
# An effect's degrees of freedom are at most this multiple of those of the treated clusters alone.
# If a few treated clusters agree by chance, Satterthwaite's formula would give far too many.
DOF_GAIN = 2


class Means(NamedTuple):
    """P mean effects.

    Attributes:
        values: The estimates, shape (P,).
        covariance: Shape (P, P).
        dof: Shape (P,); zero where there is no standard error.
        labels: A table with one row for each, once they are labelled.
    """

    values: np.ndarray
    covariance: np.ndarray
    dof: np.ndarray
    labels: Any = None

    @property
    def errors(self) -> np.ndarray:
        """The standard errors."""
        return np.where(self.dof > 0, np.sqrt(np.maximum(np.diag(self.covariance), 0)), np.nan)


def _classes(record: Record) -> np.ndarray:
    """A code (M,) for each treated cell's combination of period and time since adoption."""
    treated = record.data.treated
    pairs = treated.event * (len(record.data.times) + 1) + treated.period
    return np.unique(pairs, return_inverse=True)[1]


def totals(record: Record, counts: np.ndarray, G: int) -> np.ndarray:
    """What a bootstrap keeps of a replication with the unit weights ``counts``.

    The weighted sums of gaps and of weights, plain and adjusted, for each class of treated cells
    and each of the fit's G groups, and then for any further groups: shape (2, 2, classes, G + 1).
    """
    treated, classes = record.data.treated, _classes(record)
    weights = treated.weights * (counts / record.unit_weights)[treated.unit]
    sums = np.zeros((2, 2, classes.max() + 1, G + 1))
    plain = imputation.plain_gaps(record)
    for adjust, (gaps, _) in enumerate([plain, imputation.adjusted(record, plain, counts)]):
        known = np.isfinite(gaps)
        where = classes[known], np.minimum(record.fit.groups[treated.unit[known]], G)
        np.add.at(sums[adjust, 0], where, (weights * gaps)[known])
        np.add.at(sums[adjust, 1], where, weights[known])
    return sums


def means(
    record: Record, gaps: imputation.Gaps, adjust: bool, rows: np.ndarray, by_group: bool
) -> Means:
    """Weighted means of the gaps, where treated cell m counts in the mean numbered ``rows[m]``.

    Cells of one period and time since adoption must count in the same mean, unless the means are
    ``by_group`` and the cells' groups differ. The bootstrap keeps no finer sums.
    """
    treated = record.data.treated
    known = np.isfinite(gaps.values)
    shares = treated.weights * known
    shares = shares / np.bincount(rows, shares)[rows]
    values = np.bincount(rows, shares * np.nan_to_num(gaps.values))

    codes = record.clusters.codes
    clusters = np.arange(len(record.data.y)) if codes is None else codes

    def by_unit(of_cells: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(record.data.y), len(values)))
        np.add.at(sums, (treated.unit[known], rows[known]), of_cells[known])
        return sums

    # The number of clusters of equal weight that would be as informative as the treated ones.
    effective = 1 / np.sum(record.clusters.totals(by_unit(shares))[0] ** 2, 0)
    several = effective > 1 + 1e-9
    factor = np.sqrt(effective / np.where(several, effective - 1, np.inf))
    moves = by_unit(shares * (gaps.values - values[rows])) * factor
    of_treated = record.clusters.variances(moves)
    if record.boot is None:
        moves += imputation.contributions(record, gaps, rows, shares)
        covariance = record.clusters.covariance(moves)[0]
    else:
        draws = _draws(record, adjust, rows, known, by_group)
        several &= np.count_nonzero(np.isfinite(draws), 0) > 1
        covariance = record.boot.covariance(draws) * np.outer(factor, factor)
    untreated = [len(np.unique(clusters[seen])) for seen in record.data.mask.T]
    untreated_counts = np.bincount(rows, shares * np.take(untreated, treated.period))
    total = np.diag(covariance)
    share = np.clip(of_treated / np.where(total > 0, total, np.inf), 0, 1)
    # Satterthwaite's degrees of freedom, for the treated and the untreated parts of the variance.
    own, others = np.maximum(effective - 1, 1), np.maximum(untreated_counts - 1, 1)
    dof = 1 / (share**2 / own + (1 - share) ** 2 / others)
    dof = np.minimum(dof, np.minimum(clusters.max(), DOF_GAIN * (effective - 1)))
    return Means(values, covariance, np.where(several, np.maximum(dof, 1), 0))


def _draws(
    record: Record, adjust: bool, rows: np.ndarray, known: np.ndarray, by_group: bool
) -> np.ndarray:
    """The means (B, P) in each replication of the bootstrap."""
    assert record.boot is not None and record.boot.treated is not None
    sums = record.boot.treated[:, int(adjust)]
    groups = record.fit.groups[record.data.treated.unit[known]]
    row_of = np.full(sums.shape[2:], -1)
    if by_group:
        row_of[_classes(record)[known], groups] = rows[known]
    else:
        row_of[_classes(record)[known]] = rows[known, None]
    if by_group and rows.max() + 1 == len(np.unique(groups)):
        # A group's mean also takes the cells that only a replication puts in it.
        row_of[:] = row_of.max(0)
    inside = row_of.reshape(-1, 1) == np.arange(rows.max() + 1)
    gaps, weights = np.moveaxis(sums.reshape(len(sums), 2, -1) @ inside, 1, 0)
    return gaps / np.where(weights > 0, weights, np.nan)


def band_level(covariances: Sequence[np.ndarray], level: float) -> float:
    """The level at which single intervals hold all at once (Montiel Olea and Plagborg-Møller 2019).

    The blocks of estimates are taken as independent, which can only widen the band (Šidák 1967).
    """
    if sum(map(len, covariances)) < 2:
        return level
    rng, largest = np.random.default_rng(0), np.zeros(BAND_DRAWS)
    for covariance in covariances:
        size = np.sqrt(np.maximum(np.diag(covariance), 0))
        kept = size > 0
        correlation = covariance[np.ix_(kept, kept)] / np.outer(size[kept], size[kept])
        values, vectors = np.linalg.eigh(correlation)
        roots = (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 1e-12]
        draws = rng.standard_normal((BAND_DRAWS, roots.shape[1])) @ roots.T
        largest = np.maximum(largest, np.abs(draws).max(1, initial=0))
    return max(level, float(2 * scipy.special.ndtr(np.quantile(largest, level)) - 1))
