import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy import nan

from seamcube.errors import InputError, InputWarning
from seamcube.io import limits
from seamcube.io.dates import date_in_name, parse_dates
from seamcube.io.opening import open_stack
from tests.io.reading.samples import assert_same, assert_values, sites, table, written

PLAIN = table().to_csv(index=False)
HEADER, BODY = PLAIN.split("\n", 1)
SCALED = table().assign(sur_refl_b01=lambda each: each.sur_refl_b01 / 1e4)


def dated(form):
    return table().to_csv(index=False, date_format=form)


def with_time(**columns):
    return table().assign(**columns).drop(columns="time").to_csv(index=False)


def grouped(separator):
    return table().assign(
        sur_refl_b02=[f"{n:,}".replace(",", separator) for n in table().sur_refl_b02]
    )


SAVED = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-be"),
    "split accents": unicodedata.normalize("NFD", PLAIN),
    "gzip": gzip.compress(PLAIN.encode()),
    "Windows lines": PLAIN.replace("\n", "\r\n"),
    "old Mac lines": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "tabs": table().to_csv(index=False, sep="\t"),
    "spaces": table().to_csv(index=False, sep=" "),
    "row numbers": table().to_csv(),
    "all quoted": table().to_csv(index=False, quoting=1),
    "decimal commas": SCALED.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": SCALED.to_csv(index=False, decimal=","),
    "thousands commas": grouped(",").to_csv(index=False),
    "thousands points": grouped(".").to_csv(index=False, sep=";", decimal=","),
    "thousands spaces": grouped("\u202f").to_csv(index=False),
    "true minus": PLAIN.replace(",-", ",\u2212"),
    "upper case": f"{HEADER.upper()}\n{BODY}",
    "padded header": f"{HEADER.replace(',', ' , ')}\n{BODY}",
    "units in the header": PLAIN.replace("SolarZenith", "SolarZenith (deg)"),
    "title": f"MODIS at two sites, by date\n\n{PLAIN}",
    "declared delimiter": f"sep=,\n{PLAIN}",
    "units row": f"{HEADER}\n,,deg,deg,-,-,-,-,-,-,-\n{BODY}",
    "empty rows": PLAIN.replace("\n", "\n\n,,,,\n"),
    "notes below": f"{PLAIN}\nSource: NASA\nTotal,,1,2,3,4,5,6,7,8,9\n",
    "two copies": PLAIN + PLAIN,
    **{
        form: dated(form)
        for form in (
            *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%Y%j", "%Y-%j", "A%Y%j"),
            *("%d-%b-%y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"),
        )
    },
    "spreadsheet days": with_time(date=(table().time - pd.Timestamp("1899-12-30")).dt.days),
    "milliseconds": with_time(millis=table().time.astype("datetime64[ms]").astype("int64")),
    "date in parts": with_time(Year=2020, Month=1, Day=table().time.dt.day),
    "day of the year": with_time(year="2.020", doy=table().time.dt.day),
    "image names": with_time(**{"system:index": table().time.dt.strftime("%Y_%m_%d_0")}),
}


@pytest.fixture(scope="module")
def expected():
    return open_stack(sites())


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_reads_alike(tmp_path, expected, form):
    assert_same(open_stack(written(tmp_path, SAVED[form])), expected)


def test_a_legacy_code_page_is_a_guess_and_says_so(tmp_path, expected):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert_same(open_stack(written(tmp_path, PLAIN.encode("cp1252"))), expected)


def test_workbooks(tmp_path, expected):
    with pd.ExcelWriter(tmp_path / "one.xlsx") as book:
        pd.DataFrame({"About": ["Two sites"]}).to_excel(book, sheet_name="Notes")
        table().to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    assert_same(open_stack(tmp_path / "one.xlsx"), expected)
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        for name, rows in table().groupby("site"):
            rows.drop(columns=["site", "lat", "lon"]).to_excel(book, sheet_name=name)
    assert_same(open_stack(tmp_path / "two.xlsx"), expected.drop_vars(["lat", "lon"]))


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "NaN", "null", "-", "#N/A", "-9999", "inf"])
def test_spellings_of_missing(tmp_path, missing):
    stack = open_stack(written(tmp_path, f"date,red\n2020-01-01,0.1\n2020-01-02,{missing}\n"))
    assert_values(stack.red.reindex(time=pd.date_range("2020", periods=2)), [0.1, nan])


@pytest.mark.parametrize("name", ["NA", "007", "1e5", "=1+1", "<b>x</b>", "# 1", "../a"])
def test_site_names_stay_text(tmp_path, name):
    stack = open_stack(written(tmp_path, f"site,date,red\n{name},2020-01-01,0.1\n"))
    assert stack.site.item() == name


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("01/02/2020,0.1,0.2\n03/02/2020,0.1,0.2\n", "Line 2: .*ambiguous.*--date-format"),
        ("13/02/2020,0.1,0.2\n02/13/2020,0.1,0.2\n", "different orders"),
        ("20-01-13,0.1,0.2\n", "year could come first or last"),
        ("2020-01-01,0.1,0.2\n2020-02-30,0.1,0.2\n", "Line 3: '2020-02-30' is no date"),
        ("2020-01-01,0.1,0.2\n0202-01-02,0.1,0.2\n", "Correct the year"),
        ("2020-01-01,0.1,0.2\n,0.1,0.2\n", "Line 3 has no date"),
        ("2020-01-01,0.1,about 0.2\n", "Line 2: 'about 0.2' in nir is no number"),
        ('2020-01-01,"1,234","2,345"\n', "decimals or thousands"),
        ("2020-01-01,0,1,0,2\n", "Line 2 has 5 cells"),
        ("2020-01-01,0.2\n2020-01-02,0.1,0.2\n", "Line 2 has 2 cells"),
        ("2020-01-01,0.1,0.2\n2020-01-02,0.", "truncated"),
        ('2020-01-01,0.1,"0.2\n2020-01-02,0.1,0.2\n', "unclosed quote"),
        ("".join(f"2020-01-0{n // 2},0.{n},0.3\n" for n in range(2, 10)), "tells them apart"),
        ("", "no rows"),
    ],
)
def test_ambiguous_and_damaged_rows_are_named(tmp_path, rows, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        open_stack(written(tmp_path, f"date,red,nir\n{rows}"))


def test_options_settle_what_a_table_leaves_open(tmp_path):
    path = written(tmp_path, "when,where,B4\n01/02/2020,a,1234\n")
    options = {"bands": {"time": "when", "site": "where", "red": "B4"}, "scale": 1e-4}
    stack = open_stack(path, date_format="%d/%m/%Y", lat=-5, lon=7.5, **options)
    assert (stack.time.dt.month.item(), stack.site.item()) == (2, "a")
    assert_values([stack.red.item(), stack.lat.item(), stack.lon.item()], [0.1234, -5, 7.5])
    path = written(tmp_path, "doy,red\n60,0.1\n")
    with pytest.raises(InputError, match="--year"):
        open_stack(path)
    assert open_stack(path, year=2020).time[0] == np.datetime64("2020-02-29")


def test_get_region(tmp_path):
    text = "id,longitude,latitude,time,sur_refl_b01,state_1km\n" + "".join(
        f"2020_01_0{day},{lon},45.5,{1577750400000 + day * 86400000},{day}00,8\n"
        for day in (1, 2)
        for lon in (-10.0, -10.004)
    )
    stack = open_stack(written(tmp_path, text))
    assert stack.site.values.tolist() == ["45.50000N 10.00000W", "45.50000N 10.00400W"]
    assert stack.time[0] == np.datetime64("2020-01-01")
    assert_values(stack.red, [0.01, 0.01, 0.02, 0.02])


@pytest.mark.parametrize(
    "point",
    [
        '"{""geodesic"":false,""type"":""Point"",""coordinates"":[10.5,-51.25]}"',
        '{"type":"Point","coordinates":[10.5,-51.25]}',
        "POINT (10.5 -51.25)",
    ],
)
def test_sample_regions(tmp_path, point):
    text = f"system:index,.geo,sur_refl_b01,state_1km\n2020_01_01_0_0,{point},900,8\n"
    stack = open_stack(written(tmp_path, text))
    assert_values([stack.lat.item(), stack.lon.item(), stack.red.item()], [-51.25, 10.5, 0.09])


def test_each_landsat_has_its_own_numbering(tmp_path):
    header = "date,SPACECRAFT_ID,SR_B3,SR_B4,SR_B6,SR_B7,QA_PIXEL\n-,-,-,-,-,-,-\n"
    rows = "13/06/2014,LANDSAT_7,10000,20000,,9000,5440\n"
    rows += "01/07/2014,LANDSAT_8,9000,12000,9000,9000,21824\n"
    stack = open_stack(written(tmp_path, header + rows))
    assert stack.sensor.values.tolist() == ["landsat7", "landsat8"]
    assert_values(stack.red, [0.075, 0.13])
    for old, new, cause in (("LANDSAT_7", "", "names no sensor"), ("SPACECRAFT_ID", "x", "lacks")):
        with pytest.raises(InputError, match=f"Line 3.*{cause}"):
            open_stack(written(tmp_path, (header + rows).replace(old, new)))


def test_a_sensor_column(tmp_path):
    rows = pd.concat([table(seed=1).assign(Satellite="Aqua"), table().assign(Satellite="Terra")])
    stack = open_stack(written(tmp_path, rows.to_csv(index=False)))
    assert stack.attrs["product"] == "MOD09GA,MYD09GA"
    assert_same(stack.isel(time=slice(0, None, 2)), open_stack(sites()))


def test_appeears_scales_its_values_but_not_its_fills(tmp_path):
    header = "ID,Latitude,Longitude,Date,MCD15A3H_061_Lai_500m,MCD15A3H_061_FparLai_QC\n"
    rows = "7,36.2,-112.1,2020-01-01,2.0,0.0\n7,36.2,-112.1,2020-01-05,250.0,157.0\n"
    written(tmp_path, "x", "README.md")
    written(tmp_path, header + rows, "request-MCD15A3H-061-results.csv")
    assert_values(open_stack(tmp_path).lai, [2, nan])


def test_a_list_of_sites_gives_positions(tmp_path, expected):
    bare = written(tmp_path, table().drop(columns=["lat", "lon"]).to_csv(), "bare.csv")
    places = table()[["site", "lat", "lon"]].drop_duplicates()
    assert_same(open_stack([bare, written(tmp_path, places.to_csv())]), expected)
    with pytest.raises(InputError, match="lacks Müritz"):
        open_stack([bare, written(tmp_path, places[:1].to_csv())])
    with pytest.raises(InputError, match="list of sites, with no dates"):
        open_stack(tmp_path / "table.csv")


def test_a_column_called_qa_is_not_silently_ignored(tmp_path):
    with pytest.warns(InputWarning, match="masks nothing"):
        open_stack(written(tmp_path, "date,red,qa\n2020-01-01,0.1,1\n"))


@pytest.mark.parametrize(("limit", "value"), [("MAX_TABLE_BYTES", 600), ("MAX_TABLE_CELLS", 11)])
def test_limits(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match="more than the limit"):
        open_stack(written(tmp_path, gzip.compress(PLAIN.encode()), "table.csv.gz"))


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("a_doy2021001_aid0001.tif", "2021-01-01"),
        ("doy2020366", "2020-12-31"),
        ("doy2020060", "2020-02-29"),
        ("doy2021366", None),
        ("MOD09GA.A2008296.h14v17.006.2015181011753.hdf", "2008-10-22"),
        ("LC08_L2SP_001062_20201031_20201106_02_T2", "2020-10-31"),
        ("LC80010042014160LGN01", "2014-06-09"),
        ("HLS.S30.T15SWD.2023098T165849.v2.0", "2023-04-08"),
        ("export-0000000000-0000006912", None),
    ],
)
def test_dates_in_names(name, day):
    assert date_in_name(name) == (day and np.datetime64(day))


def test_a_time_zone_moves_no_date():
    assert parse_dates(["2020-01-01 00:30:00+10:00"])[0] == np.datetime64("2020-01-01T00:30")
