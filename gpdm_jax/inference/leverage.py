"""CR2: clustered scores corrected for leverage, with degrees of freedom (Bell and McCaffrey 2002).

A cluster that carries much of a regressor's variation pulls the fit towards itself, so its
residuals are too small. CR2 multiplies them by the inverse root of their covariance under a working
model, in which all disturbances are independent and equally variable, whatever their weights.

`exact_cr2` is that of the regression on dummies, and `balanced_cr2` its closed form for the units
of a balanced panel. `moment_cr2` needs only each cluster's moments, so it serves any size and
runs under ``jit``, but it spreads the effects' leverage evenly over a cluster's cells.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.arrays import map_rows, namespace
from gpdm_jax.core.implicit import unrolled
from gpdm_jax.core.linalg import divide, einsum, invert_each, matmul, negligible, root, solve
from gpdm_jax.core.panel import membership
from gpdm_jax.core.projection import Dummies, Projection

# The exact correction may take this many operations divided by the number of clusters, since it
# matters less the more there are. That is a few seconds for ten.
MOST_WORK = 2e11
# And it may always take this many.
LEAST_WORK = 5e8
# The most values in its matrix of regressors and dummies, or in the clusters' own matrices.
MOST_VALUES = 2e7
# Eigenvalues below this are zero but for rounding.
NEGLIGIBLE = 1e-10


def _times(a: Array, b: Array) -> Array:
    """Products of (C, P, P) matrices. A library call for each would cost more than a small one."""
    if a.shape[1] <= 8 and namespace(a, b) is jnp:
        return jnp.sum(a[..., None] * b[:, None], 2)
    return matmul(a, b)


def _inverse_root(matrices: Array) -> Array:
    """M^(−1/2) of (C, P, P) matrices with eigenvalues from 0 to 1, by Newton–Schulz steps.

    Most are near the identity and take three steps. A direction that one cluster alone determines
    has eigenvalue zero and no score, so the limit on the steps leaves it out.
    """
    xp = namespace(matrices)
    identity = xp.eye(matrices.shape[1], dtype=matrices.dtype)[None]
    goal = negligible(matrices.dtype) ** 0.5

    def advance(pair: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        half, inverse = pair
        step = (identity - _times(inverse, half)) / 2
        pair = (half + _times(half, step), inverse + _times(step, inverse))
        return pair, ~(xp.abs(step).max(initial=0) > goal)

    steps = 24 if matrices.dtype == xp.float64 else 10
    start = (matrices, xp.broadcast_to(identity, matrices.shape))
    return unrolled(advance, start, steps, xp)[1]


def moment_cr2(
    scores: Array, grams: Array, bread: Array, shared: Array, block: Array, counts: Array
) -> tuple[Array, Array]:
    """Each cluster's corrected influence on its block's slopes (C, P), and their dof (B, P).

    Args:
        scores: The clusters' X′e, shape (C, P).
        grams: Their X′X, shape (C, P, P).
        bread: The inverse of each of B blocks' X′X, shape (B, P, P).
        shared: Their leverage through the effects that they share with others, shape (C,).
        block: The one block of slopes that each cluster informs, shape (C,).
        counts: How often each cluster is repeated, shape (C,).
    """
    xp = namespace(scores)
    P, placement = scores.shape[1], membership(block, len(bread), counts)
    totals = einsum("bc,cpq->bpq", placement, grams)
    scale = divide(1, root(xp.diagonal(totals, axis1=1, axis2=2)))
    both = scale[:, :, None] * scale[:, None]
    totals, scale = totals * both, scale[block]
    scores, grams = scores * scale, grams * both[block]
    own, rest = divide(bread, both)[block], (1 - shared)[:, None, None]
    leverage = _times(grams, own)
    # In a balanced panel the two kinds of leverage add up. Where their sum would pass one, as it
    # can with gaps or factors, they are multiplied instead.
    left = xp.moveaxis(rest * totals[block] - grams, 0, -1)
    adding = (solve(left, left[:, :0], xp.ones_like(scale.T))[1] | (scale.T == 0)).all(0)
    leverage_left = xp.where(adding[:, None, None], divide(leverage, rest), leverage)
    correction = _inverse_root(xp.eye(P, dtype=scores.dtype)[None] - leverage_left)
    weights = _times(own, correction) * divide(1, root(rest))

    # Under independent errors each cluster's square has the mean `part`, and `pull` correlates
    # them.
    part = xp.sum(own * xp.swapaxes(leverage, 1, 2), 2)
    pull = _times(weights, grams)

    def between(left: Array, right: Array) -> Array:
        cross = matmul(placement[:, None] * left.T[None], right[None])
        alone = einsum("bc,c->b", placement, xp.sum(left * right, 1) ** 2)
        return xp.maximum(xp.sum(cross * xp.swapaxes(cross, 1, 2), (1, 2)) - alone, 0)

    correlated = map_rows(between, pull.swapaxes(0, 1), _times(pull, own).swapaxes(0, 1)).T
    mean, squares = (einsum("bc,cp->bp", placement, part**k) for k in (1, 2))
    return xp.sum(weights * scores[:, None], 2) * scale, divide(mean**2, squares + correlated)


def orthonormal(columns: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """An orthonormal basis (N, T, R) of (N, T, C) columns. Their ``sizes`` set the scale."""
    N, T, C = columns.shape
    flat = columns.reshape(N * T, C)
    gram = flat.T @ flat
    inverse = divide(1, np.sqrt(np.diag(gram)) if sizes is None else sizes)  # type: ignore[arg-type]
    values, vectors = np.linalg.eigh(gram * np.outer(inverse, inverse))
    kept = values > NEGLIGIBLE / 10
    basis = flat @ (inverse[:, None] * vectors[:, kept] / np.sqrt(values[kept]))
    return basis.reshape(N, T, basis.shape[1])


def times_inverse_root(matrices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """M^(−1/2) times the values (C, n, P), for (C, n, n) matrices that may be singular."""
    eigenvalues, vectors = np.linalg.eigh(matrices)
    factors = np.where(eigenvalues > NEGLIGIBLE, eigenvalues, np.inf) ** -0.5
    return vectors @ (factors[..., None] * (vectors.swapaxes(1, 2) @ values))


def balanced_cr2(design: Any, paths: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """`exact_cr2` for a `Design` whose clusters are unweighted units.

    ``paths`` (N,) says which unrestricted time effects each unit shares, if any. Those of a
    balanced panel give each of n units the leverage 1/n in every direction.
    """
    N, _, P = design.x.shape
    leverage = np.zeros((N, 1, 1)) if paths is None else 1 / np.bincount(paths)[paths, None, None]
    bread = np.asarray(design.bread, float)
    sizes = np.sqrt(np.diagonal(bread, axis1=1, axis2=2))[..., None]
    values, vectors = np.linalg.eigh(divide(bread, sizes * sizes.swapaxes(1, 2)))  # type: ignore[arg-type]
    half = (sizes * vectors * np.sqrt(np.maximum(values, 0))[:, None])[design.block]
    basis = design.x @ half
    gram = basis.swapaxes(1, 2) @ basis
    factors = times_inverse_root((1 - leverage) * np.eye(P) - gram, half.swapaxes(1, 2))
    corrected = basis @ factors
    moves = design.placed((design.resid[:, None] @ corrected)[:, 0])

    # Under the working model, two units' moves have the covariance −f′f of these features.
    by_slopes = (gram @ factors).transpose(2, 0, 1)
    by_effects = (corrected * np.sqrt(leverage)).transpose(2, 0, 1)
    shared = np.sum(by_slopes**2, 2) + np.sum(by_effects**2, 2)
    variances = np.einsum("ntp,ntp->pn", corrected, corrected) - shared
    dof = []
    for block in range(len(bread)):
        inside = design.block == block
        slopes = by_slopes[:, inside]
        squares = np.sum((variances**2 - shared**2)[:, inside], 1) + _squares(slopes, slopes)
        for path in () if paths is None else np.unique(paths[inside]):
            slopes, effects = (
                part[:, inside & (paths == path)] for part in (by_slopes, by_effects)
            )
            squares += 2 * _squares(slopes, effects) + _squares(effects, effects)
        dof.append(variances[:, inside].sum(1) ** 2 / np.where(squares > 0, squares, np.inf))
    return moves.T @ moves, np.concatenate(dof)


def _squares(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum of the squares of left′right, for each of P pairs of matrices."""
    return np.sum((left.swapaxes(1, 2) @ right) ** 2, (1, 2))


def _changes_within_units(weights: np.ndarray) -> bool:
    return bool(((weights > 0) & (weights != weights.max(1)[:, None])).any())


def can_be_exact(
    shared: Sequence[Dummies], own_effects: bool, P: int, weights: np.ndarray, codes: np.ndarray
) -> bool:
    """Whether `exact_cr2` is affordable for P slopes and these effects."""
    columns = P + sum(dummies.size for dummies in shared)
    rows = np.bincount(codes) * float(weights.shape[1])
    if not (own_effects and _changes_within_units(weights)):
        rows = np.minimum(rows, 3 * columns)
    work = (3 * weights.size + 10 * columns + 8 * P * len(rows)) * columns**2 + 10 * np.sum(rows**3)
    values = max(weights.size * columns, np.sum(rows**2), 4 * P * columns**2)
    return work <= max(MOST_WORK / len(rows), LEAST_WORK) and values <= MOST_VALUES


def exact_cr2(
    x: np.ndarray, resid: np.ndarray, effects: Projection, weights: np.ndarray, codes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The covariance (P, P) of the slopes and their degrees of freedom (P,), as on dummies.

    Args:
        x: The regressors net of the effects, times the roots of the effects' weights, (N, T, P).
        resid: The residuals times the same roots, shape (N, T).
        effects: The model's effects.
        weights: The cells' sampling weights, shape (N, T).
        codes: Each unit's cluster, shape (N,).
    """
    N, T = resid.shape
    roots = np.sqrt(np.broadcast_to(effects.weights, (N, T)), dtype=float)
    levels = sum(dummies.size for dummies in effects.shared)
    dummies = np.broadcast_to(effects.spread(np.eye(levels)), (levels, N, T))
    sizes = np.r_[np.einsum("lnt,nt->l", dummies**2, roots**2), np.einsum("ntp,ntp->p", x, x)]
    net = np.moveaxis(effects.within(dummies) * roots, 0, 2)
    basis = orthonormal(np.concatenate([net, x], 2), np.sqrt(sizes))
    bread = np.asarray(invert_each(np.tensordot(x, x, ((0, 1), (0, 1)))[None]))[0]  # type: ignore[arg-type]

    # With U that basis and W the weights, the shared part of the hat matrix is (U/√W)(U√W)′.
    scale = np.sqrt(weights)[..., None]
    unscale = 1 / np.where(scale > 0, scale, np.inf)
    parts = [basis * unscale, basis * scale, x @ bread * scale, resid[..., None] * unscale]
    ends = np.cumsum([part.shape[2] for part in parts[:-1]])
    stacked = np.concatenate(parts, 2)
    spread = np.tensordot(parts[1], parts[1], ((0, 1), (0, 1)))
    within = None
    if effects.own and _changes_within_units(weights):
        own = np.stack([series * roots for series in effects.own], 2)
        within = unscale * (np.eye(T) - own @ own.swapaxes(1, 2)) * scale.swapaxes(1, 2)

    members = np.argsort(codes, kind="stable")
    counts = np.bincount(codes)[codes[members]]
    batches = [members[counts == count].reshape(-1, count) for count in np.unique(counts)]
    results = [_corrected(stacked, ends, spread, within, units) for units in batches]
    moves, diagonal, left, right = (np.concatenate(part) for part in zip(*results, strict=True))

    # Under the working model, the clusters' moves have the covariance diag(diagonal) + left right′.
    left, right = np.moveaxis(left, 2, 0), np.moveaxis(right, 2, 0)
    low_rank = np.sum(left * right, 2).T
    if left.shape[1] < left.shape[2]:
        squares = _squares(left.swapaxes(1, 2), right.swapaxes(1, 2))
    else:
        squares = np.sum((left.swapaxes(1, 2) @ left) * (right.swapaxes(1, 2) @ right), (1, 2))
    squares += np.sum(diagonal**2 + 2 * diagonal * low_rank, 0)
    dof = np.sum(diagonal + low_rank, 0) ** 2 / np.where(squares > 0, squares, np.inf)
    return moves.T @ moves, dof


def _corrected(
    stacked: np.ndarray, ends: Any, spread: np.ndarray, within: np.ndarray | None, units: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The corrected moves of C clusters of equally many units (C, n), and their covariance's parts.

    ``within`` (N, T, T) removes each unit's own effects, where weights make that matter.
    """
    C, n = units.shape
    rows = stacked[units].reshape(C, -1, stacked.shape[2])
    if within is None and rows.shape[1] > rows.shape[2]:
        # The correction acts within the span of these columns, so coordinates in it will do.
        rows = np.linalg.qr(rows, "r")
    lower, upper, solver, resid = np.split(rows, ends, 2)
    identity = np.eye(rows.shape[1])
    if within is not None:
        own = np.einsum("cnts,nm->cntms", within[units], np.eye(n)).reshape(C, *identity.shape)
        identity = own @ own.swapaxes(1, 2)
        upper = own @ upper
    half = lower @ spread / 2 - upper
    cross = half @ lower.swapaxes(1, 2)
    corrected = times_inverse_root(identity + cross + cross.swapaxes(1, 2), solver)
    first, second = half.swapaxes(1, 2) @ corrected, lower.swapaxes(1, 2) @ corrected
    return (
        np.sum(corrected * resid, 1),
        np.sum(corrected * (identity @ corrected), 1),
        np.concatenate([first, second], 1),
        np.concatenate([second, first], 1),
    )
