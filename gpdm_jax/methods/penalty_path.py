"""What the methods that follow a path of fusing penalties share."""

import dataclasses
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.core.devices import resolve
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.estimators.fused import distinct
from gpdm_jax.estimators.fused.fit import USUAL_CAPACITY
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.methods.estimate import Estimate
from gpdm_jax.methods.fitting import fit_one, whitened
from gpdm_jax.methods.labels import first_groups
from gpdm_jax.methods.method import Estimator
from gpdm_jax.methods.options import Options, flag, real
from gpdm_jax.methods.parts import own_count
from gpdm_jax.methods.settings import Settings, at_most_one, settings_class, static, traced

# How many values of λ a bootstrap replication tries, across those that gave the fit's G.
REPLICATION_GRID = 5
# Measured: the work of an iteration for each pair and slope, and how many pairs take as long as
# a unit's K × K solves do for each slope.
PAIR_WORK = 0.6
SOLVE_PAIRS = 8
# Beyond this ratio of the regressors' spreads, the penalty sees only some of the slopes.
UNEVEN_SCALES = 20
# The plot of the path has a panel for at most this many slopes.
MOST_TRACES = 10
# From this share of units moved by the floor on a group's size, the groups are the floor's work.
MANY_MOVED = 0.1


def _penalties(name: str, value: Any) -> np.ndarray:
    values = np.asarray(value, object).ravel()
    if not len(values):
        raise InputError(f"{name} is empty. Leave it out for a grid from the data.")
    return np.unique([real(name, each) for each in values])


def iterations(name: str, value: Any) -> int:
    """``value`` as a number of iterations that int32 holds."""
    return min(whole(name, value), 2**30)


@settings_class
class FusedSettings(Settings):
    """See `estimators.pagfl`."""

    lam: np.ndarray | None = traced(None, _penalties)
    groups: np.ndarray | None = traced(None)
    standardize: bool = static(False, flag)
    min_group_frac: float = traced(0.05, at_most_one)
    kappa: float = traced(2.0, real)
    tol_group: float | None = traced(None, real)
    rho: float | None = traced(None, real)
    varrho: float = traced(3.0, lambda name, value: real(name, value, strict=True))
    max_iter: int = traced(10_000, iterations)
    tol_convergence: float = traced(1e-6, real)

    def checked(self) -> Self:
        if self.lam is not None and self.groups is not None:
            raise InputError("With known groups nothing is penalised. Leave out lam or groups.")
        return super().checked()


class FusedDescription(Description):
    """The description of a fit that was chosen from a path of penalties."""

    def traces(self) -> dict[str, np.ndarray]:
        """What the plot of the path shows of each unit, by name; each of shape (L, N)."""
        terms = np.array(self.data.terms)[~self.shared][:MOST_TRACES].tolist()
        return {term: self.fit.path.b[..., k] for k, term in enumerate(terms)}

    def plot_lambda_path(self, selection: Any, ax: Any) -> Any:
        from gpdm_jax.report.lambda_path import lambda_path

        if selection is None or len(selection) < 2:
            raise InputError("A path needs several values of lam. Leave out lam and groups.")
        return lambda_path(selection, self.traces(), self.fit.groups, ax)


def path_facts(estimate: Estimate) -> dict[str, Any]:
    """The summary's lines on the penalty."""
    penalty = {} if estimate.known else {"Penalty lambda": float(estimate.fit.lam)}
    return penalty | {"Criterion": float(estimate.fit.criterion)}


def path_params(fit: Any) -> dict[str, Any]:
    """The members of ``params`` that both fused lassos have."""
    numbers = {name: float(getattr(fit, name)) for name in ("lam", "criterion", "msr", "rho")}
    paths = {} if fit.time_effects is None else {"time_effects": fit.time_effects}
    return {"eta": fit.eta, "b": fit.b.T} | paths | numbers


S = TypeVar("S", bound=FusedSettings)


class FusedMethod(Estimator[S]):
    """The settings of the penalty, the table and plot of its path, and the bootstrap along it."""

    ranges = {}
    active = {}
    searches = False
    implied = {"entity_effects": True}

    def unused(self) -> frozenset[str]:
        return super().unused() - {"search_dtype", "devices"}

    def coefficients(self, data: Dataset, settings: S) -> int:
        """How many coefficients each unit has."""
        return own_count(data, settings)

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        P = self.coefficients(data, settings)
        if settings.groups is None:
            refuse_short(data, data.mask.sum(1) < P + 2, f"{P + 2} periods for {P} coefficients")
        return super().prepare(data, settings)

    def arguments(self, data: Dataset, settings: S, options: Options) -> dict[str, Any]:
        known, N, devices = settings.groups, len(data.units), resolve(options.devices)
        # Shared parameters are solved for with all groups' slopes at once, so the room is kept
        # small.
        tied = data.absorbed is not None or settings.get("time_effects")
        tied = tied or settings.get("heterogeneous_beta", True) is not True
        room = (
            min(N, max(USUAL_CAPACITY, int(1 / max(settings.min_group_frac, 0.01)))) if tied else N
        )
        position = settings.get("position")
        return super().arguments(data, settings, options) | {
            "times": data.times,
            "max_groups": room
            if known is None
            else settings.get("max_groups", int(known.max()) + 1),
            "position": None if position is None else np.int32(position),
            "search_dtype": options.search_dtype,
            "devices": devices,
        }

    def trimmed(self, estimate: Estimate[S]) -> Any:
        return first_groups(estimate.fit, int(estimate.fit.G))

    def select(self, estimate: Estimate[S]) -> tuple[Estimate[S], pd.DataFrame | None]:
        if estimate.known:
            return estimate, None
        if estimate.options.criterion == "whitened":
            estimate = self._best_whitened(estimate)
        path = estimate.fit.path
        columns = path._asdict() | {"whitened": estimate.settings.get("whitened")}
        columns = {name: values for name, values in columns.items() if np.ndim(values) == 1}
        return estimate, pd.DataFrame(columns | {"chosen": path.lam == estimate.fit.lam})

    def _best_whitened(self, estimate: Estimate[S]) -> Estimate:
        """The fit at the penalty whose groups have the best whitened criterion."""
        path, data, options, scores = estimate.fit.path, estimate.data, estimate.options, {}
        for G, groups in zip(path.G, path.groups, strict=True):
            if G <= USUAL_CAPACITY and groups.tobytes() not in scores:
                given = {"lam": None, "groups": groups, "max_groups": USUAL_CAPACITY}
                known = fit_one(self, data, estimate.settings | given, options)
                scores[groups.tobytes()] = whitened(self, known)
        values = np.array([scores.get(groups.tobytes(), np.inf) for groups in path.groups])
        best = np.flatnonzero(values == values.min())
        settings = estimate.settings | {"whitened": values}
        if estimate.fit.lam in path.lam[best]:
            return dataclasses.replace(estimate, settings=settings)
        return fit_one(self, data, settings | {"position": int(best[len(best) // 2])}, options)

    def replication(self, estimate: Estimate[S]) -> dict[str, Any]:
        arguments, path = super().replication(estimate), estimate.fit.path
        arguments |= {"position": None, "devices": None}
        if estimate.known:
            return arguments
        held = {"G": np.int32(estimate.G), "max_groups": estimate.G, "lam": path.lam}
        if len(path.lam) > REPLICATION_GRID:
            same, positive = np.flatnonzero(path.G == estimate.G), path.lam[path.lam > 0]
            ends = path.lam[np.clip([same[0] - 1, same[-1] + 1], 0, len(path.lam) - 1)]
            low, high = np.maximum(ends, positive[0])
            grid = np.geomspace(low, high, REPLICATION_GRID + 1)[1:-1]
            held["lam"] = np.append(grid, estimate.fit.lam)
        return arguments | held

    def replication_work(self, estimate: Estimate[S]) -> float:
        if estimate.known:
            return 0.0
        (N, K), path = estimate.fit.b.shape, estimate.fit.path
        steps = REPLICATION_GRID * float(path.iterations[path.G == estimate.G].mean())
        units = N if N < distinct.FEWEST_UNITS else distinct.SHARE * N
        return PAIR_WORK * steps * units * K * (units + SOLVE_PAIRS * K)

    def cautions(self, estimate: Estimate[S]) -> list[Caution]:
        if estimate.known:
            return []
        data, fit, found = estimate.data, estimate.fit, []
        lam, best = fit.path.lam, np.isclose(fit.path.criterion, fit.criterion, rtol=1e-9, atol=0)
        if 1 < estimate.G == len(data.units):
            found.append("No units fused, so each is a group of its own. Try a larger lam.")
        given = len(lam) > 1 and estimate.settings.lam is not None
        if given and best.sum() == 1 and ((best[0] and lam[0]) or (best[-1] and estimate.G > 1)):
            found.append(
                f"lam={fit.lam:g} is at the edge of the range tried, {lam[0]:g} to {lam[-1]:g}."
                " Widen the range, or leave lam out for a grid from the data."
            )
        if len(data.terms) > 1 and not estimate.settings.standardize:
            spreads = np.nanvar(np.where(data.mask[..., None], data.x, np.nan), 1).mean(0) ** 0.5
            if spreads.max() > UNEVEN_SCALES * spreads.min():
                found.append(
                    f"{data.terms[spreads.argmax()]!r} varies {spreads.max() / spreads.min():,.0f}"
                    f" times as much as {data.terms[spreads.argmin()]!r}, so the penalty hardly"
                    " sees its slopes. Rescale it, or set standardize=True."
                )
        return [Caution(Kind.OTHER, text) for text in found] + _floor_caution(estimate)


def _floor_caution(estimate: Estimate) -> list[Caution]:
    path, N = estimate.fit.path, len(estimate.fit.groups)
    chosen = np.argmax(path.lam == estimate.fit.lam)
    if path.moved is None or path.moved[chosen] < MANY_MOVED * N:
        return []
    text = (
        f"The penalty left {path.clusters[chosen]} groups, not {estimate.G}: {path.moved[chosen]}"
        f" of {N} units were in groups under min_group_frac, and were moved. The slopes may differ"
        ' continuously; compare criterion="whitened", or min_group_frac=0.'
    )
    return [Caution(Kind.ARTEFACT, text)]


def refuse_short(data: Dataset, short: np.ndarray, need: str) -> None:
    """Refuse the units that ``short`` (N,) marks, which lack what ``need`` says."""
    if short.any():
        raise InputError(
            f"The adaptive weights come from a fit to each unit alone, which needs {need}. Units"
            f" that are too short: {listing(data.units[short])}. Leave them out, use fewer"
            ' coefficients, or use known groups or C-Lasso (model="su_shi_phillips").'
        )
