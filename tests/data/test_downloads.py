"""Made-up downloads in the layouts of the World Bank, Eurostat, the OECD and the IMF."""

import csv
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest

from gpdm_jax import GpdmWarning, InputError, read_panel, to_long
from gpdm_jax.data.inputs import from_formula
from gpdm_jax.data.panel_file import long_table

PLACES = {"AT": "Austria", "KR": "Korea, Rep.", "NA": "Namibia"}
SERIES = {"GDP": "Output (current US$)", "POP": "People, total"}
YEARS = [2001, 2002, 2003, 2004]
VALUES = np.random.default_rng(0).uniform(1, 3000, (3, 2, 4)).round(2)
VALUES[1, 0, 2] = np.nan


def text(rows, **dialect):
    buffer = io.StringIO()
    csv.writer(buffer, **dialect).writerows(rows)
    return buffer.getvalue()


def series(blank, spell=str):
    for place, block in zip(PLACES, VALUES, strict=True):
        for code, row in zip(SERIES, block, strict=True):
            yield place, code, [blank if np.isnan(value) else spell(value) for value in row]


def cells():
    for place, code, row in series(""):
        yield from ((place, code, y, v) for y, v in zip(YEARS, row, strict=True) if v)


def world_bank():
    rows = [["Country Name", "Country Code", "Indicator Name", "Indicator Code", 2000, *YEARS]]
    rows += [[PLACES[p], p, SERIES[c], c, "", *row] for p, c, row in series("")]
    head = '\ufeff"Data Source","Indicators",\r\n\r\n"Last Updated Date","2024-06-28",\r\n\r\n'
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("Metadata_Country_API.csv", "a,b\n1,2\n")
        archive.writestr("API.csv", head + text(rows, quoting=1, lineterminator=",\r\n"))
    return content.getvalue()


def databank():
    rows = [["Series Name", "Series Code", "Country Name", "Country Code"]]
    rows[0] += [f"{year} [YR{year}]" for year in YEARS]
    rows += [[SERIES[c], c, PLACES[p], p, *row] for p, c, row in series("..")]
    footer = ["", "", "Data from database: Indicators", "Last Updated: 06/28/2024"]
    return text(rows + [[line] + [""] * 7 for line in footer]).encode()


def eurostat():
    rows = [["freq,unit,na_item,geo\\TIME_PERIOD", *(f"{year} " for year in YEARS[::-1])]]
    flagged = series(": c", lambda value: f"{value} {'bp' if value > 1500 else ''}")
    rows += [[f"A,NR,{c},{p}", *row[::-1]] for p, c, row in flagged]
    return text(rows, delimiter="\t").encode()


def eurostat_sdmx():
    rows = [
        ["DATAFLOW", "LAST UPDATE", "freq", "indic", "geo", "TIME_PERIOD", "OBS_VALUE", "OBS_FLAG"]
    ]
    rows += [["E:X", "18/10/24 23:00:00", "A", c, p, y, v, "p" * (y % 2)] for p, c, y, v in cells()]
    return text(rows).encode()


def oecd():
    head = "REF_AREA,Reference area,MEASURE,Measure,UNIT_MEASURE,TIME_PERIOD,Time period,OBS_VALUE"
    rows = [[p, PLACES[p], c, SERIES[c], p + c, y, "", v] for p, c, y, v in cells()]
    return text([head.split(","), *rows[::-1]]).encode()


def imf():
    rows = [["ISO", "WEO Subject Code", "Country", "Scale", *YEARS, "Estimates Start After"]]
    rows += [[p, c, PLACES[p], "Units", *row, 2003] for p, c, row in series("n/a", "{:,}".format)]
    footer = "\r\nInternational Monetary Fund, World Economic Outlook Database, April 2024\r\n"
    return (text(rows, delimiter="\t") + footer).encode("utf-16-le")


def imf_with_status():
    rows = [["Country Code", "Indicator Code", "Attribute", *YEARS, "2001Q1"]]
    for p, c, row in series(""):
        rows += [[p, c, "Value", *row, 1.5], [p, c, "Status", "e", "", "K", "", ""]]
    return text(rows).encode()


@pytest.mark.parametrize(
    ("make", "index"),
    [
        (world_bank, ("Country Code", "year")),
        (databank, ("Country Name", "year")),
        (eurostat, ("geo", "time")),
        (eurostat_sdmx, ("geo", "TIME_PERIOD")),
        (oecd, ("REF_AREA", "TIME_PERIOD")),
        (imf, ("ISO", "year")),
        (imf_with_status, ("Country Code", "year")),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has NA among its text")
def test_a_download_gives_its_values_by_unit_and_period(tmp_path, make, index):
    (path := tmp_path / "download").write_bytes(make())
    table, note = long_table(path, "GDP ~ POP", index)
    data = from_formula("GDP ~ POP", table, index)
    assert data.periods.tolist() == YEARS and "'GDP'" in note
    np.testing.assert_array_equal(np.where(data.mask, data.y, np.nan), VALUES[:, 0])
    np.testing.assert_array_equal(data.x[data.mask, 0], VALUES[:, 1][data.mask])


@pytest.mark.parametrize("make", [world_bank, databank, eurostat, eurostat_sdmx, oecd, imf])
@pytest.mark.filterwarnings("ignore:.*has NA among its text")
def test_to_long_needs_no_arguments(tmp_path, make):
    (path := tmp_path / "download").write_bytes(make())
    table = to_long(read_panel(path))
    assert set(table.columns[-2:]) == {"GDP", "POP"}
    np.testing.assert_array_equal(np.sort(table["POP"].dropna()), np.sort(VALUES[:, 1].ravel()))


def test_the_formula_chooses_between_codes_and_names(tmp_path):
    (path := tmp_path / "download").write_bytes(world_bank())
    table, _ = long_table(path, "log(`People, total`) ~ 1", ("Country Name", "t"))
    assert list(table) == ["Country Name", "Country Code", "t", *SERIES.values()]


@pytest.fixture
def stacked():
    index = pd.MultiIndex.from_product([PLACES, SERIES, YEARS], names=["who", "what", "when"])
    return pd.Series(VALUES.ravel(), index, name="amount").reset_index()


def test_other_layouts_match_pandas_once_their_columns_are_named(stacked):
    expected = stacked.pivot(index=["who", "when"], columns="what", values="amount")
    expected = expected.rename_axis(columns=None).reset_index()
    wide = stacked.pivot(index=["who", "what"], columns="when", values="amount")
    for table in (
        to_long(stacked, unit="who", period="when", value="amount"),
        to_long(wide, unit="who", period="when"),
    ):
        pd.testing.assert_frame_equal(table, expected)
    single = to_long(wide.xs("POP", level=1).add_prefix("X"), value="people")
    assert list(single) == ["who", "year", "people"]
    np.testing.assert_array_equal(single["people"], expected["POP"])


def test_a_long_table_comes_back_as_it_is():
    table = pd.DataFrame({"firm": [1, 1, 2], "year": [1, 2, 1], "value": 1.5, "y2001": [1, 0, 1]})
    pd.testing.assert_frame_equal(to_long(table.assign(y2002=0)), table.assign(y2002=0))


def test_a_choice_that_was_made_for_the_user_is_reported():
    wide = pd.DataFrame({"geo": ["a", "b"], "2001": 1.0, "2001Q1": 2.0, "2001Q2": 3.0})
    with pytest.warns(GpdmWarning, match="Those by quarter were kept"):
        assert to_long(wide)["value"].tolist() == [2, 3, 2, 3]
    assert to_long(wide, frequency="year")["value"].tolist() == [1, 1]
    with pytest.warns(GpdmWarning, match="'Scale' differs"):
        to_long(wide.assign(Scale=["Millions", "Billions"]), frequency="year")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"geo": ["a", "a"]}, "Rows 0 and 1 both give 'a'"),
        ({"geo": ["a", None]}, "have no 'geo'"),
        ({"geo": ["a", "b"], "2002": ["1.5", "n.a.?"]}, r"'n.a.\?' in row 1 of the column '2002'"),
        ({"geo": ["a", "b"], "2002": ["1,234", "no data"]}, "thousands separator"),
    ],
)
def test_what_cannot_be_reshaped_is_refused_with_its_place(columns, message):
    with pytest.raises(InputError, match=message):
        to_long(pd.DataFrame({"2001": [1.0, 2.0], "2002": 3.0} | columns))


def test_reshaping_takes_memory_in_proportion():
    index = pd.MultiIndex.from_product([range(200), range(50)], names=["geo", "indicator"])
    wide = pd.DataFrame(np.ones((len(index), 50)), index, range(1970, 2020))
    tracemalloc.start()
    try:
        assert to_long(wide).shape == (10_000, 52)
        assert tracemalloc.get_traced_memory()[1] < 8 * 8 * wide.size
    finally:
        tracemalloc.stop()
