"""FUSE-TIME: latent groups of slopes that vary over time (Haimerl, Smeekes and Wilms 2025).

    y_it = α_i(t) + x_it′β_i(t) + η_i + ε_it,    (α_i, β_i) one of an unknown number of paths

Each path is a B-spline. The units' spline coefficients π_i minimise
(1/T) Σ ε² + (λ/N) Σ_i<j ω_ij ‖π_i − π_j‖, as in `pagfl`. Units whose coefficients meet form a
group, and least squares within the groups gives the post-lasso paths.
"""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.checks import whole
from gpdm_jax.core.devices import resolve
from gpdm_jax.core.fit import Status, also_by_group, ascending, bit_if, pytree, relabel
from gpdm_jax.core.gmm import positions
from gpdm_jax.core.linalg import divide, einsum, negligible, solve
from gpdm_jax.core.moments import group_grams
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.transforms import pure
from gpdm_jax.core.within import Within
from gpdm_jax.estimators.fused.fit import FusedFit, capacity_of, fused_members, spreads, usual_rho
from gpdm_jax.estimators.fused.path import Settings, Solver
from gpdm_jax.estimators.fused.splines import Sieve, basis, sieve_of, usual_knots
from gpdm_jax.exceptions import InputError

# The authors' factor in the criterion's charge for each spline coefficient.
RHO_FACTOR = 0.04
# In the fits behind the adaptive weights, a period that a unit lacks counts for this much of one
# that follows the pooled paths. Simulations give the same groups from 0.03 to 1.
ANCHOR_WEIGHT = 0.2


@pytree
class FuseTimeFit(FusedFit):
    """A `FusedFit` whose ``beta`` are the P spline coefficients of each group.

    Attributes:
        paths: The C terms' values, shape (G, T, C): any intercept, with mean zero over the
            group's span, then the regressors. NaN outside the span of the group's observations,
            and wherever those do not determine the value.
        loadings: The linear map from a group's ``beta`` to its ``paths``, shape (G, T, C, P).
        intercept: Whether the first term is an intercept.
    """

    paths: Array
    loadings: Array
    intercept: bool = field(metadata={"static": True})

    labelled = also_by_group("paths", "loadings")

    def draw(self) -> dict[str, Array]:
        """The coefficients and the paths."""
        return {"beta": self.beta} | self.named(self.paths)

    def named(self, values: Array) -> dict[str, Array]:
        """(G, T, C) values as "paths", and the intercept's as "alpha" too."""
        return {"paths": values} | ({"alpha": values[..., 0]} if self.intercept else {})

    def path_errors(self, covariance: Array) -> Array:
        """Pointwise standard errors (G, T, C), from the covariance matrix of ``beta.ravel()``."""
        G, P = self.beta.shape
        blocks = jnp.diagonal(covariance.reshape(G, P, G, P), axis1=0, axis2=2)
        variances = einsum("gtcp,pqg,gtcq->gtc", self.loadings, blocks, self.loadings)
        return jnp.where(jnp.isnan(self.paths), jnp.nan, jnp.sqrt(jnp.maximum(variances, 0)))


@pure("d", "M", "intercept", "const_coef", "max_groups", "standardize", "search_dtype", "devices")
def fuse_time(
    panel: Panel,
    lam: Array | float | None = None,
    *,
    key: Array | None = None,
    d: int = 3,
    M: int | None = None,
    intercept: bool = True,
    const_coef: tuple[int, ...] = (),
    times: Array | None = None,
    groups: Array | None = None,
    G: Array | int | None = None,
    max_groups: int | None = None,
    standardize: bool = False,
    min_group_frac: Array | float = 0.05,
    kappa: Array | float = 2.0,
    tol_group: Array | float | None = None,
    rho: Array | float | None = None,
    varrho: Array | float = 3.0,
    max_iter: Array | int = 50_000,
    tol_convergence: Array | float = 1e-6,
    position: Array | int | None = None,
    search_dtype: str | None = None,
    devices: tuple | int | str | None = None,
) -> FuseTimeFit:
    """Find the groups, their number and their paths. Other arguments are as in `pagfl`.

    Args:
        panel: The data.
        lam: The penalty, or several to choose from by the criterion ln msr + ρ·G·(a group's
            spline coefficients). By default a grid from the data, from no fusion to one group.
        d: The splines' degree.
        M: The number of interior knots, equally spaced in time. By default
            max(1, ⌊(NT)^(1/7) − ln(the number of terms that vary)⌋).
        intercept: Whether each group has an intercept that varies over time.
        const_coef: The positions of the regressors whose slopes do not vary, as a tuple.
        times: The periods' positions in time, shape (T,), if they are not evenly spaced.
        rho: By default 0.04 ln(NT)/√(NT).
    """
    raw = cells_of(panel)
    check_panel("fuse_time", panel)
    N, T, K = raw.shape
    varies = _varying(K, intercept, const_coef)
    M = usual_knots(N * T, intercept + sum(varies)) if M is None else M
    check_splines(d, M)
    sieve = sieve_of(basis(positions(times, raw), d, M), intercept, varies)
    expanded = sieve.expanded(raw)
    within = Within(expanded.demeaned(), raw.observed)
    dtype, P = raw.z.dtype, expanded.shape[2]
    charge = jnp.asarray(usual_rho(RHO_FACTOR, raw) if rho is None else rho, dtype)
    # Rounding error in an exact fit must not choose G.
    least = negligible(dtype) * within.mean_square(jnp.zeros((N, P), dtype))

    def criterion(msr: Array, found: Array) -> Array:
        # The authors count the intercept's coefficient that the unit effects absorb.
        return jnp.log(jnp.maximum(msr, least)) + charge * (P + intercept) * found.astype(dtype)

    members = fused_members(
        expanded,
        within,
        Settings(
            lam, G, kappa, min_group_frac, tol_group, varrho, max_iter, tol_convergence, position
        ),
        criterion,
        _scales(sieve, raw) if standardize else jnp.ones(P, dtype),
        groups,
        capacity_of(max_groups, N),
        anchor=None if raw.mask is None else ANCHOR_WEIGHT * _anchor(within.cells),
        solver=Solver(search_dtype, resolve(devices)),
    )
    fit = _with_paths(members | {"rho": charge}, sieve, within.cells)
    return fit if groups is not None else by_level(fit)


def _with_paths(members: dict[str, Any], sieve: Sieve, cells: Cells) -> FuseTimeFit:
    beta, groups = members["beta"], members["groups"]
    units = membership(groups, len(beta), cells.weights)
    span = _spans(units, cells)
    loadings = sieve.over(span)
    inside = jnp.broadcast_to(span[..., None], loadings.shape[:3])
    defined = inside & _determined(loadings, units, cells)
    paths = jnp.where(defined, einsum("gtcp,gp->gtc", loadings, beta), jnp.nan)
    # The unit effects take over the mean that the intercept has lost.
    level = jnp.sum((sieve.loadings[None, 0, 0] - loadings[:, 0, 0]) * beta, 1)
    # A spline that is zero over a group's whole span has no coefficient, and needs none.
    status = members["status"] & ~int(Status.UNIDENTIFIED_SLOPE)
    status |= bit_if(Status.UNIDENTIFIED_SLOPE, (inside != defined).any())
    changed = {"status": status, "eta": members["eta"] + level[groups]}
    return FuseTimeFit(
        **members | changed, paths=paths, loadings=loadings, intercept=sieve.intercept
    )


def by_level(fit: FuseTimeFit) -> FuseTimeFit:
    """The fit with groups ordered by the first slope's mean, or by the intercept's trend."""
    _, T, C = fit.paths.shape
    if fit.intercept < C:
        path = fit.paths[..., int(fit.intercept)]
    else:
        path = fit.paths[..., 0] * np.arange(T, dtype=fit.beta.dtype)[None]
    used = (fit.groups[None] == jnp.arange(len(path), dtype=jnp.int32)[:, None]).any(1)
    return relabel(fit, ascending(jnp.nan_to_num(jnp.nanmean(path, 1)), used))


def check_splines(d: int, M: int) -> None:
    """Refuse a degree and a number of knots that make no spline."""
    whole("The degree d", d, 0)
    whole("The number of interior knots M", M, 0)
    if d + M == 0:
        raise InputError("With d=0 and M=0 nothing varies over time. Raise one, or use PAGFL.")


def _varying(K: int, intercept: bool, const_coef: tuple[int, ...]) -> list[bool]:
    if not set(const_coef) <= set(range(K)):
        raise InputError(f"const_coef must hold positions among {K} regressors, not {const_coef}.")
    varies = [k not in const_coef for k in range(K)]
    if not intercept and not any(varies):
        raise InputError(
            "Nothing varies over time: there is no intercept and no regressor outside const_coef."
            " Use PAGFL for constant slopes."
        )
    return varies


def _scales(sieve: Sieve, raw: Cells) -> Array:
    """Each coefficient's regressor's spread, and one for the intercept's, shape (P,)."""
    terms = jnp.pad(spreads(raw), (int(sieve.intercept), 0), constant_values=1)
    return terms[jnp.abs(sieve.loadings).sum(0).argmax(0)]


def _anchor(cells: Cells) -> Array:
    """What an average unit would add to each unit's X′X in the periods that it lacks, (P, P, N).

    A unit that enters late says almost nothing of the first splines. Its own coefficients there
    would be wild, and would set it apart from every other unit.
    """
    x, seen = cells.z[..., 1:], cells.observed
    present = cells.weights[:, None] * seen
    usual = einsum("nta,ntb->tab", x * divide(present, present.sum(0)[None])[..., None], x)
    return einsum("tab,nt->abn", usual, 1 - seen)


def _spans(units: Array, raw: Cells) -> Array:
    """The periods from each group's first observation to its last, shape (G, T)."""
    seen = (einsum("gn,nt->gt", units, raw.observed) > 0).astype(jnp.int32)
    return (jax.lax.cummax(seen, 1) * jax.lax.cummax(seen, 1, reverse=True)) > 0


def _determined(loadings: Array, units: Array, cells: Cells) -> Array:
    """Which values (G, T, C) are the same for all solutions of their group's normal equations."""
    loadings, units, x = jax.lax.stop_gradient((loadings, units, cells.z[..., 1:]))
    gram = group_grams(x, units)
    # In the regressors' own scale, so that the test does not depend on their units.
    sizes = jnp.sqrt(jnp.diagonal(gram))
    sizes = jnp.where(sizes > 0, sizes, sizes.max(1, keepdims=True))[:, None, None]
    missed = loadings - einsum("gtcp,pqg->gtcq", loadings, solve(gram, gram)[0])
    miss, size = (divide(jnp.abs(a), sizes).sum(3) for a in (missed, loadings))
    reached = size.max(1, keepdims=True)
    return (miss <= negligible(x.dtype) ** 0.5 * reached) & (sizes[..., 0] > 0)
