"""The classes, their `Results`, and the table of methods behind them."""

from gpdm_jax.core.capabilities import Capabilities
from gpdm_jax.inference.record import Effects, Errors, Term
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, Layout
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.released import Method
from gpdm_jax.models.model import Model

__all__ = [
    "Capabilities",
    "Caution",
    "Description",
    "Effects",
    "Errors",
    "Estimate",
    "Estimator",
    "Kind",
    "Layout",
    "Method",
    "Model",
    "Term",
    "register",
]
