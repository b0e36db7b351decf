"""From a fit's tables to its plots. matplotlib is imported when one is asked for."""

import contextlib
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.data.formula.levels import Steps, steps_of
from gpdm_jax.methods.description import Description
from gpdm_jax.report.names import readable
from gpdm_jax.results import notes, rivals, tables, treatment
from gpdm_jax.results.publishing import Labels


def plots() -> ModuleType:
    """The module that draws."""
    from gpdm_jax.report import plots

    return plots


def legend(record: Description) -> list[str]:
    """Each group's name with its size, or with its members if it has very few."""
    entries = []
    for g, name in enumerate(record.group_names if record.grouped else ["All"]):
        units = record.data.units[(record.fit.groups == g) & ~record.unclassified]
        few = 0 < len(units) <= notes.FEW + 1
        entries.append(f"{name} ({'; '.join(map(str, units)) if few else f'n = {len(units):,}'})")
    return entries


def over_time(record: Description, table: pd.DataFrame, label: str, ax: Any, labels: Labels) -> Any:
    """The groups' paths in a table of one row for each group and period."""
    period = readable(record.data.periods.name or "time", labels)
    return plots().paths(table, period, label, ax, legend(record))


def steps(
    record: Description, slopes: pd.DataFrame, terms: Any, labels: Labels
) -> pd.DataFrame | None:
    """The rows of the terms that have a slope for each period, with zeros for their references.

    The column "time" has the period. None if there are no such terms, or ``terms`` names others.
    """
    wanted = None if terms is None else {"".join(str(t).split()) for t in np.atleast_1d(terms)}
    parts, matched = [], set()
    for term, columns in record.data.columns_of_terms().items():
        found = steps_of(term, columns)
        if found is None or {"time", "quantile", "unit"} & set(slopes):
            continue
        names, times = {"".join(term.split()), found.variable}, _as_times(found)
        asked = names & wanted if wanted else term.startswith("i(") or ":" in term
        if times is None or not asked:
            continue
        matched |= names
        rows = slopes[slopes["term"].isin(columns)]
        rows = rows.assign(time=rows["term"].map(dict(zip(columns, times, strict=False))))
        # A reference far from the other levels is a code, as for the units that are never treated.
        own, references = times[: len(columns)], times[len(columns) :]
        reach = own.max() - own.min() if len(columns) > 1 else 2 * abs(times - own[0]).max()
        low, high = own.min() - reach, own.max() + reach
        near = [time for time in references if low <= time <= high and time not in own]
        zeros = rows[["group"]].drop_duplicates().merge(pd.DataFrame({"time": near}), "cross")
        rows = pd.concat([rows, zeros.assign(estimate=0.0)] if near else [rows], ignore_index=True)
        parts.append(rows.assign(term=term, variable=readable(found.variable, labels)))
    return pd.concat(parts, ignore_index=True) if parts and (wanted or set()) <= matched else None


def _as_times(found: Steps) -> pd.Index | None:
    """The levels and then the references as numbers or dates; None if they are neither."""
    names = pd.Index([*found.levels, *found.references])
    for converted in (pd.to_numeric, partial(pd.to_datetime, format="ISO8601")):
        with contextlib.suppress(ValueError):
            return converted(names)
    return None


def by_G(
    candidates: list[rivals.Rival], best: pd.Series, level: float, labels: Labels
) -> tuple[pd.DataFrame, Labels]:
    """The rows and labels to plot against G: those of the candidates whose other settings are as
    in the ``best`` row of the selection, at the middle quantile or period."""
    table, shares = rivals.by_G(candidates, level), []
    for values, record in candidates:
        others = [name for name in values if name not in ("G", "lam")]
        alike = all(np.array_equal(values[name], best[name]) for name in others)
        groups = treatment.with_effect(record, tables.slopes(record))["group"]
        groups = groups.to_numpy(int, na_value=-1)
        own = np.where(groups < 0, 1, record.sizes[groups] / len(record.data.units))
        shares.append(own if alike else own * np.nan)
    table = table.assign(share=np.concatenate(shares)).dropna(subset="share")
    for along in {"quantile", "time"} & set(table):
        places = table[along].dropna().drop_duplicates().sort_values()
        if len(places):
            middle = places.iloc[len(places) // 2]
            table = table[table[along].isna() | (table[along] == middle)]
            labels = {t: f"{readable(t, labels)}, {along} {middle}" for t in table["term"]}
    return table, labels
