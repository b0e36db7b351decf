"""The labels of groups: the user's as codes, and a fit's cut to size or put in order."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.fit import ordered, rows_by_label
from gpdm_jax.core.moments import common_of
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.data.dataset import Dataset


def unit_codes(data: Dataset, value: Any, option: str) -> tuple[np.ndarray, list[Any]]:
    """A labelling of the units as codes from 0, shape (N,), and the label of each code."""
    codes, labels = pd.factorize(data.by_unit(value, option), sort=True)
    return codes.astype(np.int32), list(labels.tolist())


def first_groups(fit: Any, G: int, labels: str = "groups") -> Any:
    """The fit with room for only its first G groups."""
    kept = {name: rows[:G] for name, rows in rows_by_label(fit, labels).items()}
    if labels == "groups" and fit.regressors.ndim == 4:
        kept["regressors"] = fit.regressors[:, :, :G]
    return dataclasses.replace(fit, **kept)


def in_usual_order(fit: Any, panel: Panel, heterogeneous_beta: bool | tuple[int, ...]) -> Any:
    """The fit with its groups ordered as estimated groups are."""
    cells = cells_of(panel)
    return ordered(fit, cells, common_of(heterogeneous_beta, cells.shape[2]))
