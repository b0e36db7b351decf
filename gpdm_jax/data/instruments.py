"""Whether instruments can identify slopes, by 2SLS or by GMM on first differences."""

import numpy as np

from gpdm_jax.data.checks import check_variation
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError


def instrumented_differences(data: Dataset) -> np.ndarray:
    """The cells (N, T) that end a first difference and have instruments."""
    assert data.instruments is not None
    follows = data.mask[:, 1:] & data.mask[:, :-1] & (np.diff(data.times) < 1.5)
    return np.pad(follows, ((0, 0), (1, 0))) & data.instruments.any(2)


def without_uninstrumented(data: Dataset) -> Dataset:
    """Drop and report the rows that lack an instrument, which 2SLS cannot use."""
    if data.instruments is None or data.instrumented is None:
        return data
    kept = data.mask & data.instrumented
    if not kept.any():
        raise InputError("No row has all of the instruments. Check them for missing values.")
    return data.only(kept).noted("2SLS has no other use for those rows, so they were dropped.")


def check_instruments(data: Dataset, effects: tuple[bool, bool], differenced: bool = True) -> None:
    """Refuse instruments that are too few, absorbed by the unit or time effects, or collinear."""
    if data.instruments is None:
        return
    names, K = data.instrument_terms, len(data.terms)
    if len(names) < K:
        raise InputError(
            f"There are fewer instruments ({len(names)}) than regressors ({K}). Add instruments;"
            " an exogenous regressor may be listed as its own."
        )
    if differenced and not instrumented_differences(data).any():
        raise InputError(
            "GMM works on first differences, and no unit has two consecutive periods with"
            " instruments in the later one. Check the periods' spacing and the instruments."
        )
    try:
        check_variation(
            data,
            unit_effects=effects[0],
            time_effects=effects[1],
            values=data.instruments,
            names=names,
        )
    except InputError as error:
        reason = str(error).replace(", or use a model without unit effects", "")
        raise InputError(f"Among the instruments, {reason}") from None
