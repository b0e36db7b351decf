"""The settings of the search."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.checks import whole
from gpdm_jax.core.devices import Devices, resolve
from gpdm_jax.core.search.algorithms import ALGORITHMS
from gpdm_jax.exceptions import check_choice

# From this many units on, devices divide the units rather than the starts, which also divides
# the memory.
MANY_UNITS = 50_000
# Inside a program this value of ``patience`` stands for None, so that one program serves both.
USUAL_PATIENCE = -1
# The settings that shape a program. The others are traced.
STATIC = ("starts", "algorithm", "dtype", "devices", "batch")
TRACED = ("patience", "max_iter", "tol", "init", "runs", "min_group_size")


@dataclasses.dataclass(frozen=True)
class Search:
    """Settings of the search. New values of ``patience`` to ``min_group_size`` do not recompile.

    Attributes:
        starts: The fresh starts of a run, and the descents in a round. Half as many lanes, but at
            least eight, descend side by side.
        algorithm: "population"; or a published search: "restarts", "vns" (Bonhomme and Manresa
            2015) or "three_step" (Gupta), of which ``starts`` independent copies run.
        dtype: "float32" to search in single precision. The final solve keeps the panel's type.
        devices: A count, "all" or a list of JAX devices to spread the search over.
        patience: How many rounds without a better value end a run; zero for one round in all.
            By default it grows with G and shrinks with the size of the panel.
        max_iter: The most steps of one descent, and of each iterative solve after it.
        tol: A descent stops when the objective falls by less than this share.
        init: A partition, shape (N,), from which the first start begins. All −1 stands for none.
        runs: The most independent runs of the population. The search ends sooner if they agree.
        min_group_size: The least number of units in a group, or their least share.
        batch: True for an accelerator's way: the lanes step as one batch, and searches under
            ``vmap`` share a queue. False takes the lanes in turn. By default it suits the device.
    """

    starts: int = 16
    algorithm: str = "population"
    dtype: str | None = None
    devices: Any = None
    patience: Array | int | None = None
    max_iter: Array | int = 1000
    tol: Array | float = 1e-7
    init: Array | None = None
    runs: Array | int = 10
    min_group_size: Array | float | None = None
    batch: bool | None = None

    def __post_init__(self) -> None:
        whole("starts", self.starts)
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        if self.dtype is not None:
            object.__setattr__(self, "dtype", np.dtype(self.dtype).name)
            check_choice("search dtype", self.dtype, ("float32", "float64"))
        object.__setattr__(self, "devices", resolve(self.devices))

    def patience_or(self, usual: Array | int) -> Array:
        """``patience``, or ``usual`` where none was given."""
        given = USUAL_PATIENCE if self.patience is None else self.patience
        return jnp.where(jnp.asarray(given) < 0, usual, given).astype(jnp.int32)

    def in_turn(self, loops: bool) -> bool:
        """Whether the lanes step one after another, given whether a model's step ``loops``."""
        if self.batch is not None:
            return not self.batch
        return self._on_cpu and (loops or ALGORITHMS[self.algorithm].loops)

    @property
    def queues(self) -> bool:
        """Whether searches under ``vmap`` share a queue. On a CPU it is not worth tracing."""
        return not self._on_cpu if self.batch is None else self.batch

    @property
    def _on_cpu(self) -> bool:
        return (self.devices[0].platform if self.devices else jax.default_backend()) == "cpu"

    def unit_devices(self, N: int) -> Devices:
        """The devices that share the units of a panel of N, if it is large enough for that."""
        return self.devices if N >= MANY_UNITS else None


def _flatten(search: Search) -> tuple[list, tuple]:
    values = [getattr(search, name) for name in TRACED]
    # Without `max_iter` these are no settings but, say, the `in_axes` of vmap.
    if search.patience is None and search.max_iter is not None:
        values[TRACED.index("patience")] = USUAL_PATIENCE
    return values, tuple(getattr(search, name) for name in STATIC)


def _unflatten(static: tuple, traced: Any) -> Search:
    return Search(**dict(zip(STATIC + TRACED, (*static, *traced), strict=True)))


jax.tree_util.register_pytree_node(Search, _flatten, _unflatten)


def search_with(search: Search | None, min_group_size: Array | float | None) -> Search:
    """The settings that an estimator's two arguments stand for."""
    search = search or Search()
    if min_group_size is None:
        return search
    return dataclasses.replace(search, min_group_size=min_group_size)
