"""Grouped panel data models in JAX: latent groups, their slopes and honest errors."""

from gpdm_jax import interrupts
from gpdm_jax.collection import collection_paused

interrupts.exit_while_the_command_loads()

with collection_paused():
    from gpdm_jax import estimators, inference, moved
    from gpdm_jax.core.fit import Fit, Status
    from gpdm_jax.core.panel import Panel
    from gpdm_jax.core.search import Search
    from gpdm_jax.data import datasets, simulate
    from gpdm_jax.data.files import read_panel
    from gpdm_jax.data.reshape import to_long
    from gpdm_jax.exceptions import ConvergenceWarning, GpdmWarning, InputError
    from gpdm_jax.models.classes import (
        GroupedFixedEffects,
        GroupedInteractiveFixedEffects,
        GroupedMixture,
        GroupedQuantile,
        InteractiveFixedEffects,
        MeanGroup,
        UnitSlopes,
    )
    from gpdm_jax.models.fused import PAGFL, FuseTime
    from gpdm_jax.models.model import Model
    from gpdm_jax.models.vocabulary import grid_search_by_ic
    from gpdm_jax.results.comparison import compare
    from gpdm_jax.results.results import Results, load
    from gpdm_jax.runtime.cache import enable_compilation_cache
    from gpdm_jax.version import __version__ as __version__

moved.install()

__all__ = [
    "PAGFL",
    "ConvergenceWarning",
    "Fit",
    "FuseTime",
    "GpdmWarning",
    "GroupedFixedEffects",
    "GroupedInteractiveFixedEffects",
    "GroupedMixture",
    "GroupedQuantile",
    "InputError",
    "InteractiveFixedEffects",
    "MeanGroup",
    "Model",
    "Panel",
    "Results",
    "Search",
    "Status",
    "UnitSlopes",
    "compare",
    "datasets",
    "enable_compilation_cache",
    "estimators",
    "grid_search_by_ic",
    "inference",
    "load",
    "read_panel",
    "simulate",
    "to_long",
]
