"""Grouped fixed effects with soft assignment, for use inside differentiable programs.

With c_ig unit i's sum of squared residuals under group g's slopes and effects, they minimise

    −τ Σ_i w_i log Σ_g exp(−c_ig / τ),    τ = the temperature

so that unit i belongs to group g with a probability proportional to exp(−c_ig / τ). This is a
normal mixture with equal shares and error variance τ/2. As τ falls to zero it becomes
`bonhomme_manresa`, whose sum of squares it undercuts by at most τ·log G a unit.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.fit import (
    Status,
    also_by_group,
    bit_if,
    groups_in_use,
    ordered,
    pytree,
    tuning_status,
)
from gpdm_jax.core.group_effects import centred, group_effects_problem
from gpdm_jax.core.implicit import fixed_point, precision_goal
from gpdm_jax.core.linalg import divide, einsum, invert
from gpdm_jax.core.linear_search import find_groups
from gpdm_jax.core.panel import Cells, Panel, cells_of, membership
from gpdm_jax.core.search import Search
from gpdm_jax.core.search.descent import own_and_rival
from gpdm_jax.core.specification import Specification
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.bonhomme_manresa import BonhommeManresaFit, fit_given_groups


@pytree
class SoftBonhommeManresaFit(BonhommeManresaFit):
    """A `BonhommeManresaFit` whose objective is the soft minimum of the units' costs.

    ``groups`` holds each unit's most probable group. ``resid``, ``eta`` and ``regressors`` are
    averages over the groups, by probability.

    Attributes:
        probabilities: Each unit's probability of each group, shape (G, N).
        temperature: The temperature.
    """

    probabilities: Array
    temperature: Array

    labelled = also_by_group("alpha", "counts", "probabilities")

    def influence(self, panel: Panel) -> Array:
        """By the objective's Hessian in the slopes and the paths, in which probabilities follow."""
        assert self.structure is not None
        cells, G, T = cells_of(panel), len(self.beta), self.alpha.shape[1]
        entity_effects, used = self.structure.entity_effects, self.counts.sum(1) > 0
        roots = cells.observed
        slopes = self.beta[:1] if self.structure.common else self.beta
        # Centred, since the Hessian of data far from zero loses its digits.
        small = centred(cells, entity_effects).z
        y = cells.z[None, ..., 0] - einsum("ntk,gk->gnt", cells.z[..., 1:], self.beta)
        y -= self.alpha[:, None]

        def soft_cost(change: Array, resid: Array, x: Array, seen: Array) -> Array:
            """One unit's soft minimum after a change in the slopes and the paths."""
            beta, alpha = change[: slopes.size].reshape(slopes.shape), change[slopes.size :]
            resid = (resid - einsum("tk,gk->gt", x, beta) - alpha.reshape(G, T)) * seen[None]
            if entity_effects:
                resid -= divide(resid.sum(1, keepdims=True), seen.sum()) * seen[None]
            return _soft_minimum(jnp.sum(resid**2, 1, keepdims=True), self.temperature, used)[0][0]

        def scores(change: Array) -> Array:
            each = jax.vmap(jax.grad(soft_cost), (None, 1, 0, 0))
            return each(change, y, small[..., 1:], roots)

        zero = jnp.zeros(slopes.size + G * T, y.dtype)
        hessian = jax.jacfwd(lambda change: einsum("np,n->p", scores(change), cells.weights))(zero)
        moves = -einsum("na,ap->np", scores(zero), invert(hessian)[:, : slopes.size])
        moves = moves.reshape(len(moves), *slopes.shape)
        return jnp.broadcast_to(moves, (len(moves), *self.beta.shape))


@pure("G", "heterogeneous_beta", "entity_effects")
def soft_bonhomme_manresa(
    panel: Panel,
    G: int,
    *,
    key: Array | None = None,
    temperature: Array | float = 1.0,
    heterogeneous_beta: bool = True,
    entity_effects: bool = False,
    active: Array | int | None = None,
    search: Search | None = None,
) -> SoftBonhommeManresaFit:
    """Fit soft grouped fixed effects, descending from the best hard partition.

    Derivatives with respect to the data, the weights and the temperature include the movement
    of the probabilities.

    Args:
        panel: The data.
        G: The number of groups.
        key: The search's random key; seed 0 by default.
        temperature: τ, in the squared units of y. Zero gives the hard estimator, and twice the
            error variance the normal mixture. Far above that, the groups merge.
        heterogeneous_beta: Slopes for each group, or common slopes.
        entity_effects: Whether each unit has an effect of its own as well.
        active: Use only this many of the G groups. It may be traced.
        search: Settings of the search.
    """
    search, common = search or Search(), not heterogeneous_beta
    cells = cells_of(panel)
    check_panel("soft_bonhomme_manresa", panel)
    N, dtype = cells.shape[0], cells.z.dtype
    near_zero = centred(cells, entity_effects)
    spec = Specification(common, entity_effects, "group")
    partition = find_groups(cells, spec, G, key, search, None, active)

    temperature, used = jnp.asarray(temperature, dtype), groups_in_use(G, active)
    probabilities, settled = _settle(
        membership(partition.groups, G, jnp.ones(N, dtype)),
        (near_zero, temperature, used),
        common,
        entity_effects,
        search.max_iter,
    )

    # Weighted least squares is the hard fit to G copies of the panel, one in each group.
    copies = jax.tree.map(lambda a: jnp.concatenate([a] * G), cells)
    copies = copies._replace(weights=(probabilities * cells.weights[None]).ravel())
    labels = jnp.repeat(jnp.arange(G, dtype=jnp.int32), N)
    each = fit_given_groups(copies, partition._replace(groups=labels), G, active, spec)

    def average(values: Array) -> Array:
        shares = probabilities.reshape(G * N, *[1] * (values.ndim - 1))
        return (shares * values).reshape(G, N, *values.shape[1:]).sum(0)

    costs = jnp.sum(each.resid**2, 1).reshape(G, N)
    groups = jnp.argmax(probabilities, 0).astype(jnp.int32)
    cost, _, rival_cost = own_and_rival(costs, groups, used)
    resid = average(each.resid)
    unsettled = bit_if(Status.ITERATION_LIMIT, ~settled)
    invalid = tuning_status(temperature)
    members = dict(vars(each))
    members.update(
        groups=groups,
        objective=jnp.sum(cells.weights * _soft_minimum(costs, temperature, used)[0]),
        ssr=cells.total(resid**2),
        resid=resid,
        status=each.status | unsettled | invalid,
        regressors=average(each.regressors),
        unit_parameters=each.unit_parameters[:N],
        margin=rival_cost - cost,
        eta=average(each.eta),
    )
    fit = SoftBonhommeManresaFit(**members, probabilities=probabilities, temperature=temperature)
    return ordered(fit, cells, common)


def _soft_minimum(costs: Array, temperature: Array, used: Array) -> tuple[Array, Array]:
    """Each unit's soft minimum (N,) of its (G, N) costs, and its probabilities (G, N)."""
    least = jnp.where(used[:, None], costs, jnp.inf).min(0)
    excess = costs - least[None]
    # Odds below eps² count as zero: derivatives divide by squares of their sums, and overflow.
    reach = -2 * jnp.log(jnp.finfo(costs.dtype).eps) * temperature
    near = used[:, None] & ~(excess > jnp.maximum(reach, 0))
    odds = jnp.where(near, jnp.exp(-divide(jnp.where(near, excess, 0), temperature)), 0)
    total = odds.sum(0)
    return least - temperature * jnp.log(total), odds / total[None]


def _settle(
    start: Array,
    data: tuple[Cells, Array, Array],
    common: bool,
    entity_effects: bool,
    max_iter: Array | int,
) -> tuple[Array, Array]:
    """Alternate weighted least squares and new probabilities, which lowers the objective."""

    def step(probabilities: Array, data: tuple[Cells, Array, Array]) -> Array:
        cells, temperature, used = data
        problem = group_effects_problem(cells, common, entity_effects)
        costs = problem.step(probabilities * cells.weights[None], None)[0]
        return _soft_minimum(costs, temperature, used)[1]

    def settled(old: Array, new: Array) -> Array:
        return ~(jnp.abs(new - old).max() > precision_goal(new.dtype))

    return fixed_point(step, start, data, settled, max_iter)
