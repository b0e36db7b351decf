"""The "classification" criterion, which charges for the labels as well as for the parameters.

Splitting noise gains in proportion to N, which no charge for parameters alone outweighs. Models
that are not fitted by least squares also take their scale of noise from here.
"""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpdm_jax.core.arrays import namespace, segment_sum
from gpdm_jax.core.linalg import divide, einsum, matmul
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.likelihood.separation import Separated
from gpdm_jax.inference.criteria import (
    Size,
    information_criteria,
    label_entropy,
    parameter_count,
    whitened_penalty,
)
from gpdm_jax.inference.record import Record

R = TypeVar("R", bound=Record)


class Score(NamedTuple):
    """A candidate's misfit, its penalty, and the dispersion that misfits are divided by."""

    misfit: Any
    penalty: Any
    dispersion: Any = 1.0


def criterion(scores: Score, sizes: Size) -> Any:
    """The criterion of candidates that are stacked. The largest gives the dispersion."""
    return scores.misfit / scores.dispersion[sizes.parameters.argmax()] + scores.penalty


def score_of(record: Record) -> Score:
    """The score of a likelihood, of the Mahalanobis estimator, or of grouped loadings."""
    size = record.size
    if record.link in FAMILIES:
        penalty = whitened_penalty(size._replace(own=0), record.sizes)
        return Score(record.fit.deviance, penalty, dispersion(record))
    if not record.least_squares:
        return _mahalanobis(record)
    # A label pays 2 as in its likelihood, and ln T more since true gains grow with T.
    price = 2 + float(np.log(record.data.shape[1]))
    return Score(information_criteria(size)["bic"], price * label_entropy(record.sizes))


def _mahalanobis(record: Record) -> Score:
    """Regressors that follow the effects hide the groups from the likelihood of y given x. So this
    one is of the paths that were clustered, beside those same paths in one group."""
    data, fit = record.data, record.fit
    xp = namespace(fit.resid)
    N, T = record.size.N, data.shape[1]
    paths = data.y - einsum("ntk,k->nt", data.x, fit.slope)
    basis = (
        np.linalg.qr(np.ones((T, 1)), "complete")[0][:, 1:] if record.unit_effects else np.eye(T)
    )
    basis = xp.asarray(basis, paths.dtype)
    shares = record.unit_weights[:, None] / record.unit_weights.sum()

    def log_volume(gaps: Any) -> Any:
        gaps = matmul(gaps - xp.sum(shares * gaps, 0, keepdims=True), matmul(basis, basis.T))
        sample = matmul(gaps.T, shares * gaps)
        sample = sample + fit.shrinkage * (xp.diag(xp.diag(sample)) - sample)
        return xp.linalg.slogdet(matmul(basis.T, matmul(sample, basis)))[1]

    gain = N * (log_volume(paths) - log_volume(paths - fit.centres[fit.groups]))
    further = (record.sizes > 0).sum(dtype=paths.dtype) - 1
    return Score(-gain, 2 * label_entropy(record.sizes) + further * basis.shape[1] * xp.log(N))


def dispersion(record: Record) -> Any:
    """The outcome's variance as a multiple of its family's: Pearson's, or one if it is binary."""
    fit = record.fit
    xp = namespace(fit.resid)
    rows = (record.data.mask & (fit.separated == 0)).sum(dtype=fit.ssr.dtype)
    pearson = divide(fit.ssr, rows - parameter_count(fit, 1, record.heterogeneous))
    y = record.data.y
    is_binary = FAMILIES[record.link].binary & ~((y > 0) & (y < 1)).any()
    return xp.where((pearson > 0) & ~is_binary, pearson, 1)


def with_likelihood(record: R) -> R:
    """The record with a likelihood's size. An infinite coefficient has fitted its rows, so it pays
    as a finite one does."""
    fit, dtype = record.fit, record.fit.ssr.dtype
    at_end = (fit.separated == int(Separated.PERIOD)) | (fit.separated == int(Separated.GROUP))
    rows = segment_sum((at_end & record.data.mask).astype(dtype), fit.groups, record.G)
    infinite = rows if fit.alpha.shape[1] > 1 else rows.sum(1)
    filled = segment_sum(record.unit_weights, fit.groups, record.G) > 0
    size = record.size._replace(
        slopes=int(record.shared.sum()) + filled.sum(dtype=dtype) * int((~record.shared).sum()),
        shared=record.size.shared + (infinite > 0).sum(dtype=dtype),
        loglik=fit.loglik[()],
    )
    return replace(record, size=size)
