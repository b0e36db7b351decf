"""A Poisson model's offset in rows that it was not fitted to."""

from typing import Any

import numpy as np

from gpdm_jax.data.frames import as_pandas, column_named
from gpdm_jax.data.inputs import numbers
from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Estimate


def offset_of(estimate: Estimate, table: Any, cells: tuple | None = None) -> np.ndarray | None:
    """The offset (n,) of a table's rows, or without a table of fitted cells; None if it has none."""
    data, name = estimate.data, estimate.settings.get("offset")
    if data.offset is None:
        return None
    if table is None and cells is not None:
        return np.where(data.mask[cells], data.offset[cells], np.nan)
    if table is None or name is None:
        raise InputError(
            "New rows need their offset. Fit with offset= as the name of a column, and give a"
            " table that has it."
        )
    values = numbers(column_named(as_pandas(table), name), "offset")
    return np.where(np.isfinite(values), values, np.nan)
