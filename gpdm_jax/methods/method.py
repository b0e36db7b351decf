"""What the classes know of an estimator, and the table of them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.core.fit import ordered
from gpdm_jax.core.panel import Panel, cells_of
from gpdm_jax.data.checks import check_variation, without_short_units
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.covariance import COV_TYPES, Covariance, covariance, influence
from gpdm_jax.inference.criteria import CRITERIA, criteria, size_of
from gpdm_jax.inference.effects import unit_effect_errors
from gpdm_jax.methods.estimate import Effects, Errors, Estimate, Layout, Settings, additive_effects
from gpdm_jax.methods.options import Options, flag, real
from gpdm_jax.runtime.compiled import run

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


class Method:
    """One estimator's entry in the table. The defaults suit slopes (G, K) by least squares.

    Attributes:
        name: The value of ``model=``.
        title: The summary's heading.
        family: The name of the class that offers it, beside `Model`, which offers all.
        estimator: The pure function, as a ``staticmethod``.
        defaults: Its settings with their defaults. They reach the function by name.
        ranges: The settings for which the user may give candidates, each with its least value.
        active: For a setting that sizes arrays, the function's traced argument that uses a part
            of them, so that all candidates share one compiled program.
        criteria: What ``criterion=`` may be.
        criterion: Its default.
        cov_types: What ``cov_type=`` may be. The first is the default.
        searches: Whether the function takes ``search=``.
        grouped: Whether the model has groups.
        instrumented: Whether the function uses ``panel.instruments``.
        least_squares: Whether the sum of squares measures its fit, so that AIC and BIC apply.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    family: ClassVar[str] = "Model"
    estimator: ClassVar[Callable[..., Any]]
    defaults: ClassVar[dict[str, Any]] = {"G": None, "groups": None}
    ranges: ClassVar[Mapping[str, float]] = {"G": 1}
    active: ClassVar[Mapping[str, str]] = {"G": "active"}
    criteria: ClassVar[tuple[str, ...]] = tuple(CRITERIA)
    criterion: ClassVar[str] = "bic"
    cov_types: ClassVar[tuple[str, ...]] = COV_TYPES
    searches: ClassVar[bool] = True
    grouped: ClassVar[bool] = True
    instrumented: ClassVar[bool] = False
    least_squares: ClassVar[bool] = True

    # Before the fit.

    def candidates(self, name: str, value: Any) -> list[Any] | None:
        """The candidates that the value of a setting in `ranges` stands for; None for one value."""
        listed = isinstance(value, range | list | tuple) or np.ndim(value) == 1
        return list(value) if listed else None

    def checked(self, settings: Settings) -> Settings:
        """One candidate's settings, refused if bad, and in the types that `run` expects."""
        settings = dict(settings)
        for name, value in settings.items():
            if isinstance(self.defaults.get(name), bool):
                settings[name] = flag(name, value)
            elif name in self.ranges and value is not None:
                least = self.ranges[name]
                settings[name] = (whole if isinstance(least, int) else real)(name, value, least)  # type: ignore[arg-type]
        return settings

    def absorbs(self, settings: Settings) -> tuple[bool, bool]:
        """Whether the model has unit effects, and whether it has time effects."""
        return settings.get("entity_effects", False), False

    def least_periods(self, data: Dataset, settings: Settings) -> tuple[int, str]:
        """The periods that a unit needs, and what for."""
        return 1 + self.absorbs(settings)[0], "a unit effect"

    def prepare(self, data: Dataset, settings: Settings) -> Dataset:
        """The data to fit, checked against the largest candidate's settings."""
        unit_effects, time_effects = self.absorbs(settings)
        if not (unit_effects or time_effects):
            data = data.with_intercept()
        data = without_short_units(data, *self.least_periods(data, settings))
        least = 2 + 2 * unit_effects
        if settings.get("bias_correction") == "jackknife" and data.mask.sum(1).max() < least:
            raise InputError(f"The jackknife halves each unit's periods, so it needs {least}.")
        check_variation(data, unit_effects=unit_effects, time_effects=time_effects)
        return data

    def resolved(self, data: Dataset, settings: Settings) -> Settings:
        """The user's settings, with those given by unit label as arrays. Candidates remain."""
        if settings.get("groups") is None:
            return settings
        codes, labels = unit_codes(data, settings["groups"], "groups")
        counted = {"G": len(labels)} if "G" in settings else {}
        if counted and settings["G"] not in (None, len(labels)):
            raise InputError(f"groups has {len(labels)} groups. Leave out G={settings['G']!r}.")
        return settings | counted | {"groups": codes, "group_labels": labels}

    def arguments(self, data: Dataset, settings: Settings, options: Options) -> dict[str, Any]:
        """The function's arguments beside the panel and the key."""
        given = {name: settings[name] for name in self.defaults}
        return given | ({"search": options.search} if self.searches else {})

    # Choosing among fits.

    def trimmed(self, estimate: Estimate) -> Any:
        """The fit without the room that its settings leave unused."""
        G = estimate.settings.get("G", estimate.G)
        return first_groups(estimate.fit, G) if estimate.G > G else estimate.fit

    def score(self, estimate: Estimate) -> Any:
        """The little that `compare` needs of one candidate."""
        return size_of(estimate.fit, estimate.data.nobs, not estimate.common)

    def compare(self, tried: list[Settings], scores: list[Any], criterion: str) -> tuple[dict, int]:
        """Columns for ``selection``, with one row a candidate, and the position of the best."""
        columns = {"ssr": [size.ssr for size in scores]} | criteria(scores)
        if np.isnan(columns[criterion]).any():
            raise InputError(
                f"The largest candidate leaves no degrees of freedom for criterion={criterion!r}."
                " Try a smaller range."
            )
        return columns, int(np.argmin(columns[criterion]))

    def own_selection(self, estimate: Estimate) -> pd.DataFrame | None:
        """``selection`` for a function that chooses by itself; its "chosen" marks one row."""
        return None

    # After the fit.

    def in_order(self, estimate: Estimate) -> Any:
        """The fit to known groups, with those ordered as estimated groups are."""
        return run(_ordered, estimate.fit, estimate.panel, estimate.common)

    def covariance(self, estimate: Estimate, errors: Errors) -> Covariance:
        """The covariance of ``fit.beta.ravel()``."""
        return run(
            covariance,
            estimate.fit,
            estimate.panel,
            errors.cov_type,
            heterogeneous_beta=not estimate.common,
            clusters=errors.clusters,
            bandwidth=errors.bandwidth,
            times=estimate.data.times,
        )

    def replication(self, estimate: Estimate) -> dict[str, Any]:
        """The function's arguments in a bootstrap replication, whose first start is the fit."""
        known = {"groups": estimate.fit.groups} if estimate.known else {}
        arguments = self.arguments(estimate.data, estimate.settings | known, estimate.options)
        if self.searches:
            arguments["search"] = dataclasses.replace(arguments["search"], init=estimate.fit.groups)
        return arguments

    def replication_floats(self, estimate: Estimate) -> int:
        """How many numbers a replication holds beyond copies of the panel and the starts' costs."""
        return 0

    def log_odds_scale(self, estimate: Estimate) -> float:
        """The margin that makes a unit's own group e times likelier than its rival."""
        return 2 * float(estimate.fit.ssr) / estimate.data.nobs

    def layout(self, estimate: Estimate) -> Layout:
        """The rows of ``tidy()``."""
        terms, G = estimate.data.terms, 1 if estimate.common or not self.grouped else estimate.G
        groups = [-1] if estimate.common or not self.grouped else range(G)
        labels = {"group": np.repeat(groups, len(terms)), "term": list(terms) * G}
        entries = np.arange(G * len(terms))[:, None]
        return Layout(labels, entries, np.ones(entries.shape))

    def slopes(self, estimate: Estimate) -> np.ndarray:
        """The slopes for prediction, shape (G, T or 1, K)."""
        return estimate.fit.beta[:, None]

    def effects(self, estimate: Estimate) -> Effects:
        """All that the model adds to x′β. By default the fit's ``alpha`` and ``eta``, if any."""
        fit, paths = estimate.fit, None
        if hasattr(fit, "alpha"):
            paths = np.where(fit.counts > 0, fit.alpha, np.nan)
        eta = fit.eta if self.absorbs(estimate.settings)[0] else None
        return additive_effects(len(fit.groups), paths, eta)

    def effect_errors(self, estimate: Estimate, errors: Errors, cov: Covariance) -> dict[str, Any]:
        """Analytical errors of "alpha" (G, T) and "eta" (N,), where the model has them."""
        constant_slopes = estimate.fit.beta.shape[1:] == estimate.data.shape[2:]
        if not (self.absorbs(estimate.settings)[0] and constant_slopes):
            return {}
        return {"eta": run(unit_effect_errors, estimate.fit, estimate.panel, cov)}

    def predict(self, estimate: Estimate, x: np.ndarray, unit: np.ndarray, t: np.ndarray) -> Any:
        """Predictions for regressors (n, K) at positions of units and periods (−1: a new period).

        An array (n,), or a dict of such columns. NaN where the fit has nothing to say.
        """
        paths, basis, loadings = self.effects(estimate)
        g = estimate.fit.groups[unit]
        own = np.sum(_at(basis, g, t) * loadings[unit], 1)
        return np.sum(x * _at(self.slopes(estimate), g, t), 1) + _at(paths, g, t) + own

    def costs(self, estimate: Estimate, y: np.ndarray, x: np.ndarray, t: np.ndarray) -> Any:
        """The costs (n, G) in each group of new units, with y (n, S), x (n, S, K) and periods (S,).

        y is NaN where unobserved. A dict of such arrays stands for several groupings.
        """
        (paths, basis, _), slopes = self.effects(estimate), self.slopes(estimate)
        seen, costs = ~np.isnan(y), np.empty((len(y), estimate.G))
        for group in range(estimate.G):
            g = np.full(len(t), group)
            resid = y - np.sum(x * _at(slopes, g, t), 2) - _at(paths, g, t)
            resid = np.where(seen, resid, 0)[..., None]
            own = np.nan_to_num(_at(basis, g, t)) * seen[..., None]
            if own.shape[2]:
                resid = resid - own @ (np.linalg.pinv(own) @ resid)
            unknown = (seen & np.isnan(_at(basis, g, t)).any(1)).any(1)
            costs[:, group] = np.where(unknown, np.nan, np.sum(resid**2, (1, 2)))
        return np.where((seen.sum(1) > basis.shape[2])[:, None], costs, np.nan)

    def varying_effects(self, estimate: Estimate, unit: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The effects in the given cells, less each unit's constant if it has one."""
        paths, basis, loadings = self.effects(estimate)
        g, varying = estimate.fit.groups[unit], (basis != 1).any((0, 1))
        return _at(paths, g, t) + np.sum(_at(basis, g, t) * loadings[unit] * varying, 1)

    def influence(self, estimate: Estimate) -> np.ndarray:
        """The derivative of ``fit.beta`` in each unit's weight, with a first axis of N."""
        if estimate.fit.beta.shape[1:] != estimate.fit.regressors.shape[-1:]:
            raise InputError(f"{self.name} has no influence(). Use the bootstrap.")
        return run(influence, estimate.fit, estimate.panel, heterogeneous_beta=not estimate.common)

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        """Further lines for the head of the summary."""
        correction = estimate.settings.get("bias_correction")
        return {"Bias correction": correction} if correction else {}

    def cautions(self, estimate: Estimate) -> list[str]:
        """Further sentences to raise as warnings and to keep in the summary."""
        return []

    def plot_lambda_path(self, estimate: Estimate, ax: Any) -> Any:
        """The axes of the unit slopes against the penalty, for a method that follows a path."""
        raise InputError(f"{self.name} follows no path of penalties. Try plot_selection().")

    def params(self, estimate: Estimate) -> dict[str, Any]:
        """The members of ``params`` beside "beta" and "g"."""
        names = ("alpha", "eta", "factors", "loadings")
        return {name: getattr(estimate.fit, name) for name in names if hasattr(estimate.fit, name)}


def unit_codes(data: Dataset, value: Any, option: str) -> tuple[np.ndarray, list[Any]]:
    """A labelling of the units as codes from 0, shape (N,), and the label of each code."""
    codes, labels = pd.factorize(data.by_unit(value, option), sort=True)
    return codes.astype(np.int32), list(labels.tolist())


def first_groups(fit: Any, G: int, labels: str = "groups") -> Any:
    """The fit with room for only its first G groups."""
    kept = {name: getattr(fit, name)[:G] for name in fit.labelled[labels]}
    if labels == "groups" and fit.regressors.ndim == 4:
        kept["regressors"] = fit.regressors[:, :, :G]
    return dataclasses.replace(fit, **kept)


def _ordered(fit: Any, panel: Panel, common: bool) -> Any:
    return ordered(fit, cells_of(panel), common)


def _at(values: np.ndarray, g: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Rows of a (G or 1, T or 1, ...) array; NaN in a new period, unless all periods are alike."""
    rows = values[np.minimum(g, len(values) - 1), np.minimum(t, values.shape[1] - 1)].astype(float)
    rows[(t < 0) & (values.shape[1] > 1)] = np.nan
    return rows
