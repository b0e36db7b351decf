"""From one fit or several to the rows of a journal's table."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError, suggestion
from gpdm_jax.report.journal import MISSING, STARS, STARS_NOTE, Cell, Row, Table, decimals, figure
from gpdm_jax.report.names import readable
from gpdm_jax.report.summary import few_periods, label_text
from gpdm_jax.results import tables
from gpdm_jax.results.fitted import Fitted
from gpdm_jax.results.notes import sizes_of

# For each cov_type, its name in a table's row and its description in the note.
ERRORS = {
    "cr2": ("Clustered", "clustered by {}, with the CR2 correction for few clusters"),
    "clustered": ("Clustered", "clustered by {}"),
    "bootstrap": ("Bootstrap", "from {1} bootstrap replications that draw each {0} as a whole"),
    "robust": ("Robust", "robust to heteroskedasticity"),
    "kernel": ("HAC", "robust to heteroskedasticity and serial correlation"),
    "driscoll_kraay": ("Driscoll–Kraay", "those of Driscoll and Kraay"),
    "fixed_t": ("Fixed-T", "the fixed-T ones of Bonhomme and Manresa"),
    "unadjusted": ("Classical", "classical"),
    "iid": ("Classical", "classical"),
}
MOST_GROUPS = 15
Labels = Mapping[str, str] | None


class _Block(NamedTuple):
    """A fit's columns. ``slopes`` is its tidy table, and ``groups`` those with a column."""

    start: int
    stop: int
    groups: list[int]
    slopes: pd.DataFrame
    remarks: list[str]

    def cell(self, text: str, group: Any = None) -> Cell:
        if pd.isna(group) or not self.groups:
            return Cell(self.start, self.stop, text)
        at = self.start + self.groups.index(group)
        return Cell(at, at + 1, text)


def _index_words(result: Fitted, labels: Labels = None) -> tuple[str, str]:
    data, labels = result._estimate.data, labels or {}
    unit, period = str(data.units.name or "unit"), str(data.periods.name or "time")
    return labels.get(unit, unit.replace("_", " ")), labels.get(period, period.replace("_", " "))


def effects_of(result: Fitted, labels: Labels = None) -> list[str]:
    """The model's effects as rows of a table, such as "Group × year effects"."""
    (unit, period), estimate = _index_words(result, labels), result._estimate
    words = {"unit": unit, "time": period, "group-time": f"group × {period}", "group": "group"}
    if result.G == 1:
        words["group-time"] = period
    names = [n for n in result._method.effect_names(estimate) if n != "group" or result.G > 1]
    found = [f"{words[n]} effects" if n in words else n for n in names]
    found += [f"{name.replace('^', ' × ')} effects" for name in estimate.data.absorbed_names]
    return [name[0].upper() + name[1:] for name in found]


def error_name(result: Fitted) -> str:
    """The kind of standard error, in a word."""
    if result.G > 1 and not result._method.grouped:
        return "Mean group"
    return ERRORS.get(result.cov_type, (result.cov_type,))[0]


def fit_measures(result: Fitted) -> dict[str, float]:
    """R², the within R² and the log-likelihood, as far as the model has them."""
    found = {}
    with contextlib.suppress(InputError):
        found["R²"] = result.rsquared
        if result.K:
            found["Within R²"] = result.rsquared_within
    if hasattr(result.pure_fit, "loglik"):
        found["Log-likelihood"] = float(result.pure_fit.loglik)
    return found


def _error_words(result: Fitted, labels: Labels) -> str:
    errors, boot, by = result._errors, result._boot, _index_words(result, labels)[0]
    clusters = boot.clusters if boot else errors.clusters
    if errors.ways is not None and not boot:
        by = " and ".join(f"{codes.max() + 1:,}" for codes in errors.ways.T) + " clusters of rows"
    elif clusters is not None and clusters.max() + 1 < result.N:
        by = f"set of units ({clusters.max() + 1:,} sets)"
    words = ERRORS.get(result.cov_type, ("", result.cov_type))[1]
    words = words.format(by, len(boot.good) if boot else 0)
    if not result._method.grouped or result.G == 1 or result._estimate.known:
        return words
    if boot:
        return f"{words} and estimate the groups anew"
    return words + ", and take the estimated groups as known" * (result.cov_type != "fixed_t")


def _block(result: Fitted, start: int) -> _Block:
    slopes, remarks, sizes = result.tidy(), [], sizes_of(result._estimate)
    if "unit" in slopes:
        by_term = slopes.groupby("term", sort=False)["estimate"]
        mean, error, dof = (a.to_numpy() for a in (by_term.mean(), by_term.sem(), by_term.count()))
        columns = tables.inference_columns(mean, error, dof - 1, 0.95)
        slopes = pd.DataFrame({"group": None, "term": slopes["term"].unique()} | columns)
        remarks.append("Unit-by-unit slopes are averaged, with the standard error of that mean.")
    if len(shown := few_periods(slopes)) < len(slopes):
        slopes = shown
        remarks.append("Slopes are shown in the first, middle and last period.")
    groups = []
    if result._method.grouped and result.G > 1:
        if slopes["group"].notna().any() or slopes.empty:
            groups = sorted(np.argsort(-sizes, kind="stable")[:MOST_GROUPS].tolist())
            slopes = slopes[slopes["group"].isna() | slopes["group"].isin(groups)]
            remarks += [f"The {MOST_GROUPS} largest groups are shown."] * (result.G > MOST_GROUPS)
            remarks += ["A slope that spans the groups is common to them."] * bool(
                slopes["group"].isna().any()
            )
        elif result.G <= MOST_GROUPS:
            counts = [f"{size:,}" for size in sizes]
            remarks.append(f"The groups have {', '.join(counts[:-1])} and {counts[-1]} units.")
        if count := len(result.unclassified):
            remarks.append(f"The data place {count:,} of the {result.N:,} units in no one group.")
    data = result._estimate.data
    if data.weights is not None or data.row_weights is not None:
        remarks.append("Observations are weighted.")
    if data.instrument_terms:
        remarks.append(f"Instruments: {', '.join(data.instrument_terms)}.")
    if result._estimate.settings.get("bias_correction"):
        remarks.append(f"Bias correction: {result._estimate.settings['bias_correction']}.")
    return _Block(start, start + max(len(groups), 1), groups, slopes, remarks)


def _slope_rows(
    blocks: Sequence[_Block], stars: bool, labels: Labels, digits: int | None
) -> list[tuple[Row, Row]]:
    entries: dict[tuple[str, str], list[tuple[_Block, dict]]] = {}
    for block in blocks:
        for row in block.slopes.to_dict("records"):
            where = f", τ = {row['quantile']:g}" if "quantile" in row else ""
            where += "" if pd.isna(row.get("time")) else f", {label_text(row['time'])}"
            entries.setdefault((row["term"], where), []).append((block, row))
    rows = []
    for (term, where), found in entries.items():
        errors, values = ([row[name] for _, row in found] for name in ("std_error", "estimate"))
        places, above, below = decimals(errors, values) if digits is None else digits, [], []
        for block, row in found:
            marks = "*" * sum(row["p_value"] < level for level in STARS) * stars
            above.append(block.cell(figure(row["estimate"], places) + marks, row["group"]))
            if not np.isnan(row["estimate"]):
                below.append(block.cell(f"({figure(row['std_error'], places)})", row["group"]))
        rows.append((Row(readable(term, labels) + where, above), Row("", below)))
    return rows


def _foot(fits: Sequence[Fitted], blocks: Sequence[_Block], labels: Labels) -> list[Row]:
    rows: dict[str, list[Cell]] = {"Units": [], "Observations": []}
    for result, block in zip(fits, blocks, strict=True):
        estimate = result._estimate
        cells = estimate.data.mask.sum(1) * ~estimate.unclassified
        counts = (sizes_of(estimate), np.bincount(estimate.fit.groups, cells, result.G))
        for name, each, total in zip(rows, counts, (result.N, result.nobs), strict=True):
            own = [block.cell(f"{int(each[g]):,}", g) for g in block.groups]
            rows[name] += own or [block.cell(f"{total:,}")]
    if any(
        r._method.grouped and len(b.groups) < r.G > 1 for r, b in zip(fits, blocks, strict=True)
    ):
        texts = (str(result.G) * result._method.grouped for result in fits)
        rows["Groups"] = [block.cell(text) for block, text in zip(blocks, texts, strict=True)]
    effects = [effects_of(result, labels) for result in fits]
    for name in dict.fromkeys(name for own in effects for name in own):
        # Each group's own time effects hold the common ones.
        wider = f"group × {name}".casefold()
        answers = (
            "Yes" if name in own or wider in map(str.casefold, own) else "No" for own in effects
        )
        rows[name] = [block.cell(text) for block, text in zip(blocks, answers, strict=True)]
    for result, block in zip(fits, blocks, strict=True):
        for name, value in fit_measures(result).items():
            rows.setdefault(name, []).append(block.cell(figure(value, 3 if "R²" in name else 1)))
    rows["Standard errors"] = [b.cell(error_name(r)) for r, b in zip(fits, blocks, strict=True)]
    return [Row(name, cells) for name, cells in rows.items()]


def check_labels(fits: Sequence[Fitted], labels: Any) -> None:
    """Refuse labels for what no fit has."""
    if not isinstance(labels, Mapping | None):
        raise InputError('labels must map names to text, such as {"law": "Castle law"}.')
    names = [n for r in fits for n in (r._estimate.data.outcome, *r._estimate.data.terms)]
    names += [str(i.name) for r in fits for i in (r._estimate.data.units, r._estimate.data.periods)]
    for key in labels or ():
        if not any(str(key) in name for name in names):
            raise InputError(f"labels names {key!r}, which no fit has. {suggestion(key, names)}")


def table_of(
    titled: Mapping[str, Fitted], stars: bool, labels: Labels, caption: str | None, digits: Any
) -> Table:
    """The fits side by side, each under its title."""
    fits, blocks = list(titled.values()), list[_Block]()
    check_labels(fits, labels)
    for result in fits:
        blocks.append(_block(result, blocks[-1].stop if blocks else 0))
    named = [
        block.cell(result.group_names[g], g)
        for result, block in zip(fits, blocks, strict=True)
        for g in block.groups
    ]
    titles = [block.cell(title) for title, block in zip(titled, blocks, strict=True)]
    head = [Row("", titles)] * (len(fits) > 1 or not named) + [Row("", named)] * bool(named)
    slopes = _slope_rows(blocks, stars, labels, digits)

    outcomes = dict.fromkeys(readable(result._estimate.data.outcome, labels) for result in fits)
    notes = [f"Dependent variable{'s' * (len(outcomes) > 1)}: {'; '.join(outcomes)}."]
    said = [
        [f"Standard errors are {_error_words(result, labels)}."] * ("unit" not in result.tidy())
        + block.remarks
        for result, block in zip(fits, blocks, strict=True)
    ]
    notes += ["Standard errors stand in parentheses."] * bool(slopes)
    shared = [sentence for sentence in said[0] if all(sentence in own for own in said)]
    notes += shared
    for title, own in zip(titled, said, strict=True):
        if rest := [sentence for sentence in own if sentence not in shared]:
            notes.append(f"{title}: {' '.join(rest)}")
    notes = [note.replace("Standard errors are", "They are", len(shared) > 0) for note in notes]
    if any(MISSING in cell.text for pair in slopes for row in pair for cell in row.cells):
        notes.append(f"{MISSING}: the group's data do not determine it.")
    models = dict.fromkeys(result._method.title for result in fits)
    caption = caption or (fits[-1]._method.title if len(models) < 3 else "Estimates by model")
    note = " ".join(notes + [STARS_NOTE] * stars)
    return Table(caption, blocks[-1].stop, head, slopes, _foot(fits, blocks, labels), note)
