"""From a fit's tables to its plots. matplotlib is imported when one is asked for."""

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from gpdm_jax.methods.description import Description
from gpdm_jax.report.names import readable
from gpdm_jax.results import notes, rivals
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


def by_G(
    candidates: list[rivals.Rival], best: pd.Series, level: float, labels: Labels
) -> tuple[pd.DataFrame, Labels]:
    """The rows and labels to plot against G: those of the candidates whose other settings are as
    in the ``best`` row of the selection, at the middle quantile or period."""
    shares = []
    for values, record in candidates:
        others = [name for name in values if name not in ("G", "lam")]
        alike = all(np.array_equal(values[name], best[name]) for name in others)
        groups = np.asarray(record.layout.labels["group"], int)
        own = np.where(groups < 0, 1, record.sizes[groups] / len(record.data.units))
        shares.append(own if alike else own * np.nan)
    table = rivals.by_G(candidates, level).assign(share=np.concatenate(shares))
    table = table.dropna(subset="share")
    for along in {"quantile", "time"} & set(table):
        places = table[along].dropna().drop_duplicates().sort_values()
        if len(places):
            middle = places.iloc[len(places) // 2]
            table = table[table[along].isna() | (table[along] == middle)]
            labels = {t: f"{readable(t, labels)}, {along} {middle}" for t in table["term"]}
    return table, labels
