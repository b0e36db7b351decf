"""For the pure estimators: the choice of G, the check of doubt, errors and replication."""

from gpdm_jax.inference.bootstrap import Bootstrap, bootstrap
from gpdm_jax.inference.covariance import Covariance, covariance, influence, unit_covariance
from gpdm_jax.inference.delta import delta_method
from gpdm_jax.inference.fixed_t import fixed_t_covariance
from gpdm_jax.inference.matching import match_labels
from gpdm_jax.inference.quantile_covariance import quantile_covariance
from gpdm_jax.inference.quantile_selection import (
    QuantileCandidate,
    QuantileSelection,
    quantile_candidate,
    select_quantile_groups,
)
from gpdm_jax.inference.replication import replicate
from gpdm_jax.inference.selection import Selection, misplaced, select_groups

__all__ = [
    "Bootstrap",
    "Covariance",
    "QuantileCandidate",
    "QuantileSelection",
    "Selection",
    "bootstrap",
    "covariance",
    "delta_method",
    "fixed_t_covariance",
    "influence",
    "match_labels",
    "misplaced",
    "quantile_candidate",
    "quantile_covariance",
    "replicate",
    "select_groups",
    "select_quantile_groups",
    "unit_covariance",
]
