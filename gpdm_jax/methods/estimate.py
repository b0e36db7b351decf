"""The records that pass between an `Estimator` and the shared code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from gpdm_jax.core.panel import Panel
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.inference.record import Effects, tied_units
from gpdm_jax.inference.record import Errors as Errors  # Pickled results look for it here.
from gpdm_jax.methods.options import Options
from gpdm_jax.methods.parts import positions

Settings = dict[str, Any]
S = TypeVar("S", bound=Mapping[str, Any])


@dataclass(frozen=True)
class Estimate(Generic[S]):
    """One fit with what it came from.

    Attributes:
        data: The data.
        settings: The model's settings, each a single value. Known ``groups`` are codes (N,).
        options: How it was computed.
        fit: The pure function's `Fit`, holding NumPy arrays.
    """

    data: Dataset
    settings: S
    options: Options
    fit: Any

    @property
    def panel(self) -> Panel:
        """The arrays that were fitted."""
        return self.data.panel(self.options.dtype)

    @property
    def resid(self) -> np.ndarray:
        """The outcome less its fitted value, shape (N, T). A likelihood's own are standardised."""
        return self.data.y - self.fit.mean if "family" in self.settings else self.fit.resid

    @property
    def G(self) -> int:
        """The number of groups."""
        return len(self.fit.beta)

    @property
    def common(self) -> bool:
        """Whether all groups have the same slopes."""
        return not self.settings.get("heterogeneous_beta", True)

    @property
    def heterogeneous(self) -> bool | tuple[int, ...]:
        """``heterogeneous_beta`` as the pure functions take it."""
        return positions(self.data, self.settings)

    @property
    def shared(self) -> np.ndarray:
        """Which slopes all groups share, in the shape of one group's."""
        given, shape = self.heterogeneous, self.fit.beta.shape[1:]
        if isinstance(given, tuple):
            return ~np.isin(np.arange(shape[0]), given)
        return np.full(shape, not given)

    @property
    def unclassified(self) -> np.ndarray:
        """Which units fit another group exactly as well as their own, shape (N,)."""
        return tied_units(self.fit, len(self.fit.groups))

    @property
    def known(self) -> bool:
        """Whether the groups were given."""
        return self.settings.get("groups") is not None


class Tried(NamedTuple):
    """A candidate: its values of the settings that were ranges, and its `Fit` if that is kept."""

    values: dict[str, Any]
    fit: Any = None


class Layout(NamedTuple):
    """The rows of ``tidy()``, each a combination of a few entries of ``fit.beta.ravel()``.

    Attributes:
        labels: Columns that name the R rows: "group" (−1 for a common slope), "term", and any
            other by which slopes vary, such as "quantile" or "time".
        entries: Which entries each row combines, shape (R, M).
        weights: With what weights, shape (R, M).
    """

    labels: Mapping[str, Any]
    entries: np.ndarray
    weights: np.ndarray

    def of(self, beta: np.ndarray) -> np.ndarray:
        """The rows' values (..., R) from flat slopes (..., P)."""
        return np.where(self.weights != 0, beta[..., self.entries] * self.weights, 0).sum(-1)


def additive_effects(N: int, paths: np.ndarray | None = None, eta: Any = None) -> Effects:
    """`Effects` of (G, T) group paths, of (N,) unit effects, or of both."""
    loadings = np.zeros((N, 0)) if eta is None else eta[:, None]
    basis = np.ones((1, 1, loadings.shape[1]))
    return Effects(np.zeros((1, 1)) if paths is None else paths, basis, loadings)
