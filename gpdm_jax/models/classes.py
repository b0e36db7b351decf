"""The classes that users call. Each names its settings, and `Model` does the rest."""

# Each class takes fewer keywords than `Model`, which offers every method.
# mypy: disable-error-code="override"

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, Unpack

from gpdm_jax.estimators.quantile.grouped_quantile import DECILES
from gpdm_jax.models import arguments as takes
from gpdm_jax.models.arguments import Count, Slopes
from gpdm_jax.models.model import Model
from gpdm_jax.results.results import Results


class GroupedFixedEffects(Model, arguments=takes.FixedEffectsArguments):
    """Groups that share slopes, time effects, or both.

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors, as in `Model`.
        G: The number of groups, or a range to choose from.
        use_bootstrap: Whether ``fit(n_boot=50)`` also runs the bootstrap.
        model: "bonhomme_manresa", "su_shi_phillips" or "mahalanobis". Or "two_step", whose
            clusters approximate units that differ by degrees: it takes no G, and has common slopes.
        heterogeneous_beta: True for slopes for each group (the default), False for common slopes,
            or a list of the terms whose slopes differ by group.
        entity_effects: Whether each unit has an effect too. "su_shi_phillips" always has them.
        time_effects: "group" for a path for each group, True for one path, or False. By default
            "group", and False for "su_shi_phillips".
        kappa: The C-Lasso's penalty, or several to choose from. By default from the data.
        groups: Known groups in place of G: a column's name, a mapping, or one label a unit.
        bias_correction: "jackknife" for the half-panel jackknife.
        **settings: ``family`` ("logit", "probit" or "poisson") for a binary or count outcome, with
            a Poisson model's ``offset``; the other arguments of `Model`; and any of `Options`.

    Examples:
        >>> sample = gpdm.simulate.grouped_panel(N=60, T=12, G=2, K=2)
        >>> gpdm.GroupedFixedEffects(sample.y, sample.x, G=range(1, 5)).fit().G
        2
    """

    default_method = "bonhomme_manresa"

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        G: Count = None,
        use_bootstrap: bool = False,
        model: str = "bonhomme_manresa",
        heterogeneous_beta: Slopes = None,
        entity_effects: bool = False,
        kappa: float | Sequence[float] | None = None,
        *,
        groups: Any = None,
        bias_correction: str | None = None,
        time_effects: str | bool | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(
            dependent,
            exog,
            G=G,
            time_effects=time_effects,
            use_bootstrap=use_bootstrap,
            model=model,
            heterogeneous_beta=heterogeneous_beta,
            entity_effects=entity_effects,
            kappa=kappa,
            groups=groups,
            bias_correction=bias_correction,
            **settings,
        )

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: Any,
            index: Any = None,
            *,
            model: str = ...,
            **settings: Unpack[takes.FixedEffectsFormula],
        ) -> Self: ...
        def fit(
            self, cov_type: str | None = "auto", **settings: Unpack[takes.FixedEffectsFit]
        ) -> Results: ...


class GroupedInteractiveFixedEffects(Model, arguments=takes.FactorArguments):
    """Groups in a panel with unobserved factors.

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors, as in `Model`.
        G: The number of groups, or a range to choose from.
        use_bootstrap: Whether ``fit(n_boot=50)`` also runs the bootstrap.
        model: "ando_bai", "su_ju" or "grouped_loadings".
        GF: Ando–Bai's factors in each group: a number, a list with one for each group, or a
            ``range`` (or a list of lists) to choose from. One by default.
        R: The common factors of the other two: a number, or a range to choose from.
        heterogeneous_beta: True for slopes for each group (the default), False for common slopes,
            or a list of the terms whose slopes differ by group.
        kappa: Ando–Bai's SCAD penalty (none by default), or Su–Ju's C-Lasso penalty (by default
            from the data); or several to choose from.
        gamma: SCAD's second parameter, above 2.
        groups: Known groups in place of G: a column's name, a mapping, or one label a unit.
        **settings: The other arguments of `Model`, and any of `Options`.
    """

    default_method = "ando_bai"

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        G: Count = None,
        use_bootstrap: bool = False,
        model: str = "ando_bai",
        GF: Any = None,
        R: Count = 1,
        heterogeneous_beta: Slopes = None,
        *,
        kappa: float | Sequence[float] | None = None,
        gamma: float = 3.7,
        groups: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__(
            dependent,
            exog,
            G=G,
            use_bootstrap=use_bootstrap,
            model=model,
            GF=GF,
            R=R,
            heterogeneous_beta=heterogeneous_beta,
            kappa=kappa,
            gamma=gamma,
            groups=groups,
            **settings,
        )

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: Any,
            index: Any = None,
            *,
            model: str = ...,
            **settings: Unpack[takes.FactorFormula],
        ) -> Self: ...
        def fit(
            self, cov_type: str | None = "auto", **settings: Unpack[takes.FactorFit]
        ) -> Results: ...


class InteractiveFixedEffects(Model, arguments=takes.BaiArguments):
    """Common slopes and R factors, on which every unit has loadings of its own (Bai 2009).

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors.
        R: The number of factors, or a range of them to choose from by ``criterion``.
        entity_effects: Whether each unit has an additive effect as well.
        time_effects: Whether each period has one.
        bias_correction: "analytical" to remove the bias of order 1/N + 1/T.
        bias_lags: For the correction, how many periods an error stays correlated with later
            errors or regressors.
        **settings: The other arguments of `Model`, and any of `Options`.
    """

    default_method = "bai"

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        R: Count = 1,
        *,
        entity_effects: bool = False,
        time_effects: bool = False,
        bias_correction: str | None = None,
        bias_lags: int = 0,
        **settings: Any,
    ) -> None:
        super().__init__(
            dependent,
            exog,
            R=R,
            entity_effects=entity_effects,
            # False is the default here, and so does not contradict a formula that lists the period.
            time_effects=None if time_effects is False else time_effects,
            bias_correction=bias_correction,
            bias_lags=bias_lags,
            **settings,
        )

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls, formula: str, data: Any, index: Any = None, **settings: Unpack[takes.BaiFormula]
        ) -> Self: ...
        def fit(
            self, cov_type: str | None = "auto", **settings: Unpack[takes.BaiFit]
        ) -> Results: ...


class GroupedQuantile(Model, arguments=takes.QuantileArguments):
    """Quantile regression with groups of slopes and, separately, groups of intercepts.

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors.
        G: The number of slope groups, or a range to choose from.
        H: The number of intercept groups likewise; 1 by default.
        quantiles: Distinct values strictly between 0 and 1. Results have them in rising order.
        time_effects: Whether each period has an effect at each quantile.
        groups: Known slope groups in place of G: a column's name, a mapping, or one label a unit.
        intercept_groups: Known intercept groups in place of H, likewise.
        kappa: The criteria's penalty for each coefficient; ln(n)/(2n) by default.
        **settings: ``criterion`` ("composite", "max", "weighted" or "lm"), the other arguments
            of `Model`, and any of `Options`.
    """

    default_method = "grouped_quantile"

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        G: Count = None,
        H: Count = None,
        quantiles: float | Sequence[float] = DECILES,
        *,
        time_effects: bool = True,
        groups: Any = None,
        intercept_groups: Any = None,
        kappa: float | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(
            dependent,
            exog,
            G=G,
            H=H,
            quantiles=quantiles,
            time_effects=time_effects,
            groups=groups,
            intercept_groups=intercept_groups,
            kappa=kappa,
            **settings,
        )

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls,
            formula: str,
            data: Any,
            index: Any = None,
            **settings: Unpack[takes.QuantileFormula],
        ) -> Self: ...
        def fit(
            self, cov_type: str | None = "auto", **settings: Unpack[takes.QuantileFit]
        ) -> Results: ...


class GroupedMixture(Model, arguments=takes.MixtureArguments):
    """A finite mixture, for panels too short to place each unit in one group, and for trajectories.

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors, if any.
        G: The number of groups, or a range to choose from: by BIC, or by the milder HQIC where a
            logit, probit or Poisson model has regressors.
        family: "normal", "logit", "probit" or "poisson".
        trend: The degree of each group's polynomial in time: 0 for an intercept alone. By default
            each group has a free path.
        membership: Covariates of a unit's chance of each group, with one value a unit: names of
            columns, in a list or as "age + sex"; a table by unit label; or an (N, Q) array.
        offset: For Poisson, the logarithm of the exposure: a column's name, or an (N, T) array.
        heterogeneous_beta: True for slopes for each group (the default), False for common slopes,
            or a list of the terms whose slopes differ by group.
        serial_correlation: False for normal disturbances that are independent over time. Groups
            then also stand in for their persistence.
        **settings: The other arguments of `Model`, and any of `Options`.
    """

    default_method = "grouped_mixture"

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        G: Count = None,
        *,
        family: str = "normal",
        trend: int | None = None,
        membership: Any = None,
        offset: Any = None,
        heterogeneous_beta: Slopes = None,
        serial_correlation: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(
            dependent,
            exog,
            G=G,
            family=family,
            trend=trend,
            membership=membership,
            offset=offset,
            heterogeneous_beta=heterogeneous_beta,
            serial_correlation=serial_correlation,
            **settings,
        )


class UnitSlopes(Model, arguments=takes.Computing):
    """Each unit's own regression, with its own intercept: the baseline that grouping improves on.

    It takes the arguments of `Model`. In ``tidy()``, ``group`` is the unit's position and ``unit``
    its label. ``cov_type`` is "unadjusted", "robust" or "kernel": one unit cannot be clustered.
    """

    default_method = "unit_slopes"


class MeanGroup(Model, arguments=takes.MeanGroupArguments):
    """The mean of the units' own slopes, for slopes that differ by degrees and not in groups.

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors.
        common_effects: Whether each unit's regression also has the periods' means of the outcome
            and the regressors, which stand in for common shocks (Pesaran 2006).
        **settings: The other arguments of `Model`.
    """

    default_method = "mean_group"

    def __init__(
        self, dependent: Any, exog: Any = None, *, common_effects: bool = False, **settings: Any
    ) -> None:
        super().__init__(dependent, exog, common_effects=common_effects, **settings)
