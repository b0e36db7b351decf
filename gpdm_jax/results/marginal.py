"""Average marginal effects as tables."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data import changes as changes_in
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.exceptions import GpdmWarning, InputError, check_choice, listing
from gpdm_jax.inference import marginal
from gpdm_jax.inference.draws import standard_errors
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.mixture import MixtureDescription
from gpdm_jax.results import tables

# Beyond this many values in the regressors, a summary leaves the effects to their own call.
SUMMARISED = 2_000_000


def _by_variable(data: Dataset) -> list[marginal.Change]:
    """`changes.of_variables`, made once for the data."""
    if "_changes" not in vars(data):
        vars(data)["_changes"] = changes_in.of_variables(data)
    return list(vars(data)["_changes"])


def of_replications(record: Description) -> Callable[[Any, np.ndarray], np.ndarray] | None:
    """What gives a replication's effects (G, J), by term and then by variable, from its fit and
    unit weights. None if the model has none to resample."""
    data = record.data
    if record.link not in FAMILIES or not data.terms or record.probabilities is not None:
        return None
    changes = changes_in.of_terms(data)
    with contextlib.suppress(InputError):
        changes += _by_variable(data)
    rows = data.mask if data.row_weights is None else data.row_weights
    return lambda fit, weights: marginal.group_means(record, fit, rows * weights[:, None], changes)


def table(record: Description, level: float, by: str) -> pd.DataFrame:
    """One row for each group and regressor or variable, as in ``tidy()`` with a ``kind``."""
    check_choice("by", by, ("term", "variable"))
    data, G = record.data, record.G
    if record.link not in FAMILIES:
        raise InputError(
            f"{record.name} is linear, so its slopes are its marginal effects. Use tidy()."
        )
    if not data.terms:
        raise InputError("The model has no regressors, so it has no marginal effects.")
    if by == "term":
        _warn_of_shared_variables(data)
    changes = changes_in.of_terms(data) if by == "term" else _by_variable(data)
    groups, counts = list(range(G)), record.cluster_counts()
    if isinstance(record, MixtureDescription):
        means, variances = marginal.in_mixture(record, record.membership_terms, changes)
        groups, counts = [*groups, -1], np.r_[counts, record.cluster_counts(pooled=True)[0]]
        errors = np.sqrt(variances * counts[-1] / (counts[-1] - 1))
    else:
        means = marginal.group_means(record, record.fit, record.weights, changes)
        errors = _errors(record, changes, by)
    dof = counts[:, None] - 1
    errors = np.where(np.isfinite(means) & (dof > 0), errors, np.nan)
    columns = tables.inference_columns(means, errors, dof, level)
    kinds = ["derivative" if change.low is None else "difference" for change in changes]
    numbers = np.repeat(groups, len(changes))
    labels = {
        "group": tables.group_column(numbers) if -1 in groups else numbers,
        "term": [change.name for change in changes] * len(groups),
        "kind": kinds * len(groups),
    }
    return pd.DataFrame(labels | {name: column.ravel() for name, column in columns.items()})


def _errors(record: Description, changes: list[marginal.Change], by: str) -> np.ndarray:
    boot, K = record.boot, len(record.data.terms)
    if boot is None:
        C = record.cluster_counts()[:, None]
        return np.sqrt(marginal.group_variances(record, changes) * C / np.maximum(C - 1, 1))
    if boot.marginal is None and by == "term":
        return boot.effect_errors["marginal"]
    if boot.marginal is None or (by == "variable" and boot.marginal.shape[2] == K):
        raise InputError("These results have no draws by variable. Call bootstrap() again.")
    draws = boot.marginal[..., :K] if by == "term" else boot.marginal[..., K:]
    return np.asarray(standard_errors(draws, boot.scale))


def _warn_of_shared_variables(data: Dataset) -> None:
    try:
        changes = _by_variable(data)
    except InputError:
        return
    plain = changes_in.of_terms(data)
    shared = [c.name for c in changes if len(c.columns) > len(plain[c.columns[0]].columns)]
    if shared:
        warnings.warn(
            f"Several terms move with {listing(shared)}, and each row here moves one of them alone."
            ' Use marginal_effects(by="variable").',
            GpdmWarning,
            stacklevel=4,
        )


def exhibit(record: Description, level: float) -> dict[str, pd.DataFrame]:
    """The effects by variable for a summary, if the model has them."""
    if record.link not in FAMILIES or record.data.x.size > SUMMARISED:
        return {}
    try:
        effects = table(record, level, "variable")
    except InputError:
        return {}
    names = {"estimate": "effect", "std_error": "std err", "p_value": "P>|t|"}
    if record.G == 1:
        effects = effects.drop_duplicates("term")
    terms = tables.flat_labels(effects.drop(columns="kind"), record.group_names)
    shown = effects[list(names)].rename(columns=names)
    return {
        "Average marginal effects": shown.set_axis(terms if record.G > 1 else list(effects["term"]))
    }
