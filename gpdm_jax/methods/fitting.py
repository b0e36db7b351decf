"""One call of a method's pure function, and what the whitened criterion makes of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.inference.whitened import whitened_criterion
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import Options, key_of
from gpdm_jax.methods.padding import Padding
from gpdm_jax.runtime.compiled import Program, compiled


def fit_one(
    method: Estimator,
    data: Dataset,
    settings: Mapping[str, Any],
    options: Options,
    room: Mapping[str, Any] | None = None,
    init: np.ndarray | None = None,
) -> Estimate:
    """Fit one candidate, in a program with room for the sizes in ``room``."""
    return fitting(method, data, settings, options, room, init)()


def fitting(
    method: Estimator,
    data: Dataset,
    settings: Mapping[str, Any],
    options: Options,
    room: Mapping[str, Any] | None = None,
    init: np.ndarray | None = None,
) -> Callable[[], Estimate]:
    """`fit_one`, compiled and ready for any thread to call."""
    room, settings = room or {}, method.typed(settings)
    largest = method.typed({**settings, **room})
    padding = method.padding(data, largest, options)
    arguments = method.arguments(data, largest, options)
    arguments |= {method.active[name]: np.int32(settings[name]) for name in room}
    if init is not None:
        arguments["search"] = replace(arguments["search"], init=init)
    program = program_of(method, padding, arguments, options.random_state)

    def fitted() -> Estimate:
        fit = padding.cut(program())
        if data.absorbed is not None:
            fit = replace(fit, levels=fit.levels[:, : data.absorbed.max() + 1].copy())
        estimate = Estimate(data, settings, options, fit)
        return replace(estimate, fit=method.trimmed(estimate))

    return fitted


def program_of(
    method: Estimator, padding: Padding, arguments: Mapping[str, Any], seed: int
) -> Program:
    """The method's function, compiled for the padded panel and these arguments."""
    given = padding.arguments(arguments)
    return compiled(method.estimator, padding.panel, key=key_of(seed), **given)


def whitened(method: Estimator, estimate: Estimate) -> float:
    """The whitened criterion of the regression by which the units were grouped."""
    return float(whitened_criterion(method.record(method.as_grouped(estimate))))
