import datetime

import numpy as np
import pandas as pd
import pytest

from seamcube import InputError
from seamcube.model import qa
from seamcube.model.cube import day_text, output_days

FIRST, LAST = np.array(["2020-02-27", "2020-03-01"], "M8[D]").astype(int)


@pytest.mark.parametrize(
    ("dates", "expected"),
    [
        (None, ["02-27", "02-28", "02-29", "03-01"]),
        (slice(None, "2020-02"), ["02-27", "02-28", "02-29"]),
        (slice("2020-02-28", None, 2), ["02-28", "03-01"]),
        ("2020-02-28", ["02-28"]),
        (
            ["2020-03-01", datetime.date(2020, 2, 28), np.datetime64("2020-03-01T23")],
            ["02-28", "03-01"],
        ),
        (pd.date_range("2020-02-28 23:00", periods=2, tz="Asia/Tokyo"), ["02-28", "02-29"]),
    ],
)
def test_dates_as_users_give_them(dates, expected):
    assert [day_text(day)[5:] for day in output_days(dates, FIRST, LAST)] == expected


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (slice("2020-03-05", None), "empty"),
        ([], "empty"),
        ("01/02/2020", "YYYY-MM-DD"),
        (2020, "YYYY-MM-DD"),
        (slice("2020-01-01", "2202-01-01"), "mistyped"),
    ],
)
def test_bad_dates(dates, cause):
    with pytest.raises(InputError, match=cause):
        output_days(dates, FIRST, LAST)


def test_cf_flags_decode_a_word():
    attrs, word = qa.cf_attributes(), qa.word(qa.Source.HANTS, 2) | qa.SNOW
    holds = word & attrs["flag_masks"] == attrs["flag_values"]
    assert set(np.array(attrs["flag_meanings"].split())[holds]) == {"hants", "quality_2", "snow"}
    assert word == 0b1_0011_10
