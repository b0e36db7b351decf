"""What the reader of a fit must be told."""

import numpy as np
import scipy

from gpdm_jax.core.fit import Status
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.methods.estimate import Errors, Estimate
from gpdm_jax.methods.method import Method

# From this expected share of misplaced units, intervals that take the groups as known fall short.
DOUBTFUL = 0.01


def cautions(method: Method, estimate: Estimate, errors: Errors, cov: Covariance) -> list[str]:
    """Sentences on all that is missing from the result, or unfinished."""
    fit, data, found = estimate.fit, estimate.data, []
    status = Status(int(fit.status))
    if Status.INVALID_DATA in status or not np.isfinite(fit.ssr):
        raise InputError(
            f"The fit overflowed in {estimate.options.dtype}. Rescale the largest variables."
        )
    if Status.ITERATION_LIMIT in status:
        found.append("The fit stopped at its iteration limit before converging. Raise max_iter.")
    if Status.EMPTY_GROUP in status:
        found.append("A group is empty: the data support fewer groups than were asked for.")
    outcome = data.y[data.mask]
    if fit.ssr <= (100 * np.finfo(fit.resid.dtype).eps) ** 2 * outcome.var() * len(outcome):
        found.append(
            "The model fits the outcome exactly, so its errors and criteria are rounding noise."
        )

    def named(flags: np.ndarray) -> str:
        groups = np.flatnonzero(flags.reshape(estimate.G, -1).any(1))
        if estimate.common or (estimate.G == 1 and not method.grouped):
            return "the panel"
        return f"group {listing(groups)}" if method.grouped else listing(data.units[groups])

    if Status.UNIDENTIFIED_SLOPE in status and not fit.identified.all():
        lost = ~fit.identified
        which = "Some slopes"
        if lost.shape[-1] == len(data.terms):
            flags = lost.reshape(-1, len(data.terms)).any(0)
            which = f"The slopes of {listing(np.array(data.terms)[flags])}"
        found.append(
            f"{which} in {named(lost)} cannot be estimated, and are missing: there are too few"
            " observations, or no variation beside the effects and the other regressors."
        )
    if (lacking := fit.free & (cov.dof <= 0)).any():
        found.append(
            "The groups overlap too much for fixed-T errors. Use the bootstrap."
            if errors.cov_type == "fixed_t" and (cov.dof <= 0).all()
            else f"There are no standard errors for {named(lacking)}: too small for"
            f" cov_type={errors.cov_type!r}."
        )
    return found + method.cautions(estimate)


def doubt(method: Method, estimate: Estimate) -> float:
    """The expected share of units that belong in their next best group."""
    scale = method.log_odds_scale(estimate)
    return float(scipy.special.expit(-estimate.fit.margin / scale).mean()) if scale > 0 else 0.0


def separation(method: Method, estimate: Estimate) -> list[str]:
    """A sentence if errors that take the groups as known will be too narrow."""
    if estimate.fit.beta.size == 0 or (share := doubt(method, estimate)) < DOUBTFUL:
        return []
    return [
        f"The groups are poorly separated: about {share:.0%} of units may be misplaced. These"
        " errors take the groups as known and will be too narrow; use the bootstrap"
        " (result.bootstrap(500), or --bootstrap 500)."
    ]
