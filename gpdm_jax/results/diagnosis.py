"""What is missing from a fit, or unfinished."""

from dataclasses import replace

import numpy as np

from gpdm_jax.core.fit import Status
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.methods.cautions import Caution, Kind, as_caution
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Errors, Estimate
from gpdm_jax.methods.method import Estimator


def examined(
    method: Estimator, estimate: Estimate, errors: Errors
) -> tuple[Covariance, list[Caution]]:
    """A new fit's covariance, and the cautions of its status, its errors and its method."""
    fit, data, cautions = estimate.fit, estimate.data, []
    status = Status(int(fit.status))
    if Status.INVALID_DATA in status or not np.isfinite(fit.ssr):
        raise InputError(
            f"The fit overflowed in {estimate.options.dtype}. Rescale the largest variables."
        )
    if Status.SEARCH_FAILED in status:
        floor = estimate.options.min_group_size
        if floor is not None and Status.ITERATION_LIMIT in status:
            raise InputError(
                f"min_group_size={floor} cannot be met by the units whose regressors vary. Lower"
                " it, or ask for fewer groups."
            )
        text = (
            "The search lost its precision: its objective is not that of the final fit, so the"
            " groups may be wrong. Search in float64, and centre or rescale the largest variables."
        )
        cautions.append(Caution(Kind.UNCONVERGED, text))
    elif Status.ITERATION_LIMIT in status:
        text = "The fit stopped at its iteration limit before converging. Raise max_iter."
        cautions.append(Caution(Kind.UNCONVERGED, text))
    if Status.EMPTY_GROUP in status:
        text = "A group is empty: the data support fewer groups than were asked for."
        cautions.append(Caution(Kind.OTHER, text))
    rounding = (100 * np.finfo(fit.resid.dtype).eps) ** 2
    if (
        fit.ssr <= rounding * np.vdot(data.y, data.y)
        and fit.ssr <= rounding * data.y[data.mask].var() * data.nobs
    ):
        text = "The model fits the outcome exactly, so standard errors and criteria mean nothing."
        cautions.append(Caution(Kind.OTHER, text))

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
        text = (
            f"{which} in {named(lost)} cannot be estimated, and are missing: there are too few"
            " observations, or no variation beside the effects and the other regressors."
        )
        cautions.append(Caution(Kind.MISSING, text))
    cov, on_errors = replace(method.record(estimate), errors=errors).covariance()
    lacking = fit.free & (cov.dof <= 0)
    if lacking.any():
        text = (
            "The groups overlap too much for fixed-T standard errors. Use the bootstrap."
            if errors.cov_type == "fixed_t" and (cov.dof <= 0).all()
            else f"There are no standard errors for {named(lacking)}: too small for"
            f" cov_type={errors.cov_type!r}."
        )
        cautions.append(Caution(Kind.MISSING, text))
    return cov, cautions + on_errors + list(map(as_caution, method.cautions(estimate)))


def slope_name(record: Description, at: tuple[int, ...]) -> str:
    """The entry of ``fit.beta`` at an index, in words."""
    terms, shape = record.data.terms, record.fit.beta.shape
    term = repr(terms[at[-1]]) if shape[-1] == len(terms) else "the paths"
    return term if record.shared[at[1:]] or shape[0] == 1 else f"{term} in group {at[0]}"
