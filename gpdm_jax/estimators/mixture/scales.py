"""A mixture's data on scales that suit its search, and the way back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpdm_jax.core.checks import whole
from gpdm_jax.core.linalg import divide, einsum, root
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.mixture.density import NORMAL, Data
from gpdm_jax.exceptions import InputError


class Scales(NamedTuple):
    """The way back from standardised parameters.

    Attributes:
        to_natural: The map (K + T + M, C + M) to a group's slopes, path and logit.
        level: What the paths lack.
        size: The unit of a normal outcome.
    """

    to_natural: Array
    level: Array
    size: Array


def path_basis(T: int, trend: int | None, times: Array | None, dtype: np.dtype) -> Array:
    """The series (D, T) that a path combines: one for each period, or Chebyshev's polynomials."""
    if trend is None:
        return jnp.eye(T, dtype=dtype)
    if whole("trend", trend, 0) >= T:
        raise InputError(f"trend={trend} needs more than the {T} periods. Use trend=None.")
    time = jnp.arange(T, dtype=dtype) if times is None else jnp.asarray(times, dtype)
    time = divide(2 * (time - time.min()), jnp.ptp(time)) - 1
    series = [jnp.ones_like(time), time]
    for _ in range(trend - 1):
        series.append(2 * time * series[-1] - series[-2])
    return jnp.stack(series[: trend + 1])


def standardised(
    panel: Panel, family: str, basis: Array, membership: Array | None, offset: Array | None
) -> tuple[Data, Scales]:
    """The data with variables of mean zero and variance one, for which zeros are a fair start."""
    cells = cells_of(panel)
    (N, T, K), mass, dtype = cells.shape, cells.mass.T, cells.z.dtype
    if offset is not None and family != "poisson":
        raise InputError('offset= is the logarithm of an exposure, so it needs family="poisson".')
    if offset is not None and jnp.shape(offset) != (N, T):
        raise InputError(f"offset must have shape {(N, T)} to match y, not {jnp.shape(offset)}.")
    if membership is not None and (jnp.ndim(membership) != 2 or len(membership) != N):
        raise InputError(f"membership must have shape ({N}, Q), not {jnp.shape(membership)}.")

    def moments(values: Array, weights: Array) -> tuple[Array, Array]:
        """Means and sizes (C,) of (C, n) values. They change no estimate, and so no gradient."""
        shares = weights / weights.sum()
        centre = einsum("cn,n->c", values, shares)
        size = root(einsum("cn,n->c", (values - centre[:, None]) ** 2, shares))
        return lax.stop_gradient((centre, jnp.where(size > 0, size, 1)))

    values = cells_of(panel._replace(weights=None)).z.T
    row_weights = (mass * cells.weights[None]).ravel()
    centre, size = moments(values.reshape(1 + K, -1), row_weights)
    standard = (values - centre[:, None, None]) / size[:, None, None]
    w = jnp.zeros((0, N), dtype) if membership is None else jnp.asarray(membership, dtype).T
    w_centre, w_size = moments(w, cells.weights)
    w = jnp.concatenate([jnp.ones((1, N), dtype), (w - w_centre[:, None]) / w_size[:, None]])
    given = jnp.where(mass > 0, 0 if offset is None else jnp.asarray(offset, dtype).T, mass * 0)
    y, level, unit, shift = standard[0], centre[0], size[0], jnp.zeros((), dtype)
    if family != NORMAL:
        exposure = moments(jnp.exp(given).reshape(1, -1), row_weights)[0][0]
        shift = FAMILIES[family].link(centre[0]) - jnp.log(exposure)
        y, level, unit = values[0], shift, jnp.ones((), dtype)

    slopes = jnp.diag(unit / size[1:])
    in_paths = jnp.broadcast_to(-(unit * centre[1:] / size[1:])[None], (T, K))
    of_index = jnp.block([[slopes, jnp.zeros((K, len(basis)), dtype)], [in_paths, unit * basis.T]])
    of_logit = jnp.diag(1 / jnp.concatenate([jnp.ones(1, dtype), w_size]))
    of_logit = of_logit.at[0, 1:].set(-w_centre / w_size)
    scales = Scales(jax.scipy.linalg.block_diag(of_index, of_logit), level, unit)
    return Data(y, standard[1:], basis, mass, given + shift, w, cells.weights), scales
