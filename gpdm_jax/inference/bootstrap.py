"""The bootstrap over units, for any estimator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.checks import whole
from gpdm_jax.core.devices import batched, resolve
from gpdm_jax.core.fit import Fit, Status
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.draws import quantiles, standard_errors
from gpdm_jax.inference.matching import matched
from gpdm_jax.inference.resampling import resample

Estimator = Callable[..., Fit]


class Replications(NamedTuple):
    """A batch of replications, with labels matched to the fit's.

    Attributes:
        draws: Each member of ``fit.draw()``, with a leading axis; NaN in a failed replication,
            and for a slope that a replication could not identify.
        groups: Shape (B, N). A unit that was not drawn is in the group that fits it best.
        status: Shape (B,): zero, or the `Status` bits for which the replication failed.
    """

    draws: dict[str, Array]
    groups: Array
    status: Array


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


def replication_of(refit: Fit, fit: Fit, weights: Array) -> Replications:
    """What the fit to one resampled panel contributes, under the labels of the original ``fit``."""
    refit = matched(refit, fit, weights)
    # A slope or a group that is lost takes nothing from the replication's other slopes.
    status = refit.status & ~int(Status.UNIDENTIFIED_SLOPE | Status.EMPTY_GROUP)
    lost = fit.identified & ~refit.identified
    draws = refit.draw()
    draws["beta"] = jnp.where(lost, jnp.nan, draws["beta"])
    draws = {name: jnp.where(status == 0, v, jnp.nan) for name, v in draws.items()}
    return Replications(draws, refit.groups, status)


def replicate(
    estimator: Estimator,
    panel: Panel,
    fit: Fit,
    indices: Array,
    key: Array,
    clusters: Array | None = None,
    balanced_over: int | None = None,
    devices: Any = None,
) -> Replications:
    """Run the replications numbered ``indices``. Each depends on the key and its number alone.

    A row of ``indices`` runs as one batch, and several rows in turn.
    """

    def one(index: Array) -> Replications:
        weights, own_key = resampled(panel, index, key, clusters, balanced_over)
        refit = estimator(reweighted(panel, weights), key=own_key)
        return replication_of(refit, fit, weights)

    rows, devices = jnp.atleast_2d(indices), resolve(devices)
    # Where each device has one replication it is not mapped, so that branches stay branches.
    alone = rows.shape[1] == len(devices or [None])
    runs = jax.lax.map(batched(one, devices, in_turn=alone), rows)
    return jax.tree.map(lambda a: a.reshape(rows.size, *a.shape[2:]), runs)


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
    chunk_size: int = 16,
    devices: Any = None,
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
        chunk_size: How many replications run as one batch. It sets the memory, not the draws.
        devices: A count, "all" or a list of JAX devices to spread each batch over.
    """
    n_boot, chunk_size = whole("n_boot", n_boot, 2), whole("chunk_size", chunk_size)
    if not isinstance(level, jax.core.Tracer) and not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    key = jax.random.key(0, impl="threefry2x32") if key is None else key
    base = estimator(panel, key=key) if fit is None else fit
    size = min(chunk_size, n_boot)
    indices = jnp.minimum(jnp.arange(-(-n_boot // size) * size, dtype=jnp.int32), n_boot - 1)

    total = n_boot if balanced else None
    runs = replicate(
        estimator, panel, base, indices.reshape(-1, size), key, clusters, total, devices
    )
    runs = jax.tree.map(lambda a: a[:n_boot], runs)
    errors = {name: standard_errors(draws) for name, draws in runs.draws.items()}
    draws, std_errors = runs.draws["beta"], errors.pop("beta")
    tails = jnp.array([(1 - level) / 2, (1 + level) / 2], draws.dtype)
    reach = jax.scipy.special.ndtri(tails).reshape(2, *[1] * std_errors.ndim) * std_errors[None]
    good = (runs.status == 0).astype(draws.dtype)
    labels = jnp.arange(len(base.beta), dtype=runs.groups.dtype)
    hits = jnp.where(runs.groups[..., None] == labels[None, None], good[:, None, None], 0)
    return Bootstrap(
        draws=draws,
        std_errors=std_errors,
        normal_interval=base.beta[None] + reach,
        percentile_interval=quantiles(draws, tails),
        effect_errors=errors,
        membership=hits.sum(0) / good.sum(),
        status=runs.status,
        n_failed=(runs.status != 0).sum(dtype=jnp.int32),
    )
