"""How the search perturbs two groupings before it descends again."""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.fit import groups_in_use
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.search import Problem, moves
from gpdm_jax.core.search.descent import Member, own_and_rival
from gpdm_jax.estimators.quantile.pairs import Pairs

# The share of the intercept groups' perturbations that tilt the slopes, and the largest tilt as a
# share of the spread of the intercepts. Larger tilts are little better than fresh starts.
TILT_SHARE = 0.6
MOST_TILT = 0.6
# The share of the tilts in which an intercept also jumps.
JUMP_SHARE = 0.5


def perturb_pairs(
    plain: Problem, parent: Member, noise: Noise, pairs: Pairs, z: Array, shares: Array
) -> Array:
    """The parent's labels with one grouping perturbed: more often the one with more groups."""
    chosen, marginal = list(pairs.split(parent.groups)), pairs.marginal(parent.state.costs)
    spare = [(side.choices - 1).astype(jnp.float32) for side in pairs]
    slopes_turn = noise.at(0).uniform() * (spare[0] + spare[1]) < spare[0]
    for index, (side, turn) in enumerate(zip(pairs, (slopes_turn, ~slopes_turn), strict=True)):
        if side.room > 1:
            used = groups_in_use(side.room, side.choices)
            cost, rival, rival_cost = own_and_rival(marginal[index], chosen[index], used)
            view = parent._replace(
                groups=chosen[index], rival=rival, cost=cost, margin=rival_cost - cost
            )
            moved = moves.perturb(plain, view, noise.at(1), used)
            chosen[index] = jnp.where(turn & (side.choices > 1), moved, chosen[index])
    if pairs.intercepts.room > 1 and len(z) > 1:
        tilt = ~slopes_turn & (noise.at(2).uniform() < TILT_SHARE)
        chosen[1] = jnp.where(tilt, _tilted(parent, noise.at(3), pairs, z, shares), chosen[1])
    return pairs.join(*chosen)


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
