"""Tests of a fit's specification: equal slopes in all units, and independence across them."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from gpdm_jax.data.checks import two_way
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference import dependence, homogeneity
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.labels import unit_codes
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.parts import own_slopes
from gpdm_jax.methods.settings import flag_or_terms
from gpdm_jax.results.hypotheses import verdict
from gpdm_jax.results.variation import check_linear, net_of, outcome_lags

LEAST_UNITS, LEAST_PERIODS = 5, 4


class SpecificationTest(NamedTuple):
    """A statistic on the standard normal's scale, with its p-value. It prints as a sentence."""

    statistic: float
    p_value: float
    hypothesis: str
    name: str
    remark: str = ""

    def __repr__(self) -> str:
        found = f"{self.name} = {self.statistic:.2f}"
        return f"{verdict(self.hypothesis, found, self.p_value)} {self.remark}".strip()


def _check(method: Method, estimate: Estimate) -> None:
    check_linear(method, estimate, "This test")
    mask = estimate.data.mask
    if np.sum((mask[:, 1:] & mask[:, :-1]).sum(1) >= LEAST_PERIODS - 1) < LEAST_UNITS:
        raise InputError(
            f"The test needs {LEAST_UNITS} units with {LEAST_PERIODS} adjacent periods or more."
        )


def _has_common_shocks(method: Method, estimate: Estimate) -> bool:
    paths, basis, _ = method.effects(estimate)
    return max(paths.shape[1], basis.shape[1]) > 1


def _ranked(found: float, dealt: np.ndarray, *words: str) -> SpecificationTest:
    if dealt.std() <= 1e-9 * abs(found):
        raise InputError(
            "Reshuffling the units changes nothing, so there is nothing to test: all have the same"
            " regressors, or the sets are the groups or single units."
        )
    p_value = (1 + np.count_nonzero(dealt >= found)) / (1 + len(dealt))
    return SpecificationTest(float((found - dealt.mean()) / dealt.std()), float(p_value), *words)


def slope_homogeneity(
    method: Method, estimate: Estimate, terms: Any, serial: bool, draws: int
) -> SpecificationTest:
    """Test one slope for all units against a slope for each, beside unit effects."""
    _check(method, estimate)
    data, mask = estimate.data, estimate.data.mask
    if data.instruments is not None:
        raise InputError("The test of homogeneity takes the regressors as exogenous.")
    if serial and outcome_lags(estimate):
        raise InputError(
            "With a lagged outcome the disturbances must be serially independent anyway. Set"
            " serial_correlation=False."
        )
    if terms is not None and not serial:
        raise InputError("Pesaran and Yamagata's test is of all slopes. Leave out terms=.")
    shocks, (unit, t) = _has_common_shocks(method, estimate), np.nonzero(mask)

    def within(values: np.ndarray) -> np.ndarray:
        if shocks:
            return two_way(values, None if mask.all() else mask.astype(float))
        return homogeneity.demeaned(values, mask)

    raw = np.concatenate([data.y[None], np.moveaxis(data.x, 2, 0)]).astype(float)
    own = homogeneity.demeaned(raw, mask)
    net = within(own)
    if data.absorbed is not None:
        codes = [unit, *[t] * shocks, *data.absorbed[unit, t].T]
        for values in net:
            values[mask] = net_of(values[mask], [(c, np.ones(len(c))) for c in codes])
    size = np.linalg.norm(raw, axis=(1, 2))[1:]
    varying = np.linalg.norm(net[1:], axis=(1, 2)) > 1e-9 * size
    named = True if terms is None else own_slopes(data, flag_or_terms("terms", terms), "terms")
    tested = varying & (np.isin(data.terms, named) if isinstance(named, tuple) else named)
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

    rng = np.random.default_rng(estimate.options.random_state)
    found, dealt = homogeneity.reshuffled_shares(
        residuals(net[:1])[0], own[1:][tested], mask, lambda v: residuals(within(v)), draws, rng
    )
    return _ranked(found, dealt, hypothesis, "permutation z")


def cross_dependence(
    method: Method, estimate: Estimate, within: Any, serial: bool, draws: int
) -> SpecificationTest:
    """Test that the fit's residuals are uncorrelated across units."""
    _check(method, estimate)
    data, shocks = estimate.data, _has_common_shocks(method, estimate)
    resid, rng = (
        estimate.fit.resid.astype(float),
        np.random.default_rng(estimate.options.random_state),
    )
    if not (homogeneity.demeaned(resid, data.mask) ** 2).sum() > 1e-20 * np.sum(data.y**2):
        raise InputError("The model fits the outcome exactly, so there are no residuals to test.")
    if within is not None:
        sets = unit_codes(data, within, "within")[0]
        strata = estimate.fit.groups * method.grouped
        found, dealt = dependence.reshuffled_sets(resid, data.mask, sets, strata, draws, rng)
        name = within if isinstance(within, str) else "set"
        hypothesis = f"residuals are no more alike within a {name} than across"
        return _ranked(found, dealt, hypothesis, "permutation z")
    if not serial:
        name, value = "Pesaran's CD", dependence.pesaran_cd(resid, data.mask)
        remark = "Time effects or factors bias this statistic." * shocks
    else:
        signs = rng.choice([-1.0, 1.0], len(resid)) if shocks else None
        name, value = (
            "weighted CD" if shocks else "CD",
            dependence.robust_cd(resid, data.mask, signs),
        )
        remark = "Beside time effects or factors this test has little power." * shocks
    p_value = float(2 * scipy.special.ndtr(-abs(value)))
    hypothesis = "residuals are uncorrelated across units"
    return SpecificationTest(value, p_value, hypothesis, name, remark)
