"""Whether the instruments are strong, and whether they agree. Both take the groups as known."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from gpdm_jax.core.instrumenting import in_levels
from gpdm_jax.core.moments import common_of, ties
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.specification import instrumented_design, specification_of
from gpdm_jax.core.within import within_of
from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Errors, Estimate
from gpdm_jax.methods.method import Method
from gpdm_jax.results.hypotheses import verdict
from gpdm_jax.runtime.compiled import run

# Staiger and Stock's (1997) rule of thumb.
WEAK = 10


class OveridentificationTest(NamedTuple):
    """Hansen's J, which is χ² with ``df`` degrees of freedom if all instruments are valid."""

    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        found = f"J({self.df}) = {self.statistic:.2f}"
        return verdict("the instruments agree with each other", found, self.p_value)


def _design(
    panel: Panel, absorbed: Any, groups: Any, times: Any, G: int, form: tuple, differenced: bool
) -> Any:
    cells = cells_of(panel, absorbed)
    assert panel.instruments is not None
    used = within_of(cells, panel, None, times).differenced if differenced else None
    used = used or in_levels(cells, panel.instruments)
    return instrumented_design(cells, groups, G, specification_of(cells, *form), used)


def _columns(method: Method, estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The free slopes' regressors (N, T, P), the instruments (N, T, G·Q) and the residuals."""
    data, settings, (G, K) = estimate.data, estimate.settings, estimate.fit.beta.shape[:2]
    if data.instruments is None:
        raise InputError("The model has no instruments.")
    form = (
        estimate.heterogeneous,
        method.absorbs(settings)[0],
        settings.get("time_effects", False),
    )
    x, z = run(
        _design,
        estimate.panel,
        data.absorbed,
        estimate.fit.groups,
        data.times,
        G,
        form,
        method.differenced,
    )
    roots = np.sqrt(np.ones(len(x)) if data.weights is None else data.weights)[:, None, None]
    x = x @ ties(common_of(estimate.heterogeneous, K), G, K).T
    return x * roots, z * roots, estimate.fit.resid * data.roots * roots[..., 0]


def _scores(z: np.ndarray, resid: np.ndarray, errors: Errors) -> np.ndarray:
    scores = np.einsum("ntq,nt->nq", z, resid)
    return (
        scores
        if errors.clusters is None
        else pd.DataFrame(scores).groupby(errors.clusters).sum().to_numpy()
    )


def _basis(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis (N, T, R) of (N, T, C) columns."""
    N, T, C = columns.shape
    flat = columns.reshape(N * T, C)
    size = np.linalg.norm(flat, axis=0)
    left, values, _ = np.linalg.svd(flat / np.where(size > 0, size, 1), full_matrices=False)
    return left[:, values > 1e-7].reshape(N, T, int(np.sum(values > 1e-7)))


def _rest(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - basis @ np.einsum("ntr,ntc->rc", basis, values)


def first_stage(method: Method, estimate: Estimate, errors: Errors) -> pd.DataFrame:
    """The clustered F statistic of the excluded instruments, for each instrumented slope."""
    x, z, _ = _columns(method, estimate)
    data, (G, K) = estimate.data, estimate.fit.beta.shape
    assert data.instruments is not None
    seen = data.instruments.any(2)
    same = np.isclose(data.instruments[seen][:, :, None], data.x[seen][:, None], atol=0).all(0)
    excluded, owner = np.tile(~same.any(1), G), np.repeat(np.arange(G), len(same))
    rows = []
    for p, at in enumerate(ties(common_of(estimate.heterogeneous, K), G, K).argmax(1)):
        g, k = divmod(at, K)
        if same[:, k].any() or not estimate.fit.identified[g, k]:
            continue
        tested = excluded & ((owner == g) | estimate.shared[k])
        others = _basis(z[..., ~tested])
        own, target = _basis(_rest(z[..., tested], others)), _rest(x[..., p : p + 1], others)
        scores, pull = (
            _scores(own, _rest(target, own)[..., 0], errors),
            np.einsum("ntr,ntc->r", own, target),
        )
        inside = np.ones(len(x), bool) if estimate.shared[k] else estimate.fit.groups == g
        C = len(
            np.unique((np.arange(len(x)) if errors.clusters is None else errors.clusters)[inside])
        )
        q, F = len(pull), np.nan
        if C > q > 0:
            F = pull @ np.linalg.pinv(scores.T @ scores) @ pull * (C - 1) / (C * q)
        group = pd.NA if estimate.shared[k] else g
        rows.append((group, data.terms[k], F, q, scipy.special.fdtrc(q, C - 1, F)))
    table = pd.DataFrame(rows, columns=["group", "term", "F", "df", "p_value"])
    return table.astype({"group": "Int64"})


def overidentification(
    method: Method, estimate: Estimate, errors: Errors
) -> OveridentificationTest:
    """Hansen's test, with the moments' covariance clustered at the fit's residuals."""
    x, z, resid = _columns(method, estimate)
    z = _basis(z)
    # The moments that no change in the slopes can move.
    spare = scipy.linalg.null_space(np.einsum("ntp,ntq->pq", _basis(x), z), 1e-9)
    scores = _scores(z, resid, errors) @ spare
    if not (df := spare.shape[1]):
        raise InputError("There are no more instruments than slopes, so there is nothing to test.")
    if np.linalg.matrix_rank(scores) < df or len(scores) <= df:
        raise InputError(f"A group has too few clusters to test {df} restrictions in all.")
    statistic = float(scores.sum(0) @ np.linalg.solve(scores.T @ scores, scores.sum(0)))
    return OveridentificationTest(statistic, df, float(scipy.special.chdtrc(df, statistic)))


def weakness(table: pd.DataFrame) -> list[Caution]:
    """A note on the slopes of a `first_stage` table whose instruments are weak."""
    weak = table[table["F"] < WEAK]
    if not len(weak):
        return []
    row = weak.loc[weak["F"].idxmin()]
    where = "" if pd.isna(row["group"]) else f" in group {row['group']}"
    text = (
        f"The instruments are weak for {row['term']!r}{where} (first-stage F = {row['F']:.1f}), so"
        " its estimate and interval are unreliable. See first_stage(), and use fewer groups."
    )
    return [Caution(Kind.FRAGILE, text)]
