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
from gpdm_jax.report.staging import staged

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


def test_maketables_escapes_labels_in_latex_alone_and_still_knows_them_by_name():
    from maketables import ETable

    frame = gpdm.simulate.grouped_panel(60, 12, 2, 2).to_frame()
    frame = frame.rename(columns={"x2": "a_b%", "y": "real_wage"})
    frame["pay_band"] = np.where(frame["x1"] > 0, "R&D", "A")
    formula = "real_wage ~ x1:`a_b%` + `a_b%` + C(pay_band)"
    for by_group in (False, True):
        fit = gpdm.GroupedFixedEffects.from_formula(
            formula, frame, ("unit", "time"), G=2, heterogeneous_beta=by_group
        ).fit("driscoll_kraay")
        source = ETable([fit]).make("tex")
        escaped = (r"a\_b\%", r"real\_wage", r"pay\_band", r"R\&D", r"driscoll\_kraay")
        assert all(text in source for text in escaped) and not re.search(r"[^\\]_|\xad", source)
        page = ETable([fit]).make("gt").as_raw_html().replace("\xad", "")
        assert "a_b%" in page and "R&amp;D" in page and "\\_" not in page
        assert by_group or "Share" in ETable([fit], labels={"a_b%": "Share"}).make("tex")


def test_one_interaction_has_one_row_and_the_text_survives_cp1252():
    frame = gpdm.simulate.grouped_panel(60, 12, 2, 2).to_frame()
    fits = [
        gpdm.GroupedFixedEffects.from_formula(formula, frame, ("unit", "time"), G=1).fit()
        for formula in ("y ~ x1*x2 + diff(lag(x1))", "y ~ x2*x1 + I(-x1**2)")
    ]
    text = str(gpdm.compare(fits).table()).encode("cp1252").decode("cp1252")
    (row,) = [line for line in text.splitlines() if "×" in line and "effects" not in line]
    slopes = [fit.tidy().set_index("term")["estimate"] for fit in fits]
    shown = [float(cell) for cell in row.split()[-2:]]
    assert shown == pytest.approx([slopes[0]["x1:x2"], slopes[1]["x2:x1"]], abs=5e-4)
    assert "Diff. x1 (t - 1)" in text


def test_a_report_that_fails_leaves_the_earlier_one_whole(result, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    earlier = {tmp_path / name: name for name in ("report.html", "summary.txt", "notes.txt")}
    for path, text in earlier.items():
        path.write_text(text)
    monkeypatch.setattr(plt.Figure, "savefig", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.report(tmp_path, sensitivity=False)
    plt.close("all")
    assert {path: path.read_text() for path in tmp_path.iterdir()} == earlier


def test_what_a_killed_writer_left_is_cleared_and_a_live_writer_is_not_disturbed(tmp_path):
    (killed := tmp_path / f".gpdm.{'0' * 32}.tmp").mkdir()
    (killed / "paths.pdf").touch()
    (tmp_path / ".mine.tmp").touch()
    with staged(tmp_path) as first:
        (first / "a").touch()
        with staged(tmp_path) as second:
            (second / "b").touch()
    assert {path.name for path in tmp_path.iterdir()} == {"a", "b", ".mine.tmp"}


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
