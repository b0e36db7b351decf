"""Estimates with their errors, as tables."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from gpdm_jax.exceptions import GpdmWarning, InputError, check_choice
from gpdm_jax.inference import effects, instruments
from gpdm_jax.inference.clusters import Clusters
from gpdm_jax.inference.draws import quantiles, standard_errors
from gpdm_jax.inference.hypotheses import function_of
from gpdm_jax.inference.variation import outcome_lags
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.methods.options import share
from gpdm_jax.runtime.compiled import run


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


def _with_interval(columns: dict, draws: np.ndarray | None, interval: str, level: float) -> dict:
    """The columns, with quantiles of the (B, R) draws for limits if ``interval`` asks for them."""
    check_choice("interval", interval, ("normal", "percentile"))
    if interval == "normal":
        return columns
    if draws is None:
        raise InputError('interval="percentile" needs draws. Call bootstrap() first.')
    limits = quantiles(draws, [(1 - level) / 2, (1 + level) / 2])
    low, high = np.where(np.isnan(columns["std_error"]), np.nan, limits)
    return columns | {"conf_low": low, "conf_high": high}


def group_column(groups: Any) -> Any:
    """Groups' numbers, which are missing where −1 marks a common slope."""
    numbers = np.asarray(groups, np.int64)
    return pd.arrays.IntegerArray(numbers, numbers < 0)


def row_errors(record: Description, layout: Layout) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows' standard errors, their degrees of freedom, and their draws if there are any."""
    entries, weights = layout.entries, layout.weights
    dof = np.where(weights != 0, record.dof.ravel()[entries], np.inf).min(1, initial=np.inf)
    draws = None
    if record.boot is not None:
        flat = record.boot.good.reshape(len(record.boot.good), -1)
        draws = np.concatenate([layout.of(part) for part in np.array_split(flat, 64)])
        errors = standard_errors(draws, record.boot.scale)
    else:
        blocks = np.asarray(record.cov.blocks)
        block, within = np.divmod(entries, max(blocks.shape[1], 1))
        products = blocks[block[:, :, None], within[:, :, None], within[:, None]]
        errors = np.sqrt(np.maximum(np.einsum("ra,rab,rb->r", weights, products, weights), 0))
    return np.where(dof > 0, errors, np.nan), dof, draws


def slopes(record: Description, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
    """``tidy()``."""
    layout = record.layout
    errors, dof, draws = row_errors(record, layout)
    columns = inference_columns(layout.of(record.estimated_slopes.ravel()), errors, dof, level)
    labels = {**layout.labels, "group": group_column(layout.labels["group"])}
    return pd.DataFrame(labels | _with_interval(columns, draws, interval, level))


def unit_masses(estimate: Estimate) -> np.ndarray:
    """What each unit counts for in a mean over units beside its weight: its rows' mean weight."""
    data = estimate.data
    rows = data.mask if data.row_weights is None else data.row_weights
    return rows.sum(1) / np.maximum(data.mask.sum(1), 1) * ~estimate.unclassified


def mean_slopes(record: Description, level: float = 0.95) -> pd.DataFrame:
    """``tidy()`` with one row a term: the mean over units of the slopes of their groups.

    Its error allows for the groups' estimated shares. A group without a slope is left out.
    """
    if not record.grouped or record.shared.all():
        return slopes(record, level)
    fit, boot = record.fit, record.boot
    masses = unit_masses(record.estimate) * record.unit_weights

    def shares_of(sizes: np.ndarray, beta: np.ndarray) -> np.ndarray:
        counted = sizes[..., None] * ~np.isnan(beta)
        with np.errstate(invalid="ignore"):
            return counted / counted.sum(-2, keepdims=True)

    sizes = np.bincount(fit.groups, masses, record.G)
    shares = shares_of(sizes, record.estimated_slopes)
    mean = np.sum(shares * fit.beta, 0)
    if boot is None:
        K = len(mean)
        matrix = np.nan_to_num(record.slope_covariance).reshape(record.G, K, record.G, K)
        each = (shares / np.where(sizes > 0, sizes, 1)[:, None] * (fit.beta - mean))[fit.groups]
        by_unit = record.clusters if record.clusters.whole_units else Clusters()
        of_shares = by_unit.variances(each * masses[:, None])
        errors = np.sqrt(np.einsum("gk,gkhk,hk->k", shares, matrix, shares) + of_shares)
    else:
        assert boot.sizes is not None
        draws = np.where(fit.identified, boot.good, np.nan)
        drawn = shares_of(boot.sizes[boot.status == 0], draws)
        errors = standard_errors(np.sum(drawn * np.nan_to_num(draws), 1), boot.scale)
    columns = inference_columns(mean, errors, record.cluster_counts(pooled=True)[0] - 1, level)
    labels = {"group": group_column(np.full(len(mean), -1)), "term": list(record.data.terms)}
    return pd.DataFrame(labels | columns)


def flat_labels(table: pd.DataFrame, names: Sequence[str] | None = None) -> list[str]:
    """One label for each row of ``tidy()``, such as "income (g1)", or with the groups' names."""
    others = [name for name in table.columns[: table.columns.get_loc("estimate")] if name != "term"]
    labels = []
    for row in table.to_dict("records"):
        parts = {name: f"{name} {row[name]}" for name in others if not pd.isna(row[name])}
        if "group" in parts:
            parts["group"] = names[row["group"]] if names else f"g{row['group']}"
        labels.append(f"{row['term']} ({', '.join(parts.values())})" if parts else row["term"])
    return labels


def function_table(
    record: Description, function: Callable, level: float, interval: str
) -> pd.DataFrame:
    """A function of the slopes, with one row for each of its values."""
    value, covariance, dof, draws = function_of(record, function)
    errors = np.where(dof > 0, np.sqrt(np.maximum(np.diag(covariance), 0)), np.nan)
    columns = inference_columns(value, errors, dof, level)
    return pd.DataFrame(_with_interval(columns, draws, interval, level))


def long_run(record: Description, level: float, interval: str) -> pd.DataFrame:
    """Each regressor's slopes, summed over its lags, over one less the sum of the outcome's."""
    record.check_linear("A long-run effect")
    if not record.constant_slopes:
        raise InputError("A long-run effect needs slopes that are constant over time.")
    terms, lags = record.data.terms, outcome_lags(record)
    members: dict[str, list[int]] = {}
    for k, term in enumerate(terms):
        if k not in lags and term != "Intercept":
            members.setdefault(re.sub(r"^lag\(([^:]*?)(,\s*\d+)?\)$", r"\1", term), []).append(k)
    if not (lags and members):
        raise InputError(
            'Long-run effects need a lagged outcome and a regressor: "y ~ lag(y) + x".'
        )
    shared = record.shared | (record.G == 1 and not record.grouped)
    common = [name for name, own in members.items() if shared[own + lags].all()]
    rows = [(g, name) for g in range(record.G) for name in members if name not in common]
    groups, names = zip(*rows, *((-1, name) for name in common), strict=True)
    summed = np.array([np.isin(range(len(terms)), members[name]) for name in names])
    lagged = np.isin(range(len(terms)), lags)
    at = np.maximum(groups, 0)
    table = function_table(
        record, lambda b: (b[at] * summed).sum(1) / (1 - (b[at] * lagged).sum(1)), level, interval
    )
    unstable = record.fit.beta[at] @ lagged >= 1
    if unstable.any():
        table.loc[unstable] = np.nan
        warnings.warn(
            "Where the lagged outcome sums to 1 or more there is no long run. Those rows are NaN.",
            GpdmWarning,
            stacklevel=3,
        )
    return pd.DataFrame({"group": group_column(groups), "term": names}).join(table)


def paths(
    record: Description, estimates: effects.Paths, level: float, mean: Callable | None = None
) -> pd.DataFrame:
    """(G, T) values with their errors, one row a group and period. An index and its limits may be
    taken to the outcome's scale by its ``mean``."""
    G, T = estimates.values.shape
    columns = inference_columns(*estimates, level)
    if mean is not None:
        values, errors, dof = estimates
        limits = {name: mean(columns[name]) for name in ("conf_low", "conf_high")}
        slope = (mean(values + 1e-6) - mean(values - 1e-6)) / 2e-6
        columns = inference_columns(mean(values), slope * errors, dof, level) | limits
    labels = {"group": np.repeat(range(G), T), "time": record.data.periods[np.tile(range(T), G)]}
    return pd.DataFrame(labels | {name: column.ravel() for name, column in columns.items()})


def time_effects(record: Description, level: float) -> pd.DataFrame:
    """Each group's time effects, with the bootstrap's errors if it drew them."""
    if record.link == "quantile":
        raise InputError(
            'The effects of grouped_quantile vary by quantile. They are in params["alpha"] and'
            ' params["time_effects"], and bootstrap() gives their standard errors.'
        )
    if not record.varies_over_time and record.data.shape[1] > 1:
        raise InputError(f"{record.name} has no effects that vary over time.")
    record = effects.across_units(record)
    errors = record.boot.effect_errors if record.boot else record.path_errors()
    return paths(record, effects.time_effects(record, errors.get(record.path_name)), level)


def instrument_columns(record: Description) -> tuple[np.ndarray, np.ndarray]:
    """The regressors and the instruments net of the effects, for the tests of the instruments."""
    data = record.data
    if data.instruments is None:
        raise InputError("The model has no instruments.")
    form = (record.heterogeneous, record.unit_effects, record.time_effects)
    arrays = (record.estimate.panel, data.absorbed_argument, record.fit.groups, data.times)
    return run(instruments.net_columns, *arrays, record.G, form, record.differenced)


def first_stage(record: Description) -> pd.DataFrame:
    """The clustered F statistic of the excluded instruments, for each instrumented slope."""
    rows = instruments.first_stage(record, *instrument_columns(record))
    table = pd.DataFrame(rows, columns=["group", "term", "F", "df", "p_value"])
    terms = [record.data.terms[k] for k in table["term"]]
    return table.assign(group=group_column(table["group"]), term=terms)
