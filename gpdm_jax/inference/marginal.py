"""Average marginal effects of a logit, probit or Poisson fit, and each unit's influence on them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from gpdm_jax.core.projection import Projection
from gpdm_jax.inference.record import Record


class Change(NamedTuple):
    """How some regressors move with a variable.

    Attributes:
        name: The variable, or its level.
        columns: The positions of the C regressors that move.
        low: Their values before the change, shape (N, T, C) or (1, 1, C); None for a derivative.
        high: Their values after it, or their derivatives in the variable.
    """

    name: str
    columns: np.ndarray
    low: np.ndarray | None
    high: np.ndarray


class Effect(NamedTuple):
    """Each row's effect (N, T), and its derivatives in the index and in the change's slopes."""

    values: np.ndarray
    by_index: np.ndarray
    by_slopes: np.ndarray


def mean_and_derivatives(family: str, index: np.ndarray) -> tuple[np.ndarray, ...]:
    """The expected outcome at an index, and its first two derivatives."""
    if family == "poisson":
        return (np.exp(index),) * 3
    if family == "probit":
        density = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
        return scipy.special.ndtr(index), density, -index * density
    chance = scipy.special.expit(index)
    density = chance * scipy.special.expit(-index)
    return chance, density, density * (1 - 2 * chance)


def _score_and_information(family: str, y: np.ndarray, index: np.ndarray) -> tuple[Any, Any]:
    """The derivative of each row's log likelihood in its index, and minus the second one."""
    if family != "probit":
        mean, first, _ = mean_and_derivatives(family, index)
        return y - mean, first
    log_density = -(index**2 + np.log(2 * np.pi)) / 2
    up, down = (np.exp(log_density - scipy.special.log_ndtr(z)) for z in (index, -index))
    return y * up - (1 - y) * down, y * up * (up + index) + (1 - y) * down * (down - index)


def row_effects(
    family: str, x: np.ndarray, index: np.ndarray, beta: np.ndarray, change: Change
) -> Effect:
    """The `Effect` of a change, at an index (N, T) and each unit's slopes (N or 1, K)."""
    slopes = beta[:, None, change.columns]
    if change.low is None:
        _, first, second = mean_and_derivatives(family, index)
        moved = np.sum(change.high * slopes, 2)
        return Effect(first * moved, second * moved, first[..., None] * change.high)
    ends = []
    for values in (change.high, change.low):
        step = values - x[..., change.columns]
        mean, first, _ = mean_and_derivatives(family, index + np.sum(step * slopes, 2))
        ends.append((mean, first, first[..., None] * step))
    return Effect(*(high - low for high, low in zip(*ends, strict=True)))


def _effects(record: Record, fit: Any, changes: Sequence[Change]) -> Iterator[Effect]:
    """The rows' effects under a fit with known groups. A separated row has none."""
    live, index = record.data.mask & (fit.separated == 0), fit.index
    if (fit.beta != fit.uncorrected)[fit.identified].any():
        links = {"poisson": np.log, "probit": scipy.special.ndtri, "logit": scipy.special.logit}
        index = links[record.link](np.where(live & (fit.index != 0), fit.mean, 0.5))
    for change in changes:
        found = row_effects(record.link, record.data.x, index, fit.beta[fit.groups], change)
        yield Effect(found.values * live, found.by_index * live, found.by_slopes * live[..., None])


def _kept_share(record: Record) -> float:
    """The fitted rows' share of all, with those of the units whose outcome never changes."""
    left_out, kept = record.data.unchanging, record.weights.sum()
    return 1.0 if left_out is None else float(kept / (kept + left_out.sum()))


def group_means(
    record: Record, fit: Any, weights: np.ndarray, changes: Sequence[Change]
) -> np.ndarray:
    """Each group's mean effects (G, J) under a fit to the record's data with (N, T) weights."""
    G = len(fit.beta)
    sizes = np.bincount(fit.groups, weights.sum(1), G)
    means = np.full((G, len(changes)), np.nan)
    for j, effect in enumerate(_effects(record, fit, changes)):
        known = fit.identified[:, changes[j].columns].all(1) & (sizes > 0)
        totals = np.bincount(fit.groups, np.sum(weights * effect.values, 1), G)
        means[known, j] = totals[known] / sizes[known]
    return means * _kept_share(record)


def group_variances(record: Record, changes: Sequence[Change]) -> np.ndarray:
    """The clustered variances (G, J) of `group_means`, with the groups as known.

    A row moves a mean by its own effect, through the slopes, and through the model's effects.
    """
    data, fit, G = record.data, record.fit, record.G
    weights, kept = record.weights * 1.0, _kept_share(record)
    live = data.mask & (fit.separated == 0)
    scores, information = (live * a for a in _score_and_information(record.link, data.y, fit.index))
    scores, roots = weights * scores, np.sqrt(information) * data.roots
    effects = Projection(weights * information, record.own_series, record.shared_dummies())
    by_cell = np.asarray(record.design.influence(by_cell=True))[..., record.design.ties]
    of_slopes = (by_cell * record.unit_weights[:, None, None]).reshape(*data.mask.shape, G, -1)
    members = fit.groups[:, None] == np.arange(G)
    net = (
        fit.regressors
        if fit.regressors.ndim == 4
        else fit.regressors[:, :, None] * members[:, None, :, None]
    )
    net = net / _nonzero(roots)[..., None, None]

    means = group_means(record, fit, weights, changes)
    variances = np.full(means.shape, np.nan)
    for j, effect in enumerate(_effects(record, fit, changes)):
        for g in np.flatnonzero(np.isfinite(means[:, j])):
            inside = weights * members[:, g, None]
            shares = inside * kept / inside.sum()
            gradient = np.einsum("nt,ntgk->gk", shares * effect.by_index, net)
            gradient[g, changes[j].columns] += np.einsum("nt,ntc->c", shares, effect.by_slopes)
            pull = shares * effect.by_index / _nonzero(weights * information)
            moves = shares * (effect.values - means[g, j] / kept)
            moves += np.einsum("ntgk,gk->nt", of_slopes, gradient)
            moves += scores * (pull - effects.residuals(pull))
            of_kept = 0.0
            if data.unchanging is not None:  # Which units change at all is random too.
                total = weights.sum() / kept
                moves += means[g, j] * (1 / kept - 1) * weights / total
                of_kept = np.sum((means[g, j] * data.unchanging / total) ** 2)
            variances[g, j] = record.clusters.variances(moves[..., None])[0] + of_kept
    return variances


def _nonzero(values: np.ndarray) -> np.ndarray:
    return np.where(values != 0, values, np.inf)


def in_mixture(
    record: Record, w: np.ndarray, changes: Sequence[Change]
) -> tuple[np.ndarray, np.ndarray]:
    """A mixture's mean effects (G + 1, J) in each group and then in all, and their variances.

    Units count by their chance of the group given the terms of membership ``w`` (N, M).
    """
    data, fit, G = record.data, record.fit, record.G
    K, T = data.x.shape[2], data.x.shape[1]
    priors = scipy.special.softmax(fit.gamma @ w.T, 0)
    offset = 0 if data.offset is None else data.offset
    rows = record.weights.sum(1)
    means, variances = np.full((2, G + 1, len(changes)), np.nan)
    for j, change in enumerate(changes):
        totals, gradients = np.zeros(priors.shape), np.zeros(fit.moves.shape[:2])
        for g, (beta, path) in enumerate(zip(fit.beta, fit.alpha, strict=True)):
            effect = row_effects(
                record.link, data.x, data.x @ beta + path + offset, beta[None], change
            )
            weights = record.weights * priors[g, :, None]
            totals[g] = np.sum(weights * effect.values, 1)
            gradients[g, :K] = np.einsum("nt,ntk->k", weights * effect.by_index, data.x)
            gradients[g, change.columns] += np.einsum("nt,ntc->c", weights, effect.by_slopes)
            gradients[g, K : K + T] = np.sum(weights * effect.by_index, 0)
        for row, chosen in enumerate([*np.eye(G), np.ones(G)]):
            size = chosen @ priors @ rows
            means[row, j] = chosen @ totals.sum(1) / size
            gaps = chosen[:, None] * (totals - means[row, j] * priors * rows)
            gradient = gradients * chosen[:, None]
            gradient[:, K + T :] = (gaps - priors * gaps.sum(0)) @ w
            moves = gaps.sum(0) + np.einsum("ga,gan->n", gradient, fit.moves) * record.unit_weights
            variances[row, j] = record.clusters.variances(moves[:, None] / size)[0]
        means[:G, j][~fit.identified[:, change.columns].all(1)] = np.nan
    return means, variances
