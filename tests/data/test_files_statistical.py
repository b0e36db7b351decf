"""Files of R, SPSS and SAS, and files that are far larger inside than outside."""

import datetime
import io
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from pyarrow import parquet

from gpdm_jax import GpdmWarning, InputError, read_panel
from gpdm_jax.data.encoding import Codec
from gpdm_jax.data.periods import positions
from gpdm_jax.report.escaping import csv_text

FRAME = pd.DataFrame(
    {"firm": pd.Series(["NA", "b", "b"], dtype=object), "year": [1, 2, 3], "y": [1.5, np.nan, -2.0]}
)
WRITERS = {
    "rds": rdata.write_rds,
    "rda": lambda path, frame: rdata.write_rda(path, {"panel": frame, "k": 5}),
    "sav": lambda path, frame: pyreadstat.write_sav(frame, path),
    "xpt": lambda path, frame: pyreadstat.write_xport(frame, path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_statistical_file_is_read_whatever_its_name(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "table", FRAME)
    assert read_panel(path).astype(str).equals(FRAME.astype(str))
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="cut short"):
        read_panel(path)


def test_spss_dates_and_labels_are_read_as_statas_are(tmp_path):
    frame = pd.DataFrame({"firm": [1, 2], "day": [datetime.date(2001, 3, 31), None]})
    labels = {"firm": {1: "Acme", 2: "Bolt"}}
    pyreadstat.write_sav(frame, path := tmp_path / "a.sav", variable_value_labels=labels)
    assert read_panel(path).iloc[0].tolist() == [1, pd.Timestamp("2001-03-31")]
    assert read_panel(path, text="firm")["firm"].tolist() == ["Acme", "Bolt"]


@pytest.mark.parametrize(
    ("shown_as", "step"),
    [
        *[("QYR8", "QS"), ("MOYR8", "MS"), ("WKYR10", "weeks")],
        *[("MONYY7.", "MS"), ("YYQ6.", "QS"), ("YEAR4.", "YS"), ("YYMMN6.", "MS")],
        ("DTMONYY7.", "MS"),
    ],
)
def test_periods_of_spss_and_sas_are_dates_one_step_apart(tmp_path, shown_as, step):
    if step == "weeks":  # SPSS starts week 1 on 1 January, and has a short week 53.
        days = pd.date_range("2003-12-01", "2005-02-01")
        days = days[days.day_of_year % 7 == 1]
    else:
        days = pd.date_range("1959-01-01", periods=30, freq=step)
    sas = shown_as.endswith(".")
    count = days.to_numpy("datetime64[D]") - np.datetime64("1960-01-01" if sas else "1582-10-14")
    count = count.astype(float) * (1 if sas and not shown_as.startswith("DT") else 86400)
    write = pyreadstat.write_xport if sas else pyreadstat.write_sav
    formats = {"period": shown_as, "code": "YEARFMT4." if sas else "F8.0"}
    write(pd.DataFrame({"period": count, "code": 3.0}), tmp_path / "a", variable_format=formats)
    frame = read_panel(tmp_path / "a")
    assert frame["period"].tolist() == days.tolist() and (frame["code"] == 3).all()
    assert positions(pd.Index(frame["period"])).tolist() == list(range(len(days)))


def test_a_portable_spss_file_is_read(tmp_path):
    pyreadstat.write_por(FRAME.rename(columns=str.upper), path := tmp_path / "table")
    assert read_panel(path).rename(columns=str.lower).astype(str).equals(FRAME.astype(str))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="SPSS portable file is cut short"):
        read_panel(path)


@pytest.mark.parametrize("version", [114, 117])
def test_the_text_and_labels_of_an_old_stata_file_are_read_in_its_encoding(tmp_path, version):
    names = ["Москва", "Казань"]

    def write(encoding):
        stored = [name.encode(encoding).decode("latin-1") for name in names]
        frame = pd.DataFrame({"city": stored, "coded": pd.Categorical(stored)})
        frame.to_stata(tmp_path / "a.dta", version=version, write_index=False)
        return tmp_path / "a.dta"

    frame = read_panel(write("cp1251"), encoding="cp1251", text="coded")
    assert frame["city"].tolist() == frame["coded"].tolist() == names
    with pytest.warns(GpdmWarning, match="not UTF-8"):
        read_panel(write("cp1251"))
    assert read_panel(write("utf-8"))["city"].tolist() == names


def test_one_of_several_data_frames_must_be_chosen(tmp_path):
    rdata.write_rda(path := tmp_path / "a.rda", {"one": FRAME, "two": FRAME[:2]})
    with pytest.raises(InputError, match="data frames 'one', 'two'"):
        read_panel(path)
    assert len(read_panel(path, sheet="two")) == 2


def test_a_sas_file_is_known_by_its_content_and_the_extra_is_named(tmp_path, monkeypatch):
    (path := tmp_path / "a").write_bytes(bytes(12) + b"\xc2\xea\x81\x60" + bytes(500))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"SAS files .* 'gpdm-jax\[formats\]'"):
        read_panel(path)


def test_na_is_missing_where_quotes_or_an_option_say_so_and_is_otherwise_reported(tmp_path):
    (path := tmp_path / "a.csv").write_text('"id","iso"\n1,"NA"\n2,NA\n3,"ZA"\n')
    for marks in (None, "NA"):
        assert read_panel(path, na_values=marks)["iso"].fillna("").tolist() == ["NA", "", "ZA"]
    path.write_text("iso,regime\nNA,fixed\nNA,NA\nZA,fixed\nZA,refused\n")
    with pytest.warns(GpdmWarning, match="'regime' has NA among its text in 1 rows"):
        assert read_panel(path).notna().all(axis=None)
    read = read_panel(path, na_values=["NA", "refused"], text="iso")
    assert read.isna().sum().tolist() == [0, 2]


@pytest.mark.parametrize("delta", [False, True])
def test_a_parquet_file_is_refused_by_its_decoded_size(tmp_path, monkeypatch, delta):
    monkeypatch.setattr("gpdm_jax.data.files.limits.HARMLESS_DECODED", 2**20)
    table = pa.table({"note": ["x" * 5000] * 2000})
    form = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"} if delta else {}
    parquet.write_table(table, path := tmp_path / "a.parquet", compression="zstd", **form)
    with pytest.raises(InputError, match="once decoded"):
        read_panel(path)


def test_a_far_stray_cell_in_a_streamed_workbook_is_named_as_the_cause(tmp_path):
    book = openpyxl.Workbook(write_only=True)
    book.create_sheet().append(["a", "b"])
    book.save(plain := io.BytesIO())
    stray = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    with zipfile.ZipFile(plain) as parts, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as file:
        for name in parts.namelist():
            file.writestr(name, parts.read(name).replace(b"</sheetData>", stray))
    with pytest.raises(InputError, match="stray cell"):
        read_panel(path)


def member(kind):
    buffer = io.BytesIO()
    if kind == "compressed twice":
        pd.DataFrame({"values": np.zeros(1000)}).to_feather(buffer, compression="zstd")
        return "arrow", buffer.getvalue()
    header = {"descr": "<f8", "fortran_order": False, "shape": (2**22,)}
    np.lib.format.write_array_header_1_0(buffer, header)
    return "array", buffer.getvalue() + bytes(2**25 if kind == "would unpack" else 8)


@pytest.mark.parametrize("kind", ["would unpack", "size that it states", "compressed twice"])
def test_a_saved_array_is_measured_before_it_is_inflated(kind):
    (tag, content), file = member(kind), io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0", content)
    tracemalloc.start()
    try:
        with zipfile.ZipFile(file) as archive, pytest.raises(ValueError, match=kind):
            Codec(archive, {}).decode({tag: "0"})
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_written_text_is_quoted_so_that_a_semicolon_does_not_split_it():
    table = pd.DataFrame({"unit": ["a;=1+1"], "y": [1.5]})
    assert csv_text(table) == '"unit","y"\r\n"a;=1+1",1.5\r\n'
