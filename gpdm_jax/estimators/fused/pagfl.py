"""The pairwise adaptive group fused lasso (Mehrabani 2023).

    y_it = x_it′β_i + η_i + ε_it,    β_i one of an unknown number of values

Unit slopes minimise (1/T) Σ ε² + (λ/N) Σ_i<j ω_ij ‖β_i − β_j‖, where ω_ij = ‖β̂_i − β̂_j‖^(−κ) comes
from a fit to each unit alone. With instruments, the first term is Σ_i ‖mean_t z_it Δε_it‖². Units
whose slopes meet form a group, and a fit within the groups gives the post-lasso slopes.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.devices import resolve
from gpdm_jax.core.fit import ordered
from gpdm_jax.core.jackknife import wants_jackknife
from gpdm_jax.core.linalg import divide, negligible
from gpdm_jax.core.moments import own_terms, slopes_from, unit_grams
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.specification import linear_fit, specification_of
from gpdm_jax.core.transforms import pure
from gpdm_jax.core.within import Within, is_plain, within_of
from gpdm_jax.estimators.fused.fit import FusedFit, capacity_of, fused_members, spreads, usual_rho
from gpdm_jax.estimators.fused.path import Settings, Solver
from gpdm_jax.exceptions import InputError

# Mehrabani's factor in the criterion's charge for each slope.
RHO_FACTOR = 0.07
GROUP_PATHS = (
    "The fused lasso fuses slopes alone, so its time effects can only be common: time_effects=True."
    ' For a path for each group use FuseTime, or model="su_shi_phillips".'
)


@pure(
    "max_groups",
    "heterogeneous_beta",
    "time_effects",
    "bias_correction",
    "standardize",
    "search_dtype",
    "devices",
)
def pagfl(
    panel: Panel,
    lam: Array | float | None = None,
    *,
    key: Array | None = None,
    instruments: Array | None = None,
    times: Array | None = None,
    absorbed: Array | tuple[Array, Array] | None = None,
    groups: Array | None = None,
    G: Array | int | None = None,
    max_groups: int | None = None,
    heterogeneous_beta: bool | tuple[int, ...] = True,
    time_effects: bool = False,
    bias_correction: str | None = None,
    standardize: bool = False,
    min_group_frac: Array | float = 0.05,
    kappa: Array | float = 2.0,
    tol_group: Array | float | None = None,
    rho: Array | float | None = None,
    varrho: Array | float = 3.0,
    max_iter: Array | int = 10_000,
    tol_convergence: Array | float = 1e-6,
    position: Array | int | None = None,
    search_dtype: str | None = None,
    devices: tuple | int | str | None = None,
) -> FusedFit:
    """Find the groups, their number and their slopes.

    Args:
        panel: The data.
        lam: The penalty, or several to choose from by the criterion msr + ρ·K·G. By default a
            grid from the data, from no fusion to one group.
        key: Not used: nothing is random.
        instruments: Shape (N, T, Q), for GMM; the panel's by default.
        times: The periods' positions in time, shape (T,). No difference spans more than one step.
        absorbed: Each cell's level of F further effects that all groups share, as integers from 0
            to NT − 1, shape (N, T, F). For trends, a pair of those and what each multiplies.
        groups: Known groups from 0, shape (N,). They keep their labels, and nothing is penalised.
        G: Hold the number of groups, as a bootstrap replication must. Where a λ gives more, the
            smallest are dissolved; one that gives fewer is passed over. It may be traced.
        max_groups: How many groups the result has room for; at most 20 by default. If more are
            found, the smallest are dissolved and ``status`` has ``TOO_MANY_GROUPS``.
        heterogeneous_beta: A tuple of the positions of the slopes that differ by group.
        time_effects: Whether all units share a path over time.
        bias_correction: "jackknife" for the half-panel jackknife of the post-lasso slopes.
        standardize: Penalise the slopes of regressors scaled to unit variance within units.
        min_group_frac: Units of a group with a smaller share move to the group that fits them best.
        kappa: The exponent of the adaptive weights.
        tol_group: The distance within which two units' slopes are one. By default 0.001, or
            that share of the spread of the units' own slopes if the spread is below one.
        rho: By default 0.07 ln(NT)/√(NT). Without ``lam`` or ``groups`` that is multiplied by the
            errors' variance, so that the groups do not depend on the outcome's units.
        varrho: The solver's first step, relative to the curvature of the units' losses.
        max_iter: The most iterations for each λ.
        tol_convergence: The bound on the primal and dual residuals, relative to that spread.
        position: Take the λ at this place on the path, whatever the criterion says.
        search_dtype: "float32" to solve the pairs in single precision.
        devices: A count, "all" or a tuple of JAX devices that share the pairs.
    """
    raw = cells_of(panel, absorbed)
    check_panel("pagfl", panel, absorbed, instruments)
    spec = specification_of(raw, heterogeneous_beta, True, time_effects)
    own = own_terms(spec.common, raw.shape[2])
    N, K = raw.shape[0], len(own)
    if K == 0:
        raise InputError(
            "The fused lasso groups units by their slopes, so it needs a regressor whose slope"
            " differs by group."
        )
    if time_effects == "group":
        raise InputError(GROUP_PATHS)
    within = within_of(raw, panel, instruments, times)
    if rho is None:
        rho = usual_rho(RHO_FACTOR, raw)
        if lam is None and groups is None:
            rest, everyone = jax.lax.stop_gradient(within), jnp.zeros(N, jnp.int32)
            if not is_plain(raw, spec):
                rest = rest.net(
                    linear_fit(rest.cells, everyone, 1, spec, rest.differenced), everyone, spec
                )
            rho = rho * _error_variance(rest)
    charge = jnp.asarray(rho, raw.z.dtype)
    members = fused_members(
        raw,
        within,
        Settings(
            lam, G, kappa, min_group_frac, tol_group, varrho, max_iter, tol_convergence, position
        ),
        lambda msr, found: msr + charge * K * found.astype(charge.dtype),
        spreads(raw)[own] if standardize else jnp.ones(K, charge.dtype),
        groups,
        capacity_of(max_groups, N),
        wants_jackknife(bias_correction),
        solver=Solver(search_dtype, resolve(devices)),
        spec=spec,
    )
    fit = FusedFit(**members, rho=charge)
    return fit if groups is not None else ordered(fit, within.cells, spec.common)


def _error_variance(within: Within) -> Array:
    """From least squares on each unit alone, which does not depend on any grouping."""
    cells = within.cells
    own, identified = slopes_from(unit_grams(cells.z), common=False)
    used = jnp.sum(cells.weights * (1 + identified.sum(0, dtype=own.dtype)))
    variance = divide(within.mean_square(own.T) * cells.nobs, cells.nobs - used)
    # An exact fit would leave no charge for a group, and rounding error would choose G.
    least = negligible(own.dtype) * within.mean_square(jnp.zeros_like(own.T))
    return jnp.maximum(variance, least)
