"""Long-run effects in a model with lags of the outcome."""

import re
import warnings

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.results import hypotheses
from gpdm_jax.results.fitted import Fitted
from gpdm_jax.results.variation import check_linear, outcome_lags


def long_run(result: Fitted, level: float, interval: str) -> pd.DataFrame:
    """Each regressor's slopes, summed over its lags, over one less the sum of the outcome's."""
    estimate = result._estimate
    check_linear(result._method, estimate, "A long-run effect")
    terms, lags = estimate.data.terms, outcome_lags(estimate)
    if estimate.fit.beta.shape[1:] != (len(terms),):
        raise InputError("A long-run effect needs slopes that are constant over time.")
    members: dict[str, list[int]] = {}
    for k, term in enumerate(terms):
        if k not in lags and term != "Intercept":
            members.setdefault(re.sub(r"^lag\(([^:]*?)(,\s*\d+)?\)$", r"\1", term), []).append(k)
    if not (lags and members):
        raise InputError(
            'Long-run effects need a lagged outcome and a regressor: "y ~ lag(y) + x".'
        )
    shared = estimate.shared | (estimate.G == 1 and not result._method.grouped)
    common = [name for name, own in members.items() if shared[own + lags].all()]
    rows = [(g, name) for g in range(estimate.G) for name in members if name not in common]
    rows += [(-1, name) for name in common]
    groups, positions = np.array([g for g, _ in rows]), np.arange(len(terms))
    summed = np.array([np.isin(positions, members[name]) for _, name in rows])
    lagged, at = np.isin(positions, lags), np.maximum(groups, 0)
    table = hypotheses.function_table(
        lambda b: (b[at] * summed).sum(1) / (1 - (b[at] * lagged).sum(1)),
        estimate,
        result._cov,
        result._boot,
        level,
        interval,
    )
    if (unstable := estimate.fit.beta[at] @ lagged >= 1).any():
        table.loc[unstable] = np.nan
        warnings.warn(
            "Where the lagged outcome sums to 1 or more there is no long run. Those rows are NaN.",
            GpdmWarning,
            stacklevel=3,
        )
    labels = {"group": pd.arrays.IntegerArray(groups, groups < 0), "term": [n for _, n in rows]}
    return pd.DataFrame(labels).join(table)
