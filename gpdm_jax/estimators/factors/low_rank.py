"""Group time effects of low rank, α_gt = f_t′λ_g: their search step and Gauss–Newton step.

Given the groups, the sum of squares is that of unrestricted grouped fixed effects plus a weighted
distance between their paths and Fλ_g. So both steps work on G paths, and not on N units.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.devices import Devices
from gpdm_jax.core.exchange import MOST_REGRESSORS
from gpdm_jax.core.gauss_newton import Step
from gpdm_jax.core.group_effects import centred, group_effects_problem, path_features
from gpdm_jax.core.linalg import divide, einsum, solve, solve_singular
from gpdm_jax.core.moments import (
    Common,
    residual_weights,
    shared_terms,
    slopes_from,
    ties,
    unit_grams,
    unpack,
)
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import Cells
from gpdm_jax.core.search import Problem
from gpdm_jax.core.unit_losses import own_gains
from gpdm_jax.estimators.factors.rotation import orthonormal


class Paths(NamedTuple):
    """What the fit needs to know of a partition. C counts the outcome and the regressors.

    Attributes:
        means: Each variable's unrestricted group time effects, shape (C, T, G).
        within: The Z′Z that those leave, shape (C, C, G).
        before: Each variable's sum of squares, shape (C, G).
        counts: The weight observed by period and group, shape (T or 1, G).
        coupling: What unit effects take from that weight in an unbalanced panel, shape (G, T, T).
    """

    means: Array
    within: Array
    before: Array
    counts: Array
    coupling: Array | None

    def weigh(self, values: Array) -> Array:
        """(·, T, G) paths times the matrix of each group's quadratic distance."""
        weighted = values * self.counts[None]
        if self.coupling is None:
            return weighted
        return weighted - einsum("gts,csg->ctg", self.coupling, values)

    def products(self, left: Array, right: Array) -> Array:
        """Each group's inner products of (A, T, G) and (B, T, G) paths, shape (A, B, G)."""
        return jnp.sum(self.weigh(left)[:, None] * right[None], 2)

    def metric(self) -> Array:
        """The matrices of `weigh`, shape (G, T, T)."""
        identity = jnp.eye(len(self.counts), dtype=self.counts.dtype)
        plain = self.counts.T[:, :, None] * identity[None]
        return plain if self.coupling is None else plain - self.coupling


def coupling_of(cells: Cells, members: Array, entity_effects: bool) -> Array | None:
    """`Paths.coupling` for a (G, N) membership."""
    if not entity_effects or cells.mask is None:
        return None
    share = cells.mass.T * divide(1, cells.mass.sum(1))[None]
    return einsum("gtn,ns->gts", members[:, None] * share[None], cells.mass)


def _on_factors(paths: Paths, factors: Array, values: Array) -> tuple[Array, Array]:
    """Regress (C, T, G) values on (R, T) factors: the rest, and coefficients (R, C, G)."""
    spread = jnp.broadcast_to(factors[..., None], (len(factors), *values.shape[1:]))
    coefficients = solve(paths.products(spread, spread), paths.products(spread, values))[0]
    return values - jnp.sum(coefficients[:, :, None] * spread[:, None], 0), coefficients


def _on_loadings(paths: Paths, loadings: Array, values: Array, metric: Array | None) -> Array:
    """The factors (R, C, T) that best fit (C, T, G) values, given (R, G) loadings.

    A (G, T, T) ``metric`` takes the place of the counts where the periods are coupled.
    """
    (C, T, _), R = values.shape, len(loadings)
    squares = loadings[:, None] * loadings[None]
    sums = jnp.sum(loadings[:, None, None] * paths.weigh(values)[None], 3)
    if metric is None:
        squares = jnp.sum(squares[:, :, None] * paths.counts[None, None], 3)
        return solve(jnp.broadcast_to(squares, (R, R, T)), sums)[0]
    normal = einsum("rqg,gts->rtqs", squares, metric).reshape(1, R * T, R * T)
    factors = solve_singular(normal, jnp.swapaxes(sums, 1, 2).reshape(1, R * T, C))
    return jnp.swapaxes(factors.reshape(R, T, C), 1, 2)


def _columns(beta: Array, common: Common) -> Array:
    """Weights (1 + P, C, G) on the variables that give y − x′β, and then each slope's regressor.

    The factors tie the groups' slopes together, so all P of them are solved as one system.
    """
    K, G = beta.shape
    tied = ties(common, G, K)
    select = tied.reshape(len(tied), G, K).swapaxes(1, 2)
    select = np.pad(select, ((0, 0), (1, 0), (0, 0))).astype(beta.dtype)
    return jnp.concatenate([residual_weights(beta)[None], select])


def _slope_change(paths: Paths, columns: Array, rest: Array) -> tuple[Array, Array, Array]:
    """The best change of slopes (P, 1), which are identified, and the fall in the objective.

    ``rest`` (1 + P, T, G) is what the effects leave of the `_columns`' paths.
    """
    gram = einsum("pcg,cdg,qdg->pq", columns, paths.within, columns)
    gram += einsum("ptg,qtg->pq", paths.weigh(rest), rest)
    before = einsum("pcg,cg->p", columns[1:], paths.before)
    change, found = solve(gram[1:, 1:], gram[1:, :1], before)
    return change, found, jnp.sum(change * gram[1:, :1])


def low_rank_problem(
    cells: Cells,
    G: int,
    in_use: Array,
    common: Common,
    entity_effects: bool,
    devices: Devices = None,
) -> Problem:
    """The search's view of y = x′β_g + f_t′λ_g (+ ηᵢ); ``in_use`` (R,) marks the factors.

    With unit effects the cells must be demeaned. The state is slopes (K, G) and factors (R, T).
    """
    (_, T, K), R, dtype = cells.shape, len(in_use), cells.z.dtype
    units, kept = path_features(cells, entity_effects, devices), in_use[:, None].astype(dtype)
    pooled = unpack(einsum("dn,n->d", units.moments.gram, cells.weights))[..., None]
    least_squares = slopes_from(pooled, False)[0]

    def start(noise: Noise) -> tuple[Array, Array]:
        # Even on known groups the objective has local minima, so slopes start in several places.
        beta = least_squares * (2 * noise.at(0).uniform(K, 1) - 0.5).astype(dtype)
        factors = (noise.at(1).uniform(R, T) - 0.5).astype(dtype)
        return jnp.broadcast_to(beta, (K, G)), orthonormal(factors) * kept

    def step(members: Array, state: tuple[Array, Array]) -> tuple[Array, float, tuple]:
        means, within, before, counts = units.totals(members)
        coupling = coupling_of(cells, members, entity_effects)
        paths = Paths(means, within, before, counts, coupling)

        # Slopes move with the factors and then with the loadings. Moving them alone would crawl
        # wherever a regressor's group means resemble the effects.
        columns = _columns(state[0], common)
        values = einsum("pcg,ctg->ptg", columns, means)
        loadings = _on_factors(paths, state[1], values[:1])[1][:, 0]
        moves = _on_loadings(paths, loadings, values, None if coupling is None else paths.metric())
        rest = values - einsum("rpt,rg->ptg", moves, loadings)
        mix = residual_weights(_slope_change(paths, columns, rest)[0])[:, 0]
        factors = einsum("p,rpt->rt", mix, moves)
        factors = orthonormal(factors) * kept

        rest = _on_factors(paths, factors, means)[0]
        beta = slopes_from(within + paths.products(rest, rest), common, paths.before)[0]
        return units.costs(beta, means - rest), 0.0, (beta, factors)

    def with_slopes_held(members: Array) -> Problem:
        free = group_effects_problem(
            centred(cells, entity_effects), common, entity_effects, devices
        )
        assert free.with_slopes_held is not None
        return free.with_slopes_held(members)

    def gains(members: Array, groups: Array, state: tuple[Array, Array]) -> Array:
        # With the factors held, the loadings are further slopes of each group.
        factors = cells.masked(jnp.broadcast_to(state[1].T[None], (len(groups), T, R)))
        grams = unit_grams(
            jnp.concatenate([cells.z, cells.within(factors) if entity_effects else factors], 2)
        )
        flags = (*shared_terms(common, K), *[False] * R)
        return own_gains(grams, einsum("abn,gn->abg", grams, members), cells.weights, groups, flags)

    # A group's own parameters follow a unit in R directions of T, and shared ones a little more.
    leverage = min(1.0, R / min(G, T))
    # On real data a third of the starts can agree on a minimum next to the best.
    problem = Problem(step, cells.weights, pooled[0, 0, 0], T, start, leverage, effort=2)
    return problem._replace(
        with_slopes_held=with_slopes_held, gains=gains if K + R <= MOST_REGRESSORS else None
    )


class Linearised(NamedTuple):
    """The model at slopes (K, G) and factors (R, T). P counts the free slopes.

    Attributes:
        step: The Gauss–Newton step from there.
        loadings: Shape (R, G).
        identified: Which slopes the data determine, shape (K, G).
        unexplained: What no move of factors or loadings fits of the regressors' paths, (P, T, G).
    """

    step: Step
    loadings: Array
    identified: Array
    unexplained: Array


def linearise(point: tuple[Array, Array], paths: Paths, common: Common) -> Linearised:
    """The model at ``point`` = (β, F), with the loadings concentrated out."""
    beta, factors = point
    (R, T), G, columns = factors.shape, beta.shape[1], _columns(beta, common)
    select = columns[1:]
    free, coefficients = _on_factors(paths, factors, einsum("pcg,ctg->ptg", columns, paths.means))
    loadings, metric = coefficients[:, 0], None
    if len(paths.counts) > 1:
        spread = paths.weigh(jnp.broadcast_to(factors[..., None], (R, T, G)))
        dual = solve(einsum("rt,qtg->rqg", factors, spread), spread)[0]
        metric = paths.metric() - einsum("rtg,rsg->gts", spread, dual)
    moves = _on_loadings(paths, loadings, free, metric)
    fitted = _on_factors(paths, factors, einsum("rpt,rg->ptg", moves, loadings))[0]
    rest = free - fitted

    change, found, fall = _slope_change(paths, columns, rest)
    mix = residual_weights(change)[:, 0]
    gained = einsum("p,ptg->tg", mix, fitted)[None]
    fall += paths.products(gained, gained).sum()
    within = einsum("cg,cdg,dg->", columns[0], paths.within, columns[0])
    objective = within + paths.products(free[:1], free[:1]).sum()
    beta += einsum("p,pkg->kg", change[:, 0], select[:, 1:])
    step = Step((beta, factors + einsum("p,rpt->rt", mix, moves)), objective, fall)
    identified = jnp.any(found[:, None, None] & (select[:, 1:] > 0), 0)
    return Linearised(step, loadings, identified, rest[1:])
