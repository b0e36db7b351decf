"""The manual's table of what each model takes is what the classes accept."""

import re
from pathlib import Path

import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax.methods.method import METHODS
from tests.every_model import MODELS

PAGE = Path(__file__).resolve().parents[1] / "docs/models/index.md"
# What asks for each column's feature: an ending for the formula, and settings.
COLUMNS = {
    "Gaps": (" + with_gaps", {}),
    "Unit weights": ("", {"weights": "unit_weight"}),
    "Row weights": ("", {"weights": "row_weight"}),
    "Absorbed effects": (" | sector", {}),
    "Instruments": ("", {"instruments": ["x1", "z"]}),
    "Families": ("", {"family": "poisson"}),
    "Treatment": ("", {"treatment": "law"}),
    "Known groups": ("", {"groups": "true_group", "G": None}),
    "Some slopes common": ("", {"heterogeneous_beta": ["x1"]}),
}


def documented():
    """Each row's name, and its cells by their headings."""
    section = PAGE.read_text(encoding="utf-8").partition("## What each model takes")[2]
    lines = re.search(r"(?:^\|.*\n)+", section, re.MULTILINE)[0].splitlines()
    head, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    return {name: dict(zip(head[1:], cells, strict=True)) for name, *cells in rows}


@pytest.fixture(scope="module")
def frame():
    table = gpdm.simulate.grouped_panel(40, 30, 2, 2).to_frame()
    rng, n = np.random.default_rng(0), len(table)
    return table.assign(
        y=rng.poisson(5, n),
        with_gaps=np.where(rng.random(n) < 0.05, np.nan, rng.normal(size=n)),
        unit_weight=1 + table["unit"] % 3,
        row_weight=rng.uniform(1, 2, n),
        sector=rng.integers(4, size=n),
        z=table["x2"] + rng.normal(size=n),
        law=(table["unit"] % 4 == 0) & (table["time"] > 20),
    )


def is_accepted(frame, row, ending, given):
    """Whether the model can be built, which is where all input is checked."""
    name, _, family = row.partition("` with `")
    kind, _, settings, _ = MODELS[name]
    settings = settings | ({"family": "poisson"} if family else {}) | given
    try:
        kind.from_formula(f"y ~ x1 + x2{ending}", frame, ("unit", "time"), model=name, **settings)
    except gpdm.InputError:
        return False
    return True


def test_the_table_has_every_model_and_a_row_for_each_with_a_likelihood_of_its_own():
    with_family = {
        f"{name}` with `family=" for name in MODELS if METHODS[name].capabilities.likelihood
    }
    assert set(documented()) == set(MODELS) | with_family


@pytest.mark.parametrize("row", documented())
def test_a_model_takes_what_its_row_says_and_refuses_the_rest(frame, row):
    cells = documented()[row]
    assert is_accepted(frame, row, "", {})
    assert set(cells.values()) <= {"yes", "no", "–"}
    accepted = {column: is_accepted(frame, row, *asks) for column, asks in COLUMNS.items()}
    assert accepted == {column: cell == "yes" for column, cell in cells.items()}
