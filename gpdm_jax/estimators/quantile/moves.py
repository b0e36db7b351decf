"""How the search perturbs two groupings before it descends again."""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import groups_in_use
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import membership
from gpdm_jax.core.search.descent import own_and_rival
from gpdm_jax.core.search.moves import MOST_SCATTERED
from gpdm_jax.core.search.problem import Member
from gpdm_jax.estimators.quantile.pairs import Pairs

# The share of perturbations that reassign random units; the rest relocate a group.
SCATTER_SHARE = 0.25
# The share of the intercept groups' perturbations that tilt the slopes, and the largest tilt as a
# share of the spread of the intercepts. Larger tilts are little better than fresh starts.
TILT_SHARE = 0.6
MOST_TILT = 0.6
# The share of the tilts in which an intercept also jumps.
JUMP_SHARE = 0.5


def perturb_pairs(
    weights: Array, parent: Member, noise: Noise, pairs: Pairs, z: Array, shares: Array
) -> Array:
    """The parent's labels with one grouping perturbed: more often the one with more groups."""
    chosen, marginal = list(pairs.split(parent.groups)), pairs.marginal(parent.state.costs)
    spare = [(side.choices - 1).astype(jnp.float32) for side in pairs]
    slopes_turn = noise.at(0).uniform() * (spare[0] + spare[1]) < spare[0]
    for index, (side, turn) in enumerate(zip(pairs, (slopes_turn, ~slopes_turn), strict=True)):
        if side.room > 1:
            used = groups_in_use(side.room, side.choices)
            moved = _perturbed(weights, chosen[index], marginal[index], noise.at(1), used)
            chosen[index] = jnp.where(turn & (side.choices > 1), moved, chosen[index])
    if pairs.intercepts.room > 1 and len(z) > 1:
        tilt = ~slopes_turn & (noise.at(2).uniform() < TILT_SHARE)
        chosen[1] = jnp.where(tilt, _tilted(parent, noise.at(3), pairs, z, shares), chosen[1])
    return pairs.join(*chosen)


def _perturbed(weights: Array, groups: Array, costs: Array, noise: Noise, used: Array) -> Array:
    """One grouping with some units scattered, or a group relocated, given its (G, N) costs."""
    N = len(groups)
    share = MOST_SCATTERED * noise.at(1).uniform()
    scattered = jnp.where(noise.at(2).uniform(N) < share, noise.at(3).below(used.sum(), N), groups)
    relocated = _relocate(weights, groups, costs, noise.at(4), used)
    return jnp.where(noise.at(0).uniform() < SCATTER_SHARE, scattered, relocated)


def _relocate(weights: Array, groups: Array, costs: Array, noise: Noise, used: Array) -> Array:
    """Dissolve one group into its rivals, and refound it on part of another.

    The usual local minimum has one true group split and two merged. So the draw favours
    dissolving a group that would be missed little and splitting one that fits badly.
    """
    G, N = len(used), len(groups)
    cost, rival, rival_cost = own_and_rival(costs, groups, used)
    members = membership(groups, G, weights)
    margin = jnp.where(jnp.isfinite(rival_cost), rival_cost - cost, 0)
    missed = jnp.sum(members * margin[None], 1)
    misfit = divide(jnp.sum(members * cost[None], 1), members.sum(1))
    # Half of the draws are blind: on real data the guide is often wrong.
    guided = noise.at(0).uniform() < 0.5
    luck = noise.at(1).uniform(G, 2).T.astype(missed.dtype)
    dissolved = jnp.argmin(
        jnp.where(used, jnp.where(guided, missed * (1 + luck[0]), luck[0]), jnp.inf)
    ).astype(jnp.int32)
    others = used & (jnp.arange(G, dtype=jnp.int32) != dissolved)
    split = jnp.argmax(
        jnp.where(others, jnp.where(guided, misfit * (1 + 0.3 * luck[1]), luck[1]), -jnp.inf)
    ).astype(jnp.int32)
    share = jnp.where(guided, 0.5, 0.5 * noise.at(2).uniform())
    founders = (groups == split) & (noise.at(3).uniform(N) < share)
    groups = jnp.where(groups == dissolved, rival, groups)
    return jnp.where(founders, dissolved, groups)


def _tilted(parent: Member, noise: Noise, pairs: Pairs, z: Array, shares: Array) -> Array:
    """The intercept groups that units would join if the slopes were off in a random direction.

    Slopes and intercepts compete for the differences in level between units. Leaving such a local
    minimum takes many units moving in step, which moving them at random does not achieve.
    """
    (g, h), fit, mass = pairs.groups(parent.groups), parent.state.fit, shares.sum(0)
    means = divide(einsum("ctn,tn->cn", z, shares), mass[None])
    time = divide(einsum("t,tn->n", fit.time.mean(0), shares), mass)
    level = means[0] - time - jnp.sum(fit.beta.mean(1)[g].T * means[1:], 0)
    direction = (noise.at(0).uniform(len(z) - 1) - 0.5).astype(z.dtype)
    tilt = einsum("k,kn->n", direction, means[1:])
    tilt, alpha = tilt - jnp.sum(mass * tilt), fit.alpha.mean(1)
    spread = jnp.sum(mass * (alpha[h] - jnp.sum(mass * alpha[h])) ** 2)
    size = MOST_TILT * noise.at(1).uniform().astype(z.dtype)
    level += size * tilt * jnp.sqrt(divide(spread, jnp.sum(mass * tilt**2)))
    return _nearest(level, alpha, mass > 0, pairs.intercepts.choices, noise.at(2))


def _nearest(level: Array, alpha: Array, present: Array, active: Array, noise: Noise) -> Array:
    """Each unit's nearest intercept, at times after one intercept has jumped to some unit's level.

    Intercepts lie on a line, and no descent carries a spare one across a gap between clusters.
    """
    rows = jnp.arange(len(alpha), dtype=jnp.int32)[:, None]
    distance = jnp.where(rows < active, jnp.abs(level[None] - alpha[:, None]), jnp.inf)
    luck = noise.at(0).uniform(len(level)).astype(level.dtype)
    founder = jnp.argmax(jnp.where(present, luck * distance.min(0), -1))
    jumps = (rows == noise.at(1).below(active)) & (noise.at(2).uniform() < JUMP_SHARE)
    distance = jnp.where(jumps, jnp.abs(level - level[founder])[None], distance)
    return jnp.argmin(distance, 0).astype(jnp.int32)
