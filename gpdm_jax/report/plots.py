"""Plots of tidy tables. Each returns its matplotlib axes."""

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError, check_choice
from gpdm_jax.report import style
from gpdm_jax.report.escaping import plot_text
from gpdm_jax.report.names import readable

MOST_TERMS = 30
# Above this many points, markers would hide a line.
MOST_MARKERS = 25
# Units that never change their group are shown only to make up so many bars.
LEAST_BARS = 10
CUT_OFF = "Interval is cut off"
Labels = Mapping[str, str] | None


def _terms(table: pd.DataFrame, terms: Any) -> list[str]:
    names = list(table["term"].unique())
    if not names:
        raise InputError("The model has no regressors. Plot its groups with plot_paths().")
    if terms is not None:
        terms = [terms] if isinstance(terms, str) else list(terms)
        for term in terms:
            check_choice("term", term, names)
    if len(names) > MOST_TERMS and not terms:
        raise InputError(f"{len(names)} terms are too many for one plot. Choose some with terms=.")
    return terms or names


def slopes(
    table: pd.DataFrame, level: float, ax: Any, terms: Any, groups: Sequence[str], labels: Labels
) -> Any:
    """Slopes with their intervals, or with bands where they vary by quantile or time."""
    names = _terms(table, terms)
    along = next((name for name in ("quantile", "time", "unit") if name in table), None)
    if along is None:
        return _intervals(table[table["term"].isin(names)], names, level, ax, groups, labels)
    panels = style.axes(ax, len(names))
    for panel, name in zip(panels, names, strict=True):
        rows = table[table["term"] == name]
        if along == "time" and rows["time"].isna().all():  # A slope that does not vary.
            rows = rows.drop(columns="time").merge(
                table["time"].dropna().drop_duplicates(), "cross"
            )
        _ranked(panel, rows) if along == "unit" else _bands(panel, rows, along, groups)
        panel.set_title(plot_text(readable(name, labels)), fontsize="medium")
        panel.set_xlabel("Units, by their slope" if along == "unit" else along.capitalize())
    panels[0].set_ylabel(f"Slope, with {100 * level:g}% interval")
    style.shared_legend(panels)
    return panels[0] if len(panels) == 1 else panels


def _intervals(
    table: pd.DataFrame,
    names: list[str],
    level: float,
    ax: Any,
    entries: Sequence[str],
    labels: Labels,
) -> Any:
    height = min(1.2 + 0.3 * len(names) + 0.16 * len(table), 14)
    ax = style.axes(ax, height=height)[0]
    ax.axvline(0, color="#999999", linewidth=0.8, zorder=0)
    by_term = table.groupby("term")["term"]
    offset = 0.7 * ((by_term.cumcount() + 0.5) / by_term.transform("size") - 0.5)
    table = table.assign(y=table["term"].map(names.index) + offset)
    for group, rows in table.groupby("group", dropna=False):
        ax.hlines(
            rows["y"], rows["conf_low"], rows["conf_high"], style.colour(group), linewidth=1.4
        )
        look = style.look(group, entries)
        ax.plot(rows["estimate"], rows["y"], linestyle="", markersize=5, **look)
    _keep_in_view(ax, table, table["y"], vertical=False, including=0)
    ax.set_yticks(range(len(names)), [plot_text(readable(name, labels)) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(f"Slope, with {100 * level:g}% interval")
    style.legend(ax)
    return ax


def _keep_in_view(
    ax: Any, table: pd.DataFrame, along: pd.Series, vertical: bool = True, including: Any = None
) -> None:
    """Let a tiny group's interval run off the axes, marked, rather than flatten all the rest."""
    usual = np.nan_to_num((table["conf_high"] - table["estimate"]).median())
    shown = pd.concat([table["estimate"], pd.Series([including], dtype=float)])
    low, high = shown.min(), shown.max()
    if not (reach := max(4 * usual, 0.6 * (high - low))) > 0:
        return
    limits = np.clip(ax.get_ylim() if vertical else ax.get_xlim(), low - reach, high + reach)
    (ax.set_ylim if vertical else ax.set_xlim)(limits)
    beyond = (table["conf_low"] < limits[0], table["conf_high"] > limits[1])
    for edge, cut, marker in zip(limits, beyond, "v^" if vertical else "<>", strict=True):
        if cut.any():
            place = (along[cut], np.full(cut.sum(), edge))[:: 1 if vertical else -1]
            colours = [style.colour(group) for group in table["group"][cut]]
            look = {"marker": marker, "facecolors": "white", "edgecolors": colours, "zorder": 4}
            ax.scatter(*place, s=22, clip_on=False, label=CUT_OFF, **look)


def by_G(
    table: pd.DataFrame, chosen: int, level: float, ax: Any, terms: Any, labels: Labels
) -> Any:
    """For each term, the slopes at each G. A point's area grows with its group's ``share``."""
    names = _terms(table, terms)
    panels = style.axes(ax, len(names))
    for panel, name in zip(panels, names, strict=True):
        rows = table[table["term"] == name]
        by_count = rows.groupby("G")["G"]
        offset = 0.6 * ((by_count.cumcount() + 0.5) / by_count.transform("size") - 0.5)
        x, best = rows["G"] + offset, rows["G"] == chosen
        # Groups are not the same from one G to the next, so only the chosen ones have colours.
        colours = [
            style.colour(g) if b else "#8A8A8A" for g, b in zip(rows["group"], best, strict=True)
        ]
        panel.axvspan(chosen - 0.45, chosen + 0.45, color="#EEEEEE", zorder=0, label="Chosen G")
        panel.axhline(0, color="#999999", linewidth=0.8, zorder=1)
        panel.vlines(x, rows["conf_low"], rows["conf_high"], colours, linewidth=1.1)
        panel.scatter(x, rows["estimate"], 6 + 40 * rows["share"], colours, zorder=3)
        _keep_in_view(panel, rows.assign(group=rows["group"].where(best)), x, including=0)
        panel.set_xticks(counts := rows["G"].unique()[:: 1 + rows["G"].nunique() // 11], counts)
        panel.set_title(plot_text(readable(name, labels)), fontsize="medium")
        panel.set_xlabel("Number of groups")
    panels[0].set_ylabel(f"Slope, with {100 * level:g}% interval")
    style.shared_legend(panels)
    return panels[0] if len(panels) == 1 else panels


def by_fit(table: pd.DataFrame, level: float, ax: Any, terms: Any, labels: Labels) -> Any:
    """For each term, the estimates of several fits, one under the other."""
    names, fits = _terms(table, terms), list(table["fit"].unique())
    panels = style.axes(ax, len(names), height=1.2 + 0.32 * len(fits))
    for k, (panel, name) in enumerate(zip(panels, names, strict=True)):
        rows = table[table["term"] == name]
        of_fit = rows.groupby("fit")["fit"]
        offset = 0.7 * ((of_fit.cumcount() + 0.5) / of_fit.transform("size") - 0.5)
        y, colours = rows["fit"].map(fits.index) + offset, list(map(style.colour, rows["group"]))
        panel.axvline(0, color="#999999", linewidth=0.8, zorder=0)
        panel.hlines(y, rows["conf_low"], rows["conf_high"], colours, linewidth=1.4)
        panel.scatter(rows["estimate"], y, 25, colours, zorder=3)
        _keep_in_view(panel, rows, y, vertical=False, including=0)
        panel.set_yticks(range(len(fits)), [plot_text(fit) for fit in fits])
        panel.set_ylim(len(fits) - 0.5, -0.5)
        place = panel.get_subplotspec()
        panel.tick_params(labelleft=k == 0 or place is None or place.is_first_col())
        panel.set_title(plot_text(readable(name, labels)), fontsize="medium")
        panel.set_xlabel(f"Estimate, with {100 * level:g}% interval")
    return panels[0] if len(panels) == 1 else panels


def spread(
    units: pd.DataFrame, means: pd.DataFrame, level: float, ax: Any, terms: Any, labels: Labels
) -> Any:
    """For each term, the units' slopes in rising order, and their mean with its interval."""
    names = _terms(means, terms)
    panels = style.axes(ax, len(names))
    for panel, name in zip(panels, names, strict=True):
        own, mean = units[name].dropna().sort_values(), means.set_index("term").loc[name]
        band = {"color": style.COLOURS[0], "alpha": 0.18, "label": f"{100 * level:g}% interval"}
        if np.isfinite(mean["std_error"]):
            panel.axhspan(mean["conf_low"], mean["conf_high"], linewidth=0, **band)
        panel.axhline(mean["estimate"], color=style.COLOURS[0], linewidth=1.4, label="Mean")
        panel.plot(np.arange(1, len(own) + 1), own, ".", color=style.INK, markersize=3)
        panel.set_title(plot_text(readable(name, labels)), fontsize="medium")
        panel.set_xlabel("Units, by their slope")
    panels[0].set_ylabel("Slope")
    style.shared_legend(panels)
    return panels[0] if len(panels) == 1 else panels


def _ranked(ax: Any, rows: pd.DataFrame) -> None:
    rows, rank = rows.sort_values("estimate"), np.arange(1, len(rows) + 1)
    ax.vlines(rank, rows["conf_low"], rows["conf_high"], "#BBBBBB", linewidth=0.8)
    ax.plot(rank, rows["estimate"], ".", color=style.INK, markersize=3)


def _bands(ax: Any, table: pd.DataFrame, along: str, names: Sequence[str]) -> None:
    table = table.assign(position=style.positions(ax, table[along]))
    for group, rows in table.sort_values("position").groupby("group", dropna=False):
        look = style.look(group, names) | ({} if len(rows) <= MOST_MARKERS else {"marker": ""})
        limits = rows["conf_low"], rows["conf_high"]
        ax.fill_between(rows["position"], *limits, color=look["color"], alpha=0.18, linewidth=0)
        ax.plot(rows["position"], rows["estimate"], linewidth=1.4, markersize=3.5, **look)
    _keep_in_view(ax, table, table["position"])


def paths(table: pd.DataFrame, period: Any, label: str, ax: Any, names: Sequence[str]) -> Any:
    """One line over time for each group, with its band."""
    ax = style.axes(ax)[0]
    _bands(ax, table, "time", names)
    ax.set(xlabel=plot_text(period), ylabel=textwrap.fill(plot_text(label), 48))
    style.legend(ax)
    return ax


def steps(table: pd.DataFrame, level: float, ax: Any, names: Sequence[str], labels: Labels) -> Any:
    """Each term's slopes over its levels, with an open point at a reference level."""
    terms = table.groupby("term", sort=False)
    panels = style.axes(ax, terms.ngroups)
    for panel, (term, rows) in zip(panels, terms, strict=True):
        panel.axhline(0, color="#999999", linewidth=0.8, zorder=0)
        rows = rows.assign(position=style.positions(panel, rows["time"]))
        is_reference = rows["std_error"].isna() & (rows["estimate"] == 0)
        groups = rows[~is_reference].groupby("group", dropna=False)
        places = np.unique(rows["position"])
        step = np.diff(places).min() if len(places) > 1 else places[0] - places[0]
        for k, (group, own) in enumerate(groups):
            x = own["position"] + step * 0.5 * ((k + 0.5) / groups.ngroups - 0.5)
            panel.vlines(x, own["conf_low"], own["conf_high"], style.colour(group), linewidth=1.4)
            look = style.look(group, names) | ({"label": "Estimate"} if groups.ngroups < 2 else {})
            panel.plot(x, own["estimate"], linestyle="", markersize=5, **look)
        if len(bases := np.unique(rows["position"][is_reference])):
            look = {"color": style.INK, "markerfacecolor": "white", "label": "Reference"}
            panel.plot(bases, np.zeros(len(bases)), "o", markersize=5, **look)
        _keep_in_view(panel, rows, rows["position"], including=0)
        panel.set_title(plot_text(readable(term, labels)), fontsize="medium")
        panel.set_xlabel(plot_text(rows["variable"].iloc[0]))
    panels[0].set_ylabel(f"Slope, with {100 * level:g}% interval")
    style.shared_legend(panels)
    return panels[0] if len(panels) == 1 else panels


def event_study(table: pd.DataFrame, level: float, period: str, label: str, ax: Any) -> Any:
    """Effects by time since adoption, with their intervals and the band that holds for all."""
    ax = style.axes(ax)[0]
    ax.axhline(0, color="#999999", linewidth=0.8, zorder=0)
    ax.axvline(-0.5, color="#999999", linewidth=0.8, linestyle=":", zorder=0)
    x, percent = style.positions(ax, table["event"]), f"{100 * level:g}%"
    band = {"color": "#E4E4E4", "zorder": -1, "label": f"{percent} band for\nall periods at once"}
    ax.bar(x, table["band_high"] - table["band_low"], 0.5, table["band_low"], **band)
    ax.use_sticky_edges = False
    parts = {"Held out before\nadoption": x < 0, "Treated": x >= 0}
    for (name, inside), colour in zip(parts.items(), (style.INK, style.COLOURS[0]), strict=True):
        if inside.any():
            rows = table[inside]
            ax.vlines(x[inside], rows["conf_low"], rows["conf_high"], colour, linewidth=1.4)
            ax.plot(x[inside], rows["estimate"], "o", color=colour, markersize=5, label=name)
    if (lone := table["std_error"].isna()).any():
        look = {"color": style.COLOURS[0], "markerfacecolor": "white", "markersize": 5}
        ax.plot(
            x[lone], table["estimate"][lone], "o", label="Too few units\nfor an interval", **look
        )
    ax.autoscale_view()
    _keep_in_view(ax, table.assign(group=None), table["event"], including=0)
    ax.set_xlabel(plot_text(f"Time since adoption ({period})"))
    ax.set_ylabel(textwrap.fill(plot_text(f"{label}: effect, with {percent} interval"), 48))
    style.legend(ax)
    return ax


def selection(
    table: pd.DataFrame, criterion: Any, settings: Collection[str], ax: Any = None
) -> Any:
    """The criterion against the first setting that was chosen, with a line for each of the rest."""
    varied = [name for name in table if name in settings] or [table.columns[0]]
    varied = [name for name in varied if table[name].astype(str).nunique() > 1] or varied[:1]
    measure = next(name for name in (criterion, "criterion", "objective", "ssr") if name in table)
    ax, (first, *others) = style.axes(ax)[0], varied
    values = table[first].map(str) if table[first].dtype == object else table[first]
    table = table.assign(position=style.positions(ax, values))
    names = table[others].astype(str).apply(lambda c: c.name + " = " + c)
    lines = table.groupby(
        names.agg(", ".join, axis=1) if others else np.zeros(len(table)), sort=False
    )
    for k, (name, rows) in enumerate(lines):
        grey = str(0.1 + 0.65 * k / max(lines.ngroups - 1, 1))
        look = {"color": grey, "marker": style.MARKERS[k % len(style.MARKERS)], "markersize": 4}
        ax.plot(rows["position"], rows[measure], label=name if others else None, **look)
    best = table[table["chosen"]]
    ring = {"s": 130, "facecolors": "none", "edgecolors": style.COLOURS[1], "linewidths": 1.5}
    ax.scatter(
        best["position"], best[measure], zorder=3, label="Chosen" if others else None, **ring
    )
    if values.dtype.kind == "f" and 0 < 30 * (least := values[values > 0].min()) < values.max():
        ax.set_xscale("log") if values.min() > 0 else ax.set_xscale("symlog", linthresh=least)
    title = (
        measure.upper()
        if measure.endswith("ic")
        else f"{measure.replace('_', ' ').capitalize()} criterion"
    )
    ax.set(
        xlabel="Number of groups" if first == "G" else first,
        ylabel="Criterion" if measure == "criterion" else title,
    )
    style.legend(ax)
    return ax


def membership(
    shares: pd.DataFrame, groups: pd.Series, most: int, ax: Any, names: Sequence[str], label: str
) -> Any:
    """Stacked bars of each unit's shares, for the units least often in their own group."""
    own = shares.to_numpy()[np.arange(len(shares)), groups]
    shown = np.argsort(own, kind="stable")[: min(most, max(np.sum(own < 1), LEAST_BARS))]
    shown = shown[np.lexsort((-own[shown], groups.to_numpy()[shown]))]
    ax, left = style.axes(ax, height=1.2 + 0.17 * len(shown))[0], np.zeros(len(shown))
    for group, column in shares.iloc[shown].items():
        look = {"color": style.colour(group), "label": style.entry(group, names)}
        ax.barh(range(len(shown)), column, 0.8, left, **look)
        left = left + column.to_numpy()
    labels = [plot_text(unit) for unit in groups.index[shown]]
    ax.set_yticks(range(len(shown)), labels, fontsize="x-small")
    for tick, group in zip(ax.get_yticklabels(), groups.iloc[shown], strict=True):
        tick.set_color(style.colour(group))
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel=label)
    part = (
        f"The {len(shown)} least certain of {len(shares):,} units"
        if len(shown) < len(own)
        else "Units"
    )
    ax.set_ylabel(f"{part},\nin their fitted group's colour")
    style.legend(ax)
    return ax
