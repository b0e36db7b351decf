"""What the methods that follow a path of fusing penalties share."""

from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.estimators.fused.memory import check_memory, pair_floats
from gpdm_jax.exceptions import InputError, listing
from gpdm_jax.methods.estimate import Estimate, Settings
from gpdm_jax.methods.method import Method, first_groups
from gpdm_jax.methods.options import Options, real

# How many values of λ a bootstrap replication tries, across those that gave the fit's G.
REPLICATION_GRID = 5
# Beyond this ratio of the regressors' spreads, the penalty sees only some of the slopes.
UNEVEN_SCALES = 20
# The plot of the path has a panel for at most this many slopes.
MOST_TRACES = 10


class FusedMethod(Method):
    """The settings of the penalty, the table and plot of its path, and the bootstrap along it."""

    defaults = {
        "lam": None,
        "groups": None,
        "standardize": False,
        "min_group_frac": 0.05,
        "kappa": 2.0,
        "tol_group": None,
        "rho": None,
        "varrho": 3.0,
        "max_iter": 10_000,
        "tol_convergence": 1e-6,
    }
    ranges = {}
    active = {}
    searches = False

    def coefficients(self, data: Dataset, settings: Settings) -> int:
        """How many coefficients each unit has."""
        return len(data.terms)

    def checked(self, settings: Settings) -> Settings:
        settings = super().checked(settings)
        for name in ("min_group_frac", "kappa", "tol_group", "rho", "varrho", "tol_convergence"):
            if settings[name] is not None or self.defaults[name] is not None:
                settings[name] = real(name, settings[name], strict=name == "varrho")
        if settings["min_group_frac"] > 1:
            raise InputError("min_group_frac is a share of the units, so it cannot exceed 1.")
        if settings["lam"] is not None:
            if settings["groups"] is not None:
                raise InputError("With known groups nothing is penalised. Leave out lam or groups.")
            values = np.asarray(settings["lam"], object).ravel()
            if not len(values):
                raise InputError("lam is empty. Leave it out for a grid from the data.")
            settings["lam"] = np.unique([real("lam", value) for value in values])
        return settings | {"max_iter": min(whole("max_iter", settings["max_iter"]), 2**30)}

    def absorbs(self, settings: Settings) -> tuple[bool, bool]:
        return True, False

    def prepare(self, data: Dataset, settings: Settings) -> Dataset:
        P = self.coefficients(data, settings)
        if settings["groups"] is None:
            refuse_short(data, data.mask.sum(1) < P + 2, f"{P + 2} periods for {P} coefficients")
            check_memory(len(data.units), P, np.dtype(float))
        return super().prepare(data, settings)

    def arguments(self, data: Dataset, settings: Settings, options: Options) -> dict[str, Any]:
        known = settings["groups"]
        return super().arguments(data, settings, options) | {
            "times": data.times,
            "max_iter": np.int32(settings["max_iter"]),
            "max_groups": len(data.units) if known is None else int(known.max()) + 1,
        }

    def trimmed(self, estimate: Estimate) -> Any:
        return first_groups(estimate.fit, int(estimate.fit.G))

    def own_selection(self, estimate: Estimate) -> pd.DataFrame | None:
        if estimate.known:
            return None
        path = estimate.fit.path
        columns = {name: values for name, values in path._asdict().items() if name != "b"}
        return pd.DataFrame(columns | {"chosen": path.lam == estimate.fit.lam})

    def replication(self, estimate: Estimate) -> dict[str, Any]:
        arguments, path = super().replication(estimate), estimate.fit.path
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

    def replication_floats(self, estimate: Estimate) -> int:
        return 0 if estimate.known else pair_floats(*estimate.fit.b.shape)

    def facts(self, estimate: Estimate) -> dict[str, Any]:
        fit = estimate.fit
        penalty = {} if estimate.known else {"Penalty λ": float(fit.lam)}
        return penalty | {"Criterion": float(fit.criterion)} | super().facts(estimate)

    def cautions(self, estimate: Estimate) -> list[str]:
        if estimate.known:
            return []
        data, fit, found = estimate.data, estimate.fit, []
        lam, best = fit.path.lam, np.isclose(fit.path.criterion, fit.criterion, rtol=1e-9, atol=0)
        if 1 < estimate.G == len(data.units):
            found.append("No units fused, so each is a group of its own. Try a larger lam.")
        given = len(lam) > 1 and estimate.settings["lam"] is not None
        if given and best.sum() == 1 and ((best[0] and lam[0]) or (best[-1] and estimate.G > 1)):
            found.append(
                f"lam={fit.lam:g} is at the edge of the range tried, {lam[0]:g} to {lam[-1]:g}."
                " Widen the range, or leave lam out for a grid from the data."
            )
        if len(data.terms) > 1 and not estimate.settings["standardize"]:
            spreads = np.nanvar(np.where(data.mask[..., None], data.x, np.nan), 1).mean(0) ** 0.5
            if spreads.max() > UNEVEN_SCALES * spreads.min():
                found.append(
                    f"{data.terms[spreads.argmax()]!r} varies {spreads.max() / spreads.min():,.0f}"
                    f" times as much as {data.terms[spreads.argmin()]!r}, so the penalty hardly"
                    " sees its slopes. Rescale it, or set standardize=True."
                )
        return found

    def traces(self, estimate: Estimate) -> dict[str, np.ndarray]:
        """What the plot of the path shows of each unit, by name; each of shape (L, N)."""
        terms = estimate.data.terms[:MOST_TRACES]
        return {term: estimate.fit.path.b[..., k] for k, term in enumerate(terms)}

    def plot_lambda_path(self, estimate: Estimate, ax: Any) -> Any:
        from gpdm_jax.report.lambda_path import lambda_path

        table = self.own_selection(estimate)
        if table is None or len(table) < 2:
            raise InputError("A path needs several values of lam. Leave out lam and groups.")
        return lambda_path(table, self.traces(estimate), estimate.fit.groups, ax)

    def params(self, estimate: Estimate) -> dict[str, Any]:
        fit = estimate.fit
        numbers = {name: float(getattr(fit, name)) for name in ("lam", "criterion", "msr", "rho")}
        return {"eta": fit.eta, "b": fit.b.T} | numbers


def refuse_short(data: Dataset, short: np.ndarray, need: str) -> None:
    """Refuse the units that ``short`` (N,) marks, which lack what ``need`` says."""
    if short.any():
        raise InputError(
            f"The adaptive weights come from a fit to each unit alone, which needs {need}. Units"
            f" that are too short: {listing(data.units[short])}. Leave them out, use fewer"
            ' coefficients, or use known groups or C-Lasso (model="su_shi_phillips").'
        )
