"""Small panels in a few fixed sizes, so that a subsample or another G compiles nothing.

Units of weight zero fill up N, and groups that are not in use fill up G. Neither changes a result.
Weights of one and a start of unplaced units stand in where there are none, so that a fit, a restart
from given groups and a bootstrap replication are one program too.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpdm_jax.core.fit import rows_by_label
from gpdm_jax.core.panel import Panel
from gpdm_jax.core.projection import Absorbed
from gpdm_jax.core.search import Search
from gpdm_jax.core.search.problem import UNPLACED
from gpdm_jax.core.search.settings import USUAL_PATIENCE
from gpdm_jax.data.dataset import Dataset
from gpdm_jax.methods.options import Options

# Beyond this many values a panel takes longer to fit than to compile, and its copy would count.
MOST_VALUES = 2_000_000
LEAST_UNITS = 16
# The members of fits, and the arguments of estimators, whose first axis runs over the units.
BY_UNIT = ("groups", "resid", "regressors", "unit_parameters", "margin", "eta", "b", "loadings")
ARGUMENTS = ("groups", "absorbed")


class Padding(NamedTuple):
    """The data, and the numbers of units and of groups that a program has room for.

    ``N`` is None where nothing is padded, and ``G`` where the groups are not. ``uniform`` says
    whether weights and a start are passed even where there are none.
    """

    data: Dataset
    dtype: str
    N: int | None = None
    G: int | None = None
    uniform: bool = False

    @property
    def panel(self) -> Panel:
        """The arrays for the pure functions. They are the same each time, so one upload serves."""
        panel, known = self.data.panel(self.dtype), vars(self.data)["_panels"]
        if self.N is None and not self.uniform:
            return panel
        if (self.dtype, self.N) not in known:
            own = panel.unit_weights
            weights: Any = np.zeros(self.N or len(panel.y), self.dtype)
            weights[: len(panel.y)] = 1 if own is None else own
            if panel.row_weights is not None:
                weights = (weights, self.units(panel.row_weights))
            longer = Panel._make(map(self.units, panel._replace(weights=None)))
            known[self.dtype, self.N] = longer._replace(weights=weights)
        return known[self.dtype, self.N]

    def units(self, values: Any) -> Any:
        """Values by unit, with the first unit's repeated for those that fill up."""
        if values is None or self.N is None:
            return values
        if isinstance(values, Absorbed):
            return Absorbed._make(map(self.units, values))
        return np.concatenate([values, np.repeat(values[:1], self.N - len(values), 0)])

    def arguments(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """An estimator's arguments for the padded panel."""
        found = {name: self.units(v) if name in ARGUMENTS else v for name, v in given.items()}
        if "search" in found:
            found["search"] = self._search(found["search"])
        if self.G is not None:
            found = {"active": np.int32(found["G"])} | found | {"G": self.G}
        return found

    def _search(self, search: Search) -> Search:
        init: Any = search.init
        if init is None and self.uniform:
            init = np.full(len(self.data.units), UNPLACED)
        if init is not None:
            init = self.units(np.asarray(init, np.int32))
        patience: Any = np.int32(USUAL_PATIENCE if search.patience is None else search.patience)
        return dataclasses.replace(search, init=init, patience=patience)

    def fit(self, fit: Any) -> Any:
        """The fit as the padded program would have returned it."""
        if self.N is None:
            return fit
        longer = {name: self.units(values) for name, values in _by_unit(fit).items()}
        if self.G is not None and (more := self.G - len(fit.beta)):
            for name, rows in rows_by_label(fit, "groups").items():
                longer[name] = np.concatenate([rows, np.zeros((more, *rows.shape[1:]), rows.dtype)])
            if fit.regressors.ndim == 4:
                longer["regressors"] = np.pad(
                    longer["regressors"], [(0, 0)] * 2 + [(0, more), (0, 0)]
                )
        return dataclasses.replace(fit, **longer)

    def cut(self, fit: Any) -> Any:
        """The fit without the units that fill up."""
        if self.N is None:
            return fit
        N = len(self.data.units)
        return dataclasses.replace(fit, **{name: a[:N] for name, a in _by_unit(fit).items()})


def _by_unit(fit: Any) -> dict[str, np.ndarray]:
    found = {
        name: getattr(fit, name, None) for name in BY_UNIT if name not in fit.labelled["groups"]
    }
    return {name: values for name, values in found.items() if values is not None}


def padding_of(pads: bool, data: Dataset, options: Options, G: int | None = None) -> Padding:
    """The sizes for a method that ``pads``: at most an eighth more units, and room for G groups."""
    N, T, K = data.shape
    # The published searches draw units by their position, and devices cannot share programs anyway.
    plain = options.algorithm == "population" and options.devices is None
    if not (pads and plain and N >= LEAST_UNITS and N * T * (K + 1) <= MOST_VALUES):
        return Padding(data, options.dtype)
    N += -N % max(8, 2 ** (N.bit_length() - 4))
    if G is None or G == 1:
        return Padding(data, options.dtype, N)
    return Padding(data, options.dtype, N, min(G + -G % (3 if G <= 6 else 4), N))
