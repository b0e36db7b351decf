"""Small linear algebra that is cheap in large batches.

Matrix axes come first and batch axes last, so that the long axis is the one vectorised.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.arrays import namespace


def einsum(subscripts: str, *operands: Any) -> Array:
    """``einsum`` in the operands' namespace, at full precision."""
    xp = namespace(*operands)
    if xp is np:
        return xp.einsum(subscripts, *operands)
    # GPUs multiply float32 in TF32 by default, which is too coarse for costs and moments.
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def matmul(a: Array, b: Array) -> Array:
    """Products of stacks of matrices. In NumPy this is many times faster than `einsum`."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def negligible(dtype: jnp.dtype) -> float:
    """The share of a sum of squares that rounding could explain: 1e-11, or 1e-5 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.7


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient where the denominator is positive and zero elsewhere, with finite gradients."""
    xp = namespace(numerator, denominator)
    positive = denominator > 0
    return xp.where(positive, numerator / xp.where(positive, denominator, 1), 0)


def root(values: Any) -> Any:
    """Square roots, with a value and a gradient of zero where the values are not positive."""
    xp = namespace(values)
    return xp.where(values > 0, xp.sqrt(xp.where(values > 0, values, 1)), 0)


def sums(arrays: Sequence[Array], axis: int) -> list[Array]:
    """The sums of arrays of one shape along an axis, in a single pass."""
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return jax.lax.reduce(list(arrays), zeros, partial(jax.tree.map, jax.lax.add), (axis,))


def stored(values: Array) -> Array:
    """The same finite values, computed once however many passes read them.

    On a CPU, XLA repeats a chain of operations inside each pass, unless it ends in a division.
    """
    return values / (1 + 0 * values)


def norm(vectors: Array, axis: int = 0) -> Array:
    """Euclidean lengths, with a gradient of zero at zero."""
    return root(jnp.sum(vectors**2, axis))


def matvec(matrices: Array, vectors: Array) -> Array:
    """The products of (K, K, N) matrices with (K, N or 1) vectors, shape (K, N)."""
    return jnp.sum(matrices * vectors[None], 1)


def diagonal(a: Array) -> Array:
    """The diagonals of (K, K, ...) matrices, shape (K, ...)."""
    K = a.shape[0]
    return a.reshape(K * K, *a.shape[2:])[:: K + 1]


def solve(a: Array, b: Array, scale: Array | None = None) -> tuple[Array, Array]:
    """Solve normal equations by elimination, giving zero to what they leave open.

    Args:
        a: Positive semi-definite matrices, shape (K, K, ...).
        b: Right-hand sides, shape (K, C, ...), with the same batch axes.
        scale: Sums of squares beside which a pivot can be negligible, shape (K, ...).
            Pass those from before any projection. Defaults to the diagonal of ``a``.

    Returns:
        The solution (K, C, ...), and which unknowns are determined (K, ...).
    """
    xp = namespace(a, b, scale)
    K = a.shape[0]
    if K == 0:
        return b, xp.zeros((0, *a.shape[2:]), bool)
    floor = negligible(a.dtype) * xp.abs(diagonal(a) if scale is None else scale)
    rows = np.arange(K, dtype=np.int32).reshape(K, *[1] * (a.ndim - 1))

    def eliminate(system: Array, k: Any) -> tuple[Array, None]:
        row, column = pick(system, k), pick(system, k, 1)
        pivot = pick(row, k)
        row = row * divide(1, xp.where(pivot > pick(floor, k), pivot, 0))[None]
        return xp.where(rows == k, row[None], system - column[:, None] * row[None]), None

    system = xp.concatenate([a, b], 1)
    if xp is np:
        for k in rows.ravel():
            system, _ = eliminate(system, k)
    else:
        # A rolled loop: unrolling K steps would cost more in compilation than it saves.
        system, _ = jax.lax.scan(eliminate, system, rows.ravel())
    return system[:, K:], diagonal(system[:, :K]) > 0.5


def solve_by_cholesky(a: Array, b: Array, scale: Array) -> Array:
    """The solution of `solve` for one large system, up to a negligible ridge, in a few kernels."""
    unit = jax.lax.rsqrt(jnp.where(scale > 0, scale, jnp.inf))[:, None]
    ridge = negligible(a.dtype) * np.eye(len(a), dtype=a.dtype)
    factor = jax.lax.linalg.cholesky(unit * a * unit.T + ridge, symmetrize_input=False)
    return unit * jax.scipy.linalg.cho_solve((factor, True), unit * b)


def solve_each(a: Array, b: Array) -> Array:
    """`solve` with the batch axis first."""
    if a.shape[1] == 1:
        return b * divide(1, a)
    return solve(a.transpose(1, 2, 0), b.transpose(1, 2, 0))[0].transpose(2, 0, 1)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice of ``array`` at a traced index known to be in range."""
    if namespace(array, index) is np:
        return array.take(index, axis)
    return jax.lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def solve_singular(a: Array, b: Array, *, still: bool = False) -> Array:
    """Solve large consistent normal equations (B, P, P) for (B, P, C), batch axis first.

    Effects and factors are determined only up to shifts and rotations. A negligible ridge lets
    Cholesky pass over those directions, and leaves fitted values as they are. It magnifies the
    rounding error of ``b`` in them, though, to about 1e-5. With ``still``, a second solve removes
    that where the solution is zero: an iteration needs to stand still for exact derivatives.
    """
    size = jnp.diagonal(a, axis1=1, axis2=2).max(1)
    ridge = jax.lax.stop_gradient(negligible(a.dtype) * jnp.where(size > 0, size, 1))
    identity = jnp.eye(a.shape[1], dtype=a.dtype)
    factor = jnp.linalg.cholesky(a + ridge[:, None, None] * identity[None])
    solution = jax.scipy.linalg.cho_solve((factor, True), b)
    if not still:
        return solution
    return jax.scipy.linalg.cho_solve((factor, True), einsum("bpq,bqc->bpc", a, solution))


def invert(a: Array) -> Array:
    """The inverse of one (K, K) matrix, with zero rows and columns for what it leaves open."""
    return solve(a, jnp.eye(a.shape[0], dtype=a.dtype))[0]


def invert_each(a: Array) -> Array:
    """`invert` of (B, K, K) matrices."""
    identity = np.eye(a.shape[1], dtype=a.dtype)
    return solve_each(a, namespace(a).broadcast_to(identity, a.shape))


def whitener(covariance: Array) -> Array:
    """A matrix L with L′L the inverse of the covariance."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True)
