"""The same regression by estimators that allow for different kinds of unobserved differences."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from gpdm_jax.exceptions import InputError
from gpdm_jax.methods.estimate import Tried
from gpdm_jax.methods.fitting import fit_one
from gpdm_jax.methods.method import METHODS
from gpdm_jax.methods.options import Options
from gpdm_jax.results import default_errors
from gpdm_jax.results.comparison import Comparison
from gpdm_jax.runtime.progress import progress_bar

if TYPE_CHECKING:
    from gpdm_jax.results.results import Results

GROUPS = (2, 3, 4)
MOST_FACTORS = 5
# There are fewer factors if more than this share of the units would be too short for them.
FEW_SHORT = 0.1
# Fewer units for each group than this leave no room for errors.
LEAST_UNITS = 3


def compared(result: "Results") -> Comparison:
    """What `Results.sensitivity` returns."""
    result._record.check_linear("A sensitivity table")
    two_way = result.two_way()
    data, R = two_way._record.data, _factors(two_way)
    estimators: dict[str, Callable[[], Results]] = {
        f"{G} groups": partial(_grouped, result, two_way, G) for G in GROUPS
    }
    estimators["Two-step"] = partial(_fitted, two_way, "two_step", {})
    effects = {"R": max(R, 1), "entity_effects": True, "time_effects": True}
    estimators[f"{R} factors" if R > 1 else "1 factor"] = partial(_fitted, two_way, "bai", effects)
    for name, common in (("Mean group", False), ("CCE", True)):
        estimators[name] = partial(_fitted, two_way, "mean_group", {"common_effects": common})

    fits, left_out = {"Two-way": two_way}, {}
    with progress_bar(len(estimators), "Estimators", result._estimate.options.progress) as bar:
        for name, estimator in estimators.items():
            try:
                fits[name] = estimator()
            except InputError as error:
                left_out[name] = str(error)
            bar.update()
    lost = [term for term in result._record.data.terms if term not in (*data.terms, "Intercept")]
    left_out |= dict.fromkeys(map(repr, lost), "Unit and time effects absorb it.")
    return Comparison(fits, left_out, of_means=True)


def _factors(two_way: "Results") -> int:
    """min(5, T//3 + 1), or as many as nearly all units and every treated one can bear."""
    data = two_way._record.data
    lengths, T = data.mask.sum(1), data.shape[1]
    shortest = int(np.quantile(lengths, FEW_SHORT, method="lower"))
    if data.treated is not None:
        # A treated unit's loadings rest on its periods before adoption.
        T = int(lengths[data.treated.unit[data.treated.unit >= 0]].min(initial=T))
    return min(MOST_FACTORS, T // 3 + 1, T - 2, shortest - 2, len(lengths) // LEAST_UNITS)


def _grouped(result: "Results", two_way: "Results", G: int) -> "Results":
    """G groups beside unit effects. What differs between them is as in the user's own fit."""
    record, terms = result._record, two_way._record.data.terms
    if two_way.N < LEAST_UNITS * G:
        raise InputError(f"{two_way.N} units are too few for {G} groups.")
    own: tuple[str, ...] = ()
    if record.grouped and record.constant_slopes:
        own = tuple(t for t in np.array(record.data.terms)[~record.shared].tolist() if t in terms)
    settings = {
        "G": G,
        "heterogeneous_beta": own if 0 < len(own) < len(terms) else bool(own),
        "entity_effects": True,
        "time_effects": True if own and record.time_effects is True else "group",
    }
    least = record.estimate.options.min_group_size
    if least is not None and G * (least if least >= 1 else least * two_way.N) > two_way.N:
        raise InputError(f"{two_way.N} units are too few for {G} groups of min_group_size={least}.")
    return _fitted(two_way, "bonhomme_manresa", settings, least)


def _fitted(
    two_way: "Results", model: str, given: dict, min_group_size: float | None = None
) -> "Results":
    """A model's results on the rows, weights and clusters of ``two_way``, with default errors."""
    method, record = METHODS[model], two_way._record
    data, settings = record.data, method.typed(given)
    parts = {"absorbed": data.absorbed, "instruments": data.instruments, "treatment": data.treated}
    for part, reason in method.capabilities.refused.items():
        if parts.get(part) is not None:
            raise InputError(
                f"It takes no {part.replace('absorbed', 'further effects')}: {reason}."
            )
    least, purpose = method.least_periods(data, settings)
    if np.median(data.mask.sum(1)) < least:
        raise InputError(f"Most units lack the {least} periods that it needs for {purpose}.")

    seed = record.estimate.options.random_state
    options = Options(seed, method.criterion, progress=False, min_group_size=min_group_size)
    room = {"G": min(max(GROUPS), two_way.N)} if "G" in given else None
    estimate = fit_one(method, data, settings, options, room)
    if data.terms and data.treated is None and not estimate.fit.identified.any():
        raise InputError("Its effects absorb every regressor.")
    errors = record.errors
    if errors.cov_type not in method.cov_types:
        errors = errors._replace(cov_type="clustered", bandwidth=None)
    among = (Tried(room),) if room else None
    results = default_errors.results_of(two_way, method, estimate, errors, among)
    if not results.converged:
        raise InputError("Its fit did not converge.")
    if data.treated is not None:
        results.treatment_effects()  # It raises if no treated cell has a prediction.
    return results
