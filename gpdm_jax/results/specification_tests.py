"""Tests of a specification: equal slopes in all units or groups, and independence across units."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from gpdm_jax.core.projection import (
    CONSTANT,
    Projection,
    absorbed_dummies,
    demeaned,
    period_dummies,
)
from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.inference import dependence, equality, homogeneity
from gpdm_jax.inference.clusters import Clusters
from gpdm_jax.inference.hypotheses import WaldTest, verdict, wald
from gpdm_jax.inference.variation import outcome_lags
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.labels import unit_codes
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.parts import own_slopes
from gpdm_jax.methods.settings import flag_or_terms

LEAST_UNITS = 5
LEAST_PERIODS = 4
# Groups chosen on the earlier periods hold at least this share of an even split.
LEAST_SHARE = 0.5


class SpecificationTest(NamedTuple):
    """A statistic on the standard normal's scale, with its p-value. It prints as a sentence."""

    statistic: float
    p_value: float
    hypothesis: str
    name: str
    remark: str = ""

    def __repr__(self) -> str:
        observed = f"{self.name} = {self.statistic:.2f}"
        return f"{verdict(self.hypothesis, observed, self.p_value)} {self.remark}".strip()


def _check(record: Description) -> None:
    record.check_linear("This test")
    mask = record.data.mask
    if np.sum((mask[:, 1:] & mask[:, :-1]).sum(1) >= LEAST_PERIODS - 1) < LEAST_UNITS:
        raise InputError(
            f"The test needs {LEAST_UNITS} units with {LEAST_PERIODS} adjacent periods or more."
        )


def _named(record: Description, terms: Any) -> np.ndarray:
    """Which regressors (K,) the user's ``terms`` name; all by default."""
    names = (
        True if terms is None else own_slopes(record.data, flag_or_terms("terms", terms), "terms")
    )
    K = len(record.data.terms)
    return np.isin(record.data.terms, names) if isinstance(names, tuple) else np.full(K, names)


def _ranked(observed: float, permuted: np.ndarray, *words: str) -> SpecificationTest:
    if permuted.std() <= 1e-9 * abs(observed):
        raise InputError(
            "Reshuffling the units changes nothing, so there is nothing to test: all have the same"
            " regressors, or the sets are the groups or single units."
        )
    p_value = (1 + np.count_nonzero(permuted >= observed)) / (1 + len(permuted))
    return SpecificationTest(
        float((observed - permuted.mean()) / permuted.std()), float(p_value), *words
    )


def slope_homogeneity(
    record: Description, terms: Any, serial: bool, draws: int
) -> SpecificationTest:
    """Test one slope for all units against a slope for each, beside unit effects."""
    _check(record)
    data, mask = record.data, record.data.mask
    if data.instruments is not None:
        raise InputError("The test of homogeneity takes the regressors as exogenous.")
    if serial and outcome_lags(record):
        raise InputError(
            "With a lagged outcome the disturbances must be serially independent anyway. Set"
            " serial_correlation=False."
        )
    if terms is not None and not serial:
        raise InputError("Pesaran and Yamagata's test is of all slopes. Leave out terms=.")
    periods = [period_dummies(mask.shape[1])] if record.varies_over_time else []
    within = Projection(mask, [CONSTANT], periods).residuals
    raw = np.concatenate([data.y[None], np.moveaxis(data.x, 2, 0)]).astype(float)
    own = demeaned(raw, mask)
    net = Projection(mask, [CONSTANT], periods + absorbed_dummies(data)).residuals(own)
    size = np.linalg.norm(raw, axis=(1, 2))[1:]
    varying = np.linalg.norm(net[1:], axis=(1, 2)) > 1e-9 * size
    tested = varying & _named(record, terms)
    if not tested.any():
        raise InputError("The test needs a regressor that varies beside the unit and time effects.")
    which = "slopes" if terms is None else f"slope of {', '.join(np.array(data.terms)[tested])}"
    hypothesis, x = f"all units have the same {which}", net[1:][varying]
    if not serial:
        delta = homogeneity.dispersion(net[0], x, mask)
        p_value = float(scipy.special.ndtr(-delta))
        remark = "The p-value is one-sided."
        return SpecificationTest(delta, p_value, hypothesis, "Pesaran-Yamagata delta", remark)
    basis = np.linalg.qr(x.reshape(len(x), -1).T)[0]

    def residuals(values: np.ndarray) -> np.ndarray:
        flat = values.reshape(len(values), -1)
        return (flat - flat @ basis @ basis.T).reshape(values.shape)

    rng = np.random.default_rng(record.estimate.options.random_state)
    observed, permuted = homogeneity.reshuffled_shares(
        residuals(net[:1])[0], own[1:][tested], mask, lambda v: residuals(within(v)), draws, rng
    )
    return _ranked(observed, permuted, hypothesis, "permutation z")


def cross_dependence(
    record: Description, within: Any, serial: bool, draws: int
) -> SpecificationTest:
    """Test that the fit's residuals are uncorrelated across units."""
    _check(record)
    data, shocks = record.data, record.varies_over_time
    resid = record.fit.resid.astype(float)
    rng = np.random.default_rng(record.estimate.options.random_state)
    if not (demeaned(resid, data.mask) ** 2).sum() > 1e-20 * np.sum(data.y**2):
        raise InputError("The model fits the outcome exactly, so there are no residuals to test.")
    if within is not None:
        sets = unit_codes(data, within, "within")[0]
        strata = record.fit.groups * record.grouped
        observed, permuted = dependence.reshuffled_sets(resid, data.mask, sets, strata, draws, rng)
        name = within if isinstance(within, str) else "set"
        hypothesis = f"residuals are no more alike within a {name} than across"
        return _ranked(observed, permuted, hypothesis, "permutation z")
    if not serial:
        name, value = "Pesaran's CD", dependence.pesaran_cd(resid, data.mask)
        remark = "Time effects or factors bias this statistic."
    else:
        signs = rng.choice([-1.0, 1.0], len(resid)) if shocks else None
        name = "weighted CD" if shocks else "CD"
        value = dependence.robust_cd(resid, data.mask, signs)
        remark = "Beside time effects or factors this test has little power."
    p_value = float(2 * scipy.special.ndtr(-abs(value)))
    hypothesis = "residuals are uncorrelated across units"
    return SpecificationTest(value, p_value, hypothesis, name, remark if shocks else "")


def equal_slopes(
    method: Estimator, record: Description, groups: Sequence[int] | None, terms: Any
) -> WaldTest:
    """Test that the groups share the slopes of the terms, under the fit's analytical errors."""
    record = replace(record, boot=None)
    tested = list(range(record.G) if groups is None else groups)
    if record.estimate.common or not record.grouped or not record.fit.beta.size:
        raise InputError("The test needs a model with slopes for each group.")
    if len(set(tested)) < 2 or not set(tested) <= set(range(record.G)):
        raise InputError(f"Name two or more of the groups 0 to {record.G - 1}, not {tested}.")
    chosen = ~record.shared
    if terms is not None:
        named = _named(record, terms)
        if named.shape != chosen.shape[-1:] or not named.any() or (named & ~chosen).any():
            raise InputError("terms must name regressors whose slopes differ by group.")
        chosen = chosen & named
    if record.estimate.known:
        others = np.array(tested[1:])
        return wald(record, lambda beta: (beta[others] - beta[tested[0]][None])[:, chosen], 0)

    clusters = record.clusters
    if clusters.kernel is not None or len(clusters.ways) > 1:
        raise InputError(
            "The test of estimated groups rests on CR2, which has no form for two-way clusters or"
            " Driscoll–Kraay standard errors. Fit with one-way clusters."
        )
    later, early = _split_sample(method, record)
    if not clusters.whole_units:
        clusters = Clusters(clusters.codes[:, record.data.periods.isin(later.data.periods)])
    values = equality.later_regression(later, early)
    test, lost = equality.equal_slopes(later, values, clusters, tested, np.flatnonzero(chosen))
    if lost:
        slopes = ", ".join(f"{record.data.terms[k]!r} in group {g}" for g, k in lost)
        message = f"The test leaves out {slopes}: too few units vary in the later periods."
        warnings.warn(message, GpdmWarning, stacklevel=3)
    return test


def _split_sample(method: Estimator, record: Description) -> tuple[Description, np.ndarray | None]:
    """The fit on groups from each unit's earlier periods; and those, if it includes them."""
    data, settings, G = record.data, record.estimate.settings, record.G
    if "G" not in settings or len(record.fit.labelled) > 1:
        raise InputError(f"The split-sample test is not defined for {record.name}.")
    least, reason = method.least_periods(data, settings)
    lengths = data.mask.sum(1, keepdims=True)
    if lengths.min() < 2 * least:
        raise InputError(
            f"The test halves each unit's periods, and each half needs {least} for {reason};"
            f" {data.units[lengths.argmin()]!r} has {lengths.min()} in all. Leave such units out."
        )
    early = data.mask & (2 * data.mask.cumsum(1) <= lengths)

    def fitted(mask: np.ndarray, groups: np.ndarray | None) -> Estimate:
        least_share = LEAST_SHARE / G if groups is None else None
        options = replace(record.estimate.options, min_group_size=least_share)
        uncorrected = {"bias_correction": None} if "bias_correction" in settings else {}
        half = fit_one(
            method, data.only(mask), {**settings, **uncorrected, "groups": groups}, options
        )
        if not half.fit.converged:
            raise InputError("The fit to half of the periods did not converge. Raise max_iter.")
        return half

    groups = fitted(early, None).fit.groups
    # Only the names are taken from the whole sample, so that "group 0" means what it did.
    overlap = np.bincount(groups * G + record.fit.groups, minlength=G * G).reshape(G, G)
    names = scipy.optimize.linear_sum_assignment(overlap, maximize=True)[1].astype(np.int32)
    # Loadings and instruments are fitted to whole series, which the past cannot be taken out of.
    if record.factor_columns.any() or data.instruments is not None or record.link != "identity":
        return method.record(fitted(data.mask & ~early, names[groups])), None
    return method.record(fitted(data.mask, names[groups])), early
