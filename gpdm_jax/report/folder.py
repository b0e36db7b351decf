"""A folder of tables and figures, with one page that needs no other file."""

import base64
import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from gpdm_jax.exceptions import InputError
from gpdm_jax.report.escaping import csv_text
from gpdm_jax.report.journal import Table
from gpdm_jax.report.summary import Summary

# Each figure's title, and what a reader must know of it.
CAPTIONS = {
    "event_study": (
        "The effect by time since adoption",
        "Each point is the treated units' mean outcome less its prediction. Those before adoption"
        " come from a second fit that holds these periods out, and should be near zero.",
    ),
    "paths": (
        "The groups' paths",
        "Each group's fitted outcome with its regressors held at its own means. The 95% bands take"
        " the groups as known, unless the model is a mixture.",
    ),
    "slopes": ("Slopes", "With the standard errors of the table."),
    "by_G": (
        "Slopes against the number of groups",
        "One point for each group, larger for a larger group. Each G has the standard errors that"
        " its own fit would have. The chosen G is shaded.",
    ),
    "sensitivity": (
        "The estimates by other estimators",
        "All use the same rows. Slopes that differ by group are shown as their mean over units.",
    ),
    "means": ("The outcome by group", "Raw means. The 95% bands take the groups as known."),
    "selection": ("The choice among candidates", "Lower is better. The ring marks the choice."),
    "lambda_path": ("Unit slopes as the penalty grows", "The dashed line marks the choice."),
    "membership": (
        "How certain each unit's group is",
        "A mixture's probabilities; or the share of bootstrap replications that put the unit in"
        " each group.",
    ),
}
SHOWN = {"long_run": "Long-run effects", "marginal_effects": "Average marginal effects"}
MEMBERS_LISTED = 300
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 52rem; margin: 2rem auto;
  padding: 0 1rem; }
h1 { font-size: 1.4rem; } h2 { font-size: 1.1rem; margin-top: 2rem; } caption { display: none; }
table { border-collapse: collapse; width: 100%; margin: 1rem 0; border-block: 2px solid #222;
  font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; text-align: right; } thead { border-bottom: 1px solid #222; }
.note { border-left: 3px solid #D55E00; padding-left: .7rem; }
.wide { overflow-x: auto; font-size: .75rem; }
.small { font-size: .8rem; color: #444; } tfoot { border-top: 1px solid #222; }
details { margin: 1rem 0; } summary { cursor: pointer; } .gpdm { overflow-x: auto; }
img { width: 100%; max-width: 44rem; }
"""


def _shown(table: pd.DataFrame) -> str:
    table = table.astype(object).where(table.notna(), "")
    text = table.to_html(index=False, border=0, float_format="{:.5g}".format)
    return f'<div class="wide">{text}</div>'


def write_report(
    directory: Path,
    summary: Summary,
    journals: Mapping[str, Table],
    tests: Sequence[str],
    tables: Mapping[str, pd.DataFrame | None],
    figures: Mapping[str, Callable[[], Any]],
) -> Path:
    """Write the summary, the tables as CSV, the figures that the model has, and report.html."""
    (directory / "summary.txt").write_text(summary.as_text() + "\n", encoding="utf-8")
    (directory / "summary.tex").write_text(summary.as_latex() + "\n", encoding="utf-8")
    for name, journal in journals.items():
        (directory / f"{name}.tex").write_text(journal.as_latex() + "\n", encoding="utf-8")
    for name, table in tables.items():
        if table is not None:
            (directory / f"{name}.csv").write_bytes(csv_text(table).encode())

    title = html.escape(summary.title)
    body = [f"<h1>{title}</h1>"]
    body += [f'<p class="note">{html.escape(note)}</p>' for note in summary.notes]
    body += ["<h2>Estimates</h2>", journals["table"].as_html()]
    if "sensitivity" in journals:
        body += ["<h2>Other estimators</h2>", journals["sensitivity"].as_html()]
    for name, heading in SHOWN.items():
        if (table := tables.get(name)) is not None:
            body += [f"<h2>{heading}</h2>", _shown(table)]
    body += ["<h2>Tests</h2>"] * bool(tests) + [f"<p>{html.escape(test)}</p>" for test in tests]
    for name, draw in figures.items():
        try:
            figure = np.ravel(draw())[0].figure
        except InputError:  # This model, or this fit, has no such plot.
            continue
        figure.savefig(directory / f"{name}.pdf")
        figure.savefig(image := directory / f"{name}.png", dpi=200)
        plt.close(figure)
        source = f"data:image/png;base64,{base64.b64encode(image.read_bytes()).decode()}"
        caption, note = map(html.escape, CAPTIONS[name])
        body.append(f'<h2>{caption}</h2>\n<img alt="{caption}" src="{source}">')
        body.append(f'<p class="small">{note}</p>')
        if name == "selection" and (table := tables.get(name)) is not None:
            body.append(f"<details><summary>Every candidate</summary>{_shown(table)}</details>")
    body += ["<h2>The fit in full</h2>", replace(summary, notes=()).as_html(MEMBERS_LISTED)]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    page = directory / "report.html"
    page.write_text(
        f'<!doctype html>\n<html lang="en"><head>{head}<title>{title}</title>'
        f"<style>{STYLE}</style></head>\n<body>\n" + "\n".join(body) + "\n</body></html>\n",
        encoding="utf-8",
    )
    return page
