"""The look of the plots: one colour and marker a group, on quiet axes."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from gpdm_jax.exceptions import InputError
from gpdm_jax.report.escaping import plot_text

# The palettes of Okabe and Ito and of Tol, which colour-blind readers can tell apart.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#882255"),
    *("#999933", "#44AA99", "#777777"),
)
MARKERS = "os^Dv<>p"
INK = "#222222"
SIZE = (6.4, 3.8)


def colour(group: Any) -> str:
    """A group's colour in every plot. Common slopes are black."""
    return INK if pd.isna(group) else COLOURS[int(group) % len(COLOURS)]


def entry(group: Any, names: Sequence[str]) -> str:
    """A group's text in a legend."""
    return textwrap.fill(plot_text(names[int(group)]), 26)


def look(group: Any, names: Sequence[str]) -> dict[str, Any]:
    """A group's colour, marker and legend entry."""
    if pd.isna(group):
        return {"color": INK, "marker": "o", "label": "Common"}
    return {
        "color": colour(group),
        "marker": MARKERS[int(group) % len(MARKERS)],
        "label": entry(group, names),
    }


def axes(ax: Any, count: int = 1, height: float | None = None) -> np.ndarray:
    """``count`` axes: the caller's, or those of a new figure."""
    if ax is None:
        columns = 1 if count == 1 else 2 if count in (2, 4) else 3
        rows = -(-count // columns)
        size = (
            (SIZE[0], height or SIZE[1]) if count == 1 else (2.6 * columns + 1.2, 2.5 * rows + 0.8)
        )
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[
            1
        ].ravel()
        for spare in ax[count:]:
            spare.remove()
        ax = ax[:count]
    found = np.ravel(ax)
    if len(found) < count:
        raise InputError(f"This plot needs {count} axes, one a term. Pass those, or one of terms=.")
    for each in found[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return found[:count]


def legend(ax: Any, others: Any = ()) -> None:
    """A legend beside the axes, where it hides nothing, if there is more than one entry."""
    shown: dict[str, Any] = {}
    for each in (ax, *others):
        handles, labels = each.get_legend_handles_labels()
        shown |= zip(labels, handles, strict=True)
    if (count := len(shown)) > 1:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "ncols": 1 + count // 14}
        # Entries that only other panels have come from those.
        ax.legend(shown.values(), shown.keys(), frameon=False, fontsize="small", **place)


def shared_legend(panels: np.ndarray) -> None:
    """One legend for all panels, beside the figure if that has room for it."""
    if len(panels) == 1 or panels[0].figure.get_layout_engine() is None:
        legend(panels[min(len(panels), 2 if len(panels) == 4 else 3) - 1], panels)
        return
    shown: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        shown |= zip(labels, handles, strict=True)
    if len(shown) > 1:
        place = {"loc": "outside lower center", "ncols": min(len(shown), 4), "frameon": False}
        panels[0].figure.legend(shown.values(), shown.keys(), fontsize="small", **place)


def positions(ax: Any, values: pd.Series) -> np.ndarray:
    """Horizontal positions for numbers, dates or labels, with ticks to suit them."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(values):
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return values.dt.tz_localize(None).to_numpy()
    if pd.api.types.is_numeric_dtype(values):
        whole = pd.api.types.is_integer_dtype(values)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
        return values.to_numpy(float)
    codes, labels = pd.factorize(values)
    shown = range(0, len(labels), -(-len(labels) // 6))
    ax.set_xticks(shown, [plot_text(labels[k]) for k in shown])
    return codes
