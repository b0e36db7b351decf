"""A loop that, under ``vmap``, takes the batch's members from a queue.

A batch of loops would run until its slowest member ends. Here a share of them run side by side, and
a slot whose loop has ended takes the next. Each member's result is what it would be alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpdm_jax.core.search.descent import chosen

# A slot runs this many members in turn, which evens out their lengths.
MEMBERS_A_SLOT = 4
# A batch this small would not fill an accelerator as it is.
LEAST_SLOTS = 16


class _Queue(NamedTuple):
    """Each slot's member and state, the next member, all members' last states, and the turns."""

    members: Array
    states: Any
    following: Array
    results: Any
    turns: Array


def queued_loop(
    done: Callable[[Any], Array], turn: Callable[[Any], Any], start: Any
) -> tuple[Any, Array]:
    """The state after turns until it is ``done``, and the turns that were run for each member.

    It takes at least one turn. ``done`` may read nothing but the state.
    """
    # A rule for vmap must be told of every array that the loop reads, those of closures too.
    traced = jax.make_jaxpr(turn)(start)
    structure = jax.tree.structure(start)

    def turn_with(arrays: list, state: Any) -> Any:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, arrays, *jax.tree.leaves(state))
        return jax.tree.unflatten(structure, leaves)

    @jax.custom_batching.custom_vmap
    def loop(arrays: list, state: Any) -> tuple[Any, Array]:
        return lax.while_loop(
            lambda carry: ~done(carry[0]),
            lambda carry: (turn_with(arrays, carry[0]), carry[1] + 1),
            (state, jnp.int32(0)),
        )

    @loop.def_vmap
    def batch(size: int, batched: list, arrays: list, starts: Any) -> tuple[Any, Any]:
        slots = max(min(size, LEAST_SLOTS), -(-size // MEMBERS_A_SLOT))
        starts = jax.tree.map(
            lambda a, b: a if b else lax.broadcast(a, (size,)), starts, batched[1]
        )
        axes = [0 if is_batched else None for is_batched in batched[0]]

        def of(members: Array, values: Any) -> Any:
            return jax.tree.map(lambda a: jnp.take(a, members, 0, mode="clip"), values)

        def advance(queue: _Queue) -> _Queue:
            own = [
                of(queue.members, a) if b else a for a, b in zip(arrays, batched[0], strict=True)
            ]
            states = jax.vmap(turn_with, (axes, 0))(own, queue.states)
            ended = jax.vmap(done)(states)
            # A slot without a member has a number past the last, so its results are dropped.
            places = jnp.where(ended, queue.members, size)
            results = jax.tree.map(
                lambda a, b: a.at[places].set(b, mode="drop"), queue.results, states
            )
            taken = jnp.cumsum(ended, dtype=jnp.int32)
            members = jnp.where(ended, queue.following + taken - 1, queue.members)
            states = jax.vmap(chosen)(ended, of(members, starts), states)
            return _Queue(members, states, queue.following + taken[-1], results, queue.turns + 1)

        first = jnp.arange(slots, dtype=jnp.int32)
        queue = _Queue(first, of(first, starts), jnp.int32(slots), starts, jnp.int32(0))
        queue = lax.while_loop(lambda queue: (queue.members < size).any(), advance, queue)
        turns = jnp.broadcast_to(-(-queue.turns * slots // size), (size,))
        return (queue.results, turns), jax.tree.map(lambda _: True, (queue.results, turns))

    return loop(*lax.stop_gradient((list(traced.consts), start)))
