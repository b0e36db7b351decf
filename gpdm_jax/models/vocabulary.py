"""The names of ``groupedpaneldatamodels`` 0.1.2, so that its scripts run after one import."""

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpdm_jax.core.checks import whole
from gpdm_jax.exceptions import GpdmWarning, InputError, check_choice
from gpdm_jax.methods.estimate import Settings
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import flag

N_BOOT = 50
# These tuned an optimiser or a process pool that has no counterpart here.
WITHOUT_EFFECT = ("only_bfgs", "boot_n_jobs", "disable_analytical_se")
# One signature serves several models, so a model may be given another's settings.
NEUTRAL = {"heterogeneous_beta": True, "entity_effects": False, "R": 1, "gamma": 3.7}


def translated(given: Settings, method: Estimator) -> tuple[Settings, int]:
    """The settings under this package's names, and how many replications ``fit`` should run."""
    given = {n: v for n, v in given.items() if n not in WITHOUT_EFFECT and v is not None}
    n_boot = given.pop("n_boot", None)
    wanted = flag("use_bootstrap", given.pop("use_bootstrap", False))
    if n_boot is not None and not wanted:
        message = "n_boot has no effect without use_bootstrap=True. Or call result.bootstrap()."
        warnings.warn(message, GpdmWarning, stacklevel=4)
    n_boot = whole("n_boot", N_BOOT if n_boot is None else n_boot, 2) if wanted else 0
    if given.pop("hide_progressbar", False):
        given["progress"] = False
    if given.pop("enable_vns", False):
        given["algorithm"] = "vns"
    for name in ("gfe_iterations", "gife_iterations"):
        if name in given:
            given["starts"] = whole(name, given.pop(name))
    for name in ("heterogeneous_beta", "entity_effects", "kappa", "gamma", "GF", "R"):
        if name in method.defaults or name not in given:
            continue
        value = given.pop(name)
        neutral = np.ndim(value) == 0 and value == NEUTRAL.get(name)
        if neutral or (name == "entity_effects" and method.absorbs(dict(method.defaults))[0]):
            continue
        if name == "heterogeneous_beta" and method.grouped:
            raise method.capabilities.refusal(
                method.name, "common" if value is False else "partial"
            )
        if name in ("heterogeneous_beta", "entity_effects") or method.family not in SHARED_CLASSES:
            raise InputError(
                f"{method.name} does not offer {name}={value!r}. Choose another model."
            )
        warnings.warn(f"{name} has no effect on {method.name}.", GpdmWarning, stacklevel=5)
    return given, n_boot


SHARED_CLASSES = ("GroupedFixedEffects", "GroupedInteractiveFixedEffects")


def _analytical(model: Any, fit_params: Mapping[str, Any]) -> Mapping[str, Any]:
    """Arguments of ``fit`` under which a mere candidate runs no bootstrap of its own accord."""
    method = getattr(model, "_method", None)
    if method is None or fit_params.get("cov_type") not in (None, "auto"):
        return fit_params
    return {**fit_params, "cov_type": method.cov_types[0]}


def grid_search_by_ic(
    model_cls: type,
    param_ranges: Mapping[str, Sequence[Any]],
    init_params: Mapping[str, Any],
    fit_params: Mapping[str, Any] | None = None,
    ic_criterion: str = "BIC",
) -> tuple[Any, dict[tuple, dict], dict[str, Any]]:
    """Fit every combination of settings. ``G=range(...)`` does the same and compiles only once.

    Returns:
        The best fitted model, every combination's ``IC`` and ``params``, and the best settings.
    """
    check_choice("ic_criterion", ic_criterion, ("BIC", "AIC", "HQIC"))
    results, best = {}, None
    for values in itertools.product(*param_ranges.values()):
        params = dict(zip(param_ranges, values, strict=True))
        model = model_cls(**{**init_params, **params})
        IC = model.fit(**_analytical(model, fit_params or {})).IC
        key = tuple((n, v if np.ndim(v) == 0 else tuple(v)) for n, v in sorted(params.items()))
        results[key] = {"IC": IC, "params": params}
        if best is None or IC[ic_criterion] < best[0].IC[ic_criterion]:
            best = model, params
    if best is None:
        raise InputError("param_ranges has an empty list. Give each setting a value to try.")
    if _analytical(best[0], fit_params := fit_params or {}) is not fit_params:
        best[0].fit(**fit_params)
    return best[0], results, best[1]
