"""Estimates with their errors, as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.methods.options import share
from gpdm_jax.results.resampling import Resampled, nan_quantiles


def inference_columns(
    estimate: np.ndarray, std_error: np.ndarray, dof: Any, level: float
) -> dict[str, np.ndarray]:
    """The numeric columns of a tidy table, by the t distribution."""
    dof = np.where(np.asarray(dof) > 0, dof, np.nan)
    reach = scipy.special.stdtrit(dof, (1 + share("level", level)) / 2) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = estimate / std_error
    return {
        "estimate": estimate,
        "std_error": std_error,
        "statistic": statistic,
        "p_value": 2 * scipy.special.stdtr(dof, -np.abs(statistic)),
        "conf_low": estimate - reach,
        "conf_high": estimate + reach,
    }


def with_interval(columns: dict, draws: np.ndarray | None, interval: str, level: float) -> dict:
    """The columns, with quantiles of the (B, R) draws for limits if ``interval`` asks for them."""
    check_choice("interval", interval, ("normal", "percentile"))
    if interval == "normal":
        return columns
    if draws is None:
        raise InputError('interval="percentile" needs draws. Call bootstrap() first.')
    limits = nan_quantiles(draws, [(1 - level) / 2, (1 + level) / 2])
    low, high = np.where(np.isnan(columns["std_error"]), np.nan, limits)
    return columns | {"conf_low": low, "conf_high": high}


def estimated_slopes(estimate: Estimate) -> np.ndarray:
    """``fit.beta``, with NaN for what the data leave open."""
    return np.where(estimate.fit.identified, estimate.fit.beta, np.nan)


def clusters_in_groups(estimate: Estimate, clusters: np.ndarray | None) -> np.ndarray:
    """How many clusters each group has, shape (G,)."""
    placed = ~estimate.unclassified
    groups = estimate.fit.groups[placed]
    if clusters is not None:
        groups = np.unique(np.stack([groups, clusters[placed]]), axis=1)[0]
    return np.bincount(groups, minlength=estimate.G)


def degrees_of_freedom(estimate: Estimate, cov: Covariance, boot: Resampled | None) -> np.ndarray:
    """For each slope; zero where it has no error. A bootstrap has those of its clusters."""
    if boot is None:
        return np.asarray(cov.dof)
    counts = clusters_in_groups(estimate, boot.clusters).reshape(-1, *[1] * (cov.dof.ndim - 1))
    everyone = len(estimate.fit.groups) if boot.clusters is None else boot.clusters.max() + 1
    # A slope that a penalty sets to zero in every draw has no error, rather than one of zero.
    drawn = estimate.fit.identified & (np.count_nonzero(np.nan_to_num(boot.good), 0) > 1)
    return (np.where(estimate.shared, everyone, counts) - 1) * drawn


def slope_errors(estimate: Estimate, cov: Covariance, boot: Resampled | None) -> np.ndarray:
    """Standard errors in the shape of ``fit.beta``; NaN where there is none."""
    dof = degrees_of_freedom(estimate, cov, boot)
    if boot is not None:
        return np.where(dof > 0, boot.errors(boot.good), np.nan)
    variances = np.diagonal(np.asarray(cov.blocks), axis1=1, axis2=2).reshape(dof.shape)
    return np.where(dof > 0, np.sqrt(np.maximum(variances, 0)), np.nan)


def full_covariance(cov: Covariance, boot: Resampled | None) -> np.ndarray:
    """The covariance of all flat slopes, shape (P, P)."""
    if boot is not None:
        return boot.covariance(boot.good.reshape(len(boot.good), -1))
    B, P, _ = cov.blocks.shape
    if B * P > 20_000:
        raise InputError(f"A covariance matrix of {B * P:,} slopes is too large. Use tidy().")
    return np.einsum("bpq,bc->bpcq", cov.blocks, np.eye(B)).reshape(B * P, B * P)


def slopes_table(
    estimate: Estimate,
    layout: Layout,
    cov: Covariance,
    boot: Resampled | None,
    level: float,
    interval: str,
) -> pd.DataFrame:
    """``tidy()``."""
    entries, weights = layout.entries, layout.weights
    dof = degrees_of_freedom(estimate, cov, boot).ravel()
    dof = np.where(weights != 0, dof[entries], np.inf).min(1, initial=np.inf)
    draws = None
    if boot is not None:
        flat = boot.good.reshape(len(boot.good), -1)
        draws = np.concatenate([layout.of(part) for part in np.array_split(flat, 64)])
        variance = boot.errors(draws) ** 2
    else:
        block, within = np.divmod(entries, max(cov.blocks.shape[1], 1))
        products = np.asarray(cov.blocks)[block[:, :, None], within[:, :, None], within[:, None]]
        variance = np.einsum("ra,rab,rb->r", weights, products, weights)
    std_error = np.where(dof > 0, np.sqrt(np.maximum(variance, 0)), np.nan)
    columns = inference_columns(
        layout.of(estimated_slopes(estimate).ravel()), std_error, dof, level
    )
    groups = np.asarray(layout.labels["group"], np.int64)
    labels = {**layout.labels, "group": pd.arrays.IntegerArray(groups, groups < 0)}
    return pd.DataFrame(labels | with_interval(columns, draws, interval, level))


def flat_labels(table: pd.DataFrame, names: Sequence[str] | None = None) -> list[str]:
    """One label for each row of ``tidy()``, such as "income (g1)", or with the groups' names."""
    others = [name for name in table.columns[: table.columns.get_loc("estimate")] if name != "term"]
    labels = []
    for row in table.to_dict("records"):
        parts = [
            (names[row[name]] if names else f"g{row[name]}")
            if name == "group"
            else f"{name} {row[name]}"
            for name in others
            if not pd.isna(row[name])
        ]
        labels.append(f"{row['term']} ({', '.join(parts)})" if parts else row["term"])
    return labels


def path_dof(estimate: Estimate, clusters: np.ndarray | None) -> np.ndarray:
    """Degrees of freedom of each group's time effects, shape (G, 1)."""
    return np.maximum(clusters_in_groups(estimate, clusters) - 1, 1)[:, None]


def unit_dof(estimate: Estimate) -> np.ndarray:
    """Degrees of freedom of each unit's own effect, shape (N,)."""
    N, _, K = estimate.data.shape
    return estimate.data.mask.sum(1) - 1 - (K if estimate.G == N else 0)


def group_means(estimate: Estimate, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Means (G, T) of values on the used rows, with their errors and degrees of freedom."""
    rows, G, T = estimate.data.used_rows(), estimate.G, len(estimate.data.periods)
    seen, weights = ~np.isnan(values) & ~estimate.unclassified[rows.unit], estimate.data.weights
    unit, values = rows.unit[seen], values[seen]
    cell = estimate.fit.groups[unit].astype(int) * T + rows.period[seen]
    weight = np.ones(len(unit)) if weights is None else weights[unit]
    if estimate.data.row_weights is not None:
        weight = weight * estimate.data.row_weights[unit, rows.period[seen]]
    count, mass, total = (np.bincount(cell, w, G * T) for w in (None, weight, weight * values))
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / mass
        squares = np.bincount(cell, (weight * (values - mean[cell])) ** 2, G * T)
        error = np.sqrt(squares * count / np.where(count > 1, count - 1, np.nan)) / mass
    return mean.reshape(G, T), error.reshape(G, T), count.reshape(G, T) - 1


def paths_table(
    estimate: Estimate, values: np.ndarray, errors: np.ndarray, dof: np.ndarray, level: float
) -> pd.DataFrame:
    """(G, T) values with their errors, one row a group and period."""
    G, T = values.shape
    columns = inference_columns(values, errors, dof, level)
    labels = {"group": np.repeat(range(G), T), "time": estimate.data.periods[np.tile(range(T), G)]}
    return pd.DataFrame(labels | {name: column.ravel() for name, column in columns.items()})
