"""Which standard errors a fit gets: those asked for, or those that its groups call for."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.clusters import CLUSTERED
from gpdm_jax.inference.record import Errors
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.labels import unit_codes
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import real
from gpdm_jax.results.results import Results

AUTOMATIC = ("auto", "bootstrap")
KERNELS = ("kernel", "driscoll_kraay")
# With so many draws the width of an interval varies by about 6% from seed to seed.
DRAWS = 200
# Rounds after the first in a replication's search. More do not change the coverage.
PATIENCE = 0
# The most `Estimator.replication_work` of all replications: about a minute on two cores.
MOST_WORK = 3e9


def errors_of(
    method: Estimator, data: Dataset, cov_type: str, clusters: Any, bandwidth: Any
) -> Errors:
    """The analytical errors that the arguments of ``fit`` stand for."""
    check_choice(f"cov_type for {method.name}:", cov_type, (*AUTOMATIC, *method.cov_types))
    codes, ways = (None, None) if clusters is None else _cluster_codes(data, clusters)
    if data.treated is not None and (ways is not None or cov_type == "driscoll_kraay"):
        raise InputError(
            "A treatment's effect compares each unit's periods with each other, so its errors need"
            " one column of clusters that hold whole units, such as the units or their regions."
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


def resampled(results: Results, n_boot: int = DRAWS) -> Results:
    """The results with the bootstrap of ``cov_type="bootstrap"``."""
    return results.bootstrap(n_boot, patience=PATIENCE, scale="quantile")


def automatic(results: Results) -> Results:
    """The results with the errors of ``cov_type="auto"``."""
    if not results._doubtful:
        return results
    reason = "would take long here"
    advice = 'Call fit(cov_type="bootstrap"), or pass --cov-type bootstrap.'
    if results._errors.ways is not None:
        reason = "draws whole units, which these clusters divide"
        advice = 'Compare them with those of fit(cov_type="bootstrap").'
    elif DRAWS * results._method.replication_work(results._estimate) <= MOST_WORK:
        try:
            return resampled(results)
        except InputError as error:
            reason, advice = "could not be done", str(error)
    text = (
        f"These intervals are too narrow: they take the groups as known, and about"
        f" {results.misplaced:.0%} of units may be misplaced. The bootstrap {reason}. {advice}"
    )
    return replace(results, _cautions=(*results._cautions, Caution(Kind.NARROW, text)))
