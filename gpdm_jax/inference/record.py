"""The record of a fitted model. Every statistic after a fit reads this alone.

The classes' records hold NumPy arrays. What the choice of G and the check of doubt read of one also
works on JAX's, for the pure functions.
"""

import enum
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.core.arrays import namespace, segment_sum
from gpdm_jax.core.fit import LinearFit
from gpdm_jax.core.linalg import einsum, matmul
from gpdm_jax.core.moments import Common, common_of
from gpdm_jax.core.panel import cells_of
from gpdm_jax.core.projection import (
    Dummies,
    Projection,
    absorbed_dummies,
    is_nested,
    period_dummies,
)
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.clusters import Clusters, bartlett
from gpdm_jax.inference.covariance import Covariance, Design, design_of
from gpdm_jax.inference.criteria import Size
from gpdm_jax.inference.draws import Resampled

# The most slopes whose whole covariance matrix is built.
MOST_SLOPES = 20_000
# A unit whose next best group costs no more than this share of a unit's usual cost has no group.
TIED = 1e-10


class Term(enum.StrEnum):
    """The kinds of effect that a model may have, beside those that its formula absorbs."""

    GROUP = "group"
    TIME = "time"
    GROUP_TIME = "group-time"
    UNIT = "unit"
    COMMON_FACTORS = "common factors"
    GROUP_FACTORS = "group factors"
    GROUP_LOADINGS = "group loadings"
    GROUP_TRENDS = "group trends"
    GROUP_INTERCEPTS = "group intercepts"


class Effects(NamedTuple):
    """All that a model adds to x′β: ``paths[g, t] + basis[g, t] @ loadings[i]``.

    Attributes:
        paths: What a group's units share, shape (G, T); NaN where the data say nothing.
        basis: The series on which each unit has coefficients of its own, shape (G, T, R). A unit
            effect is a series of ones.
        loadings: Those coefficients, shape (N, R).

    A first axis of length one serves all groups. A second axis of length one serves all periods,
    unseen ones included.
    """

    paths: np.ndarray
    basis: np.ndarray
    loadings: np.ndarray


class Errors(NamedTuple):
    """Which analytical errors are wanted.

    ``clusters`` are codes from 0 for the units, shape (N,). Clusters that divide units are in
    ``ways`` instead, as codes for the cells in one or two ways, shape (N, T, 1 or 2).
    """

    cov_type: str
    clusters: np.ndarray | None = None
    bandwidth: float | None = None
    ways: np.ndarray | None = None


def at(values: np.ndarray, g: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Rows of a (G or 1, T or 1, ...) array; NaN in a new period, unless all periods are alike."""
    rows = values[np.minimum(g, len(values) - 1), np.minimum(t, values.shape[1] - 1)]
    is_new = np.broadcast_to(t < 0, np.shape(g + t)) & (values.shape[1] > 1)
    is_new = is_new.reshape(*is_new.shape, *[1] * (values.ndim - 2))
    return namespace(values).where(is_new, np.nan, rows)


def tied_units(fit: Any, N: Any) -> Any:
    """Which of N units fit another group exactly as well as their own."""
    # These margins are not in squares of the outcome, so the SSR would tie them to its unit.
    kinds = ("mahalanobis", "quantile", "mixture")
    unsquared = fit.structure is not None and fit.structure.objective in kinds
    return abs(fit.margin) <= TIED * (abs(fit.objective) if unsquared else fit.ssr) / N


def effects_of(fit: Any, mask: Any, terms: Collection[str], over_time: bool) -> Effects:
    """The estimates of a fit's effects, from the members that the package's fits have."""
    xp, dtype = namespace(fit.resid), fit.resid.dtype
    paths: Any = fit.time_effects if isinstance(fit, LinearFit) else None
    if Term.GROUP_LOADINGS in terms:
        # The factors carry a group's path into periods in which only other groups are seen.
        paths = fit.alpha
    elif getattr(fit, "intercept", False):
        paths = fit.paths[..., 0]
    elif hasattr(fit, "alpha") and fit.beta.ndim == 2:
        paths = xp.where(fit.counts > 0, fit.alpha, np.nan)[:, : None if over_time else 1]
    basis, loadings = xp.ones((1, 1, 0), dtype), xp.zeros((len(mask), 0), dtype)
    if Term.GROUP_FACTORS in terms:
        seen = segment_sum(mask.astype(dtype), fit.groups, len(fit.beta)) > 0
        basis, loadings = xp.where(seen[..., None], fit.factors, np.nan), fit.loadings
    elif Term.COMMON_FACTORS in terms:
        basis, loadings = fit.factors[None], fit.loadings
    if Term.UNIT in terms:
        basis = xp.concatenate([basis, xp.ones((*basis.shape[:2], 1), dtype)], 2)
        loadings = xp.concatenate([loadings, fit.eta[:, None]], 1)
    return Effects(xp.zeros((1, 1), dtype) if paths is None else paths, basis, loadings)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record:
    """A fit, with all that is needed to know which model it is.

    Attributes:
        data: The panel, with the arrays of a `Dataset`.
        fit: The pure function's `Fit`.
        heterogeneous: ``heterogeneous_beta`` as the pure functions take it.
        shared: Which slopes all groups share, in the shape of one group's.
        unclassified: Which units fit another group exactly as well as their own, shape (N,).
        terms: The kinds of effect in the model.
        effects: Their estimates.
        slopes: The slopes on the regressors, shape (G, T or 1, K).
        size: The fit and the counts of parameters, as criteria see them.
        link: "identity" for a linear model of the mean, a family's name, or "quantile".
        odds_scale: The margin that makes a unit's own group e times likelier than its rival, if
            that does not follow from the link.
        name: The estimator's name.
        grouped: Whether the model has groups.
        least_squares: Whether the sum of squares measures its fit.
        differenced: Whether any instruments are used by GMM on first differences.
        errors: The analytical errors that were asked for.
        cov: The slopes' covariance by those, once it is known.
        boot: The bootstrap. If there is one, the standard errors are its own.
    """

    data: Any
    fit: Any
    heterogeneous: bool | tuple[int, ...]
    shared: np.ndarray
    unclassified: np.ndarray
    terms: tuple[str, ...]
    effects: Effects
    slopes: np.ndarray
    size: Size
    link: str = "identity"
    odds_scale: float | None = None
    name: str = ""
    grouped: bool = True
    least_squares: bool = True
    differenced: bool = False
    errors: Errors = Errors("clustered")  # noqa: RUF009
    cov: Covariance = Covariance(np.zeros((1, 0, 0)), np.zeros(0))  # type: ignore[arg-type]  # noqa: RUF009
    boot: Resampled | None = None

    # The model.

    @property
    def G(self) -> int:
        """The number of groups."""
        return len(self.fit.beta)

    @property
    def common(self) -> Common:
        """Which slopes are common, as the core takes it."""
        return common_of(self.heterogeneous, self.fit.beta.shape[1])

    @property
    def constant_slopes(self) -> bool:
        """Whether ``fit.beta`` has one slope for each group and regressor."""
        return bool(self.fit.beta.shape[1:] == self.data.shape[2:])

    @property
    def unit_effects(self) -> bool:
        """Whether each unit has an additive effect."""
        return Term.UNIT in self.terms

    @property
    def time_effects(self) -> str | bool:
        """ "group" for an unrestricted path for each group, True for one path, or False."""
        return "group" if Term.GROUP_TIME in self.terms else Term.TIME in self.terms

    @property
    def varies_over_time(self) -> bool:
        """Whether any effect differs between periods."""
        return max(self.effects.paths.shape[1], self.effects.basis.shape[1]) > 1

    @property
    def factor_columns(self) -> np.ndarray:
        """Which of the units' own series are factors rather than a constant, shape (R,)."""
        R = self.effects.basis.shape[2]
        if namespace(self.fit.resid) is np:
            return np.any(self.effects.basis != 1, (0, 1))
        return np.arange(R) < R - self.unit_effects

    @property
    def path_name(self) -> str:
        """The name of the time effects in ``fit.draw()``."""
        return "time_effects" if isinstance(self.fit, LinearFit) else "alpha"

    @property
    def sizes(self) -> np.ndarray:
        """How many units each group has, shape (G,). Those that no data place count in none."""
        placed = (~self.unclassified).astype(
            int if namespace(self.fit.resid) is np else self.fit.resid.dtype
        )
        return segment_sum(placed, self.fit.groups, self.G)

    def check_linear(self, what: str) -> None:
        """Refuse what needs a linear model of the mean."""
        if self.link != "identity":
            raise InputError(
                f"{what} needs a linear model of the mean, and this {self.name} is none."
            )

    # Weights and clusters.

    @property
    def unit_weights(self) -> np.ndarray:
        """Each unit's weight, shape (N,)."""
        return np.ones(len(self.data.y)) if self.data.weights is None else self.data.weights

    @property
    def weights(self) -> np.ndarray:
        """Each cell's weight, shape (N, T); zero where unobserved. Without weights, the mask."""
        data = self.data
        rows = data.mask if data.row_weights is None else data.row_weights
        return rows if data.weights is None else rows * data.weights[:, None]

    @property
    def is_weighted(self) -> bool:
        """Whether units or rows have weights."""
        return self.data.weights is not None or self.data.row_weights is not None

    @property
    def cov_type(self) -> str:
        """The kind of standard error in use."""
        return "bootstrap" if self.boot else self.errors.cov_type

    @property
    def clusters(self) -> Clusters:
        """The clusters behind the standard errors in use. They leave weighting to the caller."""
        if self.boot is not None:
            return Clusters(self.boot.clusters)
        cov_type, units, bandwidth, ways = self.errors
        if cov_type == "driscoll_kraay":
            times = self.data.times
            return Clusters(kernel=bartlett(len(times), bandwidth, times, float, np))
        return Clusters(units if ways is None else ways)

    def cluster_counts(self, pooled: bool = False) -> np.ndarray:
        """How many clusters each group's placed units lie in (G,), or all units if ``pooled``."""
        clusters = self.clusters
        if pooled:
            return np.repeat(clusters.count(self.data.mask[..., None] * 1.0), self.G)
        if clusters.codes is None and clusters.kernel is None:
            return self.sizes
        inside = self.data.mask & ~self.unclassified[:, None]
        members = (inside & (self.fit.groups == g)[:, None] for g in range(self.G))
        return np.concatenate([clusters.count(cells[..., None] * 1.0) for cells in members])

    # The effects.

    @property
    def unit_series(self) -> np.ndarray:
        """The series on which each unit has coefficients of its own, shape (N, T or 1, R)."""
        basis = self.effects.basis
        return basis[namespace(self.fit.groups).minimum(self.fit.groups, len(basis) - 1)]

    @property
    def own_series(self) -> list[np.ndarray]:
        """`unit_series` as a `Projection` takes them."""
        series = self.effects.basis if len(self.effects.basis) == 1 else self.unit_series
        return list(np.moveaxis(np.nan_to_num(series), 2, 0))

    def additive_dummies(self) -> list[Dummies]:
        """The model's own additive effects that units share."""
        T = self.data.shape[1]
        groups = self.fit.groups[:, None].astype(int)
        dummies = {
            Term.GROUP: lambda: Dummies(groups),
            Term.TIME: lambda: period_dummies(T),
            Term.GROUP_TIME: lambda: Dummies(groups * T + np.arange(T)),
        }
        return [build() for term, build in dummies.items() if term in self.terms]

    def shared_dummies(self, with_treated: bool = False) -> list[Dummies]:
        """Every direction in which the shared effects can move, with factors linearised.

        ``with_treated`` gives the treated cells their levels too.
        """
        absorbed = self.data.absorbed_with_treated() if with_treated else self.data
        T = self.data.shape[1]
        groups = self.fit.groups[:, None].astype(int)
        periods = np.arange(T)[None]
        dummies = self.additive_dummies() + absorbed_dummies(absorbed)
        if Term.GROUP_LOADINGS in self.terms:
            dummies += [Dummies(periods, loading[groups]) for loading in self.fit.loadings.T]
            dummies += [Dummies(groups, factor[None]) for factor in self.fit.factors.T]
        codes = groups * T + periods if len(self.effects.basis) > 1 else periods
        loadings = self.effects.loadings[:, self.factor_columns]
        return dummies + [Dummies(codes, loading[:, None]) for loading in loadings.T]

    def varying_effects(self, unit: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The effects in the given cells, less each unit's constant if it has one."""
        paths, basis, loadings = self.effects
        g = self.fit.groups[unit]
        return at(paths, g, t) + np.sum(at(basis, g, t) * loadings[unit] * self.factor_columns, 1)

    @cached_property
    def unit_trends(self) -> list[np.ndarray]:
        """The series (N, T) on which an absorbed effect gives each unit a slope of its own."""
        if getattr(self.data, "series", None) is None:
            return []
        units, mask = np.arange(len(self.data.y))[:, None], self.data.mask
        return [
            series
            for codes, series in absorbed_dummies(self.data.absorbed_with_treated())
            if series.size > 1 and is_nested(codes, units, mask) and is_nested(units, codes, mask)
        ]

    def absorbed_at(self, cells: Any) -> np.ndarray | float:
        """The sum of the further effects in some `Absorbed` cells; NaN at a level the fit lacks."""
        levels, codes = getattr(self.fit, "levels", None), cells.absorbed
        if levels is None or codes is None:
            return 0.0
        effects = np.where(codes < 0, np.nan, levels[np.arange(len(levels)), codes])
        return (effects if cells.series is None else effects * cells.series).sum(-1)

    def residuals_by_group(
        self, y: np.ndarray, x: np.ndarray, t: np.ndarray, roots: np.ndarray, trends: Sequence = ()
    ) -> np.ndarray:
        """Units' residuals (n, G, S) as members of each group, with their own effects fitted anew.

        y (n, S) and x (n, S, K) are in the periods t (S,). The residuals are times ``roots``
        (n, S), those of the cells' weights. A cell of which a group's fit says nothing is NaN.
        ``trends`` are further series (n, S) on which each unit has a slope.
        """
        xp, g = namespace(y), np.arange(self.G)[:, None]
        if self.slopes.shape[1] == 1:
            explained = matmul(x.reshape(y.size, x.shape[2]), self.slopes[:, 0].T)  # type: ignore[arg-type]
            explained = explained.reshape(*y.shape, self.G).swapaxes(1, 2)
        else:
            explained = einsum("nsk,gsk->ngs", x, at(self.slopes, g, t[None]))
        resid = y[:, None] - explained - at(self.effects.paths, g, t[None])[None]
        basis = at(self.effects.basis, g, t[None])[None]
        seen = roots[:, None] > 0
        unknown = seen & (xp.isnan(resid) | xp.isnan(basis).any(3))
        known = seen & ~unknown
        series = list(xp.moveaxis(xp.where(xp.isnan(basis), 0, basis), 3, 0))
        series += [trend[:, None] for trend in trends]
        own = Projection(xp.where(known, roots[:, None] ** 2, 0), series)
        return xp.where(unknown, np.nan, own.within(xp.where(known, resid, 0)) * roots[:, None])

    # The slopes and their errors.

    @cached_property
    def design(self) -> Design:
        """The regression of the free slopes, net of the effects."""
        return design_of(self.fit, cells_of(self.data.panel(), xp=np), self.common)

    @property
    def estimated_slopes(self) -> np.ndarray:
        """``fit.beta``, with NaN for what the data leave open."""
        return np.where(self.fit.identified, self.fit.beta, np.nan)

    @property
    def dof(self) -> np.ndarray:
        """Each slope's degrees of freedom; zero where it has no error."""
        if self.boot is None:
            return np.asarray(self.cov.dof * self.fit.identified)
        own = self.cluster_counts().reshape(-1, *[1] * self.shared.ndim)
        counts = np.where(self.shared, self.cluster_counts(pooled=True)[0], own)
        # A slope that a penalty sets to zero in every draw has no error, rather than one of zero.
        drawn = np.count_nonzero(np.nan_to_num(self.boot.good), 0) > 1
        return (counts - 1) * (self.fit.identified & drawn)

    @property
    def slope_covariance(self) -> np.ndarray:
        """The covariance of ``fit.beta.ravel()``, shape (P, P)."""
        if self.boot is not None:
            draws = self.boot.good
            return self.boot.covariance(draws.reshape(len(draws), -1))
        B, P, _ = self.cov.blocks.shape
        if B * P > MOST_SLOPES:
            raise InputError(f"A covariance matrix of {B * P:,} slopes is too large. Use tidy().")
        return np.einsum("bpq,bc->bpcq", self.cov.blocks, np.eye(B)).reshape(B * P, B * P)
