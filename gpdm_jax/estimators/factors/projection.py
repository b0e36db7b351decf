"""Projections on a model's factors, and on the directions in which they can move.

Units belong to blocks that share factors: one block a group, or one block for all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.linalg import einsum, solve_each, solve_singular
from gpdm_jax.core.panel import Cells, membership
from gpdm_jax.estimators.factors.scad import Scad


class FactorModel(NamedTuple):
    """The data of a factor fit.

    Attributes:
        cells: The panel.
        groups: Each unit's group, shape (N,).
        in_use: Which factors each block has, shape (B, R), with B = 1 or G.
        scad: A penalty on the slopes, if any.
    """

    cells: Cells
    groups: Array
    in_use: Array
    scad: Scad | None = None

    @property
    def blocks(self) -> Array:
        """Each unit's block, shape (N,)."""
        return self.groups if len(self.in_use) > 1 else jnp.zeros_like(self.groups)


def one_block(cells: Cells, R: int) -> FactorModel:
    """The factor model in which all units share R factors."""
    return FactorModel(cells, jnp.zeros(cells.shape[0], jnp.int32), jnp.ones((1, R), bool))


def unit_factors(model: FactorModel, factors: Array) -> tuple[Array, Array]:
    """Each unit's factors over its own periods (N, T, R), and their dual Fᵢ(Fᵢ′Fᵢ)⁻¹."""

    def dual(f: Array) -> Array:
        return jnp.swapaxes(solve_each(einsum("ntr,ntq->nrq", f, f), jnp.swapaxes(f, 1, 2)), 1, 2)

    own = model.cells.masked(factors[model.blocks])
    return own, dual(factors)[model.blocks] if model.cells.mask is None else dual(own)


def remove_factors(values: Array, own: Array, dual: Array) -> tuple[Array, Array]:
    """Regress (N, T, C) values on each unit's factors: the rest, and the (N, R, C) coefficients."""
    coefficients = einsum("ntr,ntc->nrc", dual, values)
    return values - einsum("ntr,nrc->ntc", own, coefficients), coefficients


def without_factors(model: FactorModel, factors: Array) -> Array:
    """The data (N, T, C) with each unit's factors projected out."""
    return remove_factors(model.cells.z, *unit_factors(model, factors))[0]


def factor_directions(
    model: FactorModel, values: Array, own: Array, dual: Array, loadings: Array
) -> tuple[Array, Array]:
    """Regress values that are free of the factors on the ways in which the factors can move.

    Returns the rest (N, T, C), and the coefficients (B, T, R, C).
    """
    cells, B = model.cells, len(model.in_use)
    (N, T, C), R = values.shape, loadings.shape[1]
    members = membership(model.blocks, B, cells.weights)
    shares = members[:, None] * loadings.T[None]
    sums = einsum("brn,ntc->brtc", shares, cells.masked(values))
    if cells.mask is None:
        squares = einsum("brn,nq->brq", shares, loadings)
        moves = solve_each(squares, sums.reshape(B, R, T * C)).reshape(B, R, T, C)
    else:
        squares = einsum("brqn,nt->brqt", shares[:, :, None] * loadings.T[None, None], cells.mass)
        normal = einsum("brqt,ts->brtqs", squares, jnp.eye(T, dtype=values.dtype))
        normal -= einsum(
            "bnrtp,nqsp->brtqs",
            jnp.swapaxes(shares, 1, 2)[..., None, None] * cells.masked(own)[None, :, None],
            loadings[:, :, None, None] * cells.masked(dual)[:, None],
        )
        normal, sums = normal.reshape(B, R * T, R * T), sums.reshape(B, R * T, C)
        moves = solve_singular(normal, sums, still=True).reshape(B, R, T, C)
    spread = membership(model.blocks, B, jnp.ones(N, values.dtype))[:, None] * loadings.T[None]
    fitted = cells.masked(einsum("brn,brtc->ntc", spread, moves))
    if cells.mask is not None:
        fitted = remove_factors(fitted, own, dual)[0]
    return values - fitted, jnp.swapaxes(moves, 1, 2)


def refit_factors(model: FactorModel, factors: Array, effects: Array) -> Array:
    """One Gauss–Newton step of the factors towards the best fit of (N, T) values."""
    own, dual = unit_factors(model, factors)
    rest, loadings = remove_factors(effects[..., None], own, dual)
    return factors + factor_directions(model, rest, own, dual, loadings[..., 0])[1][..., 0]
