"""The search's view of quantile regression with two groupings.

A step is one round of reweighted least squares at every quantile, a small part of the work of
solving the linear programmes. Its costs are true check losses, so they bound the exact ones.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import divide, einsum, negligible, whitener
from gpdm_jax.core.moments import pack
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import Cells
from gpdm_jax.core.search import Partition, Problem, Search, find_partition
from gpdm_jax.estimators.quantile.design import Layout
from gpdm_jax.estimators.quantile.moves import perturb_pairs
from gpdm_jax.estimators.quantile.pairs import (
    Coefficients,
    Pairs,
    floored,
    next_labels,
    pair_costs,
    residuals,
)
from gpdm_jax.estimators.quantile.reweighting import weighted_fit

# Residuals below this many mean check losses weigh alike: about a third of a standard deviation.
# Less takes more steps, and more takes the loss further from its exact minimum.
SMOOTHING = 0.9
# Reweighting ends slightly above the exact loss, by an amount that differs between starts, so
# starts that have found the same groups agree only this much more loosely.
GUIDE_SLACK = 75.0
# A run costs many times what one of least squares does.
MOST_RUNS = 4


class _Guide(NamedTuple):
    """A start's coefficients on the standardised data, and its costs by pair, shape (G, H, N)."""

    fit: Coefficients
    costs: Array


def find_pairs(
    cells: Cells, pairs: Pairs, layout: Layout, tau: Array, key: Array | None, search: Search
) -> Partition:
    """The best joint labels under the guide's loss, on data that gradients do not reach."""
    cells = _standardised(cells, common=layout.G == 1).frozen(search.dtype)
    tau = tau.astype(cells.z.dtype)

    def on_sample(units: Array, weights: Array) -> Problem:
        return _problem(cells.of_units(units, weights), pairs, layout, tau)

    # A sample could miss a known group altogether.
    sampled = on_sample if all(side.known is None for side in pairs) else None
    N, T, _ = cells.shape
    problem, search = _problem(cells, pairs, layout, tau), _tuned(search, pairs, N * T)
    problem = floored(problem, pairs, search)
    return find_partition(problem, pairs.room, key, search, active=pairs.choices, on_sample=sampled)


def _tuned(search: Search, pairs: Pairs, cells: int) -> Search:
    """The settings for the guide. Its local minima multiply with G + H, not with the pairs."""
    patience = search.patience
    if search.algorithm == "population":
        groups = (pairs.slopes.choices + pairs.intercepts.choices).astype(jnp.float32)
        descents = 8 * (groups + 4) * min(1.0, math.sqrt(1000 / cells))
        patience = search.patience_or(jnp.maximum(descents / search.starts, 3).astype(jnp.int32))
    runs = jnp.minimum(search.runs, MOST_RUNS)
    return dataclasses.replace(search, patience=patience, tol=GUIDE_SLACK * search.tol, runs=runs)


def _problem(cells: Cells, pairs: Pairs, layout: Layout, tau: Array) -> Problem:
    """The problem whose labels are pairs of groups, on standardised cells."""
    (G, H, K, T, _), z, weights = layout, cells.z.T, cells.weights
    Q, N = len(tau), len(weights)
    seen = None if cells.mask is None else cells.mask.T
    shares = divide(cells.observed.T * weights[None], cells.nobs)
    terms = jnp.concatenate([z, jnp.ones_like(z[:1])])
    products = pack(terms[:, None] * terms[None])

    def step(members: Array, state: _Guide) -> tuple[Array, float, _Guide]:
        g, h = pairs.groups(jnp.argmax(members, 0).astype(jnp.int32))
        resid = residuals(z, state.fit, g, h)
        mass = members.sum(0)
        nobs = jnp.sum(mass * cells.observed.sum(1))
        width = SMOOTHING * jnp.sum(mass * state.costs.min((0, 1))) / (Q * nobs)
        share = divide(cells.observed.T * mass[None], nobs)
        # ρ(r)/r² as the weight: unlike a majoriser's, it crosses a long way in one step.
        side = jnp.where(resid < 0, 1 - tau[:, None, None], tau[:, None, None])
        pull = share[None] * side / jnp.maximum(jnp.abs(resid), width + negligible(z.dtype))
        fit = weighted_fit(z, products, pull, g, h, layout)
        costs = pair_costs(z, seen, fit, pairs, tau)
        return pairs.flat(costs), 0.0, _Guide(fit, costs)

    def start(_: Noise) -> _Guide:
        zeros = [jnp.zeros(shape, z.dtype) for shape in ((G, Q, K), (H, Q), (Q, T))]
        # With costs above any residual's size, the first step is plain least squares.
        costs = jnp.full((pairs.slopes.room, pairs.intercepts.room, N), 10 * Q * T, z.dtype)
        return _Guide(Coefficients(*zeros), costs)

    plain = Problem(step, weights, Q * cells.nobs, T, start)
    return plain._replace(
        reassign=lambda labels, costs: next_labels(labels, costs, pairs, weights),
        perturb=lambda parent, noise: perturb_pairs(weights, parent, noise, pairs, z, shares),
    )


def _standardised(cells: Cells, common: bool) -> Cells:
    """The outcome centred and scaled, and the regressors orthonormal.

    Centring a regressor would shift each slope group's intercept, so only common slopes allow it.
    """
    z, shares = cells.z.T, divide(cells.observed.T * cells.weights[None], cells.nobs)
    centre = einsum("ctn,tn->c", z, shares)
    z = z - jnp.where(common | (jnp.arange(len(z)) == 0), centre, 0)[:, None, None]
    z = divide(z, jnp.sqrt(einsum("ctn,tn->c", z**2, shares))[:, None, None])
    x, identity = z[1:], jnp.eye(len(z) - 1, dtype=z.dtype)
    gram = einsum("atn,btn->ab", x * shares[None], x) + negligible(z.dtype) * identity
    x = einsum("ab,btn->atn", whitener(gram), x)
    return cells._replace(z=cells.masked(jnp.concatenate([z[:1], x]).T))
