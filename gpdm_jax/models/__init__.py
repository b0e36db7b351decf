"""The classes, their `Results`, and the table of methods behind them."""

from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Effects, Errors, Estimate, Layout
from gpdm_jax.methods.method import Method, register
from gpdm_jax.models.model import Model

__all__ = [
    "Caution",
    "Effects",
    "Errors",
    "Estimate",
    "Kind",
    "Layout",
    "Method",
    "Model",
    "register",
]
