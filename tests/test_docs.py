"""The examples in the README and the manual run as they stand."""

import doctest
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gpdm_jax as gpdm
from gpdm_jax.methods.method import METHODS

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [page for page in PAGES if EXAMPLE.search(page.read_text(encoding="utf-8"))]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope, methods = {"__name__": "example"}, dict(METHODS)
    try:
        for code, shown in EXAMPLE.findall(page.read_text(encoding="utf-8")):
            exec(compile(code, page.name, "exec"), scope)
            printed = capsys.readouterr().out
            # The number of starts can turn on the last bit of a sum, and so on the processor.
            for line in shown.splitlines():
                assert line in printed or "Search:" in line
    finally:
        plt.close("all")
        METHODS.clear()
        METHODS.update(methods)


@pytest.mark.slow
def test_the_docstrings_examples_run_on_the_study():
    model = EXAMPLE.search((ROOT / "docs/study.md").read_text(encoding="utf-8"))[1].partition(
        "result ="
    )[0]
    exec(model, scope := {})
    scope["result"], runner = scope["model"].fit(), doctest.DocTestRunner()
    for owner in (*gpdm.Results.__mro__[:-1], gpdm.compare, gpdm.GroupedFixedEffects):
        for example in doctest.DocTestFinder().find(owner, globs=scope):
            runner.run(example)
    assert runner.tries >= 10 and not runner.failures
