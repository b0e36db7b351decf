"""The search's view of common factors beside unit and time effects."""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.implicit import iterate, precision_goal
from gpdm_jax.core.linalg import diagonal, divide, einsum
from gpdm_jax.core.moments import (
    pack,
    quadratic_form,
    residual_weights,
    residuals,
    slopes_from,
    unpack,
)
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import Cells
from gpdm_jax.core.search import Problem
from gpdm_jax.estimators.factors.interactive import Additive
from gpdm_jax.estimators.factors.rotation import orthonormal
from gpdm_jax.estimators.factors.search import FactorState, common_factors_problem

# Cheap steps go a little past the exact solve's tolerance, so that it can stop at its first check.
SHARPNESS = 0.02
MOST_SHARPENING = 60


def interactive_problem(cells: Cells, in_use: Array, additive: Additive) -> Problem:
    """The search's view of the model, on cells `without_additive`; ``in_use`` marks the factors.

    Its state is a `FactorState`, the unit effects and the time effects.
    """
    (N, T, K), R = cells.shape, len(in_use)
    plain = common_factors_problem(cells, 1, R, False)
    # A step reads (K + 1)(K + 2)T²/2 cross-moments, or else the (K + 1)NT values twice.
    if cells.mask is None and (K + 2) * T <= 4 * N:
        return _on_cross_moments(cells, in_use, plain)

    def start(noise: Noise) -> tuple[FactorState, Array, Array]:
        assert plain.start is not None
        state = plain.start(noise)
        # A factor that starts without loadings stays at zero.
        state = state._replace(loadings=jnp.where(in_use[:, None, None], state.loadings, 0))
        return state, jnp.zeros(N, cells.z.dtype), jnp.zeros(T, cells.z.dtype)

    def step(members: Array, whole: tuple) -> tuple[Array, float, tuple]:
        state, eta, xi = whole
        if cells.mask is None or not any(additive):
            costs, _, state = plain.step(members, state)
            return costs, 0.0, (state, eta, xi)
        # Over the observed cells the factors are not orthogonal to the effects, so both move.
        net = cells._replace(z=cells.z.at[..., 0].add(-cells.mask * (eta[:, None] + xi[None])))
        state = common_factors_problem(net, 1, R, False).step(members, state)[2]
        common = einsum("rn,rt->nt", state.loadings[:, 0], state.factors)
        resid = residuals(net.z, state.beta.T) - cells.mask * common
        shift = int(additive.time) * _period_means(cells, resid)
        resid -= cells.mask * shift[None]
        level = int(additive.entity) * cells.unit_means(resid[..., None])
        costs = jnp.sum((resid - cells.mask * level) ** 2, 1)
        return costs[None], 0.0, (state, eta + level[:, 0], xi + shift)

    return plain._replace(step=step, start=start, gains=None)


def _period_means(cells: Cells, values: Array) -> Array:
    """Weighted means of masked (N, T) values over the units seen in each period."""
    weights = cells.weights[:, None]
    return divide(jnp.sum(weights * cells.scaled(values), 0), jnp.sum(weights * cells.mass, 0))


def _on_cross_moments(cells: Cells, in_use: Array, plain: Problem) -> Problem:
    """The same problem for a balanced panel, as one unit that holds all T × T cross-moments.

    A step is then one product of those with the factors, whatever N is.
    """
    (N, T, K), R, dtype = cells.shape, len(in_use), cells.z.dtype
    series = jnp.swapaxes(cells.z, 1, 2).reshape(N, -1)
    moments = einsum("na,nb->ab", series * cells.weights[:, None], series)
    moments = jnp.moveaxis(moments.reshape(K + 1, T, K + 1, T), 2, 1)
    moments = pack(moments + jnp.swapaxes(moments, 2, 3)) / 2
    totals, nothing = jnp.trace(moments, axis1=1, axis2=2), jnp.zeros(0, dtype)

    def state_of(beta: Array, factors: Array) -> tuple[FactorState, Array, Array]:
        factors = jnp.where(in_use[:, None], orthonormal(factors), 0)
        return FactorState(beta, factors, nothing), nothing, jnp.zeros(T, dtype)

    def start(noise: Noise) -> tuple[FactorState, Array, Array]:
        assert plain.start is not None
        beta, _, loadings = plain.start(noise)
        sums = einsum("rn,na->ra", loadings[:, 0] * cells.weights[None], series)
        return state_of(beta, jnp.sum(sums.reshape(R, K + 1, T) * residual_weights(beta)[None], 1))

    def step(_: Array, whole: tuple) -> tuple[Array, float, tuple]:
        factors = whole[0].factors
        products = einsum("rs,dts->rdt", factors, moments)
        within = (totals - jnp.sum(products * factors[:, None], (0, 2)))[:, None]
        beta = slopes_from(unpack(within), False, diagonal(unpack(totals[:, None])))[0]
        form = quadratic_form(residual_weights(beta))
        cost = jnp.sum(form * within, keepdims=True)
        return cost, 0.0, state_of(beta, jnp.sum(products * form[None], 1))

    return Problem(step, jnp.ones(1, dtype), totals[0], T, start)


def sharpened(problem: Problem, whole: tuple) -> tuple:
    """The best start's state after more of the search's steps, which cost less than exact ones."""
    goal = SHARPNESS * precision_goal(problem.weights.dtype)

    def advance(whole: tuple) -> tuple[tuple, Array]:
        after = problem.step(problem.weights[None], whole)[2]
        return after, ~(jnp.abs(after[0].factors - whole[0].factors).max() > goal)

    return iterate(advance, whole, MOST_SHARPENING)[0]
