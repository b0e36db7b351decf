"""What the classes know of an estimator, and the table of them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pandas as pd

from gpdm_jax.core.capabilities import CAPABILITIES, PLAIN, Capabilities
from gpdm_jax.core.checks import whole
from gpdm_jax.core.search.sampling import is_sampled, sample_size
from gpdm_jax.data.checks import check_variation, without_short_units
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.covariance import COV_TYPES
from gpdm_jax.inference.criteria import CRITERIA, criteria, stacked
from gpdm_jax.inference.record import Term
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate, S
from gpdm_jax.methods.labels import first_groups, in_usual_order, unit_codes
from gpdm_jax.methods.options import SEARCH_OPTIONS, Options, flag, real
from gpdm_jax.methods.padding import Padding, padding_of
from gpdm_jax.methods.parts import own_slopes, positions
from gpdm_jax.methods.settings import Settings, flag_or_terms
from gpdm_jax.runtime.compiled import run

WORK_A_SECOND = 1.25e8
# The work that a bootstrap replication takes however small the panel is.
LEAST_WORK = 100_000
# Absorbed effects multiply a replication's work by this.
ABSORBING_COST = 10
# After the search on a sample, a unit of the whole panel takes this many times less work.
SAVED_BY_SAMPLING = 6
# The budget of the models whose single fits already take seconds on a panel of ordinary size.
SHORT_BUDGET = 8.0

METHODS: dict[str, "Estimator"] = {}
M = TypeVar("M", bound=type["Estimator"])


def register(method: M) -> M:
    """Enter an `Estimator` in the table, under its name. Use it as a class decorator."""
    METHODS[method.name] = method()
    return method


def method_named(name: str) -> "Estimator":
    """The table's entry for ``name``."""
    check_choice("model", name, METHODS)
    return METHODS[name]


class Estimator(Generic[S]):
    """An estimator's entry in the table: its function, its settings, and `describe`.

    The other members have defaults that suit slopes (G, K) by least squares.

    Attributes:
        name: The value of ``model=``.
        title: The summary's heading.
        family: The name of the class that offers it, beside `Model`, which offers all.
        estimator: The pure function, as a ``staticmethod``.
        defaults: Its settings with their defaults. They reach the function by name.
        schema: Instead, a frozen dataclass of them. Without one, settings are dicts.
        implied: ``entity_effects`` and ``time_effects``, where they are fixed and not settings.
        intercepts: Whether each group has an intercept when it has no other effects.
        ranges: The settings for which the user may give candidates, each with its least value.
        active: For a setting that sizes arrays, the function's traced argument that uses a part
            of them, so that all candidates share one compiled program.
        criteria: What ``criterion=`` may be.
        criterion: Its default. Where that is "whitened" and G is not chosen by least squares,
            `published` stands in.
        cov_types: What ``cov_type=`` may be, beside "auto" and "bootstrap".
        clear_cov_type: What "auto" uses on clear groups, if it is among those; or else the first.
        searches: Whether the function takes ``search=``.
        grouped: Whether the model has groups.
        confirms: Whether ``n_best`` is evidence for the whole fit, and not for one of its steps.
        least_squares: Whether the sum of squares measures its fit, so that AIC and BIC apply.
        step_cost: The work of its search, as a multiple of that of grouped fixed effects.
        budget: The most seconds that the default errors may spend on a bootstrap.
        pads: Whether units of weight zero and groups beyond ``active`` leave its fit as it is, so
            that panels of about one size can share a program. It is not inherited.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    family: ClassVar[str] = "Model"
    estimator: ClassVar[Callable[..., Any]]
    defaults: ClassVar[dict[str, Any]] = {"G": None, "groups": None}
    schema: ClassVar[type[Settings] | None] = None
    implied: ClassVar[Mapping[str, Any]] = {}
    intercepts: ClassVar[bool] = False
    ranges: ClassVar[Mapping[str, float]] = {"G": 1}
    active: ClassVar[Mapping[str, str]] = {"G": "active"}
    criteria: ClassVar[tuple[str, ...]] = (*CRITERIA, "whitened")
    criterion: ClassVar[str] = "whitened"
    published: ClassVar[str] = "bic"
    cov_types: ClassVar[tuple[str, ...]] = COV_TYPES
    clear_cov_type: ClassVar[str | None] = "cr2"
    searches: ClassVar[bool] = True
    grouped: ClassVar[bool] = True
    confirms: ClassVar[bool] = True
    least_squares: ClassVar[bool] = True
    step_cost: ClassVar[float] = 1.0
    budget: ClassVar[float] = 60.0
    pads: ClassVar[bool] = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.pads = vars(cls).get("pads", False)
        if cls.schema and "schema" in vars(cls):
            cls.defaults = {name: field.default for name, field in cls.schema.declared().items()}

    def describe(self, estimate: Estimate[S]) -> Description:
        """The record of a fit. By default it has the additive effects that its settings name."""
        return Description.of(estimate, self.additive_terms(estimate.settings))

    def record(self, estimate: Estimate[S]) -> Description:
        """`describe`, with what the table says of the estimator."""
        return dataclasses.replace(
            self.describe(estimate),
            name=self.name,
            title=self.title,
            grouped=self.grouped,
            least_squares=self.least_squares,
            differenced=self.capabilities.differenced,
        )

    def cautions(self, estimate: Estimate[S]) -> Sequence[Caution | str]:
        """Further notes for the summary. Plain sentences are raised as warnings too."""
        return []

    # Before the fit.

    @property
    def capabilities(self) -> Capabilities:
        """Which parts of the specification it takes."""
        return CAPABILITIES.get(self.name, PLAIN)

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
        effects = {**self.implied, **settings}
        return bool(effects.get("entity_effects")), bool(effects.get("time_effects"))

    def additive_terms(self, settings: S) -> list[Term]:
        """Those effects, and any intercepts, as the terms of a `Description`."""
        unit_effects, time_effects = self.absorbs(settings)
        by_group = {**self.implied, **settings}.get("time_effects") == "group"
        present = {
            Term.GROUP: self.intercepts and not (unit_effects or by_group),
            Term.GROUP_TIME if by_group else Term.TIME: time_effects,
            Term.UNIT: unit_effects,
        }
        return [term for term, is_there in present.items() if is_there]

    def least_periods(self, data: Dataset, settings: S) -> tuple[int, str]:
        """The periods that a unit needs, and what for."""
        return 1 + self.absorbs(settings)[0], "a unit effect"

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        """The data to fit, checked against the largest candidate's settings."""
        unit_effects, time_effects = self.absorbs(settings)
        if not (unit_effects or time_effects or self.intercepts):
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
            given["absorbed"] = data.absorbed_argument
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

    def default_criterion(self, data: Dataset, settings: S) -> str:
        """`criterion`, unless the model has a reason for another with these data or settings."""
        return self.criterion

    def trimmed(self, estimate: Estimate[S]) -> Any:
        """The fit without the room that its settings leave unused."""
        G = estimate.settings.get("G", estimate.G)
        return first_groups(estimate.fit, G) if estimate.G > G else estimate.fit

    def as_grouped(self, estimate: Estimate[S]) -> Estimate[S]:
        """The regression by which the units were grouped, if that is not the fit itself."""
        return estimate

    def select(self, estimate: Estimate[S]) -> tuple[Estimate[S], pd.DataFrame | None]:
        """For a function that chooses by itself: the criterion's choice, and ``selection``."""
        return estimate, None

    def score(self, estimate: Estimate[S]) -> Any:
        """The little that `compare` needs of one candidate."""
        return self.describe(estimate).size

    def compare(self, tried: list[S], scores: list[Any], criterion: str) -> tuple[dict, int]:
        """Columns for ``selection``, with one row a candidate, and the position of the best."""
        sizes = stacked(scores)
        columns = {"ssr": sizes.ssr} | criteria(sizes)
        if np.isnan(columns[criterion]).any():
            raise InputError(
                f"The largest candidate leaves no degrees of freedom for criterion={criterion!r}."
                " Try a smaller range."
            )
        return columns, int(np.argmin(columns[criterion]))

    def in_order(self, estimate: Estimate[S]) -> Any:
        """The fit to known groups, with those ordered as estimated groups are."""
        return run(in_usual_order, estimate.fit, estimate.panel, estimate.heterogeneous)

    # The bootstrap.

    def replication(self, estimate: Estimate[S]) -> dict[str, Any]:
        """The function's arguments in a bootstrap replication, whose first start is the fit."""
        known = {"groups": estimate.fit.groups} if estimate.known else {}
        arguments = self.arguments(
            estimate.data, self.typed({**estimate.settings, **known}), estimate.options
        )
        if self.searches:
            arguments["search"] = dataclasses.replace(arguments["search"], init=estimate.fit.groups)
        return arguments

    def replication_work(self, estimate: Estimate[S]) -> float:
        """A count of a replication's operations. Two cores do `WORK_A_SECOND` of them."""
        N, T, K = estimate.data.shape
        G, search = estimate.G, estimate.options.search
        units = sample_size(G) + N // SAVED_BY_SAMPLING if is_sampled(N, G, search) else N
        absorbing = 1 if estimate.data.absorbed is None else ABSORBING_COST
        return self.step_cost * absorbing * (LEAST_WORK + search.starts * G * units * T * (K + 1))
