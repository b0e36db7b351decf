"""A grouped model for any loss.

    Σ_i w_i Σ_t loss(θ_g, y_i, x_i)_t,    g = the group of unit i

The groups and their parameters θ minimise this. The shared search finds the groups, optax fits each
one, and the solution is differentiated by the implicit function theorem.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.fit import (
    Fit,
    Status,
    Structure,
    also_by_group,
    ascending,
    bit_if,
    groups_in_use,
    pytree,
    relabel,
    status_of,
)
from gpdm_jax.core.implicit import iterate
from gpdm_jax.core.linalg import divide, einsum, negligible
from gpdm_jax.core.noise import Noise
from gpdm_jax.core.panel import Panel, cells_of, membership
from gpdm_jax.core.search import Problem, Search, find_partition, search_with
from gpdm_jax.core.search.descent import Rules, chosen, descend, own_and_rival
from gpdm_jax.core.search.partition import constrained
from gpdm_jax.core.transforms import pure
from gpdm_jax.exceptions import InputError

# In the search, the most updates of the parameters between two moves of units.
SEARCH_UPDATES = 20
# An optimiser has finished after this many updates without gain. L-BFGS gains in every update, but
# momentum can carry the user's uphill for long.
DEFAULT_PATIENCE = 2
OWN_PATIENCE = 100
# Newton's steps on the optimiser's result. Each is taken only if it does not raise the loss.
POLISHING_STEPS = 2
# A fit has not converged if a step along the gradient would still gain this share of its loss.
MOST_GAIN = 1e-4


@pytree
class GroupedLossFit(Fit):
    """A `Fit` whose objective and ``ssr`` are the total loss, and whose ``resid`` is each cell's.

    ``beta`` holds each group's parameters as one flat row, shape (G, P). ``identified`` is False
    for those that can move without changing the loss, as many of a network's can.

    Attributes:
        params: The parameters as ``init`` returns them, with a first axis of G on every leaf.
        pulls: The derivative of its group's ``beta`` in each unit's weight, shape (N, P).
    """

    params: Any
    pulls: Array

    labelled = also_by_group("params")

    def draw(self) -> dict[str, Any]:
        return {"beta": self.beta, "params": self.params}

    def influence(self, panel: Panel) -> Array:
        members = membership(self.groups, len(self.beta), jnp.ones_like(self.margin))
        return members.T[..., None] * self.pulls[:, None]


class _Model(NamedTuple):
    """The loss of flat parameters, and data that hold an observed cell's values in every gap."""

    loss: Callable[[Array, Array, Array], Array]
    y: Array
    x: Array
    mass: Array

    def losses(self, theta: Array) -> Array:
        """Each cell's loss at one group's parameters, shape (N, T); zero where unobserved."""
        values = jax.vmap(self.loss, (None, 0, 0))(theta, self.y, self.x)
        return jnp.where(self.mass > 0, values.astype(self.mass.dtype), 0)

    def costs(self, theta: Array) -> Array:
        """Each unit's weighted loss, shape (N,)."""
        return jnp.sum(self.losses(theta) * self.mass, 1)

    def mean(self, theta: Array, members: Array) -> Array:
        """The mean loss of the cells of a group with the (N,) weights ``members``."""
        total = jnp.sum(jnp.where(members > 0, members * self.costs(theta), 0))
        return divide(total, jnp.sum(members * self.mass.sum(1)))

    def frozen(self) -> "_Model":
        """A copy that gradients do not reach."""
        return _Model(self.loss, *jax.lax.stop_gradient(self[1:]))


@pure("G", "loss", "init", "optimizer")
def grouped_loss(
    panel: Panel,
    G: int,
    *,
    loss: Callable[[Any, Array, Array], Array],
    init: Callable[[Array], Any],
    optimizer: Any = None,
    key: Array | None = None,
    groups: Array | None = None,
    active: Array | int | None = None,
    min_group_size: Array | float | None = None,
    search: Search | None = None,
) -> GroupedLossFit:
    """Fit groups of units that each minimise a loss of your own.

    Derivatives with respect to the data, the weights and what ``loss`` closes over hold the groups
    fixed. They use each group's Hessian, so a group can have up to a few thousand parameters.

    Args:
        panel: The data.
        G: The number of groups.
        loss: ``loss(params, y, x)`` is one unit's loss in each period, shape (T,), from its y (T,)
            and x (T, K). Unobserved cells hold an observed cell's values, and do not count.
        init: ``init(key)`` draws one group's parameters, as any pytree of floats.
        optimizer: An optax optimiser. The default, L-BFGS, needs no tuning on a smooth loss.
        key: The search's random key; seed 0 by default.
        groups: Known groups from 0 to G − 1, shape (N,). They keep their labels.
        active: Use only this many of the G groups. It may be traced.
        min_group_size: The least number of units in a group, or their least share.
        search: Settings of the search. Its ``max_iter`` also limits the optimiser's updates.
    """
    search, cells = search_with(search, min_group_size), cells_of(panel)
    check_panel("grouped_loss", panel)
    N, T, _ = cells.shape
    dtype, weights = cells.z.dtype, cells.weights
    key = jax.random.key(0, impl="threefry2x32") if key is None else key
    model, drawn, unravel = _flattened(panel, loss, init, key)
    frozen, used = model.frozen(), groups_in_use(G, active)

    def start(noise: Noise) -> Array:
        return jax.vmap(drawn)(jax.random.split(jax.random.fold_in(key, noise.seed), G))

    def optimised(members: Array, theta: Array, updates: Any, tol: Any) -> tuple[Array, Array]:
        fit_group = partial(_optimised, frozen, optimizer, updates, tol)
        return jax.vmap(fit_group)(theta, members)

    def costs_at(theta: Array) -> Array:
        costs = jax.lax.stop_gradient(jax.vmap(frozen.costs)(theta))
        return jnp.where(jnp.isnan(costs), jnp.inf, costs)

    def quick_step(members: Array, theta: Array) -> tuple[Array, float, Array]:
        theta = optimised(members, theta, SEARCH_UPDATES, search.tol)[0]
        return costs_at(theta), 0.0, theta

    def full_step(members: Array, state: tuple) -> tuple[Array, float, tuple]:
        state = optimised(members, state[0], search.max_iter, search.tol)
        return costs_at(state[0]), 0.0, state

    # The size of the terms of the objective, for its rounding error, is taken at a first draw.
    sizes = jnp.nan_to_num(jnp.abs(costs_at(drawn(key)[None])[0]), posinf=0)
    frozen_weights = jax.lax.stop_gradient(weights)
    problem = Problem(quick_step, frozen_weights, jnp.sum(frozen_weights * sizes), T, start)
    problem = problem._replace(leverage=0.0, loops=True)
    partition = find_partition(problem, G, key, search, groups=groups, active=active)

    # Fitting in full can change the best group of a unit, so the descent goes on from there.
    known = groups is not None or G == 1
    exact = problem if known else constrained(problem, search, used.sum(dtype=jnp.int32))
    rules = Rules(used & (not known), search.max_iter, search.tol, "never")
    state = (partition.state, jnp.zeros(G, bool))
    best = descend(exact._replace(step=full_step), rules, partition.groups, state)
    labels, members = best.groups, membership(best.groups, G, weights)
    solved = jax.vmap(partial(_solved, model, negligible(dtype) * problem.scale / cells.nobs))
    theta, identified, pulls, stationary = solved(best.state[0], members)

    losses = jax.vmap(model.losses)(theta)
    costs, filled = jnp.sum(losses * cells.mass[None], 2), (members > 0).any(1)
    cost, _, rival = own_and_rival(costs, labels, filled & (not known))
    objective = jnp.sum(jnp.where(weights > 0, weights * cost, 0))
    done = best.converged & (~filled | (best.state[1] & stationary)).all()
    # A parameter that the loss leaves open is no fault of a model such as a network.
    status = status_of(cells, members, active, jnp.ones(G, bool), done)
    units = jnp.arange(N, dtype=jnp.int32)
    fit = GroupedLossFit(
        beta=theta,
        groups=labels,
        objective=objective,
        ssr=objective,
        resid=losses[labels, units],
        status=status | bit_if(Status.SEARCH_FAILED, ~jnp.isfinite(objective)),
        identified=identified & filled[:, None],
        regressors=jnp.zeros((N, T, 0), dtype),
        group_parameters=jnp.zeros(G, dtype),
        unit_parameters=jnp.zeros(N, dtype),
        margin=jnp.abs(rival - cost),
        search=partition.report,
        params=jax.vmap(unravel)(theta),
        pulls=pulls[labels, units],
        structure=Structure(False, False, False, "own"),
    )
    return fit if groups is not None else relabel(fit, ascending(theta[:, 0], filled))


def _flattened(
    panel: Panel, loss: Callable, init: Callable, key: Array
) -> tuple[_Model, Callable[[Array], Array], Callable[[Array], Any]]:
    """The model of flat parameters in the panel's type; how to draw those; and their pytree."""
    cells = cells_of(panel)
    values, seen = cells_of(panel._replace(weights=None)).z, cells.observed > 0
    dtype, T = values.dtype, values.shape[1]

    def typed(key: Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), init(key))

    first, unravel = ravel_pytree(typed(key))
    if not first.size:
        raise InputError("init(key) must return one group's parameters, as a pytree of floats.")
    # A loss need not be finite at zero, and a NaN in a gap would spoil the gradient.
    example = values.reshape(seen.size, -1)[jnp.argmax(seen.ravel())]
    values = jnp.where(seen[..., None], values, jax.lax.stop_gradient(example)[None, None])
    y, x = values[..., 0], values[..., 1:]
    shape = getattr(jax.eval_shape(loss, unravel(first), y[0], x[0]), "shape", None)
    if shape != (T,):
        raise InputError(
            f"loss(params, y, x) must return a unit's loss in each period, shape ({T},), not"
            f" {shape}. Leave out the sum over the periods."
        )
    model = _Model(lambda theta, y, x: loss(unravel(theta), y, x), y, x, cells.mass)
    return model, lambda key: ravel_pytree(typed(key))[0], unravel


def _optimised(
    model: _Model, optimizer: Any, updates: Any, tol: Any, theta: Array, members: Array
) -> tuple[Array, Array]:
    """One group's best parameters within so many updates, and whether the optimiser finished."""
    import optax  # Imported here: it is slow to load.

    patience = DEFAULT_PATIENCE if optimizer is None else OWN_PATIENCE
    optimizer = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    mean = partial(model.mean, members=members)
    least_gain = jnp.maximum(jnp.asarray(tol, theta.dtype), jnp.finfo(theta.dtype).eps)

    def advance(carry: tuple) -> tuple[tuple, Array]:
        theta, state, best, least, waited = carry
        value, gradient = jax.value_and_grad(mean)(theta)
        waited = jnp.where(value < least - least_gain * jnp.abs(value), 0, waited + 1)
        best, least = chosen(value < least, (theta, value), (best, least))
        change, state = optimizer.update(
            gradient, state, theta, value=value, grad=gradient, value_fn=mean
        )
        finished = (waited >= patience) | ~(jnp.abs(gradient).max() > 0)
        return (theta + change, state, best, least, waited), finished

    # optax mixes types and ranks.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        worst = jnp.full((), jnp.inf, theta.dtype)
        end, finished = iterate(
            advance, (theta, optimizer.init(theta), theta, worst, jnp.int32(0)), updates
        )
    return jax.lax.stop_gradient(end[2]), finished


def _solved(
    model: _Model, rounding: Array, theta: Array, members: Array
) -> tuple[Array, Array, Array, Array]:
    """One group's parameters with their derivative, which are identified, their derivative in each
    unit's weight (N, P), and whether they are at a minimum."""
    mean = partial(model.mean, members=members)
    value, gradient = jax.lax.stop_gradient(jax.value_and_grad(mean)(theta))
    hessian = jax.lax.stop_gradient(jax.hessian(mean)(theta))
    scale = divide(1, jnp.sqrt(jnp.abs(jnp.diag(hessian))))
    curvatures, vectors = jnp.linalg.eigh(hessian * jnp.outer(scale, scale))
    determined = curvatures > negligible(theta.dtype) * curvatures.max()
    identified = jnp.sum(jnp.where(determined[None], vectors, 0) ** 2, 1) > 0.99
    directions = vectors * scale[:, None]
    weights = divide(1, jnp.where(determined, curvatures, 0))
    inverse = einsum("pk,k,qk->pq", directions, weights, directions)

    steepest = gradient * scale**2
    curvature = einsum("p,pq,q->", steepest, hessian, steepest)
    gain = divide(jnp.sum(steepest * gradient) ** 2, 2 * jnp.abs(curvature))
    stationary = gain <= MOST_GAIN * jnp.abs(value) + rounding

    def newton(theta: Array) -> Array:
        return einsum("pq,q->p", inverse, jax.grad(mean)(theta))

    def polished(theta: Array, _: None) -> tuple[Array, None]:
        moved = theta - newton(theta)
        no_worse = mean(moved) <= mean(theta) + 8 * jnp.finfo(theta.dtype).eps * jnp.abs(value)
        return jnp.where(stationary & no_worse, moved, theta), None

    theta = jax.lax.stop_gradient(jax.lax.scan(polished, theta, length=POLISHING_STEPS)[0])
    # Steps of length zero. The first gives the exact derivative, and the second the next one.
    for _ in range(2):
        step = newton(theta)
        theta = theta - (step - jax.lax.stop_gradient(step))

    def cost(theta: Array, y: Array, x: Array, mass: Array) -> Array:
        return _Model(model.loss, y[None], x[None], mass[None]).costs(theta)[0]

    scores = jax.vmap(jax.grad(cost), (None, 0, 0, 0))(theta, *model[1:])
    pulls = -divide(einsum("nq,pq->np", scores, inverse), jnp.sum(members * model.mass.sum(1)))
    return theta, identified, pulls, stationary
