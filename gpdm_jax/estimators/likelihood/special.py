"""The logarithm and the normal tail as polynomials, exact to rounding.

On a CPU, XLA's own run one number at a time in float64, and would be most of a search's work.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Mills' ratio is smooth in (z − MIDDLE)/(z + MIDDLE), which takes z ≥ 0 to the range from −1 to 1.
MIDDLE = 5.0
DEGREE = 22
# Enough terms of the series of artanh for arguments up to (√2 − 1)/(√2 + 1).
LOG_TERMS = 10


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """The polynomial with these coefficients, from the constant up, by Estrin's scheme.

    Each of Horner's steps would wait for the one before.
    """
    terms: list[Any] = list(coefficients)
    while len(terms) > 1:
        pairs = [terms[k] + terms[k + 1] * x for k in range(0, len(terms) - 1, 2)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of positive normal numbers."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^exponent · m, with m within a factor √2 of one.
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    m = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (m - 1) / (m + 1)
    series = _polynomial([2 / (2 * k + 1) for k in range(LOG_TERMS)], s * s)
    return s * series + exponent.astype(jnp.int32).astype(x.dtype) * math.log(2)


log.defjvps(lambda tangent, _, x: tangent / x)


def _scaled_mills(t: np.ndarray) -> Any:
    """Mills' ratio times z + MIDDLE: from erfc, or far out from its continued fraction."""
    z = MIDDLE * (1 + t) / (1 - t)
    far = z
    for k in range(200, 0, -1):
        far = z + k / far
    small = np.minimum(z, 3)
    near = np.vectorize(math.erfc)(small / 2**0.5) * np.exp(small**2 / 2) * (np.pi / 2) ** 0.5
    return np.where(z < 3, near, 1 / far) * (z + MIDDLE)


_MILLS = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(_scaled_mills, DEGREE)
).tolist()


def mills(z: Array) -> Array:
    """Φ(−z)/φ(z) for z ≥ 0. It does not underflow, as both of those do."""
    inverse = 1 / (z + MIDDLE)
    return _polynomial(_MILLS, (z - MIDDLE) * inverse) * inverse
