"""`Method`, the base class with a hook for each statistic, as an adapter to `Estimator`."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gpdm_jax.core.capabilities import PLAIN, Capabilities
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.exceptions import InputError
from gpdm_jax.inference.covariance import Covariance
from gpdm_jax.inference.criteria import size_of
from gpdm_jax.inference.record import Effects, Errors, Term, effects_of
from gpdm_jax.methods.cautions import Caution
from gpdm_jax.methods.description import Description, NewUnits
from gpdm_jax.methods.estimate import Estimate, Layout, S, additive_effects
from gpdm_jax.methods.method import Estimator


class Method(Estimator[S]):
    """An `Estimator` that overrides single hooks in place of ``describe``.

    Each hook does what its namesake in `Description` does. By default G is chosen by BIC, and
    errors are plainly clustered. ``parts``, ``limits``, ``instrumented`` and ``differenced`` make
    up its `Capabilities`. Write new estimators as `Estimator`.
    """

    criterion = "bic"
    clear_cov_type = None
    parts: ClassVar[frozenset[str]] = frozenset()
    limits: ClassVar[Mapping[str, str]] = {}
    instrumented: ClassVar[bool] = False
    differenced: ClassVar[bool] = True

    @property
    def capabilities(self) -> Capabilities:
        taken = self.parts | {"instruments"} if self.instrumented else self.parts
        refused = {**PLAIN.refused, **self.limits}
        refused = {part: reason for part, reason in refused.items() if part not in taken}
        return Capabilities(refused, self.differenced and not {"row_weights", "absorbed"} & taken)

    def absorbs(self, settings: S) -> tuple[bool, bool]:
        return settings.get("entity_effects", False), False

    def has_intercepts(self, settings: S) -> bool:
        return False

    def prepare(self, data: Dataset, settings: S) -> Dataset:
        own = replace(data, intercept=False) if self.has_intercepts(settings) else data
        return super().prepare(own, settings)

    def score(self, estimate: Estimate[S]) -> Any:
        return size_of(estimate.fit, estimate.data.nobs, estimate.heterogeneous)

    def select(self, estimate: Estimate[S]) -> tuple[Estimate[S], pd.DataFrame | None]:
        estimate = self.settled(estimate)
        return estimate, self.own_selection(estimate)

    def settled(self, estimate: Estimate[S]) -> Estimate[S]:
        return estimate

    def own_selection(self, estimate: Estimate[S]) -> pd.DataFrame | None:
        return None

    def replication_floats(self, estimate: Estimate[S]) -> int:
        return 0

    def describe(self, estimate: Estimate[S]) -> Description:
        plain = self._plain(estimate)
        members = {member.name: getattr(plain, member.name) for member in fields(plain)}
        members |= {"facts": self.facts(estimate), "params": self.params(estimate)}
        members["odds_scale"] = self.log_odds_scale(estimate)
        return _Hooked(**members, method=self)

    def _plain(self, estimate: Estimate[S]) -> Description:
        """The description that the hooks for effects and slopes stand for."""
        unit_effects, time_effects = self.absorbs(estimate.settings)
        own = estimate.settings.get("time_effects", "group") == "group"
        terms = [Term.GROUP_TIME if own else Term.TIME] if time_effects else []
        terms += [Term.UNIT] if unit_effects else []
        link = estimate.settings.get("family", "identity")
        try:
            effects = self.effects(estimate)
        except InputError:
            effects, link = additive_effects(len(estimate.fit.groups)), "none"
        plain = Description.of(estimate, terms, effects)
        slopes = self.slopes(estimate)
        return replace(plain, slopes=slopes, link=link, name=self.name, grouped=self.grouped)

    def slopes(self, estimate: Estimate[S]) -> np.ndarray:
        return estimate.fit.beta[:, None]

    def effects(self, estimate: Estimate[S]) -> Effects:
        terms = [Term.UNIT] if self.absorbs(estimate.settings)[0] else []
        over_time = estimate.settings.get("time_effects") is not False
        return effects_of(estimate.fit, estimate.data.mask, terms, over_time)

    def log_odds_scale(self, estimate: Estimate[S]) -> float:
        return 2 * float(estimate.fit.ssr) / estimate.data.nobs

    def facts(self, estimate: Estimate[S]) -> dict[str, Any]:
        return {}

    def params(self, estimate: Estimate[S]) -> dict[str, Any]:
        names = ("alpha", "eta", "factors", "loadings")
        return {name: getattr(estimate.fit, name) for name in names if hasattr(estimate.fit, name)}

    def effect_names(self, estimate: Estimate[S]) -> list[str]:
        return self._plain(estimate).effect_names

    def layout(self, estimate: Estimate[S]) -> Layout:
        return self._plain(estimate).layout

    def covariance(self, estimate: Estimate[S], errors: Errors) -> Covariance:
        return replace(self._plain(estimate), errors=errors).covariance()[0]

    def effect_errors(
        self, estimate: Estimate[S], errors: Errors, cov: Covariance
    ) -> dict[str, Any]:
        eta = replace(self._plain(estimate), errors=errors, cov=cov).unit_errors()
        return {} if eta is None else {"eta": eta}

    def influence(self, estimate: Estimate[S]) -> np.ndarray:
        return self._plain(estimate).influence().reshape(-1, *estimate.fit.beta.shape)

    def varying_effects(self, estimate: Estimate[S], unit: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self._plain(estimate).varying_effects(unit, t)

    def predict(self, estimate: Estimate[S], x: np.ndarray, unit: np.ndarray, t: np.ndarray) -> Any:
        return self._plain(estimate).predict(x, unit, t)

    def costs(self, estimate: Estimate[S], y: np.ndarray, x: np.ndarray, t: np.ndarray) -> Any:
        return self._plain(estimate).costs(NewUnits(y, x, t, 1.0 - np.isnan(y)))

    def plot_lambda_path(self, estimate: Estimate[S], ax: Any) -> Any:
        return self._plain(estimate).plot_lambda_path(None, ax)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Hooked(Description):
    """A description that asks a `Method`'s hooks."""

    method: Method

    @property
    def effect_names(self) -> list[str]:
        return self.method.effect_names(self.estimate)

    @property
    def layout(self) -> Layout:
        return self.method.layout(self.estimate)

    def covariance(self) -> tuple[Covariance, list[Caution]]:
        if type(self.method).covariance is Method.covariance:
            return super().covariance()
        return self.method.covariance(self.estimate, self.errors), []

    def path_errors(self) -> dict[str, np.ndarray]:
        errors = self.method.effect_errors(self.estimate, self.errors, self.cov)
        return {name: values for name, values in errors.items() if name != "eta"}

    def unit_errors(self) -> np.ndarray | None:
        return self.method.effect_errors(self.estimate, self.errors, self.cov).get("eta")

    def influence(self) -> np.ndarray:
        return self.method.influence(self.estimate)

    def varying_effects(self, unit: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.method.varying_effects(self.estimate, unit, t)

    def predict(self, x: np.ndarray, unit: np.ndarray, t: np.ndarray, offset: Any = 0.0) -> Any:
        return self.method.predict(self.estimate, x, unit, t)

    def costs(self, new: NewUnits) -> Any:
        if type(self.method).costs is Method.costs:
            return super().costs(new)
        return self.method.costs(self.estimate, new.y, new.x, new.t)

    def plot_lambda_path(self, selection: Any, ax: Any) -> Any:
        return self.method.plot_lambda_path(self.estimate, ax)
