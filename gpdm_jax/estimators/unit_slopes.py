"""Unit-by-unit least squares, the baseline that grouping improves on.

    y_it = x_it′β_i + η_i + ε_it

Each unit's slopes and effect minimise its own sum of squared residuals.
"""

import jax.numpy as jnp
from jax import Array

from gpdm_jax.core.capabilities import check_panel
from gpdm_jax.core.fit import Fit, no_search, pytree, status_of
from gpdm_jax.core.moments import residuals, slopes_from, unit_effects, unit_grams
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.core.transforms import pure


@pytree
class UnitSlopesFit(Fit):
    """A `Fit` in which every unit is its own group, so that ``beta`` has shape (N, K).

    Attributes:
        eta: Unit effects, shape (N,).
    """

    eta: Array


@pure()
def unit_slopes(panel: Panel, *, key: Array | None = None) -> UnitSlopesFit:
    """Regress each unit's outcome on its regressors and a constant. The key is not used."""
    raw = cells_of(panel)
    check_panel("unit_slopes", panel)
    cells = raw.demeaned()
    N = cells.shape[0]
    beta, identified = (a.T for a in slopes_from(unit_grams(cells.z), common=False))
    resid = residuals(cells.z, beta)
    ssr, ones = cells.total(resid**2), jnp.ones(N, beta.dtype)
    # A unit without weight is not in the sample, so it cannot spoil the status.
    determined = identified | (cells.weights == 0)[:, None]
    return UnitSlopesFit(
        beta=beta,
        groups=jnp.arange(N, dtype=jnp.int32),
        objective=ssr,
        ssr=ssr,
        resid=raw.unscaled(resid),
        status=status_of(cells, cells.weights[None], None, determined.reshape(1, -1), True),
        identified=identified,
        regressors=cells.z[..., 1:],
        group_parameters=0 * ones,
        unit_parameters=ones,
        margin=jnp.inf * ones,
        search=no_search(),
        eta=unit_effects(raw, beta),
    )
