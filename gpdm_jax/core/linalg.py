"""Small linear algebra that is cheap in large batches.

Matrix axes come first and batch axes last, so that the long axis is the one vectorised.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

# GPUs multiply float32 in TF32 by default, which is too coarse for costs and moments.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def negligible(dtype: jnp.dtype) -> float:
    """The share of a sum of squares that rounding could explain: 1e-11, or 1e-5 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.7


def divide(numerator: Array | float, denominator: Array) -> Array:
    """The quotient where the denominator is positive and zero elsewhere, with finite gradients."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), 0)


def norm(vectors: Array, axis: int = 0) -> Array:
    """Euclidean lengths, with a gradient of zero at zero."""
    squares = jnp.sum(vectors**2, axis)
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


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
    K = a.shape[0]
    if K == 0:
        return b, jnp.zeros((0, *a.shape[2:]), bool)
    floor = negligible(a.dtype) * jnp.abs(diagonal(a) if scale is None else scale)
    rows = jnp.arange(K, dtype=jnp.int32).reshape(K, *[1] * (a.ndim - 1))

    def eliminate(system: Array, k: Array) -> tuple[Array, None]:
        row, column = pick(system, k), pick(system, k, 1)
        pivot = pick(row, k)
        row = row * divide(1, jnp.where(pivot > pick(floor, k), pivot, 0))[None]
        return jnp.where(rows == k, row[None], system - column[:, None] * row[None]), None

    # A rolled loop: unrolling K steps would cost more in compilation than it saves.
    system, _ = jax.lax.scan(eliminate, jnp.concatenate([a, b], 1), rows.ravel())
    return system[:, K:], diagonal(system[:, :K]) > 0.5


def solve_each(a: Array, b: Array) -> Array:
    """`solve` with the batch axis first."""
    if a.shape[1] == 1:
        return b * divide(1, a)
    return jnp.moveaxis(solve(jnp.moveaxis(a, 0, -1), jnp.moveaxis(b, 0, -1))[0], -1, 0)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice of ``array`` at a traced index known to be in range."""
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


def whitener(covariance: Array) -> Array:
    """A matrix L with L′L the inverse of the covariance."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True)
