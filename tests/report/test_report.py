import csv
import dataclasses
import html.parser
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax.report import plots
from gpdm_jax.report.names import readable

TERM = r"<i>$\frac{x$_%&"
UNITS = {0: "=1+1", 1: "<script>alert(1)</script>", 2: r"\input{x} $a^$"}


@pytest.fixture(scope="module")
def result():
    frame = gpdm.simulate.grouped_panel(60, 12, 2, 2).to_frame().rename(columns={"x2": TERM})
    frame["unit"] = frame["unit"].map(lambda unit: UNITS.get(unit, f"u{unit}"))
    model = gpdm.GroupedFixedEffects.from_formula(
        f"y ~ x1 + `{TERM}`", frame, ("unit", "time"), G=2
    )
    return model.fit().bootstrap(62)


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_labels_stay_text(result, tmp_path):
    page = Page(result.report(tmp_path, sensitivity=False).read_text(encoding="utf-8"))
    assert not page.tags & {"script", "i"}
    assert all(label in page.text for label in (TERM, *UNITS.values()))
    assert len(page.links) == 4 and all(link.startswith("data:image/png") for link in page.links)
    with (tmp_path / "groups.csv").open(newline="") as file:
        units = [row["unit"] for row in csv.DictReader(file)]
    assert "'=1+1" in units and len(units) == 60


def test_latex_escapes_labels_and_has_the_slopes(result):
    latex = result.summary().as_latex(digits=4)
    assert r"\textless{}i\textgreater{}\$\textbackslash{}frac\{x\$\_\%\&" in latex
    rows = [line for line in latex.splitlines() if line.startswith(("x1", r"\textless"))]
    values = [[float(cell) for cell in re.findall(r"& (\d\.\d+)", row)] for row in rows]
    np.testing.assert_allclose(np.transpose(values), result.params["beta"], atol=5e-5)
    assert "starts" not in latex


def test_a_group_has_one_colour_in_every_plot_and_the_plots_show_the_tables(result):
    slopes, paths, shares = result.plot_slopes(), result.plot_paths(), result.plot_membership()
    for g in range(2):
        (point,), (line,) = (
            [
                k
                for k in ax.lines
                if k.get_label() == f"Group {g} (n = {np.sum(result.groups == g)})"
            ]
            for ax in (slopes, paths)
        )
        np.testing.assert_allclose(point.get_xdata(), result.params["beta"][g])
        np.testing.assert_allclose(
            line.get_ydata(),
            result.params["alpha"][g]
            + result.exog[result.groups == g].mean((0, 1)) @ result.params["beta"][g],
        )
        bar = shares.containers[g][0].get_facecolor()
        assert point.get_color() == line.get_color() == plt.matplotlib.colors.to_hex(bar).upper()
    plt.close("all")


def test_maketables_sets_fits_side_by_side(result):
    from maketables import ETable

    table = ETable([result, result]).make("tex")
    assert "x1 (g1)" in table and table.count(f"{result.params['beta'][1, 0]:.3f}") >= 2
    assert all(row in table for row in ("Units", "Effects", f"{result.rsquared_within:.3f}"))


def test_a_band_that_is_cut_off_is_marked_and_a_tiny_group_is_named(result):
    table = result.group_paths()
    table.loc[0, "conf_high"] = 1e3
    ax = plots.paths(table, "time", "y", None, ["a", "b"])
    assert ax.get_ylim()[1] < 100 and plots.CUT_OFF in ax.get_legend_handles_labels()[1]
    groups = np.r_[0, 0, np.ones(58, int)]
    fit = dataclasses.replace(result.pure_fit, groups=groups)
    tiny = dataclasses.replace(result, _estimate=dataclasses.replace(result._estimate, fit=fit))
    legend = [text.get_text() for text in tiny.plot_means().get_legend().get_texts()]
    assert "=1+1" in legend[0] and legend[1] == "Group 1 (n = 58)"
    plt.close("all")


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("log(real_wage)", "Log real wage"),
        ("lag(diff(log(y)), 2)", "Δ log y (t − 2)"),
        ("C(region)[T.West]:I(age ** 2)", "Region: West × age squared"),
        ("lag(law)", "Castle law (t − 1)"),
        ("log(a + b)", "Log(a + b)"),
    ],
)
def test_terms_are_written_out(term, words):
    assert readable(term, {"law": "Castle law"}) == words
