"""Whether estimated groups differ in their slopes, tested on periods that had no say in the groups.

Errors persist, so the later periods still remember what chose the groups. Each later period is
therefore taken net of what its unit's past residuals predict of it.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from gpdm_jax.core.moments import common_of, ties
from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.inference.whitened import regressions_of, series_of, with_past
from gpdm_jax.methods.estimate import Errors, Estimate
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.parts import own_slopes
from gpdm_jax.methods.settings import flag_or_terms
from gpdm_jax.results.hypotheses import WaldTest, wald

# The slopes and the regressions on the past are fitted in turn so often.
TURNS = 4
# Groups chosen on the earlier periods hold at least this share of an even split.
LEAST_SHARE = 0.5


def equal_slopes(
    method: Method, estimate: Estimate, errors: Errors, groups: Sequence[int] | None, terms: Any
) -> WaldTest:
    """Test that the groups share the slopes of the terms."""
    tested, data = list(range(estimate.G) if groups is None else groups), estimate.data
    if estimate.common or not method.grouped or not estimate.fit.beta.size:
        raise InputError("The test needs a model with slopes for each group.")
    if len(set(tested)) < 2 or not set(tested) <= set(range(estimate.G)):
        raise InputError(f"Name two or more of the groups 0 to {estimate.G - 1}, not {tested}.")
    chosen = ~estimate.shared
    if terms is not None:
        names = own_slopes(data, flag_or_terms("terms", terms), "terms")
        named = (
            np.isin(data.terms, names)
            if isinstance(names, tuple)
            else np.full(len(data.terms), names)
        )
        if named.shape != chosen.shape[-1:] or not named.any() or (named & ~chosen).any():
            raise InputError("terms must name regressors whose slopes differ by group.")
        chosen = chosen & named
    if estimate.known:

        def differences(beta: Any) -> Any:
            return (beta[np.array(tested[1:])] - beta[tested[0]][None])[:, chosen]

        return wald(differences, 0, estimate, method.covariance(estimate, errors), None)
    y, x = _held_out(method, estimate)
    return _small_sample_test(estimate, y, x, errors.clusters, tested, np.flatnonzero(chosen))


def _held_out(method: Method, whole: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """The regression (N, S) on (N, S, P) of the later periods, on groups from the earlier ones."""
    data, settings, G = whole.data, whole.settings, whole.G
    if "G" not in settings or "H" in settings:
        raise InputError(f"The split-sample test is not defined for {method.name}.")
    least, reason = method.least_periods(data, settings)
    lengths = data.mask.sum(1, keepdims=True)
    if lengths.min() < 2 * least:
        raise InputError(
            f"The test halves each unit's periods, and each half needs {least} for {reason};"
            f" {data.units[lengths.argmin()]!r} has {lengths.min()} in all. Leave such units out."
        )
    early = data.mask & (2 * data.mask.cumsum(1) <= lengths)

    def fitted(mask: np.ndarray, groups: np.ndarray | None) -> Estimate:
        options = replace(whole.options, min_group_size=LEAST_SHARE / G if groups is None else None)
        plain = {"groups": groups} | (
            {"bias_correction": None} if "bias_correction" in settings else {}
        )
        half = fit_one(method, data.only(mask), {**settings, **plain}, options)
        if not half.fit.converged:
            raise InputError("The fit to half of the periods did not converge. Raise max_iter.")
        return half

    found = fitted(early, None).fit.groups
    # Only the names are taken from the whole sample, so that "group 0" means what it did.
    shared = np.bincount(found * G + whole.fit.groups, minlength=G * G).reshape(G, G)
    names = scipy.optimize.linear_sum_assignment(shared, maximize=True)[1].astype(np.int32)
    # Loadings and instruments are fitted to whole series, which the past cannot be taken out of.
    additive = (method.effects(whole).basis == 1).all() and data.instruments is None
    additive = additive and "family" not in settings
    later = fitted(data.mask if additive else data.mask & ~early, names[found])
    fit, part, (N, T, K) = later.fit, later.data, later.data.shape
    x = fit.regressors
    x = x if x.ndim == 4 else x[:, :, None] * np.eye(G)[fit.groups][:, None, :, None]
    tied = ties(common_of(whole.heterogeneous, K), G, K)
    x = (x * fit.free).reshape(N, T, -1) @ tied.T
    beta = fit.beta.ravel()[tied.argmax(1)]
    weights = np.sqrt(np.ones(N) if part.weights is None else part.weights)[:, None]
    y = fit.resid * part.roots + x @ beta
    if not additive:
        return y * weights, x * weights[..., None]
    values = np.dstack([y, x]) / np.where(part.mask, part.roots, 1)[..., None]
    series = series_of(values, part.mask, method.absorbs(settings)[0])
    rows = np.arange(N)[:, None]
    kinds = np.where(early[rows, series.periods], -1, series.kinds)
    past = with_past(series.values) * (weights * part.roots[rows, series.periods])[..., None]
    rest = _innovations(past, regressions_of(kinds, T)[kinds], beta)
    return rest[..., 0], rest[..., 1:]


def _innovations(past: np.ndarray, regression: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """The variables (N, S, 1 + P) less what the past residuals predict; zero in the early cells."""
    rest = np.zeros(past.shape[1:])
    for _ in range(TURNS):
        for j in np.unique(regression[regression >= 0]):
            cells = past[:, regression == j]
            resid = cells @ np.r_[1, -beta]
            inverse = np.linalg.pinv(resid[1:].T, 1e-8)
            filtered = cells[0] - np.tensordot(inverse @ resid[0], cells[1:], 1)
            # The past residuals stay in as controls, since their coefficients are estimates too.
            rest[regression == j] = filtered - resid[1:].T @ (inverse @ filtered)
        flat = rest.reshape(-1, len(beta) + 1)
        size = np.maximum(np.linalg.norm(flat[:, 1:], axis=0), 1e-300)
        step = np.linalg.lstsq(flat[:, 1:] / size, flat @ np.r_[1, -beta], rcond=1e-8)[0]
        beta = beta + step / size
    return rest


def _small_sample_test(
    estimate: Estimate,
    y: np.ndarray,
    x: np.ndarray,
    clusters: np.ndarray | None,
    groups: list[int],
    terms: np.ndarray,
) -> WaldTest:
    """A Wald test by CR2, with the degrees of freedom of Pustejovsky and Tipton (2018)."""
    (G, K), N = estimate.fit.beta.shape, len(y)
    place = ties(common_of(estimate.heterogeneous, K), G, K).argmax(0).reshape(G, K)
    size = np.sqrt(np.einsum("ntp,ntp->p", x, x))
    left, values, right = np.linalg.svd(
        (x / np.where(size > 0, size, 1)).reshape(-1, len(size)), False
    )
    kept = values > 1e-7
    basis, known = left[:, kept].reshape(N, y.shape[1], -1), np.sum(right[kept] ** 2, 0) > 1 - 1e-8
    # Each slope as a combination of the coefficients on that orthonormal basis.
    slopes = right[kept].T / values[kept] / np.where(size > 0, size, 1)[:, None]
    coefficients = np.einsum("ntr,nt->r", basis, y)
    grams = np.einsum("ntr,nts->nrs", basis, basis)
    scores = np.einsum("ntr,nt->nr", basis, y - basis @ coefficients)
    if clusters is not None:
        totals = scipy.sparse.csr_array((np.ones(N), (clusters, np.arange(N))))
        scores, grams = (
            totals @ scores,
            (totals @ grams.reshape(N, -1)).reshape(-1, *grams.shape[1:]),
        )
    leverage, vectors = np.linalg.eigh(grams)
    # The effects of a period and its regression on the past take a share of each residual too.
    spare = (1 - leverage) * max(1 - (G + 3) / N, 0.25)
    factors = np.where(spare > 1e-8, spare, np.inf) ** -0.5
    scores = np.einsum("crs,cs,cqs,cq->cr", vectors, factors, vectors, scores, optimize=True)

    def dof(rows: np.ndarray) -> float:
        frame = np.linalg.qr(rows.T)[0]
        shares, q = frame.T @ grams @ frame, len(rows)
        spread = np.sum(shares**2) + np.sum(np.trace(shares, axis1=1, axis2=2) ** 2)
        return q * (q + 1) / spread

    usable = [(g, k) for k in terms for g in groups if known[place[g, k]]]
    usable.sort(key=lambda at: -dof(slopes[place[at]][None]))
    while True:
        anchors = {k: g for g, k in reversed(usable)}
        rows = np.array(
            [
                slopes[place[g, k]] - slopes[place[anchors[k], k]]
                for g, k in usable
                if g != anchors[k]
            ]
        )
        if not len(rows):
            raise InputError(
                "In the later periods the terms vary in too few units of the groups to be tested."
            )
        if dof(rows) > len(rows):
            break
        usable.pop()
    if lost := [(g, k) for k in terms for g in groups if (g, k) not in usable]:
        named = ", ".join(f"{estimate.data.terms[k]!r} in group {g}" for g, k in lost)
        message = f"The test leaves out {named}: too few units vary in the later periods."
        warnings.warn(message, GpdmWarning, stacklevel=4)
    q, eta = len(rows), dof(rows)
    rows = np.linalg.qr(rows.T)[0].T
    gaps, moves = rows @ coefficients, scores @ rows.T
    statistic = float(gaps @ np.linalg.solve(moves.T @ moves, gaps)) * (eta - q + 1) / (eta * q)
    return WaldTest(
        statistic, q, eta - q + 1, float(scipy.special.fdtrc(q, eta - q + 1, statistic))
    )
