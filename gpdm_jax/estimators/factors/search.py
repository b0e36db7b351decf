"""Search steps for factor models: the same two products, with loadings in place of memberships.

Each step is one pass of alternating least squares rather than an eigendecomposition.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.devices import Devices, Features, features
from gpdm_jax.core.exchange import MOST_REGRESSORS, move_gains
from gpdm_jax.core.linalg import diagonal, divide, einsum, solve, stored
from gpdm_jax.core.moments import (
    Common,
    packed_positions,
    pool,
    quadratic_form,
    residual_weights,
    slopes_from,
    unit_moments,
    unpack,
)
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import Cells
from gpdm_jax.core.search import Problem
from gpdm_jax.core.unit_losses import own_gains
from gpdm_jax.estimators.factors.scad import Scad

# The share of starts with group factors that begin from random slopes rather than least squares.
HELD_SHARE = 0.5


class FactorState(NamedTuple):
    """Where one start stands.

    Attributes:
        beta: Slopes, shape (K, G).
        factors: Shape (R, T, G) for group factors, (R, T) for common ones.
        loadings: Every unit's loadings as a member of each group, shape (R, G, N).
    """

    beta: Array
    factors: Array
    loadings: Array


def _features(cells: Cells, devices: Devices) -> tuple[Features, Features, Features]:
    gram, series, mask = (features(part, devices) for part in unit_moments(cells))
    return gram, series, mask


def _observed_squares(factors: Array, mask: Features, balanced: bool) -> Array:
    """F′F over each unit's own periods: (R, R, ..., N) from (R, T, ...), or N = 1 if balanced."""
    return _observed_sums(factors[:, None] * factors[None], 2, mask, balanced)


def _observed_sums(values: Array, axis: int, mask: Features, balanced: bool) -> Array:
    """Sums over each unit's own periods along an axis, with a last axis of N, or 1 if balanced."""
    return values.sum(axis)[..., None] if balanced else mask.score(jnp.moveaxis(values, axis, 0))


def _regress(squares: Array, cross: Array) -> Array:
    """Solve (R, R, ...) systems for (R, C, ...), inverting once where a batch axis is shared."""
    R = len(squares)
    if R == 1:
        return cross * divide(1, squares)
    if squares.shape[2:] == cross.shape[2:]:
        return solve(squares, cross)[0]
    identity = jnp.eye(R, dtype=cross.dtype).reshape(R, R, *[1] * (squares.ndim - 2))
    inverse = solve(squares, jnp.broadcast_to(identity, squares.shape))[0]
    return jnp.sum(inverse[:, :, None] * cross[None], 1)


def _random_slopes(noise: Noise, pooled: Array) -> Array:
    """Slopes (K, 1) scattered between zero and least squares, from the pooled Z′Z (C, C, 1).

    The objective has local minima even with no groups, so slopes start in several places.
    """
    K, dtype = len(pooled) - 1, pooled.dtype
    reach = jnp.sqrt(divide(pooled[0, 0][None], K * diagonal(pooled)[1:]))
    jitter = noise.at(0).uniform() * 2 * (noise.at(1).uniform(K, 1) - 0.5)
    shrunk = noise.at(2).uniform().astype(dtype) * slopes_from(pooled, False)[0]
    return shrunk + jitter.astype(dtype) * reach


def group_factors_problem(
    cells: Cells, in_use: np.ndarray, common: Common, scad: Scad | None, devices: Devices = None
) -> Problem:
    """The search's view of y = x′β_g + F_g λᵢ; ``in_use`` (G, R) marks each group's factors."""
    N, T, K = cells.shape
    (G, R), dtype = in_use.shape, cells.z.dtype
    gram, series, mask = _features(cells, devices)
    balanced = cells.mask is None
    by_period = jnp.moveaxis(cells.masked(cells.z), 0, -1)
    first, second = np.triu_indices(K + 1)

    def on_factors(factors: Array, paths: Array, loadings: Array) -> Array:
        """F′(Z − what (R, C, T, G) paths fit of it) for each unit and group, shape (R, C, G, N)."""
        direct = einsum("rtg,tcn->rcgn", factors, by_period)
        products = _observed_sums(factors[:, None, None] * paths[None], 3, mask, balanced)
        return direct - jnp.sum(products * loadings[None, :, None], 1)

    def start(noise: Noise) -> FactorState:
        # Equal first loadings make the first step that of grouped fixed effects.
        spread = noise.at(0).uniform() * 4 * (noise.at(1).uniform(N, 1, R).T - 0.5)
        equal = np.eye(R, 1, dtype=np.float32)[..., None]
        loadings = jnp.where(in_use.T[..., None], equal + spread, 0).astype(dtype)
        beta = _random_slopes(noise.at(2), unpack(gram.total(cells.weights[None])))
        beta = jnp.where(noise.at(3).uniform() < HELD_SHARE, jnp.broadcast_to(beta, (K, G)), 0)
        return FactorState(beta, jnp.zeros((R, T, G), dtype), loadings)

    def step(members: Array, state: FactorState) -> tuple[Array, Array | float, FactorState]:
        # Given the loadings, slopes and factors are found together, as slopes and α are.
        shares = state.loadings * members[None]
        squares = shares[:, None] * state.loadings[None]
        squares = squares.sum(3)[None] if cells.mask is None else mask.total(squares)
        sums = jnp.moveaxis(series.total(shares).reshape(K + 1, T, R, G), 2, 0)
        paths = _regress(jnp.moveaxis(squares, 0, 2), sums)
        totals = unpack(gram.total(members))
        within = totals - jnp.sum(sums[:, :, None] * paths[:, None], (0, 3))
        # The loadings follow too, or slopes would crawl wherever a regressor resembles a factor.
        seen = _observed_squares(state.factors, mask, cells.mask is None)
        rest = on_factors(state.factors, paths, state.loadings)
        shift = _regress(seen, rest) * members[None, None]
        within -= jnp.sum(rest[:, :, None] * shift[:, None], (0, 4))
        beta, identified = slopes_from(within, common, diagonal(totals))
        if scad is not None:
            pooled = pool(within, common is True)
            beta = scad.minimise(pooled[1:, 1:], pooled[1:, 0], beta, identified)
        # A start that brings slopes of its own finds its first factors in what they leave.
        held = (state.factors == 0).all() & (state.beta != 0).any() & in_use.any()
        beta = jnp.where(held & identified, state.beta, beta)
        penalty = jnp.zeros((), dtype) if scad is None else scad.total(beta, common is True)
        b = residual_weights(beta)
        factors = jnp.sum(paths * b[None, :, None], 1)
        # A group that was empty, or is refounded, needs some factor to grow from.
        size = jnp.sqrt(jnp.sum(factors**2, 1, keepdims=True))
        waves = np.cos(np.outer(np.arange(R), np.arange(T) + 0.5) * np.pi / T).astype(dtype)
        factors = jnp.where(size > 0, divide(factors, size), waves[..., None])
        factors = jnp.where(in_use.T[:, None], factors, 0)

        weights = b[:, None, None] * jnp.moveaxis(factors, 0, 1)[None]
        cross = series.score(weights.reshape((K + 1) * T, R, G))
        squares = _observed_squares(factors, mask, cells.mask is None)
        loadings = _regress(squares, cross[:, None])[:, 0]
        costs = gram.score(quadratic_form(b)) - jnp.sum(cross * loadings, 0)
        return costs, penalty, FactorState(beta, factors, loadings)

    def gains(members: Array, groups: Array, state: FactorState) -> Array:
        # To first order, a unit pulls its group's factors as far as its loadings stand out.
        shares = state.loadings * members[None]
        pull = _regress(
            einsum("rgn,qgn->rqg", shares, state.loadings)[..., None], state.loadings[:, None]
        )[:, 0]
        leverage = jnp.sum(pull * state.loadings, 0) * cells.weights[None]
        paths = einsum("rgn,tcn->rctg", pull * members[None], by_period)
        # Each unit's Z′Z around its share of the paths, and then net of the factors too.
        crossed = jnp.sum(
            einsum("rctg,tdn->rcdgn", paths, by_period) * state.loadings[:, None, None], 0
        )
        products = _observed_sums(paths[:, None, first] * paths[None, :, second], 3, mask, balanced)
        squares = state.loadings[:, None] * state.loadings[None]
        own = gram.values[:, None, :N] - crossed[first, second] - crossed[second, first]
        own += jnp.sum(products * squares[:, :, None], (0, 1))
        rest = on_factors(state.factors, paths, state.loadings)
        fitted = _regress(_observed_squares(state.factors, mask, balanced), rest)
        own = stored(own - jnp.sum(rest[:, first] * fitted[:, second], 0))
        within = unpack(jnp.sum(own * members[None], 2))
        leaving = divide(members, 1 - leverage)
        change = jnp.where(members > 0, -leaving, cells.weights[None] / (1 + leverage))
        before = jnp.sum(cells.z**2, (0, 1))
        at = packed_positions(K + 1)
        return move_gains(within, lambda a, b: own[at[a, b]], change, groups, common, before)

    scale, alike = cells.total(cells.z[..., 0] ** 2), bool(np.all(in_use == in_use[0]))
    exact = gains if K <= MOST_REGRESSORS else None
    # The factors add local minima of their own, so the search waits twice as long.
    return Problem(step, cells.weights, scale, T, start, exchangeable=alike, gains=exact, effort=2)


def common_factors_problem(
    cells: Cells, G: int, R: int, common: Common, devices: Devices = None
) -> Problem:
    """The search's view of y = x′β_g + F λᵢ, with R factors that all groups share."""
    N, T, K = cells.shape
    dtype = cells.z.dtype
    gram, _, mask = _features(cells, devices)
    by_variable = cells.masked(cells.z).T
    by_period = jnp.moveaxis(by_variable, 1, 0)
    pooled = unpack(gram.total(cells.weights[None]))

    def start(noise: Noise) -> FactorState:
        beta = _random_slopes(noise, pooled)
        loadings = (noise.at(3).uniform(N, 1, R).T - 0.5).astype(dtype)
        return FactorState(
            jnp.broadcast_to(beta, (K, G)),
            jnp.zeros((R, T), dtype),
            jnp.broadcast_to(loadings, (R, G, N)),
        )

    def concentrated(factors: Array) -> tuple[Array, Array]:
        """Each unit's packed Z′Z net of the factors, and the variables' loadings (R, C, N)."""
        cross = einsum("rt,tcn->rcn", factors, by_period)
        fitted = _regress(_observed_squares(factors, mask, cells.mask is None), cross)
        first, second = np.triu_indices(K + 1)
        return gram.values[:, :N] - jnp.sum(cross[:, first] * fitted[:, second], 0), fitted

    def gains(members: Array, groups: Array, state: FactorState) -> Array:
        grams = unpack(concentrated(state.factors)[0])
        return own_gains(
            grams, einsum("abn,gn->abg", grams, members), cells.weights, groups, common
        )

    def step(members: Array, state: FactorState) -> tuple[Array, float, FactorState]:
        own = divide(members, cells.weights[None])
        loadings = jnp.sum(state.loadings * own[None], 1)
        shares = loadings * members.sum(0)[None]
        b = einsum("cg,gn->cn", residual_weights(state.beta), own)
        sums = einsum("rcn,tcn->rt", shares[:, None] * b[None], by_period)
        if cells.mask is None:
            squares = einsum("rn,qn->rq", shares, loadings)[..., None]
        else:
            squares = jnp.moveaxis(mask.total(shares[:, None] * loadings[None]), 0, 2)
        factors = _regress(squares, sums[:, None])[:, 0]
        factors = divide(factors, jnp.sqrt(jnp.sum(factors**2, 1, keepdims=True)))

        # Given the factors, slopes are found with the loadings concentrated out.
        within, fitted = concentrated(factors)
        totals = unpack(einsum("dn,gn->dg", within, members))
        beta = slopes_from(totals, common, diagonal(unpack(gram.total(members))))[0]
        b = residual_weights(beta)
        costs = einsum("dg,dn->gn", quadratic_form(b), within)
        loadings = jnp.sum(fitted[:, :, None] * b[None, :, :, None], 1)
        return costs, 0.0, FactorState(beta, factors, loadings)

    problem = Problem(step, cells.weights, pooled[0, 0, 0], T, start, leverage=min(1.0, K / T))
    return problem._replace(gains=gains if K <= MOST_REGRESSORS else None)
