"""The analytical standard errors that the arguments of ``fit`` ask for."""

from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.clusters import CLUSTERED
from gpdm_jax.inference.record import Errors
from gpdm_jax.methods.labels import unit_codes
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import real

AUTOMATIC = ("auto", "bootstrap")
KERNELS = ("kernel", "driscoll_kraay")


def errors_of(
    method: Estimator, data: Dataset, cov_type: str, clusters: Any, bandwidth: Any
) -> Errors:
    """The analytical errors that the arguments of ``fit`` stand for."""
    check_choice(f"cov_type for {method.name}:", cov_type, (*AUTOMATIC, *method.cov_types))
    codes, ways = (None, None) if clusters is None else _cluster_codes(data, clusters)
    if data.treated is not None and (ways is not None or cov_type == "driscoll_kraay"):
        raise InputError(
            "A treatment's effect compares each unit's periods with each other, so its standard"
            " errors need one column of clusters that hold whole units, such as the units or their"
            " regions."
        )
    if ways is not None and cov_type not in ("auto", "clustered"):
        raise InputError(
            f'Clusters that divide units go with cov_type="clustered", not {cov_type!r}.'
        )
    if cov_type in AUTOMATIC:
        offered = ways is None and method.clear_cov_type in method.cov_types
        cov_type = str(method.clear_cov_type) if offered else method.cov_types[0]
    # A unit's weight has no bearing on a regression of its own.
    pooled = "clustered" in method.cov_types or method.grouped
    weighted = pooled and data.weights is not None and cov_type != "driscoll_kraay"
    if cov_type not in CLUSTERED and (clusters is not None or weighted):
        raise InputError(f'clusters= and weights= go with cov_type="clustered", not {cov_type!r}.')
    if bandwidth is not None and cov_type not in KERNELS:
        raise InputError(
            f'bandwidth= goes with cov_type="kernel" or "driscoll_kraay", not {cov_type!r}.'
        )
    if weighted and clusters is None:
        # A sampling weight does not repeat its unit, so the unit stays one cluster.
        codes = np.arange(len(data.units), dtype=np.int32)
    return Errors(
        cov_type, codes, None if bandwidth is None else real("bandwidth", bandwidth), ways
    )


def _cluster_codes(data: Dataset, clusters: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """`Errors.clusters` and `Errors.ways`, of which one is None."""
    listed = isinstance(clusters, list | tuple) and len(clusters) < min(len(data.units), 5)
    listed = listed and all(isinstance(c, str) or np.ndim(c) for c in clusters)
    given = list(clusters) if listed else [clusters]
    if len(given) not in (1, 2):
        raise InputError(f"clusters takes one column or two, not {len(given)}.")
    found = [_by_unit_or_cell(data, value) for value in given]
    if any(codes.max() < 1 for codes in found):
        raise InputError("clusters puts every unit in one cluster. At least two are needed.")
    if len(found) == 1 and found[0].ndim == 1:
        return found[0], None
    cells = (np.broadcast_to(codes.reshape(len(codes), -1), data.mask.shape) for codes in found)
    return None, np.dstack(list(cells))


def _by_unit_or_cell(data: Dataset, value: Any) -> np.ndarray:
    try:
        return unit_codes(data, value, "clusters")[0]
    except InputError:
        if (labels := data.changing(value, "clusters")) is None:
            raise
    codes = np.zeros(data.mask.shape, np.int32)
    codes[data.mask] = pd.factorize(labels[data.mask])[0]
    return codes
