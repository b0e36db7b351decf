"""Each group's path on the outcome's scale."""

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.rows import absorbed_at, at
from gpdm_jax.results import identification, tables
from gpdm_jax.results.fitted import Fitted
from gpdm_jax.results.variation import check_linear, mass_of


def _means(values: np.ndarray, mass: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """Weighted means of (n, T, C) values; zero where there is no weight."""
    total = mass[..., None].sum(axis, keepdims=True)
    return np.sum(values * mass[..., None], axis, keepdims=True) / np.where(total > 0, total, 1)


def group_paths(result: Fitted, level: float) -> pd.DataFrame:
    """The fitted outcome of each group in each period, with its regressors held at their means.

    A path is the group's mean outcome less (x̄_gt − x̄_g)′β. Its variance is that of a mean of
    residuals plus that of the second term: slopes fitted within periods are uncorrelated with the
    periods' means if the units' disturbances have one covariance over time.
    """
    method, estimate = result._method, result._estimate
    check_linear(method, estimate, "A path on the outcome's scale")
    data, fit, (N, T, K), G = estimate.data, estimate.fit, estimate.data.shape, estimate.G
    paths, basis, loadings = method.effects(estimate)
    if max(paths.shape[1], basis.shape[1]) < T:
        raise InputError(f"{method.name} has no effects that vary over time. Try plot_means().")
    mass, t = mass_of(estimate), np.arange(T)
    further = absorbed_at(getattr(fit, "levels", None), data.absorbed)
    further = np.where(data.mask, further, 0)[..., None]
    one_path = "time" in method.effect_names(estimate)
    x = data.x - _means(data.x, mass, 1) * method.absorbs(estimate.settings)[0]
    clusters = result._boot.clusters if result._boot else result._errors.clusters
    clusters = np.arange(N) if clusters is None else clusters
    values, variance, dof = np.full((3, G, T), np.nan)
    shifts = np.zeros((G, T, G, K))
    for g in range(G):
        members = fit.groups == g
        if not (inside := members & ~estimate.unclassified).any():
            continue
        own, here = mass[inside], np.full(T, g)
        held = _means(data.x[inside], own, (0, 1))[0, 0]
        values[g] = at(method.slopes(estimate), here, t) @ held + at(paths, here, t)
        values[g] += at(basis, here, t) @ np.average(loadings[inside], 0, own.sum(1))
        values[g] += _means(further[inside], own, (0, 1)).item()
        pool = mass * (np.ones(N, bool) if one_path else members)[:, None]
        shares = pool / np.where(pool.any(0), pool.sum(0), np.inf)
        pulls = shares * fit.resid
        if one_path:  # The common path, moved to the group's own level.
            level_weights = mass * members[:, None] / mass[members].sum() - mass / mass.sum()
            pulls = pulls + np.sum(level_weights * fit.resid, 1, keepdims=True)
        elif (varying := (basis != 1).any((0, 1))).any():  # The members' loadings differ too.
            part = np.nan_to_num(loadings[:, varying] @ at(basis, here, t)[:, varying].T)
            pulls = pulls + shares * (part - np.sum(shares * part, 0))
        for s in t:
            dof[g, s] = count = len(np.unique(clusters[pool[:, s] > 0])) - 1
            squares = np.sum(np.bincount(clusters, pulls[:, s]) ** 2)
            variance[g, s] = squares * (count + 1) / count if count > 0 else np.nan
        gaps = _means(x[members], mass[members], (0, 1)) - x[members]
        shift = np.einsum("nt,ntk->tk", shares[members], gaps)
        shifts[slice(None) if one_path else g, :, g] = shift
    if K and fit.beta.shape[1:] == (K,):
        flat = shifts.reshape(G, T, G * K)
        spread = np.nan_to_num(tables.full_covariance(result._cov, result._boot))
        variance += np.sum(flat @ spread * flat, 2)
    values = identification.known_paths(method, estimate, values)
    errors = np.where(np.isnan(values), np.nan, np.sqrt(variance))
    return tables.paths_table(estimate, values, errors, dof, level)
