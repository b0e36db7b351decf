"""From one fit or several to the rows of a journal's table."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError, suggestion
from gpdm_jax.inference.variation import rsquared
from gpdm_jax.methods.cautions import Caution, Kind
from gpdm_jax.methods.description import Description
from gpdm_jax.report.journal import MISSING, STARS, STARS_NOTE, Cell, Row, Table, decimals, figure
from gpdm_jax.report.names import factors, readable
from gpdm_jax.report.summary import few_periods, label_text
from gpdm_jax.results import tables, treatment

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


class Column(NamedTuple):
    """A fit for a table: its slopes, the notes on them, and whether they are means over units."""

    record: Description
    slopes: pd.DataFrame
    cautions: list[Caution]
    of_means: bool = False

    @property
    def has_real_groups(self) -> bool:
        """Whether the groups score better than a model without any."""
        return not {Kind.NO_GROUPS, Kind.BENCHMARK} & {kind for kind, _ in self.cautions}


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


def _index_words(record: Description, labels: Labels = None) -> tuple[str, str]:
    data, labels = record.data, labels or {}
    unit, period = str(data.units.name or "unit"), str(data.periods.name or "time")
    return labels.get(unit, unit.replace("_", " ")), labels.get(period, period.replace("_", " "))


def effects_text(record: Description) -> str:
    """All of the model's effects, as a summary lists them."""
    return ", ".join((*record.effect_names, *record.data.absorbed_names)) or "none"


def given_names(record: Description) -> list[str] | None:
    """The groups' names, unless they are only their numbers."""
    names = record.group_names
    return None if names == [f"Group {g}" for g in range(record.G)] else names


def cluster_numbers(record: Description) -> list[int]:
    """How many clusters each way has, unless the clusters are the units."""
    numbers = [int(codes.max()) + 1 for codes in record.clusters.ways]
    return [] if record.clusters.whole_units and numbers == [len(record.data.units)] else numbers


def effects_of(record: Description, labels: Labels = None) -> list[str]:
    """The model's effects as rows of a table, such as "Group × year effects"."""
    unit, period = _index_words(record, labels)
    words = {"unit": unit, "time": period, "group-time": f"group × {period}", "group": "group"}
    words |= {"cluster-time": f"cluster × {period}", "unit-cluster": f"{unit} × cluster"}
    rows = [f"{words[name]} effects" if name in words else name for name in record.effect_names]
    for name in record.data.absorbed_names:
        effect, _, slope = name.replace("^", " × ").removesuffix("]").partition("[")
        rows.append(f"{effect} slopes on {slope}" if slope else f"{effect} effects")
    return [row[0].upper() + row[1:] for row in rows]


def error_name(record: Description) -> str:
    """The kind of standard error, in a word."""
    if "unit" in record.layout.labels or record.unit_slopes is not None:
        return "Mean group"
    return ERRORS.get(record.cov_type, (record.cov_type,))[0]


def fit_measures(record: Description) -> dict[str, float]:
    """R², the within R² and the log-likelihood, as far as the model has them."""
    found = {}
    with contextlib.suppress(InputError):
        found["R²"] = rsquared(record, within=False)
        if record.data.terms and record.probabilities is None:
            found["Within R²"] = rsquared(record, within=True)
    if record.size.loglik is not None:
        found["Log-likelihood"] = float(record.size.loglik)
    return found


def _error_words(record: Description, labels: Labels) -> str:
    boot, by = record.boot, _index_words(record, labels)[0]
    counts = " and ".join(f"{count:,}" for count in cluster_numbers(record))
    if counts:
        by = (
            f"set of units ({counts} sets)"
            if record.clusters.whole_units
            else f"{counts} clusters of rows"
        )
    words = ERRORS.get(record.cov_type, ("", record.cov_type))[1]
    words = words.format(by, len(boot.good) if boot else 0)
    if not record.grouped or record.G == 1 or record.estimate.known:
        return words
    if record.probabilities is not None and not boot:
        return f"{words}, and allow for the uncertain groups"
    if boot:
        return f"{words} and estimate the groups anew"
    if record.cov_type == "fixed_t":
        return words
    return f"{words}, and take the estimated groups as known"


def _block(column: Column, start: int, stars: bool) -> _Block:
    record, slopes, remarks, sizes = column.record, column.slopes, [], column.record.sizes
    if record.unit_slopes is not None:
        remarks.append("Slopes are means of the units' own.")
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
    if column.of_means:
        if record.grouped and record.G > 1 and not record.shared.all():
            remarks.append("Slopes that differ by group are shown as their mean over units.")
    elif record.grouped and record.G > 1:
        if slopes["group"].notna().any() or (slopes.empty and record.data.treated is None):
            groups = sorted(np.argsort(-sizes, kind="stable")[:MOST_GROUPS].tolist())
            slopes = slopes[slopes["group"].isna() | slopes["group"].isin(groups)]
            if record.G > MOST_GROUPS:
                remarks.append(f"The {MOST_GROUPS} largest groups are shown.")
            if slopes["group"].isna().any():
                remarks.append("A slope that spans the groups is common to them.")
        elif record.G <= MOST_GROUPS:
            counts = [f"{size:,}" for size in sizes]
            remarks.append(f"The groups have {', '.join(counts[:-1])} and {counts[-1]} units.")
        if count := record.unclassified.sum():
            remarks.append(
                f"The data place {count:,} of the {len(record.data.units):,} units in no one group."
            )
    data = record.data
    if data.treated is not None:
        slopes = treatment.with_effect(record, slopes)
        remarks.append(
            "The first row is the average effect on the treated: their outcome less its prediction"
            " from the model and from their own past. The model is fitted to untreated rows alone."
        )
    if "Separated rows" in record.facts:
        remarks.append("Separated rows are predicted perfectly, and so do not inform the slopes.")
    if record.is_weighted:
        remarks.append("Observations are weighted.")
    if data.instrument_terms:
        remarks.append(f"Instruments: {', '.join(data.instrument_terms)}.")
    if record.estimate.settings.get("bias_correction"):
        remarks.append(f"Bias correction: {record.estimate.settings['bias_correction']}.")
    remarks += [text for _, text in column.cautions]
    if groups and not column.has_real_groups and slopes["group"].notna().any():
        slopes = slopes.assign(p_value=slopes["p_value"].where(slopes["group"].isna()))
        remarks += ["Slopes that differ by group therefore have no stars."] * stars
    return _Block(start, start + max(len(groups), 1), groups, slopes, remarks)


def _slope_rows(
    blocks: Sequence[_Block], stars: bool, labels: Labels, digits: int | None
) -> list[tuple[Row, Row]]:
    entries: dict[tuple[str, str], list[tuple[_Block, dict]]] = {}
    spellings: dict[tuple[str, ...], str] = {}  # x:w and w:x are one term.
    for block in blocks:
        for row in block.slopes.to_dict("records"):
            where = f", τ = {row['quantile']:g}" if "quantile" in row else ""
            where += "" if pd.isna(row.get("time")) else f", {label_text(row['time'])}"
            term = spellings.setdefault(tuple(sorted(factors(row["term"]))), row["term"])
            entries.setdefault((term, where), []).append((block, row))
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


def _has_groups(record: Description) -> bool:
    return record.grouped or "cluster-time" in record.effect_names


def _foot(fits: Sequence[Description], blocks: Sequence[_Block], labels: Labels) -> list[Row]:
    rows: dict[str, list[Cell]] = {"Units": [], "Observations": []}
    for record, block in zip(fits, blocks, strict=True):
        cells = record.data.mask.sum(1) * ~record.unclassified
        counts = (record.sizes, np.bincount(record.fit.groups, cells, record.G))
        totals = (len(record.data.units), record.data.nobs)
        for name, each, total in zip(("Units", "Observations"), counts, totals, strict=True):
            own = [block.cell(f"{int(each[g]):,}", g) for g in block.groups]
            rows[name] += own or [block.cell(f"{total:,}")]
        if record.probabilities is not None and block.groups:
            shares = [block.cell(f"{record.fit.shares[g]:.3f}", g) for g in block.groups]
            rows.setdefault("Share", []).extend(shares)
        for name in ("Separated rows", "Family", "Offset"):
            if name in record.facts:
                text = str(record.facts[name])
                text = text.capitalize() if name == "Family" else readable(text, labels)
                rows.setdefault(name, []).append(block.cell(text))
        if (treated := record.data.treated) is not None:
            rows.setdefault("Treated observations", []).append(block.cell(f"{len(treated.y):,}"))
    if any(r.grouped and len(b.groups) < r.G > 1 for r, b in zip(fits, blocks, strict=True)):
        texts = (str(record.G) if _has_groups(record) else "" for record in fits)
        rows["Groups"] = [block.cell(text) for block, text in zip(blocks, texts, strict=True)]
    effects = [effects_of(record, labels) for record in fits]
    for name in dict.fromkeys(name for own in effects for name in own):
        # Effects for each group or cluster hold the common ones.
        plain = name.casefold()
        wider = {plain, f"group × {plain}", f"cluster × {plain}"}
        wider.add(plain.replace(" effects", " × cluster effects"))
        answers = ("Yes" if wider & set(map(str.casefold, own)) else "No" for own in effects)
        rows[name] = [block.cell(text) for block, text in zip(blocks, answers, strict=True)]
    for record, block in zip(fits, blocks, strict=True):
        for name, value in fit_measures(record).items():
            rows.setdefault(name, []).append(block.cell(figure(value, 3 if "R²" in name else 1)))
    rows["Standard errors"] = [b.cell(error_name(r)) for r, b in zip(fits, blocks, strict=True)]
    return [Row(name, cells) for name, cells in rows.items()]


def names_of(record: Description) -> list[str]:
    """All that ``labels`` may rename."""
    data = record.data
    names = [data.outcome, *data.terms, str(data.units.name), str(data.periods.name)]
    return names if data.treated is None else [*names, data.treated.name]


def check_labels(fits: Sequence[Description], labels: Any) -> None:
    """Refuse labels for what no fit has."""
    if not isinstance(labels, Mapping | None):
        raise InputError('labels must map names to text, such as {"law": "Castle law"}.')
    names = [name for record in fits for name in names_of(record)]
    for key in labels or ():
        if not any(str(key) in name for name in names):
            raise InputError(f"labels names {key!r}, which no fit has. {suggestion(key, names)}")


def table_of(
    titled: Mapping[str, Column],
    stars: bool,
    labels: Labels,
    caption: str | None,
    digits: Any,
    closing: Sequence[str] = (),
) -> Table:
    """The fits side by side, each under its title."""
    fits, blocks = [column.record for column in titled.values()], list[_Block]()
    check_labels(fits, labels)
    for column in titled.values():
        blocks.append(_block(column, blocks[-1].stop if blocks else 0, stars))
    named = [
        block.cell(record.group_names[g], g)
        for record, block in zip(fits, blocks, strict=True)
        for g in block.groups
    ]
    titles = [block.cell(title) for title, block in zip(titled, blocks, strict=True)]
    head = [Row("", titles)] * (len(fits) > 1 or not named) + [Row("", named)] * bool(named)
    slopes = _slope_rows(blocks, stars, labels, digits)

    outcomes = dict.fromkeys(readable(record.data.outcome, labels) for record in fits)
    notes = [f"Dependent variable{'s' * (len(outcomes) > 1)}: {'; '.join(outcomes)}."]
    said = [
        [f"Standard errors are {_error_words(record, labels)}."]
        * ("unit" not in record.layout.labels)
        + block.remarks
        for record, block in zip(fits, blocks, strict=True)
    ]
    notes += ["Standard errors stand in parentheses."] * bool(slopes)
    shared = [sentence for sentence in said[0] if all(sentence in own for own in said)]
    notes += shared
    about: dict[str, list[str]] = {}
    for title, own in zip(titled, said, strict=True):
        for sentence in own:
            about.setdefault(sentence, []).append(title)
    by_titles: dict[str, list[str]] = {}
    for sentence, titles_of in about.items():
        if sentence not in shared:
            by_titles.setdefault(", ".join(titles_of), []).append(sentence)
    notes += [f"{names}: {' '.join(sentences)}" for names, sentences in by_titles.items()]
    if slopes and shared and shared[0].startswith("Standard errors are"):
        notes = [note.replace("Standard errors are", "They are", 1) for note in notes]
    if any(MISSING in cell.text for pair in slopes for row in pair for cell in row.cells):
        notes.append(f"{MISSING}: the group's data do not determine it.")
    models = dict.fromkeys(record.title for record in fits)
    caption = caption or (fits[-1].title if len(models) < 3 else "Estimates by model")
    note = " ".join([*notes, *closing] + [STARS_NOTE] * stars)
    return Table(caption, blocks[-1].stop, head, slopes, _foot(fits, blocks, labels), note)
