"""The real panels, and their twins: simulations with the same regressors, groups and errors.

A twin keeps a panel's regressors, and the groups, slopes and effects of its best fit. Its errors
are normal across units, with the T × T covariance of that fit's residuals.
"""

import functools
import json
from typing import NamedTuple

import numpy as np
import pandas as pd

import gpdm_jax as gpdm
from benchmarks.harness import reference_data

BALANCED = ("crime", "fatalities", "firms", "growth", "guns", "life", "wages")
PANELS = (*BALANCED, "wdi")
LINEAR = {
    "common": {"heterogeneous_beta": False},
    "slopes": {},
    "unit": {"entity_effects": True},
    "within": {"model": "su_shi_phillips"},
}
FACTORS = {name: {"model": name} for name in ("ando_bai", "su_ju", "grouped_loadings")}
# How many standard deviations lie between the two nearest groups of a twin that is "apart".
APART = 8
UNEVEN = 0.5


def kind_of(spec):
    factors = spec in FACTORS
    return gpdm.GroupedInteractiveFixedEffects if factors else gpdm.GroupedFixedEffects


@functools.cache
def frame_of(name):
    return pd.read_csv(reference_data(f"real/{name}.csv"))


def formula_of(name):
    return "y ~ " + " + ".join(frame_of(name).columns.drop(["unit", "time", "y"]))


def model_of(name, spec, frame=None, **settings):
    frame, formula = frame_of(name) if frame is None else frame, formula_of(name)
    settings = (LINEAR | FACTORS)[spec] | settings
    return kind_of(spec).from_formula(formula, frame, ("unit", "time"), **settings)


@functools.cache
def best_known():
    """The lowest known SSR by (panel, spec, G)."""
    cases = json.loads(reference_data("real/optima.json").read_text())
    return {(case["panel"], case["spec"], case["G"]): case["ssr"] for case in cases}


class Twin(NamedTuple):
    spec: str
    x: np.ndarray
    mean: np.ndarray
    root: np.ndarray
    beta: np.ndarray
    groups: np.ndarray
    distance: float

    def model(self, seed, G, apart=False, uneven=False, missing=0.0, **settings):
        """The model of one sample."""
        rng, (N, T) = np.random.default_rng(seed), self.mean.shape
        errors = rng.normal(size=(N, T)) @ self.root
        errors *= min(1, self.distance / APART) if apart else 1
        errors *= rng.lognormal(0, UNEVEN, (N, 1)) if uneven else 1
        y = np.where(rng.random((N, T)) < missing, np.nan, self.mean + errors)
        return kind_of(self.spec)(y, self.x, G, **(LINEAR | FACTORS)[self.spec] | settings)


@functools.cache
def twin_of(name, spec, G):
    result = model_of(name, spec, G=G).fit("clustered", runs=30)
    fit, x, y = result.pure_fit, result.exog, result.dependent[..., 0]
    sigma = fit.resid.T @ fit.resid / len(y)
    values, vectors = np.linalg.eigh(sigma)
    root = (vectors * np.sqrt(np.maximum(values, 0))).T
    mean = y - fit.resid
    return Twin(spec, x, mean, root, fit.beta, fit.groups, _nearest(spec, fit, x, mean, sigma))


def _nearest(spec, fit, x, mean, sigma):
    """The least distance d′d/√(d′Σd) between two groups, in the median over their units."""
    G, gaps = len(fit.beta), []
    for g in range(G):
        d = mean - x @ fit.beta[g]
        if getattr(fit, "alpha", None) is not None:
            d = d - fit.alpha[g]
        if spec in ("unit", "within"):
            d = d - d.mean(1, keepdims=True)
        if spec in ("ando_bai", "su_ju"):
            factors = fit.factors[g] if spec == "ando_bai" else fit.factors
            d = d - d @ factors @ np.linalg.pinv(factors)
        spread = np.sqrt(np.maximum(np.sum(d @ sigma * d, 1), 1e-300))
        gaps.append(np.where(np.sum(d**2, 1) > 1e-20, np.sum(d**2, 1) / spread, np.nan))
    pairs = [(g, h) for g in range(G) for h in range(g)]
    both = (np.r_[gaps[h][fit.groups == g], gaps[g][fit.groups == h]] for g, h in pairs)
    return min(map(np.nanmedian, both), default=np.inf)
