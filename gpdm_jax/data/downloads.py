"""What the columns of a statistical office's download are for, by their names and content."""

import datetime
import re
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from gpdm_jax.data.periods import MONTHS
from gpdm_jax.exceptions import GpdmWarning, InputError, listing

# Names without case or punctuation. In each list, the first that a table has is taken.
UNITS = (
    *("countrycode", "refarea", "geo", "location", "iso", "iso3", "iso3c", "cou", "countryid"),
    *("country", "countryname", "referencearea", "economy", "entity", "area", "state", "region"),
    *("firm", "id"),
)
PERIODS = ("timeperiod", "time", "year", "period", "date", "quarter", "month")
VALUES = ("obsvalue", "value", "values", "observationvalue")
# Codes come before the names that go with them, since a formula can use codes as they are.
MEASURES = (
    *("indicatorcode", "seriescode", "weosubjectcode", "indicatorid", "indicator", "subject"),
    *("transaction", "measure", "naitem", "variable", "series", "indicatorname", "seriesname"),
    "subjectdescriptor",
)
SCALES = ("unitmult", "unitmultiplier", "scale", "powercode", "powercodecode")
# These say something of one observation or series, and never tell two measures apart.
REMARKS = re.compile(
    r"obs(ervation)?(status|flag|comment)\w*|conf\w*status\w*|flag\w*|\w*notes?|status|decimals"
    r"|estimatesstartafter|lastupdated?|timecode|timeperiod|time|action|structure\w*|dataflow"
    r"|dataset|obsmeasure|attribute|baseyear|baseper\w*|freq\w*|unnamed\d+|column\d+"
)
FREQUENCIES = {
    "year": r"(fy ?)?{y}(\.0|[-/]{y}|/\d\d)?",
    "half": r"{y}[- ]?[hs][12]",
    "quarter": r"{y}[- ]?q[1-4]|q[1-4][- ]?{y}",
    "month": r"{y}([- ]?m\d\d?|-\d\d)|({m})[a-z]*[- ]{y}|{y}[- ]({m})[a-z]*",
    "week": r"{y}[- ]?w\d\d?",
    "day": r"{y}(-\d\d-\d\d|m\d\dd\d\d)([t ]00:00:00)?",
}
_SPELLINGS = {
    kind: re.compile(form.replace("{y}", r"(1[6-9]|2[0-2])\d\d").replace("{m}", "|".join(MONTHS)))
    for kind, form in FREQUENCIES.items()
}


def _key(name: Hashable) -> str:
    # SDMX files with labels write "REF_AREA: Reference area".
    return re.sub(r"[\W_]+", "", str(name).partition(":")[0].casefold())


def named(frame: pd.DataFrame, usual: Sequence[str]) -> Hashable | None:
    """The column with the earliest of the ``usual`` names, among those that are not empty."""
    found = _all_named(frame, usual)
    return next((name for name in found if frame[name].notna().any()), None)


def _all_named(frame: pd.DataFrame, usual: Sequence[str]) -> list[Hashable]:
    known = [name for name in frame.columns if _key(name) in usual]
    return sorted(known, key=lambda name: usual.index(_key(name)))


def describes_measure(name: Hashable) -> bool:
    """Whether a column's name is one that is usual for measures, or for remarks on them."""
    return _key(name) in (*MEASURES, *SCALES) or REMARKS.fullmatch(_key(name)) is not None


def code_of(label: Hashable) -> str:
    """A measure's label, less the description that follows an SDMX code."""
    if pd.isna(label):
        return "missing"
    text = str(label).removesuffix(".0") if isinstance(label, float) else str(label).strip()
    return found[1] if (found := re.match(r"([A-Z0-9_]+): ?\S", text)) else text


def _period(label: Hashable) -> str:
    # "2001 [YR2001]" from DataBank, "X2001" from R, "YR2001" and "Y2001" from other exports.
    return re.sub(r"(?i)^(x|yr?|year)?[ _]?(?=\d{4})| ?\[\w+\]$", "", str(label).strip())


def frequency_of(label: Hashable) -> str:
    """The key in `FREQUENCIES` of a period's label, or "" for another spelling."""
    text = _period(label).casefold()
    return next((kind for kind, form in _SPELLINGS.items() if form.fullmatch(text)), "")


def period_heads(frame: pd.DataFrame) -> dict[Hashable, Hashable]:
    """The columns that are named for periods, with their periods; none unless there are two."""
    heads = {
        name: name if isinstance(name, datetime.date | pd.Period) else _period(name)
        for name in frame.columns
        if frequency_of(name)
    }
    # Beside a column of periods they are indicators, and x2001 beside y2001 is another variable.
    period = named(frame, PERIODS)
    long = period is not None and frame[period].nunique() > 1
    return heads if len(set(heads.values())) == len(heads) > 1 and not long else {}


def with_plain_keys(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its index as columns, and Eurostat's "unit,geo\\time" as one column each."""
    if not frame.columns.is_unique:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"Several columns are called {twice!r}. Rename them.")
    if any(frame.index.names) or pd.api.types.is_string_dtype(frame.index):
        frame = frame.reset_index([n for n in frame.index.names if n not in frame.columns] or None)
    first = next(iter(frame.columns), None)
    if not (found := re.fullmatch(r"(\w+(?:,\w+)*)\\\w+", str(first))):
        return frame
    names = found[1].split(",")
    keys = frame[first].str.split(",", expand=True)
    if keys.shape[1] != len(names):
        raise InputError(f"The cells of {first!r} must each hold {len(names)} codes.")
    return pd.concat([keys.set_axis(names, axis=1), frame.drop(columns=first)], axis=1)


def without_notes(frame: pd.DataFrame, unit: Hashable, cells: list[Hashable]) -> pd.DataFrame:
    """The rows that are data: no footer, and none of the IMF's rows of status codes."""
    if (attribute := named(frame, ["attribute"])) is not None:
        values = frame[attribute] == "Value"
        frame = frame[values] if values.any() else frame
    about = frame.drop(columns=cells)
    doubtful = (
        frame[unit].isna() | (about.notna().sum(axis=1) < min(2, about.shape[1]))
    ).to_numpy()
    notes = doubtful.copy()
    notes[doubtful] = frame.loc[doubtful, cells].isna().all(axis=1)
    return frame[~notes] if notes.any() else frame


def measures(
    frame: pd.DataFrame,
    unit: Hashable,
    cell: np.ndarray,
    given: list[Hashable] | None,
    formula: str,
) -> list[Hashable]:
    """The fewest columns that tell the rows of one unit and period, coded in ``cell``, apart."""
    if given is not None:
        return given
    others = [n for n in frame.columns if n != unit and not REMARKS.fullmatch(_key(n))]
    others = [n for n in others if frame[n].dtype.kind != "f" or not (frame[n] % 1 > 0).any()]
    units = pd.factorize(frame[unit])[0]
    codes = {name: pd.factorize(frame[name], use_na_sentinel=False)[0] for name in others}
    usual = [name for name in _all_named(frame, MEASURES) if name in others]
    # The IMF's SERIES_CODE holds the country too, so no two units would share a variable.
    own = [n for n in usual if units.any() and _count(codes[n], units) == _count(codes[n])]
    usual = [name for name in usual if name not in own and frame[name].notna().any()]
    named = [name for name in others if mentioned(frame[name], formula)]
    order = [*usual, *(name for name in others if name not in usual + own), *own]

    keys: list[Hashable] = []
    cells = pd.factorize(cell)[0]
    for name in (name for name in order if codes[name].any()):
        if keys and cells.max() + 1 == len(frame):
            break
        finer = pd.factorize(cells * len(frame) + codes[name])[0]
        # Measures that no unit shares are still different variables.
        if finer.max() > cells.max() or (not keys and name in usual):
            keys, cells = [*keys, name], finer
    if not keys:
        return [name for name in named if not codes[name].any()][:1] or usual[:1]

    def renamed(key: Hashable) -> Hashable:
        twins = [n for n in named if _count(codes[n], codes[key]) == _count(codes[n])]
        twins = [n for n in twins if _count(codes[n]) == _count(codes[key])]
        return key if key in named or not twins else twins[0]

    # One column may be enough, where the others only go with it.
    for name in [*named, *order]:
        if len(keys) > 1 and name not in own and _count(cell, codes[name]) == len(frame):
            return [name]
    return [renamed(key) for key in keys]


def _count(codes: np.ndarray, more: np.ndarray | None = None) -> int:
    return len(pd.unique(codes if more is None else codes * (more.max() + 1) + more))


def mentioned(column: pd.Series, formula: str) -> bool:
    """Whether a formula uses one of the column's labels as a name."""
    if not formula or pd.api.types.is_numeric_dtype(column):
        return False
    text = formula.casefold()
    labels = (code_of(label).casefold() for label in column.dropna().unique())
    return any(
        re.search(rf"(?<![\w.]){re.escape(label)}(?![\w.(])", text)
        for label in labels
        if label in text and not label.isdigit()
    )


def carried(
    frame: pd.DataFrame, unit: Hashable, keys: list[Hashable], i: np.ndarray, first: np.ndarray
) -> list[Hashable]:
    """The unit's column, and those that vary, but never among rows with one code in ``i``."""

    def is_shared(name: Hashable) -> bool:
        codes = pd.factorize(frame[name], use_na_sentinel=False)[0]
        return bool(codes.any() and (codes == codes[first][i]).all())

    others = {name for name in frame.columns if name not in keys and not describes_measure(name)}
    return [n for n in frame.columns if n == unit or (n in others and is_shared(n))]


def check_scales(frame: pd.DataFrame, k: np.ndarray, names: list[str]) -> None:
    """Warn of variables, coded in ``k``, in millions in some rows and in billions in others."""
    if (scale := named(frame, SCALES)) is None:
        return
    counts = frame[scale].groupby(k).nunique()
    if mixed := [names[code] for code in counts.index[counts > 1]]:
        warnings.warn(
            f"{scale!r} differs between rows of {listing(mixed)}, and the values were kept as they"
            " are. Bring them to one scale first.",
            GpdmWarning,
            stacklevel=4,
        )
