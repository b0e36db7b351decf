"""Code that runs on NumPy arrays and on JAX's alike.

Small algebra is done sooner by NumPy than XLA could compile it. So it is written once, over the
namespace ``xp`` of its input: NumPy for the classes, and JAX under ``jit``.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

# Ruling these out first is several times quicker than asking whether a value is a `jax.Array`.
_ON_HOST = (np.ndarray, np.generic, float, int)


def namespace(*arrays: Any) -> Any:
    """``jax.numpy`` if any of the arrays is JAX's, and otherwise ``numpy``."""
    for array in arrays:
        if not isinstance(array, _ON_HOST) and isinstance(array, jax.Array):
            return jnp
    return np


def special(xp: Any) -> Any:
    """The special functions that go with a namespace."""
    return scipy.special if xp is np else jax.scipy.special


def segment_sum(values: Any, codes: Any, count: int) -> Any:
    """The sums of the rows of ``values`` that share each of ``count`` codes."""
    if namespace(values, codes) is jnp:
        return jax.ops.segment_sum(values, codes, count)
    width = math.prod(values.shape[1:])
    places = codes[:, None].astype(np.intp) * width + np.arange(width)
    totals = np.bincount(places.ravel(), values.ravel(), count * width)
    return totals.reshape(count, *values.shape[1:]).astype(values.dtype, copy=False)


def map_rows(function: Callable[..., Any], *arrays: Any) -> Any:
    """The function of each row of the arrays, one after another, stacked."""
    if namespace(*arrays) is jnp:
        return jax.lax.map(lambda rows: function(*rows), arrays)
    return np.stack([function(*rows) for rows in zip(*arrays, strict=True)])
