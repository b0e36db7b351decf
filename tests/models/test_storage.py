import datetime
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpdm_jax as gpdm
from gpdm_jax import InputError

FIXTURES = Path(__file__).parent / "saved"
FRAME = gpdm.simulate.grouped_panel(60, 12, 2, 2).to_frame()
PERIODS = [
    pd.Index(range(1990, 2002)),
    pd.period_range("2001Q1", periods=12, freq="Q"),
    pd.date_range("2001-01-01", periods=12, freq="MS", tz="Asia/Tokyo"),
    pd.Index([datetime.date(2000 + t, 1, 1) for t in range(12)]),
    pd.CategoricalIndex(list("lkjihgfedcba"), list("lkjihgfedcba"), True),
    pd.Index(range(12), dtype="Int16"),
]
LABELS = st.one_of(st.text(st.characters(codec="utf-8"), max_size=5), st.integers(-99, 99))


def fit(frame=FRAME, formula="y ~ x1 + x2", index=("unit", "time")):
    return gpdm.GroupedFixedEffects.from_formula(formula, frame, index, G=2).fit()


@given(
    st.lists(LABELS, min_size=60, max_size=60, unique=True), st.sampled_from(PERIODS), st.booleans()
)
def test_labels_of_any_kind_come_back_as_they_were(tmp_path_factory, units, periods, indexed):
    frame = FRAME.assign(
        unit=pd.Index(units, object)[FRAME["unit"]], time=periods[FRAME["time"] - 1]
    )
    frame = frame.set_index(["unit", "time"]) if indexed else frame
    result, path = fit(frame), tmp_path_factory.mktemp("saved") / "fit"
    result.save(path)
    for restored in (gpdm.load(path), pickle.loads(pickle.dumps(result))):
        pd.testing.assert_series_equal(restored.groups, result.groups)
        pd.testing.assert_frame_equal(restored.to_frame(), result.to_frame())
        pd.testing.assert_frame_equal(restored.group_means(), result.group_means())
        pd.testing.assert_series_equal(restored.predict(frame), result.predict(frame))


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v1-*.gpdm")), ids=lambda path: path.stem)
def test_a_version_1_file_opens_whole(path):
    result = gpdm.load(path)
    expected = json.loads((FIXTURES / "v1.json").read_text())[result.model]
    table = result.tidy().iloc[:4]
    np.testing.assert_allclose(table["estimate"], expected["estimate"], rtol=1e-12)
    np.testing.assert_allclose(table["std_error"], expected["std_error"], rtol=1e-12)
    assert result.groups.to_dict() == expected["groups"]
    assert len(result.predict()) == len(result.to_frame()) == expected["nobs"]
    assert str(result.summary()).count("\n") > 10


@pytest.mark.parametrize("folder", ["saved-v1", "saved-v2"])
@pytest.mark.slow
def test_the_files_of_the_releases_open_with_their_values(shared, folder):
    cases = json.loads(shared(f"{folder}/expected.json").read_text())
    assert set(cases) == {path.stem for path in shared(folder).glob("*.gpdm")}
    for name, expected in cases.items():
        result = gpdm.load(shared(f"{folder}/{name}.gpdm"))
        table = result.tidy().iloc[: len(expected["estimate"])]
        for column in ("estimate", "std_error"):
            np.testing.assert_allclose(table[column], expected[column], rtol=1e-12)
        assert (result.groups.tolist(), result.nobs) == (expected["groups"], expected["nobs"])
        assert result.to_frame()["fitted"].sum() == pytest.approx(expected["fitted_sum"])
        assert "Effects:" in str(result.summary()) and 0 <= result.misplaced < 0.5


def test_saving_over_a_private_file_through_a_link_keeps_both(tmp_path):
    (private := tmp_path / "private").touch(0o600)
    (link := tmp_path / "link").symlink_to(private)
    fit().save(link)
    assert link.is_symlink() and private.stat().st_mode & 0o777 == 0o600
    assert gpdm.load(private).G == 2


def test_damaged_foreign_and_newer_files_get_a_clear_error(tmp_path):
    fit().save(path := tmp_path / "fit.gpdm")
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (whole[:middle], whole[:middle] + bytes(9) + whole[middle + 9 :], b"a,b\n1,2\n"):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            gpdm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "gpdm_jax results", "version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        gpdm.load(path)


@pytest.mark.parametrize(
    "edit",
    [
        {"cov": None},
        {"errors": "cr2"},
        {"stamp": None},
        {"names": {"tuple": ["one"]}},
        {"model": "pagfl"},
        {"model": "su_shi_phillips"},
        ('"search_dtype", null', '"search_dtype", "single"'),
    ],
    ids=str,
)
def test_an_edited_manifest_is_refused_on_loading(tmp_path, edit):
    fit().save(path := tmp_path / "fit.gpdm")
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    text = members["manifest.json"].decode()
    edited = json.dumps(json.loads(text) | edit) if isinstance(edit, dict) else text.replace(*edit)
    members["manifest.json"] = edited
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    with pytest.raises(InputError, match="damaged"):
        gpdm.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path):
    fit().save(path := tmp_path / "fit.gpdm")
    before = path.read_bytes()
    with pytest.raises(InputError, match="cannot be saved"):
        fit(FRAME.set_axis([frozenset([n]) for n in FRAME.index])).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_saved_instruments_are_code_as_the_formula_is(tmp_path):
    kind, instruments = gpdm.GroupedFixedEffects, ["I((lambda: 1)() * x1)"]
    result = kind.from_formula(
        "y ~ x1", FRAME, ("unit", "time"), instruments=instruments, G=1
    ).fit()
    result.save(path := tmp_path / "fit.gpdm")
    with pytest.raises(InputError, match="trusted=True"):
        gpdm.load(path).assign(FRAME)


def test_a_saved_formula_with_arbitrary_code_runs_only_if_trusted(tmp_path):
    fit(formula="y ~ x1 + I((lambda: 1)() * x2)").save(path := tmp_path / "fit.gpdm")
    with pytest.raises(InputError, match="trusted=True"):
        gpdm.load(path).predict(FRAME)
    np.testing.assert_allclose(
        gpdm.load(path, trusted=True).predict(FRAME), gpdm.load(path).predict()
    )
