"""What a record's effects cost its clustered errors: their count, and their leverage."""

import numpy as np

from gpdm_jax.core.projection import Dummies, Projection, absorbed_dummies, is_nested
from gpdm_jax.inference import leverage
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.leverage import balanced_cr2, can_be_exact, exact_cr2
from gpdm_jax.inference.record import Record, Term


def charged_effects(record: Record, mask: np.ndarray) -> np.ndarray | None:
    """How many effect parameters each group pays for in the factor (n − 1)/(n − p), shape (G,).

    As in fixest, that is one intercept and each effect's levels less one, except for the effects
    that are nested in a way of clustering. It is None where the fit's own count holds: under
    clusters of whole units, in which only the units' own effects are nested.
    """
    clusters = record.clusters
    N, T = mask.shape
    units = np.arange(N)[:, None]
    ways = clusters.ways or ([units] if clusters.whole_units else [])

    def is_free(dummies: Dummies) -> bool:
        return any(is_nested(dummies.codes, codes, mask) for codes in ways)

    absorbed = absorbed_dummies(record.data)
    if clusters.whole_units and clusters.codes is None and not absorbed:
        return None
    shared = record.shared_dummies()
    if not _is_described(record) or (clusters.whole_units and not any(map(is_free, shared))):
        return None
    # Time effects that the formula does not list, and that a finer effect repeats, are not counted.
    own = 0 if record.data.absorbs_periods else len(record.additive_dummies())
    shared[:own] = [
        dummies
        for dummies in shared[:own]
        if not any(is_nested(finer.codes, dummies.codes, mask) for finer in absorbed)
    ]
    groups = np.broadcast_to(record.fit.groups[:, None], (N, T))[mask]
    shares = np.bincount(groups, minlength=record.G) / len(groups)
    charged = shares.copy()
    for dummies in shared + [Dummies(units)] * record.effects.loadings.shape[1]:
        if not is_free(dummies):
            # A level is divided among the groups in proportion to its cells.
            codes = np.broadcast_to(dummies.codes, (N, T))[mask]
            charged += np.bincount(groups, 1 / np.bincount(codes)[codes], record.G) - shares
    return charged.astype(record.fit.beta.dtype)


def with_exact_cr2(record: Record, usable: np.ndarray, information: np.ndarray) -> Covariance:
    """CR2 as on dummies, for the slopes (G, K) that are ``usable``.

    ``information`` (N, T) is each cell's factor on its weight in a likelihood's working regression.
    """
    design = record.design
    if _has_closed_form(record):
        paths = record.fit.groups * (record.time_effects == "group")
        matrix, dof = balanced_cr2(design, paths if record.time_effects else None)
    else:
        roots = np.sqrt(record.unit_weights)[:, None]
        x = np.asarray(design.placed(design.x), float) * roots[..., None]
        weights = record.weights * (information > 0) * 1.0
        effects = Projection(weights * information, record.own_series, record.shared_dummies())
        matrix, dof = exact_cr2(x, design.resid * roots, effects, weights, _codes(record))
    dof = dof[design.ties].reshape(record.fit.beta.shape)
    dof = np.where(usable & (dof > 0), np.maximum(dof, 1), 0)
    blocks = matrix[design.ties][:, design.ties][None]
    return Covariance._make(part.astype(record.fit.beta.dtype) for part in (blocks, dof))


def cr2_can_be_exact(record: Record) -> bool:
    """Whether the panel and its effects are small enough for `with_exact_cr2`."""
    P = record.fit.beta.size
    if record.data.mask.size * P > leverage.MOST_VALUES / 10 or not _is_described(record):
        return False
    effects = (record.shared_dummies(), bool(record.effects.loadings.shape[1]))
    return _has_closed_form(record) or can_be_exact(*effects, P, record.weights, _codes(record))


def _has_closed_form(record: Record) -> bool:
    """Whether clusters are unweighted units that share at most a balanced panel's paths."""
    data, terms = record.data, set(record.terms) - {Term.UNIT}
    if record.link != "identity" or record.clusters.codes is not None or record.is_weighted:
        return False
    if record.G == 1 and record.time_effects:
        terms -= {Term.GROUP}
    only_paths = terms <= {Term.TIME, Term.GROUP_TIME} and (not terms or data.mask.all())
    return only_paths and data.absorbed is None


def _is_described(record: Record) -> bool:
    """Whether the record's terms account for all the effects that the fit has counted."""
    shared = sum(dummies.size for dummies in record.shared_dummies())
    own = record.effects.loadings.shape[1]
    fit = record.fit
    return bool(fit.group_parameters.sum() <= shared + 0.5 and fit.unit_parameters.max() <= own)


def _codes(record: Record) -> np.ndarray:
    codes = record.clusters.codes
    return np.arange(len(record.data.y)) if codes is None else codes
