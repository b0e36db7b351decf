"""A Poisson model's offset in rows that it was not fitted to."""

from typing import Any

import numpy as np

from gpdm_jax.data.frames import as_pandas, column_named
from gpdm_jax.data.inputs import numbers
from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Estimate


def offset_of(estimate: Estimate, table: Any, cells: tuple | None = None) -> dict[str, np.ndarray]:
    """The keyword ``offset`` (n,) for a table's rows, or else for fitted cells; if there is one."""
    data, name = estimate.data, estimate.settings.get("offset")
    if data.offset is None:
        return {}
    if table is None and cells is not None:
        return {"offset": np.where(data.mask[cells], data.offset[cells], np.nan)}
    if table is None or name is None:
        raise InputError(
            "New rows need their offset. Fit with offset= as the name of a column, and give a"
            " table that has it."
        )
    return {"offset": numbers(column_named(as_pandas(table), name), "offset")}


def on_grid(offset: dict, rows: np.ndarray, cells: tuple, shape: tuple) -> dict[str, np.ndarray]:
    """That keyword with the marked ``rows`` in their ``cells`` of a grid."""
    if not offset:
        return {}
    grid = np.zeros(shape)
    grid[cells] = offset["offset"][rows]
    return {"offset": grid}
