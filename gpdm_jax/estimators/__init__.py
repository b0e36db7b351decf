"""The estimators as pure functions: a `Panel` in, a pytree out.

They work under ``jit``, ``vmap`` and ``grad``, follow their inputs' dtype, and report trouble in
the data through ``fit.status`` instead of raising.
"""

from gpdm_jax.estimators.bonhomme_manresa import bonhomme_manresa
from gpdm_jax.estimators.factors.ando_bai import ando_bai
from gpdm_jax.estimators.factors.bai import bai
from gpdm_jax.estimators.factors.grouped_loadings import grouped_loadings
from gpdm_jax.estimators.factors.su_ju import su_ju
from gpdm_jax.estimators.fused.fuse_time import fuse_time
from gpdm_jax.estimators.fused.pagfl import pagfl
from gpdm_jax.estimators.grouped_loss import grouped_loss
from gpdm_jax.estimators.likelihood.classo import classo_likelihood
from gpdm_jax.estimators.likelihood.grouped import grouped_likelihood
from gpdm_jax.estimators.mahalanobis.estimator import mahalanobis
from gpdm_jax.estimators.mean_group import mean_group
from gpdm_jax.estimators.mixture.estimator import grouped_mixture
from gpdm_jax.estimators.quantile.grouped_quantile import grouped_quantile
from gpdm_jax.estimators.soft_bonhomme_manresa import soft_bonhomme_manresa
from gpdm_jax.estimators.su_shi_phillips import su_shi_phillips
from gpdm_jax.estimators.two_step import two_step
from gpdm_jax.estimators.unit_slopes import unit_slopes

__all__ = [
    "ando_bai",
    "bai",
    "bonhomme_manresa",
    "classo_likelihood",
    "fuse_time",
    "grouped_likelihood",
    "grouped_loadings",
    "grouped_loss",
    "grouped_mixture",
    "grouped_quantile",
    "mahalanobis",
    "mean_group",
    "pagfl",
    "soft_bonhomme_manresa",
    "su_ju",
    "su_shi_phillips",
    "two_step",
    "unit_slopes",
]
