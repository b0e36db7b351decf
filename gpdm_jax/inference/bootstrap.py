"""The bootstrap over units, for any estimator."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.arrays import namespace
from gpdm_jax.core.checks import whole
from gpdm_jax.core.devices import batched, resolve
from gpdm_jax.core.fit import Fit, Status
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.search import Search, search_with
from gpdm_jax.core.transforms import portable
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.draws import SCALES, deviations_from, power_sums, quantiles, standard_errors
from gpdm_jax.inference.matching import matched
from gpdm_jax.inference.replication import chunk_width, numbered
from gpdm_jax.inference.resampling import resample

Estimator = Callable[..., Fit]


class Replications(NamedTuple):
    """A batch of replications, with labels matched to the fit's.

    Attributes:
        draws: Each member of ``fit.draw()``, with a leading axis; NaN in a failed replication,
            and for a slope that a replication could not identify.
        groups: Shape (B, N). A unit that was not drawn is in the group that fits it best.
        status: Shape (B,): zero, or the `Status` bits for which the replication failed.
        weights: The unit weights, shape (B, N).
        whole: If they are asked for, each replication's whole fit.
    """

    draws: dict[str, Array]
    groups: Array
    status: Array
    weights: Array
    whole: Fit | None = None


class Bootstrap(NamedTuple):
    """The result of `bootstrap`. Failed replications enter no summary.

    Attributes:
        draws: The slopes, shape (n_boot, G, K); NaN in a failed replication, and for a slope
            that a replication could not identify.
        std_errors: Shape (G, K).
        normal_interval: The estimate ± a normal quantile times the error, shape (2, G, K).
        percentile_interval: Quantiles of the draws, shape (2, G, K).
        effect_errors: Standard errors of the fit's other resampled members, such as "alpha".
        membership: How often each unit falls in each group, shape (N, G).
        status: Each replication's `Status` bits, shape (n_boot,).
        n_failed: How many of those are not zero.
    """

    draws: Array
    std_errors: Array
    normal_interval: Array
    percentile_interval: Array
    effect_errors: dict[str, Array]
    membership: Array
    status: Array
    n_failed: Array


def resampled(
    panel: Panel, index: Array, key: Array, clusters: Array | None, balanced_over: int | None
) -> tuple[Array, Array]:
    """The unit weights of the replication numbered ``index``, and the key of its search."""
    weights = cells_of(panel).weights
    sampling, searching = jax.random.split(key)
    counts = resample(sampling, index, len(weights), clusters, balanced_over)
    return weights * counts.astype(weights.dtype), jax.random.fold_in(searching, index)


def reweighted(panel: Panel, weights: Array) -> Panel:
    """The panel with other unit weights."""
    rows = panel.row_weights
    return panel._replace(weights=weights if rows is None else (weights, rows))


def replication_search(search: Search, N: int, patience: int) -> Search:
    """The search of a replication: one run, on its own device."""
    least: Any = search.min_group_size
    if least is not None:
        # A replication has fewer distinct units, so a least number becomes the same share of them.
        least = namespace(least).where(least >= 1, least / N, least)
    effort: dict[str, Any] = {"patience": np.int32(patience), "runs": np.int32(1)}
    return dataclasses.replace(search, devices=None, min_group_size=least, **effort)


def replication_of(refit: Fit, fit: Fit, weights: Array, whole: bool = False) -> Replications:
    """What the fit to one resampled panel contributes, under the labels of the original ``fit``."""
    refit = matched(refit, fit, weights)
    # A slope or a group that is lost takes nothing from the replication's other slopes.
    status = refit.status & ~int(Status.UNIDENTIFIED_SLOPE | Status.EMPTY_GROUP)
    lost = fit.identified & ~refit.identified
    draws = refit.draw()
    draws["beta"] = jnp.where(lost, jnp.nan, draws["beta"])
    draws = jax.tree.map(lambda values: jnp.where(status == 0, values, jnp.nan), draws)
    return Replications(draws, refit.groups, status, weights, refit if whole else None)


def replicate(
    estimator: Estimator,
    panel: Panel,
    fit: Fit,
    indices: Array,
    key: Array,
    clusters: Array | None = None,
    balanced_over: int | None = None,
    devices: Any = None,
    whole: bool = False,
) -> Replications:
    """Run the replications numbered ``indices``. Each depends on the key and its number alone.

    A row of ``indices`` runs as one batch, and several rows in turn.
    """

    def one(index: Array) -> Replications:
        weights, own_key = resampled(panel, index, key, clusters, balanced_over)
        refit = estimator(reweighted(panel, weights), key=own_key)
        return replication_of(refit, fit, weights, whole)

    rows, devices = jnp.atleast_2d(indices), resolve(devices)
    # Where each device has one replication it is not mapped, so that branches stay branches.
    alone = rows.shape[1] == len(devices or [None])
    runs = jax.lax.map(batched(one, devices, in_turn=alone), rows)
    return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:]), runs)


@portable
def bootstrap(
    estimator: Estimator,
    panel: Panel,
    n_boot: int,
    *,
    key: Array | None = None,
    fit: Fit | None = None,
    clusters: Array | None = None,
    balanced: bool = False,
    level: float = 0.95,
    chunk_size: int | None = None,
    devices: Any = None,
    patience: int | None = None,
    scale: str = "sd",
) -> Bootstrap:
    """Resample units with replacement and refit, each replication searching for its own groups.

    Args:
        estimator: Called as ``estimator(panel, key=key)``, such as
            ``functools.partial(estimators.bonhomme_manresa, G=3)``.
        panel: The data.
        n_boot: The number of replications.
        key: The random key; seed 0 by default.
        fit: The estimator's fit to the panel, if it is at hand.
        clusters: Each unit's cluster, numbered from 0 without gaps, to resample clusters.
        balanced: Draw every unit equally often over all the replications.
        level: The intervals' confidence level.
        chunk_size: How many replications run as one batch. It sets the memory, not the draws. By
            default it suits the device, as in `replicate`.
        devices: A count, "all" or a list of JAX devices to spread each batch over.
        patience: With this, each replication searches as in the classes: one run that starts from
            the fitted groups, and ends after so many rounds without gain. The estimator must take
            ``search=``. The classes' default errors have ``patience=0, scale="quantile"``.
        scale: "sd" for the draws' standard deviation as the slopes' error; "quantile" for a scale
            from their quantiles, which a few draws with switched labels do not inflate.
    """
    n_boot, devices = whole("n_boot", n_boot, 2), resolve(devices)
    check_choice("scale", scale, SCALES)
    if not isinstance(level, jax.core.Tracer) and not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    key = jax.random.key(0, impl="threefry2x32") if key is None else key
    base = estimator(panel, key=key) if fit is None else fit
    if patience is not None:
        estimator = _from_fit(estimator, base, whole("patience", patience, 0))
    sampling = (key, clusters, n_boot if balanced else None)

    def one(index: Array) -> Replications:
        return replicate(estimator, panel, base, index[None], *sampling)

    count = len(devices or [None])
    share = None if chunk_size is None else -(-whole("chunk_size", chunk_size) // count)
    rows = numbered(n_boot, count * chunk_width(one, n_boot, share, devices))
    centres = {name: values for name, values in base.draw().items() if name != "beta"}
    labels = jnp.arange(len(base.beta), dtype=jnp.int32)

    # Only the slopes' draws grow with n_boot. All that has a row for each unit is a running total.
    def add(totals: tuple, chunk: tuple[Array, Array]) -> tuple[tuple, tuple[Array, Array]]:
        indices, is_new = chunk
        runs = replicate(estimator, panel, base, indices, *sampling, devices)

        def sums(values: Array, centre: Array) -> Array:
            counted = is_new.reshape(-1, *[1] * centre.ndim)
            return power_sums(jnp.where(counted, values, jnp.nan), centre)

        placed = runs.groups[..., None] == labels[None, None]
        hits = (placed & (is_new & (runs.status == 0))[:, None, None]).sum(0, dtype=jnp.int32)
        effects = jax.tree.map(sums, {name: runs.draws[name] for name in centres}, centres)
        return jax.tree.map(jnp.add, totals, (hits, effects)), (runs.draws["beta"], runs.status)

    no_hits = jnp.zeros((len(base.groups), len(labels)), jnp.int32)
    nothing = jax.tree.map(lambda a: jnp.zeros((3, *a.shape), a.dtype), centres)
    is_new = jnp.arange(rows.size, dtype=jnp.int32).reshape(rows.shape) < n_boot
    (hits, effects), each = jax.lax.scan(add, (no_hits, nothing), (rows, is_new))
    draws, status = (a.reshape(rows.size, *a.shape[2:])[:n_boot] for a in each)
    std_errors = standard_errors(draws, scale)
    tails = jnp.array([(1 - level) / 2, (1 + level) / 2], draws.dtype)
    reach = jax.scipy.special.ndtri(tails).reshape(2, *[1] * std_errors.ndim) * std_errors[None]
    return Bootstrap(
        draws=draws,
        std_errors=std_errors,
        normal_interval=base.beta[None] + reach,
        percentile_interval=quantiles(draws, tails),
        effect_errors=jax.tree.map(deviations_from, effects),
        membership=hits.astype(draws.dtype) / (status == 0).sum(dtype=draws.dtype),
        status=status,
        n_failed=(status != 0).sum(dtype=jnp.int32),
    )


def _from_fit(estimator: Estimator, fit: Fit, patience: int) -> Estimator:
    """The estimator with a replication's search, keeping the settings that a ``partial`` holds."""
    given = getattr(estimator, "keywords", {})
    search = search_with(given.get("search"), given.get("min_group_size"))
    init = fit.groups
    if hasattr(fit, "intercept_groups"):
        init = init * len(fit.alpha) + fit.intercept_groups  # type: ignore[attr-defined]
    search = dataclasses.replace(replication_search(search, len(init), patience), init=init)
    unset = {"min_group_size": None} if "min_group_size" in given else {}
    return partial(estimator, search=search, **unset)
