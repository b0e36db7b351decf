"""The keywords that the classes take, spelt out for ``help()``, editors and type checkers."""

import inspect
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

Count = int | Sequence[int] | None
Penalty = float | Sequence[float] | None
Slopes = bool | Sequence[str] | None


class Computing(TypedDict, total=False):
    """The `Options` of every model, and the bootstrap's names in groupedpaneldatamodels."""

    random_state: Any
    criterion: str | None
    dtype: Any
    progress: bool
    n_boot: int
    hide_progressbar: bool


class Placed(Computing, total=False):
    """Those of a model that iterates."""

    max_iter: int
    search_dtype: Any
    devices: Any


class Searching(Placed, total=False):
    """Those of a model that searches."""

    algorithm: str
    starts: int
    patience: int
    runs: int
    tol: float


class Grouping(Searching, total=False):
    """Those of a model that searches for groups."""

    min_group_size: float | None


class Metric(Grouping, total=False):
    """With the settings of the Mahalanobis estimator."""

    candidates: int
    neighbours: int
    subsample: int
    own_metric: bool
    shrinkage: float | None


class Fusing(Placed, total=False):
    """With the settings of the fused lasso's penalty and solver."""

    standardize: bool
    min_group_frac: float
    kappa: float
    tol_group: float | None
    rho: float | None
    varrho: float
    tol_convergence: float


class FixedEffectsArguments(Metric, total=False):
    """See `GroupedFixedEffects`."""

    G: Count
    groups: Any
    heterogeneous_beta: Slopes
    entity_effects: bool
    time_effects: str | bool | None
    kappa: Penalty
    bias_correction: str | None
    use_bootstrap: bool
    family: str | None
    offset: Any
    max_groups: int | None


class FactorArguments(Grouping, total=False):
    """See `GroupedInteractiveFixedEffects`."""

    G: Count
    groups: Any
    GF: Any
    R: Count
    heterogeneous_beta: Slopes
    entity_effects: bool
    kappa: Penalty
    gamma: float
    use_bootstrap: bool


class BaiArguments(Searching, total=False):
    """See `InteractiveFixedEffects`."""

    R: Count
    entity_effects: bool
    time_effects: bool
    bias_correction: str | None
    bias_lags: int


class MixtureArguments(Grouping, total=False):
    """See `GroupedMixture`."""

    G: Count
    family: str
    trend: int | None
    membership: Any
    offset: Any
    heterogeneous_beta: Slopes
    serial_correlation: bool


class MeanGroupArguments(Computing, total=False):
    """See `MeanGroup`."""

    common_effects: bool


class PagflArguments(Fusing, total=False):
    """See `PAGFL`."""

    lam: Penalty
    groups: Any
    heterogeneous_beta: Slopes
    time_effects: bool
    bias_correction: str | None


class FuseTimeArguments(Fusing, total=False):
    """See `FuseTime`."""

    lam: Penalty
    groups: Any
    d: int
    M: int | None
    const_coef: Any
    intercept: bool | None


class QuantileArguments(Grouping, total=False):
    """See `GroupedQuantile`."""

    G: Count
    H: Count
    quantiles: float | Sequence[float]
    time_effects: bool
    groups: Any
    intercept_groups: Any
    kappa: float | None


class Given(TypedDict, total=False):
    """What ``from_formula`` takes beside the settings."""

    n_periods: int | None
    instruments: Any
    weights: Any
    treatment: Any


class Inferring(TypedDict, total=False):
    """What ``fit`` takes beside the settings."""

    clusters: Any
    bandwidth: float | None


class FixedEffectsFormula(FixedEffectsArguments, Given): ...


class FixedEffectsFit(FixedEffectsArguments, Inferring): ...


class FactorFormula(FactorArguments, Given): ...


class FactorFit(FactorArguments, Inferring): ...


class BaiFormula(BaiArguments, Given): ...


class BaiFit(BaiArguments, Inferring): ...


class PagflFormula(PagflArguments, Given): ...


class PagflFit(PagflArguments, Inferring): ...


class FuseTimeFormula(FuseTimeArguments, Given): ...


class FuseTimeFit(FuseTimeArguments, Inferring): ...


class QuantileFormula(QuantileArguments, Given): ...


class QuantileFit(QuantileArguments, Inferring): ...


def spelt_out(
    function: Any, keywords: Mapping[str, Any], defaults: Mapping[str, Any], more: str = ""
) -> Callable:
    """The function with ``keywords`` and their types in its signature, and ``more`` help."""

    # A copy and not a wrapper, so that warnings still point at the caller's line.
    same = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    same.__kwdefaults__, same.__qualname__ = function.__kwdefaults__, function.__qualname__
    signature, Parameter = inspect.signature(function), inspect.Parameter
    *named, rest = signature.parameters.values()
    added = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=defaults.get(name), annotation=kind)
        for name, kind in list(keywords.items())[::-1]
        if name not in signature.parameters
    ]
    whole = [*named, *added, rest.replace(annotation=Any)]
    same.__signature__ = signature.replace(parameters=whole)  # type: ignore[attr-defined]
    same.__doc__ = "\n\n".join(filter(None, (inspect.getdoc(function), more)))
    return same
