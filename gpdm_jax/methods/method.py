"""What the classes know of an estimator, and the table of them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import LinearFit
from gpdm_jax.data.checks import check_variation, without_short_units
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.covariance import COV_TYPES, Covariance, influence, sandwich
from gpdm_jax.inference.criteria import CRITERIA, criteria, size_of
from gpdm_jax.inference.effects import unit_effect_errors
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.estimate import Effects, Errors, Estimate, Layout, S, additive_effects
from gpdm_jax.methods.labels import first_groups, in_usual_order, unit_codes
from gpdm_jax.methods.options import SEARCH_OPTIONS, Options, flag, real
from gpdm_jax.methods.padding import Padding, padding_of
from gpdm_jax.methods.parts import own_slopes, positions
from gpdm_jax.methods.rows import at, residuals_by_group
from gpdm_jax.methods.settings import Settings, flag_or_terms
from gpdm_jax.runtime.compiled import run

# Up to about this many operations, NumPy has the standard errors before XLA has compiled them.
MOST_HOST_WORK = 5e7

METHODS: dict[str, "Method"] = {}
M = TypeVar("M", bound=type["Method"])


def register(method: M) -> M:
    """Enter a `Method` in the table, under its name. Use it as a class decorator."""
    METHODS[method.name] = method()
    return method


def method_named(name: str) -> "Method":
    """The table's entry for ``name``."""
    check_choice("model", name, METHODS)
    return METHODS[name]


class Method(Generic[S]):
    """One estimator's entry in the table. The defaults suit slopes (G, K) by least squares.

    Attributes:
        name: The value of ``model=``.
        title: The summary's heading.
        family: The name of the class that offers it, beside `Model`, which offers all.
        estimator: The pure function, as a ``staticmethod``.
        defaults: Its settings with their defaults. They reach the function by name.
        schema: Instead, a frozen dataclass of them. Without one, settings are dicts.
        ranges: The settings for which the user may give candidates, each with its least value.
        active: For a setting that sizes arrays, the function's traced argument that uses a part
            of them, so that all candidates share one compiled program.
        criteria: What ``criterion=`` may be.
        criterion: Its default. Where that is "whitened" and G is not chosen by least squares,
            `published` stands in.
        cov_types: What ``cov_type=`` may be, beside "auto" and "bootstrap".
        clear_cov_type: What "auto" uses on clear groups; by default the first of those.
        searches: Whether the function takes ``search=``.
        grouped: Whether the model has groups.
        instrumented: Whether the function uses ``panel.instruments``.
        differenced: Whether it does so by GMM on first differences, rather than by 2SLS.
        confirms: Whether ``n_best`` is evidence for the whole fit, and not for one of its steps.
        least_squares: Whether the sum of squares measures its fit, so that AIC and BIC apply.
        parts: Which of "partial", "row_weights" and "absorbed" it takes.
        limits: For a part that it does not take, the reason.
        step_cost: The work of its search, as a multiple of that of grouped fixed effects.
        pads: Whether units of weight zero and groups beyond ``active`` leave its fit as it is, so
            that panels of about one size can share a program. It is not inherited.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    family: ClassVar[str] = "Model"
    estimator: ClassVar[Callable[..., Any]]
    defaults: ClassVar[dict[str, Any]] = {"G": None, "groups": None}
    schema: ClassVar[type[Settings] | None] = None
    ranges: ClassVar[Mapping[str, float]] = {"G": 1}
    active: ClassVar[Mapping[str, str]] = {"G": "active"}
    criteria: ClassVar[tuple[str, ...]] = (*CRITERIA, "whitened")
    criterion: ClassVar[str] = "bic"
    published: ClassVar[str] = "bic"
    cov_types: ClassVar[tuple[str, ...]] = COV_TYPES
    clear_cov_type: ClassVar[str | None] = None
    searches: ClassVar[bool] = True
    grouped: ClassVar[bool] = True
    instrumented: ClassVar[bool] = False
    differenced: ClassVar[bool] = True
    confirms: ClassVar[bool] = True
    least_squares: ClassVar[bool] = True
    parts: ClassVar[frozenset[str]] = frozenset()
    limits: ClassVar[Mapping[str, str]] = {}
    step_cost: ClassVar[float] = 1.0
    pads: ClassVar[bool] = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.pads = vars(cls).get("pads", False)
        if cls.schema and "schema" in vars(cls):
            cls.defaults = {name: field.default for name, field in cls.schema.declared().items()}

    # Before the fit.

    def typed(self, settings: Mapping[str, Any]) -> S:
        """The settings as the `schema`, or as a dict."""
        if self.schema is None or isinstance(settings, self.schema):
            return cast(S, settings if self.schema else dict(settings))
        return cast(S, self.schema() | settings)

    def unused(self) -> frozenset[str]:
        """The `Options` that the method has no use for."""
        return frozenset() if self.searches else SEARCH_OPTIONS

    def candidates(self, name: str, value: Any) -> list[Any] | None:
        """The candidates that the value of a setting in `ranges` stands for; None for one value."""
        listed = isinstance(value, range | list | tuple) or np.ndim(value) == 1
        return list(value) if listed else None

    def checked(self, settings: S) -> S:
        """One candidate's settings, refused if bad, and in the types that `run` expects."""
        values = dict(settings.checked() if isinstance(settings, Settings) else settings)
        for name, value in (settings.extra if isinstance(settings, Settings) else settings).items():
            if isinstance(self.defaults.get(name), bool):
                values[name] = flag(name, value)
            elif name in self.ranges and value is not None:
                least = self.ranges[name]
                values[name] = (whole if isinstance(least, int) else real)(name, value, least)  # type: ignore[arg-type]
        return self.typed(values)

    def absorbs(self, settings: S) -> tuple[bool, bool]:
        """Whether the model has unit effects, and whether it has time effects."""
        return settings.get("entity_effects", False), False

    def has_intercepts(self, settings: S) -> bool:
        """Whether a model without those effects has intercepts of its own all the same."""
        return False

    def least_periods(self, data: Dataset, settings: S) -> tuple[int, str]:
        """The periods that a unit needs, and what for."""
        return 1 + self.absorbs(settings)[0], "a unit effect"

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        """The data to fit, checked against the largest candidate's settings."""
        unit_effects, time_effects = self.absorbs(settings)
        if not (unit_effects or time_effects or self.has_intercepts(settings)):
            data = data.with_intercept()
        data = without_short_units(data, *self.least_periods(data, settings))
        least = 2 + 2 * unit_effects
        if settings.get("bias_correction") == "jackknife" and data.mask.sum(1).max() < least:
            raise InputError(f"The jackknife halves each unit's periods, so it needs {least}.")
        check_variation(data, unit_effects=unit_effects, time_effects=time_effects)
        return data

    def resolved(self, data: Dataset, settings: S) -> S:
        """The user's settings, with those given by unit label as arrays. Candidates remain."""
        if self.schema and "heterogeneous_beta" in settings:
            given = flag_or_terms("heterogeneous_beta", settings["heterogeneous_beta"])
            settings = self.typed({**settings, "heterogeneous_beta": own_slopes(data, given)})
        if settings.get("groups") is None:
            return settings
        if isinstance(count := settings["groups"], int | np.integer | range):
            raise InputError(f"groups= takes each unit's known group. Did you mean G={count}?")
        codes, labels = unit_codes(data, settings["groups"], "groups")
        counted = {"G": len(labels)} if "G" in settings else {}
        if counted and settings["G"] not in (None, len(labels)):
            raise InputError(f"groups has {len(labels)} groups. Leave out G={settings['G']!r}.")
        return self.typed({**settings, **counted, "groups": codes, "group_labels": labels})

    def arguments(self, data: Dataset, settings: S, options: Options) -> dict[str, Any]:
        """The function's arguments beside the panel and the key."""
        given = {name: settings[name] for name in self.defaults}
        if data.absorbed is not None:
            given["absorbed"] = data.absorbed
        if isinstance(settings, Settings):
            given |= settings.arguments()
            if "heterogeneous_beta" in given:
                given["heterogeneous_beta"] = positions(data, settings)
        return given | ({"search": options.search} if self.searches else {})

    def padding(self, data: Dataset, settings: S, options: Options) -> Padding:
        """The sizes of the program for these settings."""
        searched = settings.get("groups") is None
        padding = padding_of(self.pads, data, options, settings.get("G") if searched else None)
        # Another author's function may not expect weights, or a start, that nobody asked for.
        ours = getattr(self.estimator, "__module__", "").startswith("gpdm_jax.")
        return padding._replace(uniform=ours and self.searches)

    # Choosing among fits.

    def trimmed(self, estimate: Estimate[S]) -> Any:
        """The fit without the room that its settings leave unused."""
        G = estimate.settings.get("G", estimate.G)
        return first_groups(estimate.fit, G) if estimate.G > G else estimate.fit

    def as_grouped(self, estimate: Estimate[S]) -> Estimate[S]:
        """The regression by which the units were grouped, if that is not the fit itself."""
        return estimate

    def settled(self, estimate: Estimate[S]) -> Estimate[S]:
        """The fit of a function that chooses by itself, once the criterion has had its say."""
        return estimate

    def score(self, estimate: Estimate[S]) -> Any:
        """The little that `compare` needs of one candidate."""
        return size_of(estimate.fit, estimate.data.nobs, estimate.heterogeneous)

    def compare(self, tried: list[S], scores: list[Any], criterion: str) -> tuple[dict, int]:
        """Columns for ``selection``, with one row a candidate, and the position of the best."""
        columns = {"ssr": [size.ssr for size in scores]} | criteria(scores)
        if np.isnan(columns[criterion]).any():
            raise InputError(
                f"The largest candidate leaves no degrees of freedom for criterion={criterion!r}."
                " Try a smaller range."
            )
        return columns, int(np.argmin(columns[criterion]))

    def own_selection(self, estimate: Estimate[S]) -> pd.DataFrame | None:
        """``selection`` for a function that chooses by itself; its "chosen" marks one row."""
        return None

    # After the fit.

    def in_order(self, estimate: Estimate[S]) -> Any:
        """The fit to known groups, with those ordered as estimated groups are."""
        return run(in_usual_order, estimate.fit, estimate.panel, estimate.heterogeneous)

    def covariance(self, estimate: Estimate[S], errors: Errors) -> Covariance:
        """The covariance of ``fit.beta.ravel()``."""
        fit = estimate.fit
        clusters = errors.clusters if errors.ways is None else errors.ways
        model = (fit, estimate.panel, errors.cov_type, estimate.heterogeneous)
        arguments: tuple = (*model, clusters, errors.bandwidth, estimate.data.times)
        if fit.regressors.size * fit.beta.size > MOST_HOST_WORK:
            return run(sandwich, *arguments)
        with np.errstate(all="ignore"):
            return sandwich(*arguments)

    def replication(self, estimate: Estimate[S]) -> dict[str, Any]:
        """The function's arguments in a bootstrap replication, whose first start is the fit."""
        known = {"groups": estimate.fit.groups} if estimate.known else {}
        arguments = self.arguments(
            estimate.data, self.typed({**estimate.settings, **known}), estimate.options
        )
        if self.searches:
            arguments["search"] = dataclasses.replace(arguments["search"], init=estimate.fit.groups)
        return arguments

    def replication_floats(self, estimate: Estimate[S]) -> int:
        """Not consulted: the compiler's own plan sizes the bootstrap's batches."""
        return 0

    def replication_work(self, estimate: Estimate[S]) -> float:
        """A count of the operations in one step of a replication's search."""
        (N, T, K), starts = estimate.data.shape, estimate.options.search.starts
        absorbing = 1 if estimate.data.absorbed is None else 5
        return self.step_cost * absorbing * starts * estimate.G * N * T * (K + 1)

    def log_odds_scale(self, estimate: Estimate[S]) -> float:
        """The margin that makes a unit's own group e times likelier than its rival."""
        return 2 * float(estimate.fit.ssr) / estimate.data.nobs

    def layout(self, estimate: Estimate[S]) -> Layout:
        """The rows of ``tidy()``."""
        terms = estimate.data.terms
        shared = estimate.shared | (not self.grouped)
        rows = [(g, k) for g in range(estimate.G) for k in np.flatnonzero(~shared)]
        rows += [(-1, k) for k in np.flatnonzero(shared)]
        labels = {"group": np.array([g for g, _ in rows], int), "term": [terms[k] for _, k in rows]}
        entries = np.array([max(g, 0) * len(terms) + k for g, k in rows], int)[:, None]
        return Layout(labels, entries, np.ones(entries.shape))

    def slopes(self, estimate: Estimate[S]) -> np.ndarray:
        """The slopes for prediction, shape (G, T or 1, K)."""
        return estimate.fit.beta[:, None]

    def effects(self, estimate: Estimate[S]) -> Effects:
        """All that the model adds to x′β. By default the fit's ``alpha`` and ``eta``, if any."""
        fit: Any = estimate.fit
        paths: Any = None
        if isinstance(fit, LinearFit):
            paths = fit.time_effects
        elif hasattr(fit, "alpha"):
            paths = np.where(fit.counts > 0, fit.alpha, np.nan)
            paths = paths[:, :1] if estimate.settings.get("time_effects") is False else paths
        eta = estimate.fit.eta if self.absorbs(estimate.settings)[0] else None
        return additive_effects(len(fit.groups), paths, eta)

    def effect_errors(
        self, estimate: Estimate[S], errors: Errors, cov: Covariance
    ) -> dict[str, Any]:
        """Analytical errors of "alpha" (G, T) and "eta" (N,), where the model has them."""
        constant_slopes = estimate.fit.beta.shape[1:] == estimate.data.shape[2:]
        if not (self.absorbs(estimate.settings)[0] and constant_slopes):
            return {}
        return {"eta": run(unit_effect_errors, estimate.fit, estimate.panel, cov)}

    def predict(self, estimate: Estimate[S], x: np.ndarray, unit: np.ndarray, t: np.ndarray) -> Any:
        """Predictions for regressors (n, K) at positions of units and periods (−1: a new period).

        An array (n,), or a dict of such columns. NaN where the fit has nothing to say.
        """
        paths, basis, loadings = self.effects(estimate)
        g = estimate.fit.groups[unit]
        own = np.sum(at(basis, g, t) * loadings[unit], 1)
        return np.sum(x * at(self.slopes(estimate), g, t), 1) + at(paths, g, t) + own

    def costs(self, estimate: Estimate[S], y: np.ndarray, x: np.ndarray, t: np.ndarray) -> Any:
        """The costs (n, G) in each group of new units, with y (n, S), x (n, S, K) and periods (S,).

        y is NaN where unobserved. A dict of such arrays stands for several groupings.
        """
        effects, seen = self.effects(estimate), ~np.isnan(y)
        resid = residuals_by_group(self.slopes(estimate), effects, y, x, t, seen)
        return np.where(
            (seen.sum(1) > effects.basis.shape[2])[:, None], np.sum(resid**2, 2), np.nan
        )

    def varying_effects(self, estimate: Estimate[S], unit: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The effects in the given cells, less each unit's constant if it has one."""
        paths, basis, loadings = self.effects(estimate)
        g, varying = estimate.fit.groups[unit], (basis != 1).any((0, 1))
        return at(paths, g, t) + np.sum(at(basis, g, t) * loadings[unit] * varying, 1)

    def influence(self, estimate: Estimate[S]) -> np.ndarray:
        """The derivative of ``fit.beta`` in each unit's weight, with a first axis of N."""
        if estimate.fit.beta.shape[1:] != estimate.fit.regressors.shape[-1:]:
            raise InputError(f"{self.name} has no influence(). Use the bootstrap.")
        return run(
            influence, estimate.fit, estimate.panel, heterogeneous_beta=estimate.heterogeneous
        )

    def facts(self, estimate: Estimate[S]) -> dict[str, Any]:
        """Further lines for the head of the summary."""
        correction = estimate.settings.get("bias_correction")
        return {"Bias correction": correction} if correction else {}

    def effect_names(self, estimate: Estimate[S]) -> list[str]:
        """What the summary lists as the model's effects, beside those of the formula."""
        unit_effects, time_effects = self.absorbs(estimate.settings)
        own = estimate.G > 1 and estimate.settings.get("time_effects", "group") == "group"
        return ["group-time" if own else "time"] * time_effects + ["unit"] * unit_effects

    def cautions(self, estimate: Estimate[S]) -> Sequence[Caution | str]:
        """Further notes for the summary. Plain sentences are raised as warnings too."""
        return []

    def plot_lambda_path(self, estimate: Estimate[S], ax: Any) -> Any:
        """The axes of the unit slopes against the penalty, for a method that follows a path."""
        raise InputError(f"{self.name} follows no path of penalties. Try plot_selection().")

    def params(self, estimate: Estimate[S]) -> dict[str, Any]:
        """The members of ``params`` beside "beta" and "g"."""
        names = ("alpha", "eta", "factors", "loadings")
        return {name: getattr(estimate.fit, name) for name in names if hasattr(estimate.fit, name)}
