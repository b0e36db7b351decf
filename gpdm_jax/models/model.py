"""The thin class: data and settings in, `Results` out."""

import inspect
import time
from dataclasses import replace
from typing import Any, ClassVar, Self

from gpdm_jax.collection import collection_paused
from gpdm_jax.core.search.floor import check_floor
from gpdm_jax.data import inputs
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice, suggestion
from gpdm_jax.methods.cautions import warn
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.likelihood import with_family
from gpdm_jax.methods.method import METHODS, Estimator, method_named
from gpdm_jax.methods.options import OPTION_NAMES, Options, options_of
from gpdm_jax.models import specification, vocabulary
from gpdm_jax.models.arguments import spelt_out
from gpdm_jax.models.errors import errors_of
from gpdm_jax.models.selection import Candidates, candidates_of, choose
from gpdm_jax.results import diagnosis
from gpdm_jax.results.default_errors import automatic, resampled
from gpdm_jax.results.results import Results
from gpdm_jax.results.storage import Stamp
from gpdm_jax.results.treatment import cautions as treatment_cautions
from gpdm_jax.results.vocabulary import before_fit
from gpdm_jax.runtime.compiled import resident
from gpdm_jax.runtime.progress import progress_bar

OF_THE_MODEL = ("model", "weights", "treatment", "instruments", "n_periods")
ELSEWHERE = (
    dict.fromkeys(("cov_type", "clusters", "bandwidth"), "fit()")
    | dict.fromkeys(OF_THE_MODEL, "the model, not of fit()")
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
        weights: Positive weights: one for each unit, given as ``groups`` are, or one for each row.
        treatment: What is 1 in treated cells and else 0: a column, its name or an (N, T) array. The
            model is fitted to the other cells. See `Results.treatment_effects`.
        **settings: The method's own settings, and any of `Options`.

    After `fit`, the members of its `Results` are members of the model too.
    """

    default_method: ClassVar[str | None] = None

    def __init_subclass__(cls, arguments: Any = None, **keywords: Any) -> None:
        """Show the keywords of the typed dict ``arguments`` in the class's signatures and help."""
        super().__init_subclass__(**keywords)
        if arguments is None:
            return
        kinds, own = arguments.__annotations__, inspect.signature(cls.__init__).parameters
        defaults = vars(Options()) | METHODS[str(cls.default_method)].defaults
        defaults |= {name: p.default for name, p in own.items() if p.default is not p.empty}
        described = "The settings are the class's. " + inspect.cleandoc(cls.__doc__ or "")
        data = {"weights": Any, "treatment": Any} | ({"model": str} if "model" in own else {})
        from_formula = spelt_out(
            vars(Model)["from_formula"].__func__, data | kinds, defaults, described
        )
        cls.from_formula = classmethod(from_formula)  # type: ignore[method-assign, assignment]
        cls.fit = spelt_out(Model.fit, kinds, {}, described)  # type: ignore[method-assign]
        cls.__init__ = spelt_out(cls.__init__, {"n_periods": int | None} | data | kinds, defaults)  # type: ignore[method-assign]

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        *,
        model: str | None = None,
        instruments: Any = None,
        n_periods: int | None = None,
        weights: Any = None,
        treatment: Any = None,
        **settings: Any,
    ) -> None:
        self._method = self._method_named(model or self.default_method)
        if not isinstance(dependent, Dataset):
            dependent = inputs.from_arrays(dependent, exog, instruments, n_periods)
        self._input, self._weights, self._given = dependent, weights, settings
        self._treatment = treatment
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
                Effects and instruments follow as in fixest: ``y ~ w | sector^year | x ~ z``.
            data: A pandas, polars or Arrow table with one row for each unit and period.
            index: The names of the unit and period columns, unless they are its MultiIndex.
            n_periods: In place of an index: the rows of each unit, which stand together.
            instruments: Column names or formula terms, for a method that takes them.
            **settings: As in the constructor. ``groups``, ``weights`` and ``treatment`` may name
                a column.
        """
        with collection_paused():  # The first formula imports formulaic.
            dataset = inputs.from_formula(formula, data, index, n_periods, instruments)
        return cls(dataset, **settings)

    @classmethod
    def _method_named(cls, name: Any) -> Estimator:
        if cls is Model or name == cls.default_method:
            return method_named(name)
        families = {base.__name__ for base in cls.__mro__} - {"Model"}
        offered = [method.name for method in METHODS.values() if method.family in families]
        if name in METHODS and name not in offered:
            raise InputError(f"model={name!r} belongs to the class {METHODS[name].family}.")
        check_choice("model", name, offered)
        return METHODS[name]

    def _planned(self, given: dict[str, Any]) -> tuple[Dataset, Candidates, Options, int]:
        """Check everything, so that bad input is refused before any compilation."""
        method = with_family(self._method, given)
        given, n_boot = vocabulary.translated(given, method)
        given = specification.with_effects(method, self._input, given)
        usable = [*method.defaults, *(name for name in OPTION_NAMES if name not in method.unused())]
        for name in given:
            if name in ELSEWHERE:
                raise InputError(f"{name}= is an argument of {ELSEWHERE[name]}.")
            if name in OPTION_NAMES and name not in usable:
                hint = " Use min_group_frac instead." * (
                    name == "min_group_size" and "min_group_frac" in usable
                )
                raise InputError(
                    f"{method.name} searches for no groups, so it has no use for {name}=.{hint}"
                )
            if name not in usable:
                hint = suggestion(name, [*usable, "cov_type", "clusters", "weights", "treatment"])
                raise InputError(f"{method.name} has no setting {name!r}. {hint}")
        own = {name: given.get(name, default) for name, default in method.defaults.items()}
        options = options_of({name: value for name, value in given.items() if name not in own})
        if "G" in own and own["G"] is None and own.get("groups") is None:
            known = ", or known groups=" if "groups" in own else ""
            raise InputError(f"Give G, the number of groups or a range of them{known}.")

        settings = method.typed(own)
        largest = candidates_of(method, settings).largest
        data = specification.prepared(method, self._input, largest, self._weights, self._treatment)
        data = specification.with_note_on_time_effects(method, data, given)
        candidates = candidates_of(method, method.typed(method.resolved(data, settings)))
        largest, N = candidates.largest, len(data.units)
        if (G := largest.get("G") or 1) > N:
            raise InputError(f"G={G} is more groups than the {N} units. Ask for fewer.")
        if options.min_group_size is not None:
            searched = [G] * (largest.get("groups") is None)
            searched += (
                [largest["H"]] if "H" in largest and largest["intercept_groups"] is None else []
            )
            if not searched:
                raise InputError(
                    "The groups are given, so min_group_size has no use. Leave it out."
                )
            check_floor(options.min_group_size, N, max(searched))
        return data, candidates, options, n_boot

    def fit(
        self,
        cov_type: str | None = "auto",
        *,
        clusters: Any = None,
        bandwidth: float | None = None,
        **settings: Any,
    ) -> Results:
        """Estimate the groups and their slopes.

        Args:
            cov_type: "auto" gives "cr2" errors, clustered and corrected for few clusters, if the
                groups are clear or known, and otherwise those of "bootstrap". Or one of those two,
                "clustered", "robust", "unadjusted", "kernel" or "driscoll_kraay"; "fixed_t" for
                Bonhomme–Manresa. Some models have a list of their own.
            clusters: Clusters other than units: a column or its name, a mapping from units, or a
                list of two columns for two-way clusters.
            bandwidth: The last lag with any weight in "kernel" or "driscoll_kraay" errors.
            **settings: Settings or `Options` that replace the constructor's for this fit.
        """
        start, cov_type = time.perf_counter(), cov_type or "auto"
        method = with_family(self._method, self._given | settings)
        plan = self._planned(self._given | settings) if settings else self._plan
        data, candidates, options, n_boot = plan
        errors = errors_of(method, data, cov_type, clusters, bandwidth)
        panel = method.padding(data, candidates.largest, options).panel
        with resident(panel), progress_bar(None, "Fitting", options.progress):
            estimate, selection, cautions, tried = choose(method, data, candidates, options)
            estimate = _in_order(method, estimate) if estimate.known else estimate
            cov, findings = diagnosis.examined(method, estimate, errors)
            cautions += findings
            if data.treated is not None:
                cautions += treatment_cautions(replace(method.record(estimate), errors=errors))
            warn(cautions, 2)
            stamp = Stamp(type(self).__name__, time.time(), time.perf_counter() - start)
            parts = (method, estimate, errors, cov, selection, tuple(cautions), stamp)
            results = Results(*parts, _automatic=cov_type == "auto", _tried=tried)
            if n_boot:
                results = results.bootstrap(n_boot)
            elif cov_type == "bootstrap":
                results = resampled(results)
            elif cov_type == "auto":
                results = automatic(results)
                warn(results._cautions[len(cautions) :], 2)
        self._results = results
        return results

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


def _in_order(method: Estimator, given: Estimate) -> Estimate:
    """The fit to known groups, with those ordered as estimated groups are, and their names too."""
    fit, settings = method.in_order(given), given.settings
    codes = dict(zip(fit.groups, settings["groups"], strict=True))
    labels = [settings["group_labels"][codes[g]] for g in range(len(fit.beta))]
    return replace(
        given, fit=fit, settings=settings | {"groups": fit.groups, "group_labels": labels}
    )
