"""Text files as people save them."""

import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from gpdm_jax.data.files import limits, read_panel, stray_cell, why_text
from gpdm_jax.exceptions import GpdmWarning, InputError

CLEAN = "unit,year,y,x\nNA,2001,0.5,-1200.25\nNA,2002,1.125,3\nCôte,2001,2.5,4\nCôte,2002,7,5.5\n"
HEAD, BODY = CLEAN.split("\n", 1)
EXPECTED = pd.DataFrame(
    {
        "unit": ["NA", "NA", "Côte", "Côte"],
        "year": [2001, 2002, 2001, 2002],
        "y": [0.5, 1.125, 2.5, 7],
        "x": [-1200.25, 3, 4, 5.5],
    }
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
LONG = "unit,year,y\n" + "".join(f"{i // 5 + 1},{2000 + i % 5},{i}.5\n" for i in range(1500))


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "panel.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_panel(path, **options)

    return read


@pytest.fixture
def column(read):
    def column(*cells, **options):
        return read("id;v\n" + "".join(f"a;{cell}\n" for cell in cells), **options)["v"]

    return column


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "decomposed accent": CLEAN.replace("ô", "o\u0302", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN[:-1],
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"a.csv": CLEAN, "__MACOSX/._a.csv": "x", "README.txt": "About"}),
    "decimal comma": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands point": GERMAN.replace("1200", "1.200"),
    "thousands space": GERMAN.replace("1200", "1\u202f200"),
    "thousands comma": CLEAN.replace("-1200.25", '"-1,200.25"'),
    "unicode minus": CLEAN.replace("-", "−"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", "\n  "),
    "padding": CLEAN.replace(",", " , "),
    "space before quote": CLEAN.replace(",2001", ', "2001"'),
    "title": "Growth, 2001 to 2002\n\n" + CLEAN,
    "padded title": "Growth,,,\nRows,4,,\n,,,\n" + CLEAN,
    "group names": "Index,,Values,Values\n" + CLEAN,
    "footer": CLEAN + "\nAll figures real\nSource: World Bank, 2020",
    "close footer": CLEAN + "* provisional,,,\n",
    "empty rows": CLEAN.replace("\nCôte", "\n,,,\n  \n\nCôte") + ",,,\n",
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "separator ends rows": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "separator ends header": HEAD + ",\n" + BODY,
    "header again": CLEAN.replace("\nCôte,2001", f"\n{HEAD}\nCôte,2001"),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_frame(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED, check_exact=True)


def test_democracy_is_read_as_pandas_reads_it(shared):
    for name in ("democracy.csv", "democracy_unbalanced.csv", "savings.csv"):
        expected = pd.read_csv(shared(name), engine="pyarrow")
        pd.testing.assert_frame_equal(read_panel(shared(name)), expected, check_exact=True)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Côte d’Ivoire", "cp1252"), ("Российская Федерация", "cp1251"), ("とうきょう都", "cp932")],
)
def test_a_guessed_code_page_is_reported(read, name, encoding):
    content = CLEAN.replace("Côte", name).encode(encoding)
    with pytest.warns(GpdmWarning, match="encoding="):
        assert read(content)["unit"][2] == name
    assert read(content, encoding=encoding)["unit"][2] == name


REFUSED = {
    "empty": ("", "empty"),
    "only names": (HEAD + "\n", "no rows"),
    "no names": (BODY, "header=1"),
    "short row": (CLEAN.replace(",1.125", ""), "Line 3 has 3 cells"),
    "long row": ("Title\n\n" + CLEAN.replace("1.125", "1,125"), "Line 5 has 5 cells"),
    "late short row": (LONG + "9,9\n9,2001,1\n", "Line 1502 has 2 cells"),
    "all rows long": ("a,b\n1,2,5\n2,3,5\n", "Line 2 has 3 cells"),
    "cut in a row": (CLEAN[:-8], "cut short"),
    "cut in a name": (CLEAN + "Cô", "cut short"),
    "cut in a long name": ("u,t,y\nIsle of a b c d,1,2\nIsle of a b c", "cut short"),
    "cut in quotes": (CLEAN[:-4] + '"5.', "quotation mark"),
    "open quote": ('y,u\n1,a\n2,"b\n3,c\n4,d\n', "Line 3 has a quotation mark"),
    "quote closed rows later": ('u,y\n"a,1\nb,2\n"c",3\nd,4\n', "Line 2 has a quotation mark"),
    "cut gzip": (gzip.compress(LONG.encode())[:-20], "cut short"),
    "cut zip": (zipped(a=LONG)[:-30], "cut short"),
    "two tables": (zipped(**{"a.csv": CLEAN, "b.csv": CLEAN}), "'a.csv', 'b.csv'"),
    "stray byte": (CLEAN.encode().replace("ô".encode(), b"\xf4", 1), "Line 4.*encoding="),
    "binary": (bytes(range(256)), "not a CSV"),
    "web page": ("<!DOCTYPE html><p>Log in", "not a CSV"),
    "too wide": ("a," * 30_000 + "\n" + "1," * 30_000, "limit is 20,000"),
    "endless line": ("a" * 5_000_000, "limit of 4 MiB"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_a_broken_file_is_refused_with_its_cause(read, fault):
    content, cause = REFUSED[fault]
    with pytest.raises(InputError, match=rf"(?s)panel\.csv: .*{cause}"):
        read(content)


def test_unpacking_stops_at_the_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "HARMLESS_BYTES", 2**20)
    rows = b"1,2\n" * 2**20
    for bomb in (gzip.compress(rows), zipped(a=rows), gzip.compress(gzip.compress(rows))):
        with pytest.raises(InputError, match="200 times its size"):
            read(bomb)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "zip"},
        {"sep": ";;"},
        {"decimal": ";"},
        {"decimal": ",", "thousands": ","},
        {"header": 0},
        {"header": 99},
        {"dayfirst": "yes"},
    ],
)
def test_a_bad_option_is_named(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(CLEAN, **options)


def test_only_local_files_are_read(read, tmp_path):
    read(CLEAN)
    with pytest.raises(InputError, match="URL"):
        read_panel((tmp_path / "panel.csv").as_uri())
    with pytest.raises(InputError, match=r"Did you mean 'panel\.csv'"):
        read_panel(tmp_path / "pannel.csv")
    with pytest.raises(InputError, match="folder"):
        read_panel(tmp_path)


def test_header_counts_the_lines_of_the_file(read):
    pd.testing.assert_frame_equal(read("a,b,c,d\n\n" + CLEAN, header=3), EXPECTED)


def test_years_may_name_columns(read):
    assert list(read("Wide\n\nunit,1990,1995\na,1.5,2\nb,3,4\n")) == ["unit", "1990", "1995"]


def test_rows_of_missing_marks_are_kept(read):
    assert len(read("a,b\nNA,NA\n0.5,1.5\n2.5,3.5\nNA,NA\n")) == 4


@pytest.mark.parametrize("last", ["\nb,2001Q1,,", "#2,2001Q1,,", "Source: x,2001Q1,2,3"])
def test_a_last_row_of_data_is_not_taken_for_a_note(read, last):
    assert len(read(f"u,q,y,x\na,2001Q1,1,2\na,2001Q2,1,2\n{last}\n")) == 3


def test_an_unnamed_index_gets_names(read):
    assert list(read(",,y\na,1,0.5\na,2,0.7\n")) == ["column_1", "column_2", "y"]


def test_numbers_that_contradict_the_option_are_reported(column):
    with pytest.warns(GpdmWarning, match='decimal=","'):
        left = column("0.5", "1.25", decimal=",")
    assert "'0.5' are held as text" in why_text(left)


def test_row_numbers_from_r_get_a_column(read):
    frame = read('"u" "y"\n"1" "a b" 0.5\n"2" "c" 1.5\n')
    assert frame.to_dict("list") == {"column_1": [1, 2], "u": ["a b", "c"], "y": [0.5, 1.5]}


def test_no_namesake_keeps_the_plain_name(read):
    with pytest.warns(GpdmWarning, match="'x_1', 'x_2'"):
        assert list(read(",Id,x,x,Id\n0,a,1,2,a\n1,b,3,4,b\n")) == ["column_1", "Id", "x_1", "x_2"]


def test_a_row_of_totals_is_left_out_aloud(read):
    with pytest.warns(GpdmWarning, match="Total"):
        pd.testing.assert_frame_equal(read(CLEAN + "Total,,11.125,-1187.75\n"), EXPECTED)


def test_missing_marks_are_missing_only_among_numbers(column):
    marks = ["NA", ".", "..", "#N/A", "n/a", "", " - ", ".a"]
    assert column("1.5", *marks).isna().tolist() == [False] + [True] * len(marks)
    assert column("NA", "ZA", "", ".").isna().tolist() == [False, False, True, False]
    assert column("1", "-99.0", "x", na_values=[-99, "x"]).isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    "cells",
    [("007", "12"), ("1" * 20, "2"), (str(2**53 + 1), "NA"), ("0x1F", "2"), ("001E2", "002")],
)
def test_ids_keep_their_digits(column, cells):
    assert column(*cells).tolist() == list(cells)


@pytest.mark.parametrize("slip", ["CHAD", "Chad.", "Ｃｈａｄ"])
def test_a_label_typed_in_two_ways_is_reported_and_kept(column, slip):
    with pytest.warns(GpdmWarning, match="holds both 'Chad' and"):
        assert column("Chad", "Chad", "Chad", slip)[3] == slip


def test_huge_and_infinite_numbers_are_numbers(column):
    assert column("1,5e300", "-inf", "NA").tolist()[:2] == [1.5e300, -np.inf]


def test_long_integers_are_exact(column):
    assert column(2**53 + 1, -3).tolist() == [2**53 + 1, -3]


def test_text_keeps_a_column_as_written(column):
    assert column("1.50", "NA", "1e3", text=[" V "]).tolist() == ["1.50", "NA", "1e3"]


def test_late_cells_decide_a_column_too(read):
    frame = read(LONG + "007,2001,about 3\n")
    assert frame["unit"].iloc[-1] == "007"
    assert frame["year"].dtype == np.int64
    assert stray_cell(frame["y"]) == (1500, "about 3")


@pytest.mark.parametrize("mark", ".,")
def test_a_two_way_number_stays_text_until_settled(column, mark):
    cells = ["12", f"1{mark}234"]
    with pytest.warns(GpdmWarning, match=f'decimal="{mark}" or thousands="{mark}"'):
        left = column(*cells)
    assert stray_cell(left) == (1, cells[1])
    assert f'thousands="{mark}"' in why_text(left)
    assert column(*cells, decimal=mark).tolist() == [12, 1.234]
    assert column(*cells, thousands=mark).tolist() == [12, 1234]


def test_other_columns_settle_the_decimal_mark(read):
    assert read("a;b\n1.234;0,5\n")["a"][0] == 1234
    assert read("a;b\n1.234;0.5\n")["a"][0] == 1.234
    assert read("a,b\n1.234,5\n")["a"][0] == 1.234
    with pytest.warns(GpdmWarning, match="decimal="):
        slip = read('a,b\n"1,234",0.5\n"12,34",0.25\n')
    assert slip["a"].tolist() == ["1,234", "12,34"]


@pytest.mark.parametrize(
    ("cells", "stray"),
    [
        (["1,5", "NA", "oops", "−2", None], "oops"),
        (["1.5", "2.5", "3,5"], "3,5"),
        ([1.5, 2, "x"], "x"),
        ([*(f"{i}.12345" for i in range(2000)), None, "", "NA", "late", "later"], "late"),
        (["12%", "15%"], "12%"),
        (["NA", "NA", "EU"], None),
        (["a", "b", "3"], None),
        (["007", "008"], None),
        ([1.5, 2.5], None),
        ([None, None], None),
    ],
)
def test_stray_cell_finds_the_first_non_number_among_numbers(cells, stray):
    series = pd.Series(cells, index=[f"r{i}" for i in range(len(cells))])
    expected = stray and (f"r{cells.index(stray)}", stray)
    assert stray_cell(series) == expected
    assert stray_cell(series.astype("category")) in (None, expected)


@pytest.mark.parametrize(
    "cell",
    [
        *("2001-03-25", "2001/3/25", "25.03.2001", "3/25/2001", "25mar2001", "25-Mar-01"),
        *("March 25th, 2001", "2001年3月25日", "2001-03-25T00:00:00Z", "3/25/2001 12:00 AM"),
    ],
)
def test_clear_dates_become_dates(column, cell):
    dates = column(cell, "NA")
    assert dates[0] == pd.Timestamp(2001, 3, 25)
    assert dates[1] is pd.NaT


def test_times_and_offsets_are_kept(column):
    assert column("3/25/2001 1:05:09 PM")[0] == pd.Timestamp("2001-03-25 13:05:09")
    clocks = column("2001-10-28 02:30+02:00", "2001-10-28 02:30+01:00")
    assert clocks[1] - clocks[0] == pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["01/02/2024", "01/03/2024"], "dayfirst=True"),
        (["13/02/24", "14/02/24"], "which part is the year"),
        (["1-Jan-50", "1-Jan-70"], "century"),
        (["2001-02-28", "2001-02-30"], "'2001-02-30' is not a date"),
    ],
)
def test_unclear_dates_stay_text(column, cells, cause):
    with pytest.warns(GpdmWarning, match=cause):
        left = column(*cells)
    assert left.tolist() == cells
    assert cause in why_text(left)


def test_dayfirst_settles_dates(column):
    assert column("01/02/2024", dayfirst=True)[0].month == 2
    assert column("01/02/2024", dayfirst=False)[0].month == 1
    assert column("01/01/2024", "01/01/2025").dt.year.tolist() == [2024, 2025]


@pytest.mark.parametrize("cell", ["2001Q3", "2001-03", "2001m3", "Mar 2001", "Jan-01"])
def test_periods_stay_text(column, cell):
    assert column(cell).tolist() == [cell]


def test_true_and_false_are_booleans(column):
    assert column("TRUE", "false").dtype == bool
    assert column("TRUE", "NA").tolist() == [True, pd.NA]


def test_the_frame_can_be_edited(read):
    frame = read(CLEAN)
    frame.loc[0, ["year", "y"]] = 1
    assert frame["y"][0] == frame["year"][0] == 1


def test_a_plain_csv_loads_no_other_reader(read, tmp_path):
    read(CLEAN)
    script = (
        "import sys; from gpdm_jax.data.files import read_panel; read_panel(sys.argv[1]);"
        "assert not {'charset_normalizer', 'python_calamine'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "panel.csv"], check=True)
