"""One reading of a formula: what it means on the fitted rows, on new ones, and in a saved file."""

import builtins
import contextlib
import random
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gpdm_jax as gpdm
from gpdm_jax import GpdmWarning, InputError
from gpdm_jax.data.formula import statistics, trust
from gpdm_jax.data.inputs import from_formula
from gpdm_jax.data.new_rows import is_plain, new_table

INDEX = ("unit", "time")


@pytest.fixture
def frame():
    table = gpdm.simulate.grouped_panel(12, 6, 2, 2).to_frame()
    return table.rename(columns={"x1": "x", "x2": "z"}).assign(kind=["a", "b", "c"] * 24)


KEPT = {
    "I(x > np.median(x))": lambda new, old: new > old.median(),
    "I(x - x.mean())": lambda new, old: new - old.mean(),
    "I(x / x.iloc[0])": lambda new, old: new / old[0],
    "I(x / len(x))": lambda new, old: new / 72,
    "np.clip(x, *np.quantile(x, [.05, .95]))": lambda new, old: new.clip(
        *old.quantile([0.05, 0.95])
    ),
    "I(x.clip(upper=x.quantile(.9)))": lambda new, old: new.clip(upper=old.quantile(0.9)),
    "np.digitize(x, np.quantile(x, [.5]))": lambda new, old: new >= old.median(),
    "scale(x)": lambda new, old: (new - old.mean()) / old.std(),
    "lag(x - x.max(), 0)": lambda new, old: new - old.max(),
    "I(x.apply(lambda v: 2 * v))": lambda new, old: 2 * new,
    "exp10(x)": lambda new, old: 10**new,
}


@pytest.mark.parametrize("term", KEPT)
def test_new_rows_use_the_statistics_of_the_fitted_ones(frame, term):
    new = frame[10:30].assign(x=frame["x"] + 1)
    rows = new_table(from_formula(f"y ~ {term}", frame, INDEX), new, False)
    np.testing.assert_allclose(rows.x[:, 0], KEPT[term](new["x"], frame["x"]).astype(float))


@pytest.mark.parametrize(
    "term",
    [
        "I(x.rank() > 70)",
        "I(x.cumsum())",
        "I(x - x.groupby(unit).transform('mean'))",
        "lag(x.pipe(lambda s: s.clip(upper=s.quantile(.97))))",
        "I(np.arange(len(x)))",
    ],
)
def test_a_term_that_needs_the_other_rows_is_refused_for_new_ones(frame, term):
    data = from_formula(f"y ~ {term}", frame, INDEX)
    with pytest.raises(InputError, match="depends on other rows"):
        new_table(data, frame, False)


def test_a_formula_that_no_longer_gives_the_fitted_values_is_refused(frame):
    data = from_formula("y ~ I(x + np.random.default_rng().normal())", frame, INDEX)
    with pytest.raises(InputError, match="no longer gives"):
        new_table(data, frame, False)


def test_code_that_fills_gaps_keeps_their_rows(frame):
    frame.loc[[3, 4], "x"] = frame.loc[[4, 5], "z"] = frame.loc[7, "kind"] = np.nan
    for term in ("I(x.fillna(0))", "np.nan_to_num(x)", "np.where(x.isna(), 0, x)"):
        data = from_formula(f"y ~ {term}", frame, INDEX)
        np.testing.assert_array_equal(data.x.ravel(), frame["x"].fillna(0))
    either = from_formula("y ~ I(x.fillna(z))", frame, INDEX)
    np.testing.assert_array_equal(either.x[either.mask, 0], frame["x"].fillna(frame["z"]).dropna())
    assert from_formula("y ~ C(kind.fillna('none'))", frame, INDEX).x[..., -1].sum() == 1


def test_terms_keep_the_names_that_they_were_written_with(frame):
    frame["it's %"] = frame["gdp.65UP"] = frame["z"]
    side = "lag(x,2) + exp(`x`) + Q('z') + I(`it's %`*lag(x>0)) + log(abs(gdp.65UP)) + {x**2}"
    assert from_formula(f"y ~ {side}", frame, INDEX).terms == (
        *("lag(x,2)", "exp(x)", "Q('z')", "I(it's % * lag(x>0))", "log(abs(gdp.65UP))", "x ** 2"),
    )


def test_a_column_is_a_category_only_where_it_is_wrapped(frame):
    data = from_formula("y ~ C(time) + time:x", frame, INDEX)
    assert data.terms[0] == "C(time)[T.2]"
    np.testing.assert_allclose(data.x[..., -1].ravel(), frame["time"] * frame["x"])


def test_a_slash_still_nests_within_categories(frame):
    assert from_formula("y ~ kind/x", frame, INDEX).terms[2:] == tuple(
        f"kind[{level}]:x" for level in "abc"
    )


@pytest.mark.parametrize(
    ("side", "message"),
    [
        ("x/z", r"Write I\(x/z\)"),
        ("kind + log(abs(x))/lag(z)", r"Write I\(log\(abs\(x\)\)/lag\(z\)\)"),
        ("1/x", "no ratio"),
        ("(x + z)/100", "no ratio"),
        ("x*z - time", "does not subtract"),
        ("L.x", r"write lag\(x\)"),
        ("log(L2.x)", r"write lag\(x, 2\)"),
        ("F.x", r"write lag\(x, -1\)"),
        ("i.kind", r"write C\(kind\)"),
        ("I(x.shift(1))", "into the next"),
        ("lg(x)", "Did you mean 'log'"),
        ("x > 0", r"in I\(\)"),
        ("log(x", "not closed"),
        ("x ~ z", "one '~'"),
        (".", "without '.'"),
    ],
)
def test_what_would_be_misread_is_refused(frame, side, message):
    with pytest.raises(InputError, match=message):
        from_formula(f"y ~ {side}", frame, INDEX)


@pytest.mark.parametrize("side", ["poly(x, 600)", "bs(x, df=600)", "poly(x, 30):poly(z, 30)"])
def test_too_many_columns_are_refused_before_they_are_built(side):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 3)), columns=list("yxz"))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit is 500"):
            from_formula(f"y ~ {side}", table, n_periods=10)
        assert tracemalloc.get_traced_memory()[1] < 8 * len(table) * 300
    finally:
        tracemalloc.stop()


def test_a_lag_that_empties_a_later_period_names_it(frame):
    gap = frame[frame["time"] != 3]
    with pytest.warns(GpdmWarning, match="any unit in time '4', since"):
        assert "'4'" in from_formula("y ~ lag(x)", gap, INDEX).notes[-1]
    with pytest.warns(GpdmWarning, match="any unit in time '2', since"):
        from_formula("y ~ lag(x, -1)", gap, INDEX)
    cohorts = frame[(frame["unit"] < 6) == (frame["time"] < 4)]
    assert from_formula("y ~ lag(x, 2)", cohorts, INDEX).nobs == 12


def test_quotes_in_names_cannot_hide_code_from_the_guard(frame):
    frame["a' + \""] = frame["\" + 'b"] = frame["x"]
    source = from_formula("y ~ x", frame, INDEX).source._replace(table=frame)
    hidden = """y ~ lag(Q('a' + "') + (print(1) or 0) + Q('" + 'b'))"""
    assert not is_plain(source._replace(formula=hidden))
    usual = "log(y) ~ lag(Q('x')) + C(kind, Treatment('b'))*I(x.fillna(0) > np.median(x))"
    assert is_plain(source._replace(formula=usual))


def test_no_formula_that_passes_the_guard_reaches_another_name(frame, monkeypatch):
    odd = ["a' + \"", "\" + 'b", "print", "x) + open(x", "__import__"]
    frame = frame[:18].assign(**dict.fromkeys(odd, frame["x"]))
    leaves = ["x", "z", "1", "'a'", "np.pi", *(f"`{name}`" for name in odd)]
    leaves += [f"Q({name!r})" for name in odd]
    leaves += [
        "print(1)",
        "np",
        "np.load",
        "x.__class__",
        "'\") + print(1) + (\"'",
        "f'{print(1)}'",
    ]
    forms = ["lag({})", "diff({}, 1)", "I({} + {})", "center({})", "np.log({})", "{}.fillna({})"]
    forms += ["np.where({}, {}, 0)", "scale({}, center={})", "C({})", "{}.mean()", "Q({})"]
    forms += ["{}.pipe({})", "I([{} for v in {}])", "I((lambda: {})())", "eval({})", "I({}[{}])"]
    rng = random.Random(0)

    def code(depth):
        if depth == 0 or rng.random() < 0.25:
            return rng.choice(leaves)
        return rng.choice(forms).format(code(depth - 1), code(depth - 1))

    reached = set()

    def watched(program, scope):
        pending = [program]
        for part in pending:
            pending += [inner for inner in part.co_consts if hasattr(inner, "co_names")]
            reached.update(n for n in part.co_names if not isinstance(scope.get(n), pd.Series))
        return builtins.eval(program, scope)

    def never(*_, **__):
        reached.add("formulaic's own evaluation")

    monkeypatch.setattr(statistics, "eval", watched, raising=False)
    monkeypatch.setattr("formulaic.materializers.base.stateful_eval", never)
    passed = 0
    for _ in range(700):
        formula = f"y ~ {code(3)}"
        if rng.random() < 0.3:
            place = rng.randrange(4, len(formula))
            formula = formula[:place] + rng.choice("'\"`\\#(){}%~|\n") + formula[place:]
        if trust.is_plain(formula, frame):
            passed += 1
            with contextlib.suppress(InputError):
                from_formula(formula, frame, INDEX)
    allowed = {"I", "C", "center", "scale", "np", "log", "where", "pi", "fillna", "mean"}
    assert passed > 100
    assert reached == allowed | {"_statistic", "_state"}
