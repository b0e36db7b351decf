"""Files that R wrote, against the values that from_r/write.R gave it."""

import gzip
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from gpdm_jax import GpdmWarning, InputError, read_panel

FOLDER = Path(__file__).parent / "from_r"
DAYS = [pd.Timestamp("2001-01-01"), pd.Timestamp("2001-07-01"), None]
COLUMNS = {
    "down": [3, 2, 1],
    "x": [1, 2, 6],
    "large": [3000000001, -5, None],
    "huge": [2**53 + 1, 1, 2],
    "listed": [31, None, 33],
    "ranged": [None, 7, None],
    "worded": ["a", None, "b"],
    "digits": [7, None, 9],
    "flag": [True, None, False],
    "scaled": pytest.approx([-2 / 7**0.5, -1 / 7**0.5, 3 / 7**0.5]),
    "pair.low": [1, 2, 3],
    "pair.high": [4, 5, 6],
    "bare.1": [7, 8, 9],
    "bare.2": [10, 11, 12],
    "inner.a": [0.5, 1.5, 2.5],
    "answer": ["no", "<NA>", "yes"],
    "grade": ["high", None, "low"],
    "day": [DAYS[0], pd.Timestamp("9999-12-31"), None],
    "iday": DAYS,
    "parsed": [DAYS[0], pd.Timestamp("1969-07-20 20:17"), None],
    "tokyo": [day and day.tz_localize("Asia/Tokyo") for day in DAYS],
    "spell": [1, 2, 3],
}


def cells(frame):
    return {
        name: [None if pd.isna(cell) else cell for cell in column] for name, column in frame.items()
    }


def test_each_class_of_column_gives_its_values():
    frame = read_panel(FOLDER / "classes.rds")
    assert cells(frame) == COLUMNS
    assert frame["grade"].min() == "low"


def test_times_without_a_zone_keep_their_dates_and_are_reported():
    with pytest.warns(GpdmWarning, match="no known time zone") as caught:
        found = cells(read_panel(FOLDER / "no_zone.rds"))
    assert found["berlin"] == found["chicago"] == DAYS
    assert found["clock"][0] == pd.Timestamp("2000-12-31 23:30", tz="UTC")
    for warning, reading in zip(caught, ("at UTC+1,", "at UTC-6,", "in UTC,"), strict=True):
        assert reading in str(warning.message)


def test_a_column_of_an_unknown_class_is_left_out_by_name():
    with pytest.warns(GpdmWarning, match="left out") as caught:
        assert cells(read_panel(FOLDER / "unknown.rds")) == {"x": [1, 2, 3]}
    for warning, name in zip(caught, ("'bytes'", "'models'", "(packed)"), strict=True):
        assert name in str(warning.message)


def test_the_table_is_found_among_functions_models_and_notes():
    assert cells(read_panel(FOLDER / "workspace.RData")) == {"x": [1, 2, 6], "y": [0, 1, 0]}


def test_text_in_a_legacy_encoding_is_guessed_aloud_or_read_as_told():
    with pytest.warns(GpdmWarning, match="not UTF-8"):
        read_panel(FOLDER / "legacy.rds")
    found = cells(read_panel(FOLDER / "legacy.rds", encoding="cp1251"))
    assert found["city"] == ["Москва", "Казань", "Самара"]
    assert found["marked"] == ["Århus", "Genève", "Köln"]
    with pytest.raises(InputError, match="not valid utf-8"):
        read_panel(FOLDER / "legacy.rds", encoding="utf-8")


def test_zstd_is_unpacked_and_a_file_cut_anywhere_is_refused(tmp_path):
    plain = gzip.decompress((FOLDER / "classes.rds").read_bytes())
    packed = pa.compress(plain, "zstd", asbytes=True)
    (path := tmp_path / "a.rds").write_bytes(packed)
    assert cells(read_panel(path)) == COLUMNS
    for content in (packed[:-9], *(plain[:end] for end in range(30, len(plain), 97))):
        path.write_bytes(content)
        with pytest.raises(InputError, match="cut short"):
            read_panel(path)
