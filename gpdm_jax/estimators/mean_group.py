"""The mean of the units' own slopes (Pesaran and Smith 1995).

    y_it = x_it′β_i + η_i (+ λ_i′z̄_t) + ε_it

With common effects each unit's regression also has z̄_t, the period's means of y and x, which stand
in for unobserved factors (Pesaran 2006).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.fit import Fit, no_search, pytree, status_of
from gpdm_jax.core.linalg import divide, einsum
from gpdm_jax.core.moments import slopes_from, unit_grams
from gpdm_jax.core.panel import Cells, Panel, cells_of
from gpdm_jax.core.transforms import pure
from gpdm_jax.estimators.unit_slopes import unit_slopes


@pytree
class MeanGroupFit(Fit):
    """A `Fit` with one row of slopes, their mean. The residuals are those of the units' own.

    Attributes:
        unit_beta: Each unit's slopes, shape (N, K).
        counted: Which of those the unit's data determine with a period to spare, shape (N, K).
        eta: Unit effects, shape (N,).
        factors: The periods' means, shape (T, 1 + K); or (T, 0) without common effects.
        loadings: Each unit's coefficients on them.
    """

    unit_beta: Array
    counted: Array
    eta: Array
    factors: Array
    loadings: Array

    def influence(self, panel: Panel) -> Array:
        """As in `Fit`, with the periods' means held as they are."""
        cells = cells_of(panel, xp=np if isinstance(self.beta, np.ndarray) else jnp)
        return (shares_in_mean(cells, self.counted) * (self.unit_beta - self.beta))[:, None]


def shares_in_mean(cells: Cells, counted: Array) -> Array:
    """The share (N, K) of one copy of each unit. Row weights count by their mean in the unit."""
    mass = divide(cells.mass.sum(1), cells.observed.sum(1))[:, None] * counted.astype(cells.z.dtype)
    return divide(mass, (mass * cells.weights[:, None]).sum(0, keepdims=True))


@pure("common_effects")
def mean_group(
    panel: Panel, *, key: Array | None = None, common_effects: bool = False
) -> MeanGroupFit:
    """Average each slope over the units whose data determine it. The key is not used.

    Args:
        panel: The data.
        key: Not used.
        common_effects: Whether each unit's regression has the periods' means of y and x too.
    """
    cells = cells_of(panel)
    check_panel("mean_group", panel)
    N, T, K = cells.shape
    totals = einsum("n,ntc->tc", cells.weights, cells.masked(cells.z))
    factors = divide(totals, einsum("n,nt->t", cells.weights, cells.mass)[:, None])
    factors = factors if common_effects else factors[:, :0]
    R = factors.shape[1]
    x = [jnp.broadcast_to(factors[None], (N, T, R))]
    x += [] if panel.x is None else [jnp.asarray(panel.x, factors.dtype)]
    wider = panel._replace(x=jnp.concatenate(x, 2))
    units = unit_slopes(wider)

    has_spare_period = cells.observed.sum(1) > 1 + R + K
    counted = _determined(cells_of(wider), K) & has_spare_period[:, None]
    unit_beta = units.beta[:, R:]
    beta = einsum("n,nk,nk->k", cells.weights, shares_in_mean(cells, counted), unit_beta)[None]
    identified = (counted & (cells.weights > 0)[:, None]).any(0)[None]
    return MeanGroupFit(
        beta=beta,
        groups=jnp.zeros(N, jnp.int32),
        objective=units.ssr,
        ssr=units.ssr,
        resid=units.resid,
        status=status_of(cells, cells.weights[None], None, identified, True),
        identified=identified,
        regressors=jnp.zeros((N, T, 0), beta.dtype),
        group_parameters=jnp.zeros(1, beta.dtype),
        unit_parameters=1 + units.identified.sum(1, dtype=beta.dtype),
        margin=units.margin,
        search=no_search(),
        unit_beta=unit_beta,
        counted=counted,
        eta=units.eta,
        factors=factors,
        loadings=units.beta[:, :R],
    )


def _determined(cells: Cells, K: int) -> Array:
    """Which of the last K regressors vary beside all the others in each unit, shape (N, K)."""
    grams = unit_grams(cells.frozen().demeaned().z)
    columns = np.arange(len(grams), dtype=np.int32)
    orders = [[*np.delete(columns, k), k] for k in columns[len(columns) - K :]]

    def is_last_identified(order: Array) -> Array:
        return slopes_from(grams[order][:, order], common=False)[1][-1]

    if not K:
        return jnp.zeros((cells.shape[0], 0), bool)
    return jax.lax.map(is_last_identified, jnp.array(orders)).T
