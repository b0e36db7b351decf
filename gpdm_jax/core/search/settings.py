"""The settings of the search."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from gpdm_jax.core.checks import whole
from gpdm_jax.core.devices import Devices, resolve
from gpdm_jax.core.search.algorithms import ALGORITHMS
from gpdm_jax.exceptions import check_choice

# From this many units on, devices divide the units rather than the starts, which also divides
# the memory.
MANY_UNITS = 50_000

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Search:
    """Settings of the search. New values of ``patience`` to ``min_group_size`` do not recompile.

    Attributes:
        starts: The size of the population, and so of each batch of descents.
        algorithm: "population"; or a published search: "restarts", "vns" (Bonhomme and Manresa
            2015) or "three_step" (Gupta), of which ``starts`` independent copies run.
        dtype: "float32" to search in single precision. The final solve keeps the panel's type.
        devices: A count, "all" or a list of JAX devices to spread the search over.
        patience: How many rounds without a better value end a run; zero for one round in all.
            By default it grows with G and shrinks with the size of the panel.
        max_iter: The most steps of one descent, and of each iterative solve after it.
        tol: A descent stops when the objective falls by less than this share.
        init: A partition, shape (N,), from which the first start begins.
        runs: The most independent runs of the population. The search ends sooner if they agree.
        min_group_size: The least number of units in a group, or their least share.
        batch: Whether the starts descend as one batch, or in turn. By default in turn on a CPU,
            where a batch would only wait for its slowest member.
    """

    starts: int = dataclasses.field(default=16, metadata=_STATIC)
    algorithm: str = dataclasses.field(default="population", metadata=_STATIC)
    dtype: str | None = dataclasses.field(default=None, metadata=_STATIC)
    devices: Any = dataclasses.field(default=None, metadata=_STATIC)
    patience: Array | int | None = None
    max_iter: Array | int = 1000
    tol: Array | float = 1e-7
    init: Array | None = None
    runs: Array | int = 10
    min_group_size: Array | float | None = None
    batch: bool | None = dataclasses.field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        whole("starts", self.starts)
        check_choice("algorithm", self.algorithm, ALGORITHMS)
        if self.dtype is not None:
            object.__setattr__(self, "dtype", np.dtype(self.dtype).name)
            check_choice("search dtype", self.dtype, ("float32", "float64"))
        object.__setattr__(self, "devices", resolve(self.devices))

    @property
    def in_turn(self) -> bool:
        """Whether the starts descend one after another."""
        platform = self.devices[0].platform if self.devices else jax.default_backend()
        return platform == "cpu" if self.batch is None else not self.batch

    def unit_devices(self, N: int) -> Devices:
        """The devices that share the units of a panel of N, if it is large enough for that."""
        return self.devices if N >= MANY_UNITS else None


def search_with(search: Search | None, min_group_size: Array | float | None) -> Search:
    """The settings that an estimator's two arguments stand for."""
    search = search or Search()
    if min_group_size is None:
        return search
    return dataclasses.replace(search, min_group_size=min_group_size)
