"""The classes of the fused lassos, which find the number of groups by themselves."""

# Each class takes fewer keywords than `Model`, which offers every method.
# mypy: disable-error-code="override"

from typing import TYPE_CHECKING, Any, Self, Unpack

from gpdm_jax.models import arguments as takes
from gpdm_jax.models.model import Model
from gpdm_jax.results.results import Results


class PAGFL(Model, arguments=takes.PagflArguments):
    """Groups of slopes, and their number, by the pairwise adaptive group fused lasso.

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors.
        lam: The penalty, or several to choose from. By default a grid from the data.
        instruments: For GMM on first differences, in the form of ``exog``.
        groups: Known groups: a column's name, a mapping, or one label a unit.
        bias_correction: "jackknife" for the half-panel jackknife.
        **settings: ``heterogeneous_beta`` (a list of terms), ``time_effects``, ``standardize``,
            ``min_group_frac``, ``kappa``, ``tol_group``, ``rho``,
            ``varrho``, ``max_iter`` and ``tol_convergence``, as in `estimators.pagfl`; the other
            arguments of `Model`; and any of `Options`.
    """

    default_method = "pagfl"

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        lam: Any = None,
        *,
        instruments: Any = None,
        groups: Any = None,
        bias_correction: str | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(
            dependent,
            exog,
            lam=lam,
            instruments=instruments,
            groups=groups,
            bias_correction=bias_correction,
            **settings,
        )

    if TYPE_CHECKING:

        @classmethod
        def from_formula(
            cls, formula: str, data: Any, index: Any = None, **settings: Unpack[takes.PagflFormula]
        ) -> Self: ...
        def fit(
            self, cov_type: str | None = "auto", **settings: Unpack[takes.PagflFit]
        ) -> Results: ...


class FuseTime(Model, arguments=takes.FuseTimeArguments):
    """Groups of slopes that are smooth functions of time, by the fused lasso on B-splines.

    Args:
        dependent: The outcome, as in `Model`.
        exog: The regressors; None for group trends alone.
        lam: The penalty, or several to choose from. By default a grid from the data.
        d: The splines' degree.
        M: The number of interior knots; by default it grows slowly with the observations, and
            where units are too short for that, M and then d are lowered.
        const_coef: The names of the regressors whose slopes do not vary.
        intercept: Whether there is one that varies. By default True for arrays, and for a
            formula with an explicit ``1``.
        groups: Known groups: a column's name, a mapping, or one label a unit.
        **settings: As in `PAGFL`.
    """

    default_method = "fuse_time"

    def __init__(
        self,
        dependent: Any,
        exog: Any = None,
        lam: Any = None,
        *,
        d: int = 3,
        M: int | None = None,
        const_coef: Any = None,
        intercept: bool | None = None,
        groups: Any = None,
        **settings: Any,
    ) -> None:
        super().__init__(
            dependent,
            exog,
            lam=lam,
            d=d,
            M=M,
            const_coef=const_coef,
            intercept=intercept,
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
            **settings: Unpack[takes.FuseTimeFormula],
        ) -> Self: ...
        def fit(
            self, cov_type: str | None = "auto", **settings: Unpack[takes.FuseTimeFit]
        ) -> Results: ...
