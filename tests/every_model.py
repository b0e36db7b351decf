"""One small case for each method in the table, shared by the tests that take them all."""

import numpy as np

import gpdm_jax as gpdm

FIXED, FACTORS = gpdm.GroupedFixedEffects, gpdm.GroupedInteractiveFixedEffects
GROUPS = ({"G": range(1, 4)}, "--groups 1-3")
# The class, the simulated effects, and the settings as arguments and as flags.
MODELS = {
    "bonhomme_manresa": (FIXED, "time", *GROUPS),
    "su_shi_phillips": (FIXED, "unit", *GROUPS),
    "mahalanobis": (FIXED, "time", *GROUPS),
    "ando_bai": (FACTORS, "factors", *GROUPS),
    "su_ju": (FACTORS, "unit", *GROUPS),
    "grouped_loadings": (FACTORS, "unit", *GROUPS),
    "bai": (gpdm.InteractiveFixedEffects, "factors", {"R": range(4)}, "--factors 0-3"),
    "unit_slopes": (gpdm.UnitSlopes, "unit", {}, ""),
    "grouped_mixture": (gpdm.GroupedMixture, "time", *GROUPS),
    "mean_group": (gpdm.MeanGroup, "unit", {}, ""),
    "two_step": (FIXED, "unit", {}, ""),
    "pagfl": (gpdm.PAGFL, "unit", {}, ""),
    "fuse_time": (
        gpdm.FuseTime,
        "unit",
        {"d": 1, "M": 0, "intercept": False},
        "--set d=1 --set M=0",
    ),
    "grouped_quantile": (
        gpdm.GroupedQuantile,
        "unit",
        {"G": range(1, 4), "quantiles": [0.5], "kappa": 0.03},
        "--groups 1-3 --quantiles 0.5 --kappa 0.03",
    ),
}


def sample_for(name, missing=0.05):
    """Two distinct groups of slopes; or of paths, where the model's slopes are common."""
    sample = gpdm.simulate.grouped_panel(
        40, 16, 2, 2, effects=MODELS[name][1], separation=2, missing=missing
    )
    if name in ("mahalanobis", "bai", "mean_group", "two_step"):
        sample.y[:] -= np.einsum("ntk,nk->nt", sample.x, sample.beta[sample.groups] - 1)
        sample.beta[:] = 1
    return sample


def frame_of(sample):
    return sample.to_frame().assign(unit=lambda f: f["unit"].map("u{:02}".format))
