"""The names of ``groupedpaneldatamodels`` 0.1.2, for what a fit has found."""

import datetime
import math
from typing import Any

import numpy as np

from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.inference.criteria import CRITERIA, size_of
from gpdm_jax.methods.likelihood import information_criteria
from gpdm_jax.methods.options import share
from gpdm_jax.results import tables
from gpdm_jax.results.fitted import Fitted
from gpdm_jax.results.resampling import Resampled


class Vocabulary(Fitted):
    """The part of `Results` that speaks in dicts of arrays."""

    @property
    def resid(self) -> np.ndarray:
        """The residuals, shape (N, T); NaN where unobserved."""
        return np.where(self._estimate.data.mask, self._estimate.resid, np.nan)

    @property
    def IC(self) -> dict[str, float]:
        """``sigma^2`` = SSR/(n − p), and ``AIC``, ``BIC`` and ``HQIC``, each n·ln(SSR/n) + c·p."""
        estimate = self._estimate
        size = size_of(estimate.fit, estimate.data.nobs, estimate.heterogeneous)
        spare = size.nobs - size.parameters
        values = {name.upper(): CRITERIA[name](size, size) for name in ("aic", "bic", "hqic")}
        if self.loglik is not None:
            values = {n.upper(): v for n, v in information_criteria(-2 * self.loglik, size).items()}
        return {"sigma^2": size.ssr / spare if spare > 0 else math.nan} | values

    @property
    def params(self) -> dict[str, Any]:
        """``beta``, ``g`` (each group's unit positions), and the model's effects."""
        estimate = self._estimate
        members = {"beta": self._rows(tables.estimated_slopes(estimate))}
        if self._method.grouped:
            order = np.argsort(estimate.fit.groups, kind="stable")
            ends = np.cumsum(np.bincount(estimate.fit.groups, minlength=estimate.G))
            members["g"] = dict(enumerate(part.tolist() for part in np.split(order, ends[:-1])))  # type: ignore[assignment]
        return members | self._method.params(estimate)

    def _rows(self, by_group: np.ndarray) -> np.ndarray:
        return by_group[:1] if self._estimate.common else by_group

    def _standard_errors(self, kind: str = "auto") -> dict[str, np.ndarray]:
        boot = self._source(kind)
        effects = boot.effect_errors if boot else self._effect_errors()
        errors = {
            "beta": self._rows(tables.slope_errors(self._estimate, self._cov, boot)),
            **effects,
        }
        params = self.params
        if "alpha" in errors and self._estimate.settings.get("time_effects") is False:
            # The groups' intercepts were drawn as flat paths.
            errors["alpha"] = errors["alpha"][:, :1]
        if "eta" in errors and "eta" not in params and "alpha" in params:
            errors["alpha"] = errors.pop("eta")
        return {
            name: values.reshape(params[name].shape)
            for name, values in errors.items()
            if params.get(name) is not None
        }

    def _source(self, kind: str) -> Resampled | None:
        check_choice("kind of standard error", kind, ("auto", "bootstrap", "analytical"))
        if kind == "bootstrap" and self._boot is None:
            raise InputError("There are no bootstrap errors. Call bootstrap(n_boot) first.")
        return None if kind == "analytical" else self._boot

    @property
    def params_standard_errors(self) -> dict[str, np.ndarray]:
        """The bootstrap's errors if it has run, and else the analytical ones."""
        return self._standard_errors()

    params_standard_error = params_standard_errors

    @property
    def params_analytical_standard_errors(self) -> dict[str, np.ndarray]:
        """Errors by ``cov_type``, for each member of ``params`` that has them."""
        return self._standard_errors("analytical")

    @property
    def params_bootstrap_standard_errors(self) -> dict[str, np.ndarray]:
        """Errors by the bootstrap, for each member of ``params`` that has them."""
        return self._standard_errors("bootstrap")

    def _inference(self, kind: str = "auto", level: float = 0.95) -> dict[str, dict]:
        estimate, boot, params = self._estimate, self._source(kind), self.params
        dof = {"beta": self._rows(tables.degrees_of_freedom(estimate, self._cov, boot))}
        return {
            name: tables.inference_columns(
                params[name],
                errors,
                dof[name] if name in dof else self._effect_dof(errors.shape, boot),
                level,
            )
            for name, errors in self._standard_errors(kind).items()
        }

    def _effect_dof(self, shape: tuple[int, ...], boot: Resampled | None) -> Any:
        estimate = self._estimate
        if shape == (estimate.G, self.T):
            return tables.path_dof(estimate, boot.clusters if boot else self._errors.clusters)
        if shape in ((self.N,), (self.N, 1)):
            return tables.unit_dof(estimate).reshape(shape)
        return self.N - 1

    @property
    def t_values(self) -> dict[str, np.ndarray]:
        """Estimates over their standard errors."""
        return {name: columns["statistic"] for name, columns in self._inference().items()}

    def p_values(self) -> dict[str, np.ndarray]:
        """Two-sided p-values for zero."""
        return {name: columns["p_value"] for name, columns in self._inference().items()}

    def get_confidence_intervals(
        self, confidence_level: float = 0.95, conf_type: str = "auto", *, alpha: float | None = None
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Lower and upper limits. ``alpha`` is the level too: 0.99 and 0.01 both mean 99%."""
        level = confidence_level if alpha is None else max(share("alpha", alpha), 1 - alpha)
        inference = self._inference(conf_type, level).items()
        return {name: (columns["conf_low"], columns["conf_high"]) for name, columns in inference}

    def to_dict(self, store_bootstrap_iterations: bool = False) -> dict[str, Any]:
        """The fit as a dict of arrays and numbers."""
        boot, when = self._boot, datetime.datetime.fromtimestamp(self._stamp.time)
        draws = None
        if boot and store_bootstrap_iterations:
            draws = [{"beta": self._rows(draw)} for draw in boot.draws]
        return {
            "name": self._stamp.name,
            "id": hex(id(self)),
            "fit_datetime": when.isoformat(" ", "seconds"),
            "fit_duration": self._stamp.duration,
            "model_type": self._method.name,
            "params": self.params,
            "IC": self.IC,
            "use_bootstrap": boot is not None,
            "bootstrap_estimations": draws,
            "bootstrap_se": boot and self._standard_errors("bootstrap"),
            "analytical_se": self._standard_errors("analytical"),
            "bootstrap_conf_interval": boot and self.get_confidence_intervals(0.95, "bootstrap"),
            "analytical_conf_interval": self.get_confidence_intervals(0.95, "analytical"),
            "N": self.N,
            "T": self.T,
            "K": self.K,
        }
