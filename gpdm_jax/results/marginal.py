"""Average marginal effects of a logit, probit or Poisson model, as a table."""

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Errors, Estimate
from gpdm_jax.methods.likelihood import LikelihoodMethod
from gpdm_jax.methods.method import Method
from gpdm_jax.results import tables
from gpdm_jax.results.resampling import Resampled


def marginal_effects(
    method: Method, estimate: Estimate, errors: Errors, boot: Resampled | None, level: float
) -> pd.DataFrame:
    """One row for each group and regressor, in the columns of ``tidy()`` with a ``kind``."""
    data, fit = estimate.data, estimate.fit
    if not isinstance(method, LikelihoodMethod):
        raise InputError(
            f"{method.name} is linear, so its slopes are its marginal effects. Use tidy()."
        )
    if not data.terms:
        raise InputError("The model has no regressors, so it has no marginal effects.")
    if boot is None:
        clusters, std_error = errors.clusters, method.member_errors(estimate, errors, "marginal")
    else:
        clusters, std_error = boot.clusters, boot.effect_errors["marginal"]
    dof = tables.clusters_in_groups(estimate, clusters)[:, None] - 1
    if boot is None and errors.ways is not None:
        dof = np.minimum(dof, errors.ways.max((0, 1)).min())
    values = np.where(fit.identified, fit.marginal, np.nan)
    std_error = np.where(fit.identified & (dof > 0), std_error, np.nan)
    columns = tables.inference_columns(values, std_error, dof, level)
    kinds = np.where(np.isin(data.x, (0, 1)).all((0, 1)), "difference", "derivative")
    labels = {
        "group": np.repeat(range(estimate.G), len(kinds)),
        "term": np.tile(data.terms, estimate.G),
        "kind": np.tile(kinds, estimate.G),
    }
    return pd.DataFrame(labels | {name: column.ravel() for name, column in columns.items()})
