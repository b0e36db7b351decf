"""The public pure functions under ``shard_map``, and on a mesh with explicit axes.

There JAX puts the placement of an array into its type, and a loop whose carry starts as a constant
changes type in its first step. So a function's body sees its arguments without those types.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

Function = TypeVar("Function", bound=Callable)


def pure(*static: str) -> Callable[[Callable], Any]:
    """Compile a `portable` function, whose ``static`` arguments shape its program."""
    return lambda function: jax.jit(portable(function), static_argnames=static)


def portable(function: Function) -> Function:
    """The same function, for arguments that vary over devices or lie on a mesh."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        types = [jax.typeof(leaf) for leaf in leaves if isinstance(leaf, jax.Array)]
        axes = frozenset(axis for kind in types for axis in kind.manual_axis_type.varying)
        meshes = [kind.sharding.mesh for kind in types if kind.sharding.mesh.explicit_axes]
        if not (axes or meshes):
            return function(*arguments, **keywords)
        enter, leave = _by_device(axes) if axes else _by_mesh(meshes[0])

        def typed(callback: Callable) -> Callable:
            """A function of the user's runs in the user's types, which its closure may have."""
            outside = partial(_on_arrays, leave, callback)
            outside.keywords.update(getattr(callback, "keywords", {}))
            return outside

        leaves = [typed(leaf) if callable(leaf) else leaf for leaf in leaves]
        arguments, keywords = jax.tree.unflatten(structure, leaves)
        return _on_arrays(enter, function, *arguments, **keywords)

    return cast(Function, wrapped)


def _on_arrays(transform: Callable, function: Callable, /, *arguments: Any, **keywords: Any) -> Any:
    """Call the function as transformed, which sees only the JAX arrays among its arguments."""
    leaves, structure = jax.tree.flatten((arguments, keywords))
    arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

    def of_arrays(arrays: dict) -> Any:
        given = [arrays.get(k, leaf) for k, leaf in enumerate(leaves)]
        arguments, keywords = jax.tree.unflatten(structure, given)
        return function(*arguments, **keywords)

    return transform(of_arrays)(arrays)


def _by_mesh(mesh: Any) -> tuple[Callable, Callable]:
    """Transformations that leave the placement on a mesh to the compiler, and type it again."""
    axes = mesh.explicit_axes

    def enter(function: Callable) -> Callable:
        def automatic(arrays: dict) -> Any:
            with jax.sharding.use_abstract_mesh(mesh):
                whole = NamedSharding(mesh, P())
                return jax.sharding.auto_axes(function, axes=axes, out_sharding=whole)(arrays)

        return automatic

    def leave(function: Callable) -> Callable:
        return jax.sharding.explicit_axes(function, axes=axes, in_sharding=P())

    return enter, leave


def _by_device(axes: frozenset) -> tuple[Callable, Callable]:
    """Transformations that hide that values vary over devices, and that show it again."""

    def hidden(array: Any) -> jax.Array:
        # A value that all devices share is cast first, so that its cotangents are summed.
        lacking = tuple(axes - jax.typeof(array).manual_axis_type.varying)
        varying = jax.lax.pcast(array, lacking, to="varying") if lacking else array
        return _retyped.bind(varying, axes=frozenset())

    shown = partial(_retyped.bind, axes=axes)

    def between(first: Callable, last: Callable) -> Callable:
        return lambda function: lambda a: jax.tree.map(last, function(jax.tree.map(first, a)))

    return between(hidden, shown), between(shown, hidden)


# The identity, whose result varies over the given axes by its type. JAX's own cast goes one way
# only, and its transpose sums over the devices.
_retyped = Primitive("retyped")
_retyped.def_impl(lambda array, axes: array)
_retyped.def_abstract_eval(
    lambda kind, axes: kind.update(
        sharding=kind.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=kind.manual_axis_type.update(varying=axes),
    )
)
mlir.register_lowering(_retyped, lambda _, array, axes: [array])
batching.defvectorized(_retyped)
ad.deflinear2(
    _retyped,
    lambda cotangent, array, axes: [
        _retyped.bind(cotangent, axes=array.aval.manual_axis_type.varying)
    ],
)
