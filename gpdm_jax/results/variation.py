"""What a model's effects leave of a variable, and the share that the fit explains."""

import numpy as np
import scipy

from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.rows import at

# Lags of the outcome are looked for up to this order.
MOST_LAGS = 12


def is_linear(estimate: Estimate) -> bool:
    """Whether the model is one of the outcome's mean, and linear in the slopes."""
    return not hasattr(estimate.fit, "loglik") and "quantiles" not in estimate.settings


def check_linear(method: Method, estimate: Estimate, what: str) -> None:
    """Refuse what needs a linear model of the mean."""
    if not is_linear(estimate):
        raise InputError(
            f"{what} needs a linear model of the mean, and this {method.name} is none."
        )


def mass_of(estimate: Estimate) -> np.ndarray:
    """Each cell's weight, shape (N, T); zero where unobserved."""
    data = estimate.data
    return data.roots**2 * (1.0 if data.weights is None else data.weights[:, None])


def outcome_lags(estimate: Estimate) -> list[int]:
    """The positions of the regressors whose values are the outcome of an earlier period."""
    data, found = estimate.data, set()
    for lag in range(1, MOST_LAGS + 1):
        now = np.flatnonzero(np.isin(data.times - lag, data.times))
        before = np.searchsorted(data.times, data.times[now] - lag)
        both = data.mask[:, now] & data.mask[:, before]
        if len(earlier := data.y[:, before][both]) > 2 and earlier.std() > 0:
            gaps = np.abs(data.x[:, now][both] - earlier[:, None]).max(0)
            found.update(np.flatnonzero(gaps < 1e-4 * earlier.std()).tolist())
    return sorted(found)


def net_of(values: np.ndarray, blocks: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """Values (n,) less their fit on blocks, each a series (n,) with a slope for each code."""
    rows, parts = np.arange(len(values)), []
    for codes, series in blocks:
        sizes = np.sqrt(np.bincount(codes, series**2))
        scaled = series / np.where(sizes > 0, sizes, 1)[codes]
        parts.append(scipy.sparse.csr_array((scaled, (rows, codes))))
    if not parts:
        return values
    design = scipy.sparse.hstack(parts, "csr")
    # The second pass removes what rounding leaves of a level far from zero.
    for _ in range(2):
        fit = scipy.sparse.linalg.lsmr(design, values, 0, 1e-13, 1e-13, 0, 10_000)[0]
        values = values - design @ fit
    return values


def rsquared(method: Method, estimate: Estimate, within: bool) -> float:
    """1 − SSR over the squares that the mean leaves, or with ``within`` the model's effects."""
    check_linear(method, estimate, "R²")
    data, (unit, t) = estimate.data, np.nonzero(estimate.data.mask)
    roots, g = np.sqrt(mass_of(estimate)[unit, t]), estimate.fit.groups[unit].astype(int)
    y = data.y[unit, t]
    rest = (y - np.average(y, weights=roots**2)) * roots
    if within:
        names, (paths, basis, _) = set(method.effect_names(estimate)), method.effects(estimate)
        dummies = {"group-time": g * data.shape[1] + t, "time": t, "group": g}
        blocks = [(codes, roots) for name, codes in dummies.items() if name in names]
        if not blocks and paths.any():
            blocks.append((g, np.nan_to_num(at(paths, g, t)) * roots))
        blocks += [(unit, np.nan_to_num(series) * roots) for series in at(basis, g, t).T]
        if data.absorbed is not None:
            blocks += [(codes, roots) for codes in data.absorbed[unit, t].T]
        total, rest = rest @ rest, net_of(y * roots, blocks)
        if rest @ rest <= 1e-20 * total:
            raise InputError("The effects fit the outcome exactly, so there is no within R².")
    return float(1 - np.sum((estimate.fit.resid[unit, t] * roots) ** 2) / (rest @ rest))
