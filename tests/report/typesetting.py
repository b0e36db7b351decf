"""Tables compile, and the report opens in a browser. `make typeset` runs these.

They need pdflatex with booktabs, pdftotext and Chromium, so the other tests leave them out.
"""

import os
import subprocess
import unicodedata

import numpy as np
import pytest

import gpdm_jax as gpdm
from gpdm_jax.report.escaping import latex

TERM = r"*50% of $x_1$ & <b>\more"
DOCUMENT = r"\documentclass{article}\usepackage{booktabs}\begin{document}%s\end{document}"


def run(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def result():
    frame = gpdm.simulate.grouped_panel(60, 12, 2, 2).to_frame().rename(columns={"x2": TERM})
    model = gpdm.GroupedFixedEffects.from_formula(
        f"y ~ x1 + `{TERM}`", frame, ("unit", "time"), G=2
    )
    return model.fit().name_groups(["R&D", "Côte d'Ivoire"])


@pytest.mark.parametrize("copies", [1, 3, 4])
def test_the_table_compiles_within_the_margins_and_shows_the_slopes(result, copies, tmp_path):
    table = result.table(True, two_way=True)
    table = table if copies == 1 else gpdm.compare([result] * copies).table(True)
    (tmp_path / "paper.tex").write_text(DOCUMENT % table.as_latex("tab:main"), encoding="utf-8")
    log = run(tmp_path, "pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    assert "Overfull" not in log and "too large" not in log
    text = run(tmp_path, "pdftotext", "-layout", "paper.pdf", "-")
    assert all(text.count(f"{slope:.3f}") >= copies for slope in result.tidy()["estimate"].abs())
    assert "R&D" in text and "50% of" in text and ("continued" in text) == (copies > 3)


def test_latin_and_greek_letters_and_symbols_compile_without_packages(tmp_path):
    blocks = [(0x20, 0x2FF), (0x384, 0x3CE), (0x1E00, 0x1EFF), (0x2010, 0x20BF), (0x2190, 0x22FF)]
    labels = [chr(code) for first, last in blocks for code in range(first, last + 1)]
    labels = [label for label in labels if unicodedata.category(label) != "Cn"]
    lines = map(latex, ["Śląskie, Norðurland ≥ α, Thừa Thiên", *labels])
    (tmp_path / "paper.tex").write_text(DOCUMENT % "\n\n".join(lines), encoding="utf-8")
    run(tmp_path, "pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    assert "Missing character" not in (tmp_path / "paper.log").read_text(encoding="latin-1")
    text = unicodedata.normalize("NFC", run(tmp_path, "pdftotext", "paper.pdf", "-"))
    assert all(words in text for words in ("Norðurland ≥ α", "Thua Thiên"))


def test_such_labels_compile_in_a_tables_heads_and_caption(result, tmp_path):
    table = result.name_groups(["Śląskie", "Norðurland"]).table(caption="CO₂ ≥ 5 in Thừa, Śląsk")
    (tmp_path / "paper.tex").write_text(DOCUMENT % table.as_latex(), encoding="utf-8")
    run(tmp_path, "pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex")
    assert "CO2 ≥ 5 in Thua" in run(tmp_path, "pdftotext", "paper.pdf", "-")


def test_a_browser_shows_the_reports_table_and_figures(result, tmp_path):
    page = result.report(tmp_path)
    flags = ["--headless", "--disable-gpu", "--disable-background-networking"]
    flags += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    run(tmp_path, "chromium", *flags, "--print-to-pdf=page.pdf", page.as_uri())
    text = run(tmp_path, "pdftotext", "-layout", "page.pdf", "-")
    assert all(words in text for words in (TERM, "Two-way FE", "R&D", "At the 5% level"))
    images = run(tmp_path, "pdfimages", "-list", "page.pdf").splitlines()[2:]
    widths = np.array([int(line.split()[3]) for line in images if line.split()[2] == "image"])
    assert np.sum(widths > 500) == len(list(tmp_path.glob("*.png"))) == 4
