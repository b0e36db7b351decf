import datetime

import numpy as np
import pandas as pd
import pytest

from gpdm_jax import InputError
from gpdm_jax.data.periods import positions

# Each is three periods in the order of time, with one missing before the last.
SPELLINGS = {
    "five-yearly": [1970, 1975, 1985],
    "whole floats": [1970.0, 1971.0, 1973.0],
    "fractions of a year": [2001.5, 2001.75, 2002.25],
    "rounded months": [2001.917, 2002.0, 2002.167],
    "text numbers": ["8", "9", "11"],
    "numbered words": ["wave 8", "wave 9", "wave 11"],
    "quarters": ["2001Q3", "2001Q4", "2002Q2"],
    "quarters first": ["Q3 2001", "Q4 2001", "Q2 2002"],
    "months": ["2001-11", "2001-12", "2002-02"],
    "stata months": ["2001m9", "2001m10", "2001m12"],
    "named months": ["Dec 2001", "January 2002", "Mar 2002"],
    "year and month in digits": [200112, 200201, 200203],
    "year and quarter in digits": [20014, 20021, 20023],
    "dates in digits": [20011231, 20020131, 20020331],
    "financial years": ["2000-01", "2001-02", "2003-04"],
    "five-year spans": ["1970-1974", "1975-1979", "1985-1989"],
    "weeks": ["2020-W53", "2021-W01", "2021-W03"],
    "school years in digits": [199899, 199900, 200102],
    "school years of two digits": ["98/99", "99/00", "01/02"],
    "halves in digits": [20012, 20021, 20031],
    "quarters after a point": [2001.3, 2001.4, 2002.2],
    "months after a point": [2001.11, 2001.12, 2002.02],
    "unpadded months after a point": ["2001.9", "2001.10", "2001.12"],
    "quarters after a dash": ["2001-3", "2001-4", "2002-2"],
    "weeks in digits": [201951, 201952, 202002],
    "a long year's weeks in digits": [202053, 202101, 202103],
    "stata weeks": ["2020w51", "2020w52", "2021w2"],
    "a missing 53rd week": ["2020-W51", "2020-W52", "2021-W01"],
    "two-digit years": [98, 99, 1],
    "two-digit years as text": ["FY99", "FY00", "FY02"],
    "quarters of two-digit years": ["99Q4", "00Q1", "00Q3"],
    "excel months": ["Dec-99", "Jan-00", "Mar-00"],
    "excel serial months": [36892, 36923, 36982],
    "databank years": ["2001 [YR2001]", "2002 [YR2002]", "2004 [YR2004]"],
    "databank quarters": ["2001Q4 [YR2001Q4]", "2002Q1 [YR2002Q1]", "2002Q3 [YR2002Q3]"],
    "a retailer's quarters": pd.to_datetime(["2016-10-01", "2016-12-31", "2017-07-01"]),
    "trading days over Easter": pd.to_datetime(["2024-03-27", "2024-03-28", "2024-04-03"]),
    "written dates": ["31/01/2001", "28/02/2001", "30/04/2001"],
    "month ends": pd.to_datetime(["2001-01-31", "2001-02-28", "2001-04-30"]),
    "years over a leap day": pd.to_datetime(["2003-07-01", "2004-07-01", "2006-07-01"]),
    "working days": pd.to_datetime(["2024-03-07", "2024-03-08", "2024-03-12"]),
    "days over a clock change": pd.to_datetime(
        ["2024-03-30", "2024-03-31", "2024-04-02"]
    ).tz_localize("Europe/Oslo"),
    "date objects": [datetime.date(2001, m, 1) for m in (1, 4, 10)],
    "periods": pd.PeriodIndex(["2001Q4", "2002Q1", "2002Q3"], freq="Q"),
    "ordered words": pd.CategoricalIndex(
        ["pre", "mid", "end"], ["pre", "mid", "late", "end"], True
    ),
    "ordered as text": pd.CategoricalIndex(["8", "9", "11"], ["11", "8", "9"], True),
}


@pytest.mark.parametrize("labels", SPELLINGS.values(), ids=SPELLINGS)
def test_periods_are_ordered_as_time_at_their_own_spacing(labels):
    shuffled = pd.Index(labels)[[2, 0, 1]]
    np.testing.assert_array_equal(positions(shuffled), [3, 0, 1])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["before", "after"], "ordered pandas Categorical"),
        (["01/02/2001", "01/03/2001"], "dayfirst"),
        (["1", "01"], "one period"),
        (["2001", "2002", "2003", "2oo4"], "2oo4"),
        (["Jul-30", "Jul-31", "Aug-01", "Aug-02"], "days without a year"),
        ([0.1, 0.37, 0.9], "cannot be known"),
    ],
)
def test_periods_whose_order_cannot_be_known_are_refused(labels, message):
    with pytest.raises(InputError, match=message):
        positions(pd.Index(labels, name="t"))


@pytest.mark.parametrize(
    "labels", [[0, 1, 2, 7, 30, 99], [0, 10, 20, 90], [1990, 2021, 2049], [5000, 5031, 5100]]
)
def test_plain_counts_are_not_taken_for_a_calendar(labels):
    steps = np.subtract(labels, labels[0])
    np.testing.assert_array_equal(positions(pd.Index(labels)), steps // np.gcd.reduce(steps))
