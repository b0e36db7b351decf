"""The table of methods. Importing a module enters its methods."""

from gpdm_jax.methods import (
    factors,
    fixed_effects,
    fused,
    interactive,
    mahalanobis,
    quantile,
    unit_slopes,
)

__all__ = [
    "factors",
    "fixed_effects",
    "fused",
    "interactive",
    "mahalanobis",
    "quantile",
    "unit_slopes",
]
