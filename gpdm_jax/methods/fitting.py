"""One call of a method's pure function, and what the whitened criterion makes of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.inference.criteria import size_of, whitened_penalty
from gpdm_jax.inference.whitened import deviance
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Method
from gpdm_jax.methods.options import Options, key_of
from gpdm_jax.methods.padding import Padding
from gpdm_jax.runtime.compiled import Program, compiled


def fit_one(
    method: Method,
    data: Dataset,
    settings: Mapping[str, Any],
    options: Options,
    room: Mapping[str, Any] | None = None,
    init: np.ndarray | None = None,
) -> Estimate:
    """Fit one candidate, in a program with room for the sizes in ``room``."""
    return fitting(method, data, settings, options, room, init)()


def fitting(
    method: Method,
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
    method: Method, padding: Padding, arguments: Mapping[str, Any], seed: int
) -> Program:
    """The method's function, compiled for the padded panel and these arguments."""
    given = padding.arguments(arguments)
    return compiled(method.estimator, padding.panel, key=key_of(seed), **given)


def whitened(method: Method, estimate: Estimate, differences: bool = False) -> float:
    """The whitened criterion. With ``differences`` it leaves the units' levels aside."""
    estimate = method.as_grouped(estimate)
    data, fit = estimate.data, estimate.fit
    size, unit_effects = (
        size_of(fit, data.nobs, estimate.heterogeneous),
        method.absorbs(estimate.settings)[0],
    )
    basis, factors = method.effects(estimate).basis, None
    if (varying := (basis != 1).any((0, 1))).any():
        factors = (
            basis[..., varying][np.minimum(fit.groups, len(basis) - 1)] * data.roots[..., None]
        )
    if unit_effects:
        size = size._replace(own=size.own - size.N)
    elif differences:
        size = size._replace(shared=max(size.shared - estimate.G, 0))
    value = deviance(
        fit.resid * data.roots, data.mask, differences or unit_effects, data.weights, factors
    )
    return value + whitened_penalty(size, fit.groups[~estimate.unclassified])
