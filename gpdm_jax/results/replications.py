"""The programs that run a bootstrap's replications.

A CPU takes replications in turn, so it calls the program of the fit itself with other weights, and
compiles no search. An accelerator takes a batch of them at once, in a program of its own.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gpdm_jax.core.panel import Panel
from gpdm_jax.inference.bootstrap import (
    Replications,
    replicate,
    replication_of,
    replication_search,
    resampled,
    reweighted,
)
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fitting import program_of
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import key_of
from gpdm_jax.methods.padding import Padding
from gpdm_jax.runtime.compiled import Program, compiled, split
from gpdm_jax.runtime.machine import Machine
from gpdm_jax.runtime.progress import interruptibly


class Scheme(NamedTuple):
    """How replications are drawn and searched.

    Attributes:
        seed: The seed of the whole bootstrap.
        clusters: The clusters to draw, shape (N,), or None for units.
        balanced_over: The number of replications, if resampling is balanced.
        patience: Rounds without a better value that end a replication's search.
    """

    seed: int
    clusters: np.ndarray | None
    balanced_over: int | None
    patience: int


class _InTurn(NamedTuple):
    """Three programs that make a replication: its weights, its fit, and what that contributes."""

    draw: Program
    refit: Program
    match: Program
    panel: Panel

    @property
    def needs(self) -> int:
        """The bytes that one replication takes."""
        return self.refit.needs + self.match.needs

    def __call__(self, indices: np.ndarray) -> Replications:
        return interruptibly(partial(self._replications, indices.ravel()))

    def _replications(self, indices: np.ndarray) -> Replications:
        runs = []
        for index in indices:
            weights, key = self.draw.launch(index=index)
            refit = self.refit.launch(**{"0": reweighted(self.panel, weights)}, key=key)
            runs.append(jax.tree.map(np.asarray, self.match.launch(refit=refit, weights=weights)))
        return jax.tree.map(lambda *arrays: np.stack(arrays), *runs)


def builder(
    method: Estimator,
    estimate: Estimate,
    padding: Padding,
    scheme: Scheme,
    machine: Machine,
    whole: bool,
) -> Callable[[np.ndarray], Any]:
    """What compiles the replications for an array of their numbers, as `batches.plan` expects.

    With ``whole`` they keep their whole fits.
    """
    arguments = _arguments(method, estimate, scheme.patience, machine)
    units = np.arange(len(estimate.fit.groups), dtype=np.int32)
    # The units that fill up join the first one's cluster, and so add nothing to draw.
    clusters = padding.units(units if scheme.clusters is None else scheme.clusters)
    sampling = {
        "panel": padding.panel,
        "key": key_of(scheme.seed),
        "clusters": clusters,
        "balanced_over": scheme.balanced_over,
    }
    fit = padding.fit(estimate.fit)
    if machine.platform == "cpu" and machine.devices is None:
        return lambda _: _in_turn(
            method, padding._replace(uniform=True), arguments, sampling, fit, whole
        )
    static, traced = split(padding.arguments(arguments))
    fixed = sampling | {"fit": fit, "devices": machine.devices, "whole": whole}
    return lambda indices: compiled(
        _batch, method.estimator, static, traced, indices=indices, **fixed
    )


def _arguments(
    method: Estimator, estimate: Estimate, patience: int, machine: Machine
) -> dict[str, Any]:
    """The estimator's arguments in a replication, which has one run of the search."""
    arguments = method.replication(estimate)
    if "search" not in arguments:
        return arguments
    search = replication_search(arguments["search"], len(estimate.fit.groups), patience)
    search = dataclasses.replace(search, batch=None if machine.platform == "cpu" else True)
    return arguments | {"search": search}


def _in_turn(
    method: Estimator,
    padding: Padding,
    arguments: Mapping[str, Any],
    sampling: dict,
    fit: Any,
    whole: bool,
) -> _InTurn:
    draw = compiled(resampled, index=np.int32(0), **sampling).uploaded()
    refit = program_of(method, padding, arguments, 0).uploaded()
    weights = refit.traced["0"].unit_weights
    types = refit.result_types()
    match = compiled(replication_of, refit=types, fit=fit, weights=weights, whole=whole)
    match = match._replace(traced={"fit": fit}).uploaded()
    return _InTurn(draw, refit, match, refit.traced["0"])


def _batch(estimator: Callable, static: tuple, traced: dict, **rest: Any) -> Replications:
    return replicate(partial(estimator, **dict(static), **traced), **rest)
