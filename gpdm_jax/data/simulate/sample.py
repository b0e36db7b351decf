"""What every simulator returns, and the pieces that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.core.checks import whole
from gpdm_jax.core.panel import Panel
from gpdm_jax.exceptions import InputError


@dataclass(frozen=True)
class Simulation:
    """A simulated panel with the truth behind it.

    Attributes:
        y: The outcome, shape (N, T); NaN where a cell is missing.
        x: The regressors, shape (N, T, K).
        groups: Each unit's true group, from 0, shape (N,).
        beta: The true slopes, one row a group.
        truth: The design's other true quantities, by name.
        instruments: Shape (N, T, Q), where the design has them.
    """

    y: np.ndarray
    x: np.ndarray
    groups: np.ndarray
    beta: np.ndarray
    truth: Mapping[str, np.ndarray] = field(default_factory=dict)
    instruments: np.ndarray | None = None

    @property
    def panel(self) -> Panel:
        """The data for the pure functions."""
        seen = np.isfinite(self.y)
        arrays: tuple[Any, ...] = (self.y, self.x, None if seen.all() else seen, None)
        return Panel._make((*arrays, self.instruments))

    def to_frame(self) -> pd.DataFrame:
        """A long table: unit, time, y, x1, x2, …, any instruments z1, z2, …, and true_group."""
        N, T = self.y.shape
        unit, time = np.divmod(np.arange(N * T), T)
        columns = {"unit": unit, "time": time + 1, "y": self.y.ravel()}
        for letter, block in (("x", self.x), ("z", self.instruments)):
            if block is not None:
                columns |= {f"{letter}{k + 1}": v.T.ravel() for k, v in enumerate(block.T)}
        return pd.DataFrame(columns | {"true_group": self.groups[unit]})


def check_sizes(**sizes: int) -> None:
    """Refuse a size that is not a positive whole number."""
    for name, size in sizes.items():
        whole(name, size)


def check_shares(shares: Sequence[float] | None, G: int) -> np.ndarray:
    """The G groups' shares of the units: equal unless given."""
    values = np.full(G, 1 / G) if shares is None else np.asarray(shares, float)
    if values.shape != (G,) or (values <= 0).any() or not np.isclose(values.sum(), 1):
        raise InputError(f"shares must be {G} positive numbers that sum to 1, not {shares!r}.")
    return values / values.sum()


def autoregression(shocks: np.ndarray, rho: float) -> np.ndarray:
    """A stationary AR(1) along the last axis, from its innovations."""
    if not abs(rho) < 1:
        raise InputError(f"An autoregressive coefficient must lie between −1 and 1, not {rho}.")
    series = shocks.copy()
    series[..., 0] /= np.sqrt(1 - rho**2)
    for t in range(1, series.shape[-1]):
        series[..., t] += rho * series[..., t - 1]
    return series
