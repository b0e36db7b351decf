"""The default standard errors: analytical where the groups are clear, and else the bootstrap's."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

from gpdm_jax.exceptions import GpdmWarning, InputError
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.estimate import Errors, Estimate, Tried
from gpdm_jax.methods.method import WORK_A_SECOND, Estimator
from gpdm_jax.results import diagnosis, treatment

if TYPE_CHECKING:
    from gpdm_jax.results.results import Results

# With so many draws the width of an interval varies by about 6% from seed to seed.
DRAWS = 200
# Rounds after the first in a replication's search. More do not change the coverage.
PATIENCE = 0


def resampled(results: "Results", n_boot: int = DRAWS) -> "Results":
    """The results with the bootstrap of ``cov_type="bootstrap"``."""
    return results.bootstrap(n_boot, patience=PATIENCE, scale="quantile")


def seconds_of(results: "Results") -> float:
    """About how long the default bootstrap takes on two cores."""
    return DRAWS * results._method.replication_work(results._estimate) / WORK_A_SECOND


def automatic(results: "Results") -> "Results":
    """The results with the errors of ``cov_type="auto"``."""
    if not results._doubtful:
        return results
    reason = "would take long here"
    advice = 'Call fit(cov_type="bootstrap"), or pass --cov-type bootstrap.'
    if results._errors.ways is not None:
        reason = "draws whole units, which these clusters divide"
        advice = 'Compare them with those of fit(cov_type="bootstrap").'
    elif seconds_of(results) <= results._method.budget:
        try:
            return resampled(results)
        except InputError as error:
            reason, advice = "could not be done", str(error)
    text = (
        f"These intervals are too narrow: they take the groups as known, and about"
        f" {results.misplaced:.0%} of units may be misplaced. The bootstrap {reason}. {advice}"
    )
    return replace(results, _cautions=(*results._cautions, Caution(Kind.NARROW, text)))


def results_of(
    original: "Results",
    method: Estimator,
    estimate: Estimate,
    errors: Errors,
    among: tuple[Tried, ...] | None = None,
) -> "Results":
    """Another fit to set beside the ``original``, with default errors. Its notes raise no warning.

    If it was fitted ``among`` other candidates, its bootstrap runs the program that they share.
    """
    cov, cautions = diagnosis.examined(method, estimate, errors)
    cautions += treatment.cautions(replace(method.record(estimate), errors=errors))
    parts = (method, estimate, errors, cov, None, tuple(cautions), original._stamp)
    with warnings.catch_warnings(action="ignore", category=GpdmWarning):
        return automatic(type(original)(*parts, _automatic=True, _tried=among))
