"""The choice of G and the check of doubt as pure functions, by the code that the classes run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import Fit, Structure
from gpdm_jax.core.instrumenting import in_levels
from gpdm_jax.core.linalg import divide, root
from gpdm_jax.core.moments import own_terms, shared_terms
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.search import Partition
from gpdm_jax.core.specification import Specification, first_stage
from gpdm_jax.core.transforms import portable, pure
from gpdm_jax.estimators.bonhomme_manresa import fit_given_groups
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.mixture.estimator import MixtureFit
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference import classification
from gpdm_jax.inference.criteria import CRITERIA, Size, best_of, criteria, size_of
from gpdm_jax.inference.misplacement import misplaced_share
from gpdm_jax.inference.record import Record, Term, effects_of, tied_units
from gpdm_jax.inference.whitened import whitened_criterion

# The objectives that are sums of squares.
SQUARES = ("squares", "2sls")


class Selection(NamedTuple):
    """The result of `select_groups`.

    Attributes:
        G: The chosen number of groups.
        scores: The criterion for 1, 2, ... groups. Lower is better.
        fit: The chosen fit. Its arrays have room for the most groups, and the first ``G`` are used.
    """

    G: Array
    scores: Array
    fit: Any


@portable
def select_groups(
    estimator: Callable[..., Fit],
    panel: Panel,
    G: int,
    *,
    criterion: str = "whitened",
    key: Array | None = None,
) -> Selection:
    """Fit 1 to G groups in one program, and choose among them.

    Args:
        estimator: Called as ``estimator(panel, G, key=key, active=g)``, such as
            ``functools.partial(estimators.bonhomme_manresa, entity_effects=True)``.
        panel: The data. As in the classes, weights count relative to their mean.
        G: The most groups to try.
        criterion: Any that the model's class offers.
        key: The search's random key; seed 0 by default.
    """
    G = whole("G", G)

    def candidate(active: Array) -> tuple[Fit, Any, Any]:
        fit = estimator(panel, G, key=key, active=active)
        if isinstance(fit, MixtureFit):
            check_choice("criterion for this model:", criterion, ("bic", "aic", "hqic"))
            return fit, _size_of_mixture(fit, panel), None
        record = record_of(fit, panel)
        check_choice("criterion for this model:", criterion, _offered(record))
        score: Any = None
        if criterion == "whitened":
            score = whitened_criterion(record)
        elif criterion == "classification":
            score = classification.score_of(record)
        return fit, record.size, score

    fits, sizes, scores = jax.lax.map(candidate, jnp.arange(1, G + 1, dtype=jnp.int32))
    if criterion == "classification":
        scores = classification.criterion(scores, sizes)
    elif criterion != "whitened":
        scores = criteria(sizes, [criterion])[criterion]
    if isinstance(fits, MixtureFit):
        scores = jnp.where(fits.collapsed.any(1), jnp.inf, scores)
    best = best_of(scores, criterion)
    return Selection(best.astype(jnp.int32) + 1, scores, jax.tree.map(lambda a: a[best], fits))


def _size_of_mixture(fit: MixtureFit, panel: Panel) -> Size:
    assert fit.structure is not None
    cells = cells_of(panel)
    present = (cells.weights > 0).astype(cells.z.dtype)
    own = tuple(own_terms(fit.structure.common, fit.beta.shape[1]).tolist())
    size = size_of(fit, cells._replace(weights=present).nobs, own)
    return size._replace(loglik=fit.loglik * size.nobs / cells.total(cells.mass))


def _offered(record: Record) -> tuple[str, ...]:
    if record.link == "quantile":
        raise InputError("Quantile models have two groupings. Use select_quantile_groups.")
    if record.link in FAMILIES:
        return "classification", "aic", "bic", "hqic"
    if not record.least_squares:
        return ("classification",)
    return (
        "whitened",
        *CRITERIA,
        *(["classification"] if Term.GROUP_LOADINGS in record.terms else []),
    )


@pure()
def misplaced(fit: Fit, panel: Panel) -> Array:
    """The expected share of units in the wrong group; zero for known groups, or for one.

    From 0.02 on, intervals that take the groups as known are too narrow, and the classes bootstrap.
    """
    if fit.structure is None:  # A model without groups.
        return jnp.zeros((), fit.resid.dtype)
    if isinstance(fit, MixtureFit):
        return 1 - jnp.average(fit.posterior.max(0), weights=cells_of(panel).weights)
    return misplaced_share(record_of(fit, panel))


class _Arrays(NamedTuple):
    """What a record reads of a `Dataset`. Units of weight zero are unobserved."""

    y: Array
    x: Array
    mask: Array
    roots: Array
    weights: Array
    nobs: Array
    shape: tuple[int, int, int]


def record_of(fit: Any, panel: Panel) -> Record:
    """The record, in JAX's arrays, of the regression by which a pure function grouped its units."""
    structure: Structure | None = fit.structure
    if structure is None or structure.objective == "own":
        raise InputError(
            "This needs the fit of a grouped estimator with a known scale of noise. For a loss of"
            " your own, compare held-out losses, and judge the groups by inference.bootstrap."
        )
    if structure.objective == "2sls":
        fit, panel = _second_stage(fit, panel, structure)
    cells = cells_of(panel)
    present, dtype = cells.weights > 0, cells.z.dtype
    N = present.sum(dtype=dtype)
    mask = (cells.observed > 0) & present[:, None]
    nobs = mask.sum(dtype=dtype)
    # As in the classes, the weights of units average one, and so do those of rows.
    mass = jnp.where(mask, cells.mass, 0)
    by_unit, by_row = divide(N, cells.weights.sum()), divide(nobs, mass.sum())
    values = cells_of(panel._replace(weights=None)).z
    weights = (root(mass * by_row), cells.weights * by_unit)
    data = _Arrays(values[..., 0], values[..., 1:], mask, *weights, nobs, cells.shape)
    factor, has_rival = by_unit * by_row, jnp.isfinite(fit.margin)
    margin = jnp.where(has_rival, jnp.where(has_rival, fit.margin, 0) * by_row, jnp.inf)
    own = jnp.where(present, fit.unit_parameters, 0)
    fit = replace(fit, ssr=fit.ssr * factor, margin=margin, unit_parameters=own)
    if structure.objective in FAMILIES:
        fit = replace(fit, loglik=fit.loglik * factor, deviance=fit.deviance * factor)

    K = fit.beta.shape[1]
    heterogeneous = tuple(own_terms(structure.common, K).tolist())
    terms = [Term.UNIT] if structure.entity_effects else []
    if hasattr(fit, "factors") and hasattr(fit, "alpha"):
        terms.append(Term.GROUP_LOADINGS)
    elif hasattr(fit, "factors"):
        terms.append(Term.GROUP_FACTORS if fit.factors.ndim == 3 else Term.COMMON_FACTORS)
    has_link = structure.objective in (*FAMILIES, "quantile")
    flat = fit.beta.ndim == 2
    record = Record(
        data=data,
        fit=fit,
        heterogeneous=heterogeneous if flat else True,
        shared=np.array(shared_terms(structure.common, K), bool),
        unclassified=tied_units(fit, N) | ~present,
        terms=tuple(terms),
        effects=effects_of(fit, mask, terms, bool(structure.time_effects)),
        slopes=fit.paths[..., int(fit.intercept) :] if hasattr(fit, "paths") else fit.beta[:, None],
        size=size_of(fit, nobs, heterogeneous if flat else True)._replace(N=N),
        link=structure.objective if has_link else "identity",
        least_squares=structure.objective in SQUARES,
    )
    return classification.with_likelihood(record) if record.link in FAMILIES else record


def _second_stage(fit: Any, panel: Panel, structure: Structure) -> tuple[Fit, Panel]:
    """The fit to the first stage's fitted values, on the same groups; and the panel of those."""
    if panel.instruments is None or fit.levels is not None:
        raise InputError(
            "To repeat a 2SLS fit's first stage, its instruments must be in the Panel, and it can"
            " have no absorbed effects. The classes have no such limit."
        )
    cells, spec = cells_of(panel), Specification(*structure[:3])
    fitted = first_stage(cells, spec, in_levels(cells, panel.instruments))
    partition = Partition(fit.groups, None, fit.margin, fit.converged, fit.search)
    x = fitted.z[..., 1:] * cells.unscaled(cells.observed)[..., None]
    second = fit_given_groups(fitted, partition, len(fit.beta), None, spec)
    return second, panel._replace(x=x, instruments=None)
