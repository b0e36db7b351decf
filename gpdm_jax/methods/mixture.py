"""Finite mixtures in the table of methods."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from gpdm_jax import estimators
from gpdm_jax.core.checks import whole
from gpdm_jax.core.panel import Panel
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.data.frames import as_pandas, column_named
from gpdm_jax.data.inputs import numbers
from gpdm_jax.estimators.likelihood.families import FAMILIES
from gpdm_jax.estimators.mixture.density import NORMAL
from gpdm_jax.estimators.mixture.estimator import RUNS, log_densities
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.criteria import information_criteria, stacked
from gpdm_jax.inference.effects import Paths
from gpdm_jax.inference.marginal import mean_and_derivatives
from gpdm_jax.inference.record import Effects, Term
from gpdm_jax.methods import outcomes
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description, NewUnits
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.method import Estimator, register
from gpdm_jax.methods.options import Options, flag
from gpdm_jax.methods.settings import (
    Settings,
    count,
    flag_or_terms,
    one_of,
    settings_class,
    static,
    traced,
)
from gpdm_jax.runtime.compiled import run

# Nagin's (2005) rules of thumb for a group's mean probability, and for its odds of being right.
LEAST_PROBABILITY = 0.7
LEAST_ODDS = 5.0
# Beyond this many levels a column is no category of membership, but a label.
MOST_LEVELS = 30


@settings_class
class MixtureSettings(Settings):
    """See `estimators.grouped_mixture`. Once resolved, ``membership`` is an (N, Q) array whose
    columns "membership_terms" names, and ``offset`` is a name."""

    G: int | None = static(None, whole)
    family: str = static(NORMAL, one_of(NORMAL, *FAMILIES))
    trend: int | None = static(None, count)
    membership: Any = traced(None)
    offset: Any = traced(None)
    heterogeneous_beta: bool | tuple[str, ...] = static(True, flag_or_terms)
    serial_correlation: bool = static(True, flag)


def _numbers(flags: Any) -> str:
    return ", ".join(map(str, np.flatnonzero(flags)))


def _coded(column: pd.Series) -> list[tuple[Hashable, Any]]:
    """A column's terms: itself if it is a number, and else each level but the first."""
    if pd.api.types.is_numeric_dtype(column):
        return [(column.name, None)]
    levels = column.sort_values().astype(str).unique().tolist()
    if len(levels) > MOST_LEVELS:
        raise InputError(f"membership: {column.name!r} has {len(levels)} levels. Merge some.")
    return [(column.name, level) for level in levels[1:]]


def _values(columns: pd.DataFrame, terms: list) -> np.ndarray:
    values = [
        numbers(columns[name], "membership")
        if level is None
        else columns[name].astype(str) == level
        for name, level in terms
    ]
    return np.array(values, float).reshape(len(terms), len(columns)).T


def _covariates(data: Dataset, given: Any) -> tuple[np.ndarray, list]:
    """The covariates of membership (N, Q), from names, a table or an array; and their terms."""
    if isinstance(given, str):
        given = [name.strip() for name in given.removeprefix("~").split("+")]
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        columns = {name: name for name in given}
    else:
        labelled = isinstance(given, pd.Series | pd.DataFrame)
        table = pd.DataFrame(given) if labelled else pd.DataFrame(given).add_prefix("w")
        columns = {str(name): c if labelled else c.to_numpy() for name, c in table.items()}
    table = pd.DataFrame({name: data.by_unit(c, "membership") for name, c in columns.items()})
    terms = [term for _, column in table.items() for term in _coded(column)]
    values = _values(table, terms)
    centred = values - values.mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    is_sound = np.isfinite(values).all() and terms and lengths.all()
    if not is_sound or np.linalg.matrix_rank(centred / lengths) < len(terms):
        raise InputError(
            f"The covariates of membership, {listing(list(table))}, must be finite, vary between"
            " units and not be collinear."
        )
    return values, terms


class MixtureDescription(Description):
    """The description of a mixture. Its errors come from each unit's ``fit.moves``."""

    @property
    def probabilities(self) -> pd.DataFrame:
        groups = pd.RangeIndex(self.G, name="group")
        return pd.DataFrame(self.fit.posterior.T, self.data.units, groups, copy=True)

    @property
    def effect_names(self) -> list[str]:
        trend = self.estimate.settings["trend"]
        return [f"group trends of degree {trend}"] if trend else super().effect_names

    @property
    def membership_terms(self) -> np.ndarray:
        """A one and the covariates of membership, shape (N, M)."""
        given, N = self.estimate.settings["membership"], len(self.data.units)
        return np.column_stack([np.ones(N), np.zeros((N, 0)) if given is None else given])

    def _covariance_of(self, moves: np.ndarray) -> np.ndarray:
        """The covariance of P statistics on which the units have these (P, N) influences."""
        clusters = self.clusters._replace(weights=self.data.weights)
        if not clusters.whole_units:
            raise InputError(
                "A mixture's likelihood is of whole units, so its clusters must be too."
            )
        C = self.cluster_counts(pooled=True)[0]
        return np.asarray(clusters.covariance(moves.T)[0] * C / max(C - 1, 1))

    def _errors_of(self, moves: np.ndarray) -> np.ndarray:
        """Standard errors (G, A) from influences (G, A, N)."""
        return np.sqrt([np.diag(self._covariance_of(own)) for own in moves])

    def _group_dof(self) -> np.ndarray:
        """A group's own parameters rest on about its expected number of units."""
        return np.clip(np.round(self.fit.posterior.sum(1)) - 1, 0, self.cluster_counts(True) - 1)

    def covariance(self) -> tuple[Covariance, list[Caution]]:
        moves = self.influence().reshape(len(self.data.units), -1)
        dof = np.where(
            self.shared, self.cluster_counts(pooled=True)[0] - 1, self._group_dof()[:, None]
        )
        return Covariance(self._covariance_of(moves.T)[None], dof * self.fit.identified), []  # type: ignore[arg-type]

    def influence(self) -> np.ndarray:
        return np.asarray(self.fit.influence(self.estimate.panel))

    def path_errors(self) -> dict[str, np.ndarray]:
        _, T, K = self.data.shape
        errors = self._errors_of(self.fit.moves[:, K : K + T])
        return {"alpha": np.where(self.fit.counts > 0, errors, np.nan)}

    def trajectories(self) -> tuple[Paths, Any]:
        data, fit, (_, T, K) = self.data, self.fit, self.data.shape
        weights = fit.posterior[..., None] * self.weights
        weights = weights / np.maximum(weights.sum((1, 2), keepdims=True), np.finfo(float).tiny)
        x = np.einsum("gnt,ntk->gk", weights, data.x)
        index = fit.alpha + np.sum(x * fit.beta, 1, keepdims=True)
        if data.offset is not None:
            index += np.einsum("gnt,nt->g", weights, data.offset)[:, None]
        moves = fit.moves[:, K : K + T] + np.einsum("gk,gkn->gn", x, fit.moves[:, :K])[:, None]
        errors = np.where(fit.counts > 0, self._errors_of(moves), np.nan)
        return Paths(index, errors, self._group_dof()[:, None]), self._mean

    def _mean(self, index: np.ndarray) -> np.ndarray:
        return index if self.link == "identity" else mean_and_derivatives(self.link, index)[0]

    def membership_logit(self, base: int) -> tuple[dict[str, Any], Paths]:
        """Labels, and the log odds of each other group against the ``base`` with their errors."""
        terms = self.estimate.settings.get("membership_terms") or ()
        names = ["Intercept", *(n if level is None else f"{n}[T.{level}]" for n, level in terms)]
        others, moves = np.delete(range(self.G), base), self.fit.moves[:, -len(names) :]
        labels = {"group": np.repeat(others, len(names)), "term": names * len(others)}
        odds = self.fit.gamma[others] - self.fit.gamma[base]
        errors = self._errors_of(moves[others] - moves[base]).reshape(odds.shape)
        return labels, Paths(odds, errors, self.cluster_counts(pooled=True)[:1, None] - 1)

    def adequacy(self) -> pd.DataFrame:
        """See `Results.adequacy`."""
        fit, weights = self.fit, self.unit_weights
        members = weights * (fit.groups == np.arange(self.G)[:, None])
        with np.errstate(divide="ignore", invalid="ignore"):
            sure = np.sum(members * fit.posterior, 1) / members.sum(1)
            odds = sure / (1 - sure) * (1 - fit.shares) / fit.shares
            spread = scipy.special.entr(fit.posterior).sum(0) @ weights / weights.sum()
            entropy = 1 - spread / np.log(self.G) if self.G > 1 else 1.0
        columns = {"share": fit.shares, "units": np.bincount(fit.groups, minlength=self.G)}
        columns |= {"mean_probability": sure, "odds": odds, "entropy": entropy}
        return pd.DataFrame(columns, pd.RangeIndex(self.G, name="group"))

    def exhibits(self) -> dict[str, pd.DataFrame]:
        if self.G == 1:
            return {}
        groups = self.adequacy().drop(columns="entropy").set_axis(self.group_names)
        found = {"The groups": groups.rename(columns={"mean_probability": "mean probability"})}
        if self.estimate.settings["membership"] is not None:
            labels, (odds, errors, _) = self.membership_logit(0)
            names = [f"{t} ({self.group_names[g]})" for g, t in zip(*labels.values(), strict=True)]
            title = f"Log odds of membership against {self.group_names[0]}"
            found[title] = pd.DataFrame({"coef": odds.ravel(), "std err": errors.ravel()}, names)
        return found

    def predict(self, x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0.0) -> Any:
        paths = np.where(t < 0, np.nan, self.fit.alpha[:, t])
        if self.estimate.settings["trend"] == 0:
            paths = self.fit.alpha[:, :1]
        means = self._mean(self.fit.beta @ x.T + paths + offset)
        return np.sum(self.fit.posterior[:, unit] * means, 0)

    def costs(self, new: NewUnits) -> Any:
        settings, seen = self.estimate.settings, ~np.isnan(new.y)
        y = np.where(seen, new.y, 0)
        if self.link != "identity" and not FAMILIES[self.link].admits(y).all():  # type: ignore[arg-type]
            raise InputError(f"The new outcomes must be {outcomes.range_of(self.link)}.")
        w = np.zeros((len(y), 0))
        if terms := settings.get("membership_terms"):
            if new.first_rows is None:
                raise InputError("New units need their covariates of membership. Give a table.")
            columns = {name: column_named(as_pandas(new.first_rows), name) for name, _ in terms}
            w = _values(pd.DataFrame(columns), terms)

        def in_fitted_periods(values: np.ndarray) -> np.ndarray:
            cells = np.zeros((len(y), self.data.shape[1], *values.shape[2:]))
            cells[:, new.t[new.t >= 0]] = values[:, new.t >= 0]
            return cells

        rows = (y, new.x, new.weights, np.where(seen, new.offset, 0.0))
        y, x, weights, offset = map(in_fitted_periods, rows)
        panel = Panel(y, x, weights > 0, weights)  # type: ignore[arg-type]
        costs = -2 * run(log_densities, settings["family"], self.fit, panel, w, offset).T
        unknown = seen[:, new.t < 0].any(1) | ~seen.any(1)
        return np.where(unknown[:, None], np.nan, costs)


@register
class MixtureMethod(Estimator[MixtureSettings]):
    name = "grouped_mixture"
    title = "Finite mixture by maximum likelihood"
    family = "GroupedMixture"
    estimator = staticmethod(estimators.grouped_mixture)
    schema = MixtureSettings
    criteria = ("bic", "aic", "hqic")
    criterion = "bic"
    cov_types = ("clustered",)
    least_squares = False
    step_cost = 150.0

    def unused(self) -> frozenset[str]:
        return frozenset(["search_dtype"])

    def absorbs(self, settings: MixtureSettings) -> tuple[bool, bool]:
        return False, settings.trend is None

    def prepare(self, data: Dataset, settings: MixtureSettings) -> Dataset:
        if data.absorbs_periods and settings.trend is not None:
            raise InputError("The formula's time effects need free paths. Leave out trend=.")
        if settings.family != NORMAL:
            outcomes.check_range(data, settings.family)
        # Every path has an intercept, and a trend takes the place of time as a regressor.
        data = super().prepare(replace(data, intercept=False), settings)
        outcomes.check_beside_trend(data, settings.trend)
        return outcomes.with_offset(data, settings.offset, settings.family)

    def resolved(self, data: Dataset, settings: MixtureSettings) -> MixtureSettings:
        found = {"offset": settings.offset if isinstance(settings.offset, str) else None}
        if settings.membership is not None:
            values, terms = _covariates(data, settings.membership)
            found |= {"membership": values, "membership_terms": terms}  # type: ignore[dict-item]
        return super().resolved(data, settings | found)

    def arguments(self, data: Dataset, settings: Any, options: Options) -> dict[str, Any]:
        options = replace(options, runs=options.runs or RUNS)
        given = {"offset": data.offset, "times": data.times}
        return super().arguments(data, settings, options) | given

    def default_criterion(self, data: Dataset, settings: MixtureSettings) -> str:
        # Too few groups bias a nonlinear model's slopes, and one too many costs them little.
        return "hqic" if data.terms and settings.family != NORMAL else "bic"

    def score(self, estimate: Estimate[MixtureSettings]) -> Any:
        return self.describe(estimate).size, estimate.fit.collapsed.any()

    def compare(self, tried: list[Any], scores: list[Any], criterion: str) -> tuple[dict, int]:
        sizes, collapsed = stacked(scores)
        columns = {"loglik": sizes.loglik, **information_criteria(sizes), "collapsed": collapsed}
        return columns, int(np.lexsort((columns[criterion], collapsed))[0])

    def describe(self, estimate: Estimate[MixtureSettings]) -> Description:
        fit, settings = estimate.fit, estimate.settings
        alpha = np.where(fit.counts > 0, fit.alpha, np.nan)
        paths = alpha[:, :1] if settings.trend == 0 else alpha
        effects = Effects(paths, np.ones((1, 1, 0)), np.zeros((len(fit.groups), 0)))
        term = {None: Term.GROUP_TIME, 0: Term.GROUP}.get(settings.trend, Term.GROUP_TRENDS)
        params = {"alpha": alpha, "shares": fit.shares, "gamma": fit.gamma - fit.gamma[0]}
        if settings.family == NORMAL:
            params["sigma"] = np.exp(fit.log_variance[:, 0] / 2)
        if settings.trend is not None:
            fitted = np.polynomial.polynomial.polyfit(
                estimate.data.times, fit.alpha.T, settings.trend
            )
            params["trend"] = fitted.T
        record = MixtureDescription.of(estimate, [term], effects, params=params)
        facts = outcomes.facts(estimate)
        if estimate.G > 1:
            facts["Entropy"] = f"{record.adequacy()['entropy'][0]:.2f}"
        # A slope without a finite estimate has still fitted its rows.
        slopes = record.shared.sum() + estimate.G * (~record.shared).sum()
        size = record.size._replace(loglik=float(fit.loglik), slopes=float(slopes))
        link = "identity" if settings.family == NORMAL else settings.family
        return replace(record, facts=facts, size=size, link=link)

    def cautions(self, estimate: Estimate[MixtureSettings]) -> list[Caution]:
        fit, notes = estimate.fit, []
        if fit.collapsed.any():
            text = (
                f"Group {_numbers(fit.collapsed)} has collapsed: it has too few units,"
                " or next to no variance, and the search found no fit without such a group. Its"
                " likelihood is no evidence for it. Use fewer groups."
            )
            notes.append(Caution(Kind.OTHER, text))
        data = estimate.data
        y = np.where(data.mask, data.y, np.nan)
        constant = (np.nanmax(y, 1) == np.nanmin(y, 1)) & (data.mask.sum(1) > 2)
        if estimate.settings.family == NORMAL and estimate.G > 1 and constant.sum() > 1:
            text = (
                f"{constant.sum():,} units never change their outcome:"
                f" {listing(data.units[constant])}. A normal mixture can give them no group of"
                " their own, whose variance would be zero. Set them apart beforehand."
            )
            notes.append(Caution(Kind.FRAGILE, text))
        record = self.describe(estimate)
        assert isinstance(record, MixtureDescription)
        table = record.adequacy()
        unsure = ~(table["mean_probability"] >= LEAST_PROBABILITY) | (table["odds"] < LEAST_ODDS)
        if estimate.G > 1 and unsure.any():
            text = (
                f"The members of group {_numbers(unsure)} are uncertain. The standard"
                " errors allow for that, but a list of members does not: see adequacy() and"
                " probabilities."
            )
            notes.append(Caution(Kind.DOUBT, text))
        if (lost := (fit.counts == 0) & ~fit.collapsed[:, None]).any():
            text = (
                f"The path of group {_numbers(lost.any(1))} has no finite estimate in"
                f" {lost.any(0).sum()} periods, as when its members all have the same outcome or"
                " none is observed. Use fewer groups, or simpler paths."
            )
            notes.append(Caution(Kind.FRAGILE, text))
        return notes
