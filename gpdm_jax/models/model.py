"""The thin class: data and settings in, `Results` out."""

import time
import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gpdm_jax.data import inputs
from gpdm_jax.data.checks import check_outcome
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import (
    ConvergenceWarning,
    GpdmWarning,
    InputError,
    check_choice,
    suggestion,
)
from gpdm_jax.methods.estimate import Errors, Settings
from gpdm_jax.methods.method import METHODS, Method, method_named, unit_codes
from gpdm_jax.methods.options import OPTION_NAMES, Options, options_of, real
from gpdm_jax.models import vocabulary
from gpdm_jax.models.selection import Candidates, candidates_of, choose
from gpdm_jax.results import diagnosis
from gpdm_jax.results.results import Results
from gpdm_jax.results.vocabulary import Stamp, before_fit

ELSEWHERE = (
    dict.fromkeys(("cov_type", "clusters", "bandwidth"), "fit()")
    | dict.fromkeys(("model", "weights", "instruments", "n_periods"), "the model, not of fit()")
    | {"index": "from_formula()"}
)


class Model:
    """Any method in the table, on arrays or from a formula.

    Args:
        dependent: The outcome: (N, T) or (N, T, 1) with NaN where missing; or one long column,
            with a (unit, period) MultiIndex or with ``n_periods``.
        exog: The regressors likewise, (N, T, K) or K long columns; None for none.
        model: The method's name.
        instruments: In the form of ``exog``, for a method that takes them.
        n_periods: For long data without an index: the rows of each unit, which stand together.
        weights: Positive sampling weights of the units, given as ``groups`` are.
        **settings: The method's own settings, and any of `Options`.

    After `fit`, the members of its `Results` are members of the model too.
    """

    default_method: ClassVar[str | None] = None

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        model: str | None = None,
        instruments: Any = None,
        n_periods: int | None = None,
        weights: Any = None,
        **settings: Any,
    ) -> None:
        self._method = self._method_named(model or self.default_method)
        if not isinstance(dependent, Dataset):
            dependent = inputs.from_arrays(dependent, exog, instruments, n_periods)
        if dependent.absorbed_names or dependent.absorbs_units or dependent.absorbs_periods:
            raise InputError(f"{self._method.name} takes no effects after '|' in the formula.")
        if dependent.instruments is not None and not self._method.instrumented:
            able = [name for name, method in METHODS.items() if method.instrumented]
            raise InputError(f"{self._method.name} takes no instruments; {', '.join(able)} do.")
        self._input, self._weights, self._given = dependent, weights, settings
        self._results: Results | None = None
        self._plan = self._planned(settings)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        index: Any = None,
        *,
        n_periods: int | None = None,
        instruments: Any = None,
        **settings: Any,
    ) -> Self:
        """The model of a formula such as ``"y ~ lag(y) + log(x)"``. A formula is code.

        Args:
            formula: The outcome and the regressors. ``lag`` and ``diff`` go by unit and time.
            data: A pandas, polars or Arrow table with one row for each unit and period.
            index: The names of the unit and period columns, unless they are its MultiIndex.
            n_periods: In place of an index: the rows of each unit, which stand together.
            instruments: Column names or formula terms, for a method that takes them.
            **settings: As in the constructor. ``groups`` and ``weights`` may name a column.
        """
        return cls(inputs.from_formula(formula, data, index, n_periods, instruments), **settings)

    @classmethod
    def _method_named(cls, name: Any) -> Method:
        if cls is Model or name == cls.default_method:
            return method_named(name)
        families = {base.__name__ for base in cls.__mro__} - {"Model"}
        offered = [method.name for method in METHODS.values() if method.family in families]
        if name in METHODS and name not in offered:
            raise InputError(f"model={name!r} belongs to the class {METHODS[name].family}.")
        check_choice("model", name, offered)
        return METHODS[name]

    def _planned(self, given: Settings) -> tuple[Dataset, Candidates, Options, int]:
        """Check everything, so that bad input is refused before any compilation."""
        method = self._method
        given, n_boot = vocabulary.translated(given, method)
        for name in given:
            if name in ELSEWHERE:
                raise InputError(f"{name}= is an argument of {ELSEWHERE[name]}.")
            if name not in method.defaults and name not in OPTION_NAMES:
                known = [*method.defaults, *OPTION_NAMES, "cov_type", "clusters", "weights"]
                raise InputError(
                    f"{method.name} has no setting {name!r}. {suggestion(name, known)}"
                )
        settings = {name: given.get(name, default) for name, default in method.defaults.items()}
        options = options_of({n: value for n, value in given.items() if n not in settings})
        if "G" in settings and settings["G"] is None and settings.get("groups") is None:
            raise InputError("Give G, the number of groups or a range of them, or known groups=.")

        data = method.prepare(self._input, candidates_of(method, settings).largest)
        check_outcome(data)
        if self._weights is not None:
            weights = inputs.numbers(data.by_unit(self._weights, "weights"), "weights")
            if not (np.isfinite(weights) & (weights > 0)).all():
                raise InputError("weights must be positive and finite. Remove units of no weight.")
            data = replace(data, weights=weights / weights.mean())
        candidates = candidates_of(method, method.resolved(data, settings))
        if (G := candidates.largest.get("G") or 1) > len(data.units):
            raise InputError(
                f"G={G} is more groups than the {len(data.units)} units. Ask for fewer."
            )
        return data, candidates, options, n_boot

    def fit(
        self,
        cov_type: str | None = None,
        *,
        clusters: Any = None,
        bandwidth: float | None = None,
        **settings: Any,
    ) -> Results:
        """Estimate the groups and their slopes.

        Args:
            cov_type: "clustered" (the default), "robust", "unadjusted" or "kernel"; "fixed_t" for
                Bonhomme–Manresa. Some models have a list of their own.
            clusters: Clusters coarser than units: a column's name, or a mapping from units.
            bandwidth: The last lag to which ``cov_type="kernel"`` gives any weight.
            **settings: Settings or `Options` that replace the constructor's for this fit.
        """
        start, method = time.perf_counter(), self._method
        plan = self._planned(self._given | settings) if settings else self._plan
        data, candidates, options, n_boot = plan
        errors = _errors(method, data, cov_type, clusters, bandwidth)
        estimate, selection, cautions = choose(method, data, candidates, options)
        if estimate.known:
            given, estimate = estimate, replace(estimate, fit=method.in_order(estimate))
            codes = dict(zip(estimate.fit.groups, given.settings["groups"], strict=True))
            labels = [given.settings["group_labels"][codes[g]] for g in range(estimate.G)]
            relabelled = {"groups": estimate.fit.groups, "group_labels": labels}
            estimate = replace(estimate, settings=estimate.settings | relabelled)
        cov = method.covariance(estimate, errors)
        cautions += diagnosis.cautions(method, estimate, errors, cov)
        for caution in cautions:
            kind = ConvergenceWarning if "max_iter" in caution else GpdmWarning
            warnings.warn(caution, kind, stacklevel=2)
        stamp = Stamp(type(self).__name__, time.time(), time.perf_counter() - start)
        results = Results(method, estimate, errors, cov, selection, tuple(cautions), stamp)
        self._results = results.bootstrap(n_boot) if n_boot else results
        return self._results

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and not name.startswith("__maketables"):
            raise AttributeError(name)
        if self._results is not None:
            return getattr(self._results, name)
        data, candidates = self._plan[:2]
        early = before_fit(data, candidates.largest)
        if name in early:
            return early[name]
        hint = " Call fit() first." if hasattr(Results, name) else ""
        raise AttributeError(f"This {type(self).__name__} has no {name!r}.{hint}")

    def __repr__(self) -> str:
        N, T, K = self._plan[0].shape
        return f"<{type(self).__name__} {self._method.name}: N={N}, T={T}, K={K}>"


def _errors(method: Method, data: Dataset, cov_type: Any, clusters: Any, bandwidth: Any) -> Errors:
    cov_type = method.cov_types[0] if cov_type is None else cov_type
    check_choice(f"cov_type for {method.name}:", cov_type, method.cov_types)
    if cov_type != "clustered" and (clusters is not None or data.weights is not None):
        raise InputError(f'clusters= and weights= go with cov_type="clustered", not {cov_type!r}.')
    if bandwidth is not None and cov_type != "kernel":
        raise InputError(f'bandwidth= goes with cov_type="kernel", not {cov_type!r}.')
    codes = None
    if clusters is not None:
        codes, labels = unit_codes(data, clusters, "clusters")
        if len(labels) < 2:
            raise InputError("clusters puts every unit in one cluster. At least two are needed.")
    elif data.weights is not None:
        # A sampling weight does not repeat its unit, so the unit stays one cluster.
        codes = np.arange(len(data.units), dtype=np.int32)
    return Errors(cov_type, codes, None if bandwidth is None else real("bandwidth", bandwidth))
