import json
import math
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax.cli import main

FORMULA = "democracy ~ lag_democracy + lag_income"
FLAGS = ["--index", "country", "year", "--groups", "4", "--common-slopes", "--no-cache"]


def test_the_main_job_prints_the_published_table(shared, capsys):
    assert main(["fit", str(shared("democracy.csv")), FORMULA, *FLAGS]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("14.3187", "0.3016", "0.0823", "Australia"))


WRITERS = {
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "parquet": lambda frame, path: frame.set_index(["country", "year"]).to_parquet(path),
    "csv.gz": lambda frame, path: frame.rename(columns=lambda c: f" {c.title()} ").to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16"
    ),
    "tsv": lambda frame, path: frame.assign(year=frame["year"].map("31.12.{}".format)).to_csv(
        path, index=False, sep="\t"
    ),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_as_people_save_it_gives_the_same_fit(democracy, suffix, tmp_path, capsys):
    frame = democracy.replace({"Algeria": "NA", "Benin": "007"}).sample(frac=1, random_state=0)
    WRITERS[suffix](frame, path := tmp_path / f"panel.{suffix}")
    assert main(["fit", str(path), FORMULA, *FLAGS, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["G"], found["nobs"], round(found["ssr"], 4)) == (4, 630, 14.3187)
    assert {"NA", "007"} <= set(found["groups"]) and found["coefficients"][0]["group"] is None


@pytest.mark.slow
@pytest.mark.parametrize("model", ["bonhomme_manresa", "su_shi_phillips", "ando_bai", "su_ju"])
@pytest.mark.usefixtures("optimised")
def test_the_unbalanced_panel_goes_all_the_way_to_a_report(shared, model, tmp_path, capsys):
    file = str(shared("democracy_unbalanced.csv"))
    flags = ["--model", model, "--bootstrap", "16", "--out", str(tmp_path), "--json", "--no-cache"]
    flags.append("--no-sensitivity")
    assert main(["fit", file, FORMULA, "--index", "country", "year", "--groups", "2", *flags]) == 0
    found, saved = json.loads(capsys.readouterr().out), gpdm.load(tmp_path / "results.gpdm")
    assert found["converged"] and saved.ssr == found["ssr"] and len(saved.draws) == 16
    written = pd.read_csv(tmp_path / "coefficients.csv")
    pd.testing.assert_series_equal(written["std_error"], saved.tidy()["std_error"])
    assert "Algeria" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.csv", "y ~ x1", "--groups", "2"], "nowhere.csv"),
        (["FILE", "y ~ x7", "--groups", "2"], "no column 'x7'"),
        (["FILE", "y ~ x1"], "Give --groups"),
        (["FILE", "y ~ x1", "--groups", "1-999"], "more groups than"),
        (["FILE", "y ~ x1", "--groups", "2", "--model", "pagfl"], "does not take --groups"),
        (["FILE", "y ~ x1", "--groups", "2", "--set", "formula=1"], "no setting of the model"),
        (["FILE", "y ~ x1", "--groups", "2", "--set", "dtype=3"], "Unknown dtype"),
        (["FILE", "y ~ x1", "--groups", "2", "--bandwidth", "2"], '--cov-type "kernel"'),
        (["FILE", "y ~ x1", "--groups", "2", "--out", "FILE"], "is a file"),
        (["FILE", "y ~ x1", "--groups", "two"], "not a number or a range"),
        (["FILE", "y ~ x1", "--groups", "2", "--model", "ando"], "ando_bai"),
        (["FILE", "y ~ x1", "--groups", "2", "--common-slope"], "'--common-slopes'"),
        (
            ["FILE", "y ~ x1", "--groups", "2", "--cov-type", "robust", "--clusters", "unit"],
            "--cov-type",
        ),
    ],
)
def test_bad_input_is_one_line_and_a_failing_status(arguments, message, tmp_path, capsys):
    gpdm.simulate.grouped_panel(10, 4).to_frame().to_csv(path := tmp_path / "p.csv", index=False)
    arguments = [str(path) if word == "FILE" else word for word in arguments]
    try:
        status = main(["fit", *arguments, "--index", "unit", "time", "--no-cache"])
    except SystemExit as stop:
        status = stop.code
    printed = capsys.readouterr()
    assert status != 0 and printed.out == ""
    assert printed.err.count("\n") == 1 and message in printed.err


@pytest.mark.filterwarnings("ignore:os.fork")
@pytest.mark.parametrize("start", [["-m", "gpdm_jax"], ["gpdm"]])
def test_ctrl_c_during_the_imports_is_one_line(start, tmp_path):
    (tmp_path / "gpdm").write_text("from gpdm_jax.cli import command")
    (tmp_path / "jax.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    folders = os.pathsep.join([str(tmp_path), os.path.dirname(gpdm.__path__[0])])
    environment = os.environ | {"PYTHONPATH": folders}
    done = subprocess.run(
        [sys.executable, *start, "demo"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        # A background job inherits a deaf ear for Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (130, b"gpdm: error: Interrupted.\n")


def test_a_failed_report_keeps_the_earlier_saved_result_too(tmp_path, capsys):
    gpdm.simulate.grouped_panel(10, 4).to_frame().to_csv(path := tmp_path / "p.csv", index=False)
    (saved := tmp_path / "results.gpdm").write_text("earlier")
    (tmp_path / "report.html").mkdir()
    flags = ["--index", "unit", "time", "--groups", "1", "--no-cache", "--out", str(tmp_path)]
    flags.append("--no-sensitivity")
    assert main(["fit", str(path), "y ~ x1", *flags]) == 1
    assert "report.html" in capsys.readouterr().err
    assert saved.read_text() == "earlier" and len(list(tmp_path.iterdir())) == 3


def test_the_demo_reads_its_own_estimate_rightly(capsys):
    assert main(["demo", "--json"]) == 0
    effect = json.loads(capsys.readouterr().out)["treatment_effect"]
    assert effect["conf_low"] < 0 < effect["estimate"]
    assert main(["demo"]) == 0
    assert f"a rise of {math.expm1(effect['conf_high']):.0%}" in capsys.readouterr().out


def test_the_demo_of_groups_answers_the_flags_about_groups_and_slopes(capsys):
    assert main(["demo", "--names", "East", "West", "--test", "law = 0", "--bootstrap", "2"]) == 0
    assert "Group 1 = West" in capsys.readouterr().out
