"""Time effects, unit effects, the groups' paths and their means, each with standard errors."""

import warnings
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from gpdm_jax.core.projection import demeaned, is_nested
from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.inference.clusters import Clusters
from gpdm_jax.inference.identification import known_paths
from gpdm_jax.inference.record import Record, at

R = TypeVar("R", bound=Record)


class Paths(NamedTuple):
    """Values for each group and period (G, T), their errors, and their degrees of freedom."""

    values: np.ndarray
    errors: np.ndarray
    dof: np.ndarray


def across_units(record: R) -> R:
    """The record without any way of clustering that holds whole periods, which a warning names.

    What all units share in a period is part of that period's mean, so such a cluster says nothing
    of the mean's error.
    """
    clusters, mask = record.clusters, record.data.mask
    if clusters.whole_units:
        return record
    periods = np.arange(mask.shape[1])
    kept = [codes for codes in clusters.ways if not is_nested(periods, codes, mask)]
    if kept and len(kept) == len(clusters.ways):
        return record
    warnings.warn(
        "A mean over one period cannot be clustered by period. These standard errors are clustered"
        f" by {'the other column' if kept else 'unit'} alone.",
        GpdmWarning,
        stacklevel=4,
    )
    ways = np.dstack(kept) if kept else None
    return replace(record, errors=record.errors._replace(cov_type="clustered", ways=ways))


def _moves(clusters: Clusters, values: np.ndarray, response: np.ndarray) -> np.ndarray:
    """What (N, T) values contribute to P statistics that weigh the periods by (T, P)."""
    return values @ response if clusters.whole_units else values[..., None] * response


def _correction(clusters: Clusters, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C/(C − 1) and C − 1 in each period, for the C clusters of the cells ``inside`` (N, T)."""
    C = clusters.count(_moves(clusters, inside * 1.0, np.eye(inside.shape[1])))
    return C / np.where(C > 1, C - 1, np.nan), C - 1


def _shares(weights: np.ndarray) -> np.ndarray:
    """(N, T) weights as shares of their periods."""
    totals = weights.sum(0)
    return weights / np.where(totals > 0, totals, np.inf)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted mean of (N, T, ...) values over all cells."""
    return np.tensordot(weights / weights.sum(), values, 2)


def period_means(record: Record, values: np.ndarray, pooled: bool = False) -> Paths:
    """Each group's means of (N, T) values that are NaN where missing; or all units' in each row."""
    weights = record.weights * (~np.isnan(values) & ~record.unclassified[:, None])
    values = np.nan_to_num(values)
    T, everyone = values.shape[1], record.clusters
    means, variances, dof = np.zeros((3, record.G, T))
    for g in range(record.G):
        units = slice(None) if pooled else record.fit.groups == g
        shares = _shares(weights[units])
        clusters = everyone if everyone.codes is None else Clusters(everyone.codes[units])
        means[g] = np.where(shares.any(0), np.sum(shares * values[units], 0), np.nan)
        moves = _moves(clusters, shares * np.nan_to_num(values[units] - means[g]), np.eye(T))
        factor, dof[g] = _correction(clusters, shares > 0)
        variances[g] = clusters.variances(moves) * factor
    return Paths(means, np.sqrt(variances), dof)


def time_effects(record: Record, errors: np.ndarray | None) -> Paths:
    """The time effects with the given ``errors``, or else with those of the periods' means."""
    if errors is not None and errors.shape == record.effects.paths.shape:
        values = known_paths(record, record.effects.paths)
        return Paths(values, np.where(np.isnan(values), np.nan, errors), path_dof(record))
    unit, t = np.nonzero(record.data.mask)
    effects = np.full(record.data.mask.shape, np.nan)
    effects[unit, t] = record.varying_effects(unit, t)
    if record.time_effects is True and not record.factor_columns.any():
        noisy = period_means(record, 0 * effects + record.fit.resid, pooled=True)
    else:
        noisy = period_means(record, effects + record.fit.resid)
    return noisy._replace(values=known_paths(record, period_means(record, effects).values))


def path_dof(record: Record) -> np.ndarray:
    """Degrees of freedom of each group's time effects, shape (G, 1)."""
    return np.maximum(record.cluster_counts(pooled=record.time_effects is True) - 1, 1)[:, None]


def time_effect_errors(record: Record) -> np.ndarray:
    """Standard errors of additive time effects α_gt, shape (G, T), with the slopes' uncertainty.

    α̂ is linear in y − x′β̂, so its variance has a part from the disturbances, a part from the
    slopes, and their covariance. It is NaN where a period has one cluster.
    """
    data, fit, clusters = record.data, record.fit, record.clusters
    T, K = data.shape[1:]
    weights = record.weights * 1.0
    x = np.moveaxis(data.x, 2, 0)
    x = demeaned(x, weights) if record.unit_effects else x
    influence = np.asarray(record.design.influence(not clusters.whole_units))
    influence = np.einsum("n,n...->n...", record.unit_weights, influence[..., record.design.ties])
    pools = [range(record.G)] if record.time_effects is True else [[g] for g in range(record.G)]
    variances = []
    for pool in pools:
        members = [weights * (fit.groups == g)[:, None] for g in pool]
        responses, unit_variance = _responses(members, record.unit_effects)
        own = 0
        means = np.zeros((len(unit_variance), record.G, K))
        for g, inside, response in zip(pool, members, responses, strict=True):
            own = own + _moves(clusters, inside * fit.resid, response)
            means[:, g] = response.T @ np.einsum("knt,nt->tk", x, inside)
        means = means.reshape(len(means), -1)
        from_slopes = np.sum(means @ record.slope_covariance * means, 1)
        factor, dof = (np.tile(a, len(pool)) for a in _correction(clusters, np.sum(members, 0) > 0))
        if record.errors.cov_type == "unadjusted":
            spare = record.size.nobs - record.size.parameters
            variance = np.where(dof >= 0, unit_variance * fit.ssr / max(spare, 1), np.nan)
        else:
            shift = influence @ means.T
            variance = clusters.variances(own - shift) - clusters.variances(shift)
            variance += (factor - 1) * clusters.variances(own)
        variances.append(variance + from_slopes)
    variance = np.concatenate(variances).reshape(record.G, T)
    return np.where(_has_errors(record)[:, None], np.sqrt(np.maximum(variance, 0)), np.nan)


def _responses(members: list[np.ndarray], unit_effects: bool) -> tuple[np.ndarray, np.ndarray]:
    """How the paths of H groups with common time effects respond to each group's weighted totals
    by period, shape (H, T, H·T); and their variances (H·T,) under disturbances of variance one.

    ``members`` are the weights (N, T) of each group's cells.
    """
    H, T = len(members), members[0].shape[1]
    dummies = np.tile(np.eye(T), (H, 1, 1))
    if H > 1 and not unit_effects:
        dummies = np.concatenate([dummies, np.repeat(np.eye(H)[:, None], T, 1)], 2)
    normal = 0
    for weights, own in zip(members, dummies, strict=True):
        products = np.diag(weights.sum(0))
        if unit_effects:
            products -= _shares(weights.T) @ weights
        normal = normal + own.T @ products @ own
    paths = dummies.reshape(H * T, -1)
    if unit_effects:  # A path averages zero over its observations.
        totals = np.sum(members, (0, 1))
        paths = paths - totals / max(totals.sum(), np.finfo(float).tiny)
    solved = np.linalg.pinv(normal, 1e-11, hermitian=True) @ paths.T
    return dummies @ solved, np.sum(paths * solved.T, 1)


def _has_errors(record: Record) -> np.ndarray:
    """Which groups have a standard error for each of their free slopes, shape (G,)."""
    return np.all((record.cov.dof > 0) | ~record.fit.free, 1)


def own_covariances(record: Record) -> np.ndarray:
    """The analytical covariance of each group's own slopes, shape (G, K, K)."""
    G, K = record.fit.beta.shape
    blocks = np.asarray(record.cov.blocks)
    return blocks if len(blocks) == G else np.einsum("gkgl->gkl", blocks.reshape(G, K, G, K))


def unit_dof(record: Record) -> np.ndarray:
    """Degrees of freedom of each unit's own effect, shape (N,)."""
    # A unit that is a group of its own has fitted the slopes to its residuals too.
    alone = len(record.data.y) == record.G
    return record.data.mask.sum(1) - 1 - (record.fit.free.sum(1) if alone else 0)


def unit_effect_errors(record: Record) -> np.ndarray:
    """Standard errors of ηᵢ, shape (N,), from the unit's own residual variance and the slopes'.

    They take a unit's errors as serially uncorrelated: one unit cannot be clustered.
    """
    shares, groups = _shares(record.weights.T).T, record.fit.groups
    means = np.einsum("nt,ntk->nk", shares, record.data.x)
    from_slopes = np.einsum("nk,nkl,nl->n", means, own_covariances(record)[groups], means)
    dof = unit_dof(record)
    dof = np.where((dof > 0) & _has_errors(record)[groups], dof, np.nan)
    return np.sqrt(np.sum(shares * record.fit.resid**2, 1) / dof + from_slopes)


def group_paths(record: Record) -> Paths:
    """The fitted outcome of each group in each period, with its regressors held at their means.

    A path is the group's mean outcome less (x̄_gt − x̄_g)′β. Its variance is that of a mean of
    residuals plus that of the second term: slopes fitted within periods are uncorrelated with the
    periods' means if the units' disturbances have one covariance over time.
    """
    record.check_linear("A path on the outcome's scale")
    if not record.varies_over_time:
        raise InputError(f"{record.name} has no effects that vary over time. Try plot_means().")
    data, fit, G = record.data, record.fit, record.G
    T, K = data.shape[1:]
    paths, basis, loadings = record.effects
    weights, clusters, t = record.weights * 1.0, across_units(record).clusters, np.arange(T)
    further = np.where(data.mask, record.absorbed_at(data), 0)
    one_path = record.time_effects is True or (bool(record.time_effects) and G == 1)
    x = data.x
    if record.unit_effects:
        x = np.moveaxis(demeaned(np.moveaxis(x, 2, 0), weights), 0, 2)
    values, variance, dof = np.full((3, G, T), np.nan)
    shifts = np.zeros((G, T, G, K))
    for g in range(G):
        members = weights * (fit.groups == g)[:, None]
        placed = members * ~record.unclassified[:, None]
        if not placed.any():
            continue
        here = np.full(T, g)
        values[g] = at(record.slopes, here, t) @ _mean(data.x, placed) + at(paths, here, t)
        values[g] += at(basis, here, t) @ np.average(loadings, 0, placed.sum(1))
        values[g] += _mean(further, placed)
        shares = _shares(weights if one_path else members)
        noise = fit.resid
        if record.factor_columns.any() and not one_path:  # The members' loadings differ too.
            part = np.nan_to_num((loadings * record.factor_columns) @ at(basis, here, t).T)
            noise = noise + part - np.sum(shares * part, 0)
        moves = _moves(clusters, shares * noise, np.eye(T))
        if one_path:  # The common path is moved to the group's own level.
            level = members / members.sum() - weights / weights.sum()
            moves = moves + _moves(clusters, level * fit.resid, np.ones((T, 1)))
        factor, dof[g] = _correction(clusters, shares > 0)
        variance[g] = clusters.variances(moves) * factor
        shift = np.einsum("nt,ntk->tk", shares * (members > 0), _mean(x, members) - x)
        shifts[slice(None) if one_path else g, :, g] = shift
    if K and record.constant_slopes:
        flat = shifts.reshape(G, T, G * K)
        variance += np.sum(flat @ np.nan_to_num(record.slope_covariance) * flat, 2)
    values = known_paths(record, values)
    return Paths(values, np.where(np.isnan(values), np.nan, np.sqrt(variance)), dof)
