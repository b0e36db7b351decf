"""What goes with membership of a group: a multinomial logit, and a table of two groupings."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy

from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import ConvergenceWarning, GpdmWarning, InputError, listing

__all__ = ["GroupExplanation", "crosstab", "explain_groups"]

INTERCEPT = "Intercept"
MOST_STEPS = 200
# Newton's method stops once a step promises less log-likelihood than this. Under separation the
# chances that tend to zero then sum to about as much, so they all lie well below the second.
SMALLEST_GAIN = 1e-10
RULED_OUT = 1e-8


@dataclass(frozen=True, repr=False, eq=False)
class GroupExplanation:
    """A multinomial logit of the groups on unit covariates. It takes the groups as known.

    Attributes:
        base: The group against which the log odds are measured.
        nobs: The number of units used.
        dropped: The units left out for want of a covariate or a group.
        loglik: The log-likelihood; under separation, its supremum.
        null_loglik: That of the intercepts alone.
        separated: The (group, term) pairs that have no finite estimate, because the covariates
            rule some group out for some units. Their rows of `tidy` are missing values.
        converged: Whether the iteration ended by its tolerance.
        level: The intervals' confidence level.
    """

    base: Hashable
    nobs: int
    dropped: tuple[Hashable, ...]
    loglik: float
    null_loglik: float
    separated: tuple[tuple[Hashable, str], ...]
    converged: bool
    level: float
    _table: pd.DataFrame = field(kw_only=True)
    _names: dict[Hashable, str] = field(kw_only=True, default_factory=dict)

    def tidy(self) -> pd.DataFrame:
        """One row for each term in the log odds of each group against the base."""
        return self._table.copy()

    @property
    def pseudo_r2(self) -> float:
        """McFadden's R²."""
        return 1 - self.loglik / self.null_loglik

    @property
    def p_value(self) -> float:
        """Of the likelihood ratio test that no covariate matters."""
        slopes = len(self._table) - self._table["group"].nunique()
        return float(scipy.special.chdtrc(slopes, max(2 * (self.loglik - self.null_loglik), 0)))

    def __repr__(self) -> str:
        base = self._names.get(self.base, f"group {self.base}")
        table = self._table.assign(group=[self._names.get(g, g) for g in self._table["group"]])
        lines = [
            f"Multinomial logit of group membership, against {base}",
            f"{self.nobs} units, log-likelihood {self.loglik:.3f}, pseudo R2 {self.pseudo_r2:.3f}, "
            f"likelihood ratio p = {self.p_value:.3g}",
            "",
            table.to_string(index=False, float_format="{:.4g}".format, na_rep="-"),
            "",
            f"Intervals are at {100 * self.level:g}%. Standard errors take the groups as known.",
        ]
        return "\n".join(lines + [note for note, _ in _notes(self)])


def explain_groups(
    groups: pd.Series, covariates: pd.DataFrame, *, base: Hashable = 0, level: float = 0.95
) -> GroupExplanation:
    """Fit a multinomial logit of each unit's group on an intercept and its covariates.

    Args:
        groups: Each unit's group, indexed by unit label.
        covariates: One row a unit, indexed likewise. Text and categorical columns become
            indicators of every level but the first.
        base: The group against which the log odds are measured.
        level: The intervals' confidence level.
    """
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if isinstance(covariates, pd.Series):
        covariates = covariates.to_frame()
    _check_units("groups", groups, pd.Series)
    _check_units("covariates", covariates, pd.DataFrame)
    _check_overlap(groups, covariates, "The groups", "the covariates")
    if covariates.shape[1] == 0 or covariates.columns.has_duplicates:
        raise InputError("covariates needs at least one column, and a different name for each.")
    covariates = covariates.reindex(groups.index)
    complete = (covariates.notna().all(axis=1) & groups.notna()).to_numpy()
    labels = groups[complete].drop_duplicates().sort_values().tolist()
    if len(labels) < 2:
        raise InputError("A logit needs units with complete covariates in at least two groups.")
    if base not in labels:
        raise InputError(
            f"base={base!r} is not a group with complete covariates. Choose from {labels}."
        )
    others = [label for label in labels if label != base]
    chosen = pd.Index([base, *others]).get_indexer(groups[complete])
    terms, x, unscale = _design(covariates[complete])

    coefficients, log_chances, converged = _maximise(x, chosen, len(labels))
    estimate, error = _estimates(x, coefficients, np.exp(log_chances), unscale)
    reach = scipy.special.ndtri((1 + level) / 2) * error
    table = pd.DataFrame(
        {
            "group": [label for label in others for _ in terms],
            "term": terms * len(others),
            "estimate": estimate,
            "std_error": error,
            "statistic": estimate / error,
            "p_value": 2 * scipy.special.ndtr(-np.abs(estimate / error)),
            "conf_low": estimate - reach,
            "conf_high": estimate + reach,
        }
    )
    sizes, lost = np.bincount(chosen), table[np.isnan(estimate)]
    result = GroupExplanation(
        base=base,
        nobs=len(x),
        dropped=tuple(groups.index[~complete]),
        loglik=float(log_chances[np.arange(len(x)), chosen].sum()),
        null_loglik=float(sizes @ np.log(sizes / len(x))),
        separated=tuple(zip(lost["group"], lost["term"], strict=True)),
        converged=converged,
        level=level,
        _table=table,
    )
    for note, category in _notes(result):
        warnings.warn(note, category, stacklevel=2)
    return result


def unit_values(data: Dataset, name: str, how: str) -> pd.Series:
    """A column by unit: its value, or if it varies over time its "mean" or "first" value."""
    rows = data.used_rows()
    order = np.argsort(rows.period, kind="stable")
    column = data.variable(name).iloc[order].reset_index(drop=True)
    by_unit = column.groupby(rows.unit[order])
    if (by_unit.nunique() <= 1).all():
        return by_unit.first().set_axis(data.units).rename(name)
    if how == "mean" and not pd.api.types.is_numeric_dtype(column):
        raise InputError(f'{name!r} changes within units and has no mean. Set how="first".')
    return by_unit.agg(how).set_axis(data.units).rename(f"{name} ({how})")


def crosstab(a: pd.Series, b: pd.Series) -> pd.DataFrame:
    """How many units fall in each group of ``a`` (rows) and of ``b`` (columns), by label."""
    _check_units("a", a, pd.Series)
    _check_units("b", b, pd.Series)
    _check_overlap(a, b, "The first groups", "the second")
    a, b = a.dropna(), b.dropna()
    both = a.index.intersection(b.index)
    alone = [*a.index.difference(both, sort=False), *b.index.difference(both, sort=False)]
    if alone:
        message = f"The table leaves out units that only one grouping has: {listing(alone)}."
        warnings.warn(message, GpdmWarning, stacklevel=2)
    names = [a.name, b.name]
    if None in names or a.name == b.name:
        names = ["first", "second"]
    return pd.crosstab(a.loc[both].rename(names[0]), b.loc[both].rename(names[1]))


def _notes(result: GroupExplanation) -> list[tuple[str, type[Warning]]]:
    notes: list[tuple[str, type[Warning]]] = []
    if result.dropped:
        note = f"Units without a group or a covariate are left out: {listing(result.dropped)}."
        notes.append((note, GpdmWarning))
    if result.separated:
        names = [f"{term} (group {group})" for group, term in result.separated]
        note = (
            f"Perfect separation: the covariates rule out a group for some units, so there is no "
            f"finite estimate of {listing(names)}. Drop a covariate or merge its rare levels."
        )
        notes.append((note, GpdmWarning))
    if not result.converged:
        notes.append((f"The logit did not converge in {MOST_STEPS} steps.", ConvergenceWarning))
    return notes


def _check_units(name: str, value: pd.Series | pd.DataFrame, kind: Any) -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be a pandas {kind.__name__} indexed by unit, not {type(value).__name__}."
        )
    if value.index.has_duplicates:
        repeated = listing(value.index[value.index.duplicated()].unique())
        raise InputError(
            f"{name} has several rows for {repeated}. Give one row a unit, such as its mean."
        )


def _check_overlap(a: pd.Series, b: pd.Series | pd.DataFrame, first: str, second: str) -> None:
    if not set(a.index) & set(b.index):
        raise InputError(
            f"{first} are for units {listing(a.index, 3)}, but {second} for {listing(b.index, 3)}. "
            "Index both by the unit's label."
        )


def _design(covariates: pd.DataFrame) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The terms, their standardised columns, and the map from those columns' coefficients back."""
    terms, columns = [INTERCEPT], []
    for name, values in covariates.items():
        if values.nunique() < 2:
            raise InputError(f"{name!r} is the same for every unit, like the intercept. Drop it.")
        values = values.infer_objects()
        if pd.api.types.is_numeric_dtype(values):
            terms.append(str(name))
            columns.append(values.to_numpy(float))
            if not np.isfinite(columns[-1]).all():
                raise InputError(f"{name!r} has infinite values. Replace them or drop those units.")
            continue
        levels = values.astype("category").cat.remove_unused_categories().cat.categories
        if len(levels) > max(len(values) // 2, 2):
            raise InputError(
                f"{name!r} is not numeric and has {len(levels)} levels for {len(values)} units. "
                "Convert it to numbers, merge its levels or drop it."
            )
        terms += [f"{name}[T.{level}]" for level in levels[1:]]
        columns += [(values == level).to_numpy(float) for level in levels[1:]]
    raw = np.column_stack(columns)
    mean, spread = raw.mean(0), raw.std(0)
    x = np.column_stack([np.ones(len(raw)), (raw - mean) / spread])
    pivots = np.zeros(len(terms))
    pivots[: len(x)] = np.abs(np.diag(np.linalg.qr(x, mode="r")))
    if (redundant := pivots < 1e-5 * np.sqrt(len(x))).any():
        term = terms[redundant.argmax()]
        raise InputError(f"{term!r} is a combination of the terms before it. Drop one of them.")
    unscale = np.diag([1, *(1 / spread)])
    unscale[0, 1:] = -mean / spread
    return terms, x, unscale


def _information(x: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Minus the Hessian of the log-likelihood, in the coefficients of all groups but the first."""
    rest = range(1, chances.shape[1])
    return np.block(
        [[(x.T * (chances[:, g] * ((g == h) - chances[:, h]))) @ x for h in rest] for g in rest]
    )


def _maximise(x: np.ndarray, chosen: np.ndarray, G: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Newton's method: the coefficients (G − 1, P), the log chances (N, G), and convergence."""
    own = chosen[:, None] == np.arange(G)

    def log_chances(coefficients: np.ndarray) -> np.ndarray:
        return scipy.special.log_softmax(np.pad(x @ coefficients.T, ((0, 0), (1, 0))), axis=1)

    coefficients = np.zeros((G - 1, x.shape[1]))
    for _ in range(MOST_STEPS):
        here = log_chances(coefficients)
        score = (own - np.exp(here))[:, 1:].T @ x
        inverse = np.linalg.pinv(_information(x, np.exp(here)), rcond=1e-15, hermitian=True)
        step = (inverse @ score.ravel()).reshape(score.shape)
        if np.sum(step * score) < SMALLEST_GAIN:
            return coefficients + step, log_chances(coefficients + step), True
        floor = here[own].sum() * (1 + 1e-12)
        while log_chances(coefficients + step)[own].sum() < floor:
            step /= 2
        coefficients += step
    return coefficients, log_chances(coefficients), False


def _estimates(
    x: np.ndarray, coefficients: np.ndarray, chances: np.ndarray, unscale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and errors in the covariates' units; NaN where separation leaves none.

    In the limit each unit chooses among the groups that are not ruled out for it. What those
    choices determine has a finite estimate, and the directions that they leave open diverge.
    """
    possible = chances > RULED_OUT
    values, vectors = np.linalg.eigh(_information(x, possible / possible.sum(1, keepdims=True)))
    determined = values > 1e-13 * len(x)
    basis, back = vectors[:, determined], np.kron(np.eye(len(coefficients)), unscale)
    finite = np.linalg.norm(back @ vectors[:, ~determined], axis=1) < 1e-6 * np.abs(back).max(1)
    covariance = np.linalg.inv(basis.T @ _information(x, chances) @ basis)
    variance = np.einsum("pa,ab,pb->p", back @ basis, covariance, back @ basis)
    estimate = np.where(finite, back @ coefficients.ravel(), np.nan)
    return estimate, np.sqrt(np.where(finite, variance, np.nan))
