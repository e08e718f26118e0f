"""Real tables and arrays beside plain reads of them, and `seamcube info` on every real file."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from seamcube.cli import main
from seamcube.io.opening import open_land_cover, open_stack
from seamcube.model.grid import positions
from seamcube.model.stack import REFLECTANCE, Flag
from tests.io.reading.samples import assert_values

UNNAMED_BANDS = "No band is recognised among band1"
# The start of a path, and the cause that its refusal must name.
REFUSED = {
    "landsat/c2-crops": "no georeferencing",
    "landsat/c2-scenes/LC08_L1": "top-of-atmosphere",
    "landsat/c2-scenes/LC09_L1": "top-of-atmosphere",
    "landsat/c2-scenes/LE07_L1": "top-of-atmosphere",
    "landsat/ee-exports/landsat8_byte": "stretched to 8 bits",
    "landsat/ee-exports/sentinel2": "stretched to 8 bits",
    "landsat/kranj": UNNAMED_BANDS,
    "modis/vnp09ga-structmetadata": "cells under a header",
    "phenocam": "has no dates",
    "sentinel2/metadata": "holds metadata",
    "sentinel2/openeo/cdse": "without its QA layer SCL",
    "landsat/s2_tile_origins": "has no dates",
    "modis/appeears/MCD12Q2": "MCD12Q2 is not a product that seamcube reads",
    "modis/hdf4-granules/MOD10A2": "MOD10A2 is not a product that seamcube reads",
    "modis/myd10a1": "MYD10A1 is not a product that seamcube reads",
    **dict.fromkeys((f"modis/ucl-brdf-pixels/{start}" for start in "bdm"), "no year"),
}
# Folders whose files are the layers or days of one input.
WHOLE = (
    *("landsat/c2-*/*", "landsat/hls-goodwater", "landsat/kranj/modis", "landsat/kranj/landsat/*"),
    *("modis/mod09ga-pamplona", "modis/fluxnet-soil-moisture", "sentinel2/sen2r"),
    "sentinel2/worldcereal",
)
# The start of a path, and what its warning must say.
WARNED = {"landsat/ee-exports/modis": "Ignored FILL_MASK", "sentinel2/openeo/s2_": "not normalised"}


def test_every_file_opens_or_is_refused_with_its_true_cause(real_data, capsys):
    folders = {path for pattern in WHOLE for path in real_data.glob(pattern)}
    files = {path for path in real_data.rglob("*") if path.is_file() and path.suffix != ".md"}
    files -= set(real_data.glob("stac/*"))  # their assets lie on other hosts
    for path in sorted(folders | {each for each in files if not folders & set(each.parents)}):
        name = path.relative_to(real_data).as_posix()
        cause = next((cause for start, cause in REFUSED.items() if name.startswith(start)), None)
        with pytest.raises(SystemExit) as stopped:
            main(["info", str(path)])
        said = capsys.readouterr()
        assert stopped.value.code == (2 if cause else 0), said.err
        assert cause in said.err if cause else "Bands" in said.out, name
        warned = next((it for start, it in WARNED.items() if name.startswith(start)), None)
        told = [line for line in said.err.splitlines() if "seamcube is compiling" not in line]
        assert cause or (warned in said.err if warned else not told), name


@pytest.fixture(scope="module")
def modis(real_data):
    return real_data / "modis"


@pytest.fixture(scope="module")
def towers(modis):
    return open_stack(modis / "fluxnet-mod09ga.nc")


def at_rows(stack, name, times, sites):
    cells = {"time": pd.to_datetime(times).to_numpy(), "site": np.asarray(sites, str)}
    return stack[name].sel({dim: xr.DataArray(each) for dim, each in cells.items()}).values


def test_towers(modis, towers):
    with xr.open_dataset(modis / "fluxnet-mod09ga.nc") as raw:
        for n, band in enumerate(REFLECTANCE, 1):
            codes = raw.QC_500m.fillna(0).astype("uint32") >> (4 * n - 2) & 15
            sound = towers[band].notnull()
            assert_values(towers[band], raw[f"sur_refl_b0{n}"].where(sound) / 1e4)
            assert (sound | (codes > 0) | raw[f"sur_refl_b0{n}"].isnull()).all()
        turn = np.radians((raw.SolarAzimuth - raw.SensorAzimuth) / 100)
        assert_allclose(np.cos(np.radians(towers.raa)), np.cos(turn), atol=1e-5)
    classes = open_land_cover(modis / "fluxnet-mod09ga.nc").land_cover
    assert classes.sel(site="DE-Hai") == 4
    assert_values(
        open_land_cover(modis / "st_flux212.csv").land_cover.sel(site=classes.site), classes
    )


def test_the_table_export_agrees_with_its_netcdf_copy(modis, towers):
    stack = open_stack(modis / "fluxnet-mod09ga-csv" / "DE-Hai_MODOCGA_MOD09GA1km.csv")
    copy = towers.sel(site=stack.site, time=stack.time)
    assert_values([stack.lat, stack.lon], [[51.0792], [10.453]])
    assert stack.sizes["time"] == 6826
    assert_allclose(stack.nir, copy.nir, atol=5.1e-5)
    assert (stack.flags == copy.flags).all()


def test_terra_and_aqua_pixel(modis):
    stack = open_stack(modis / "qa4ecv-terra-aqua-pixel", lat=51.081, lon=10.45)
    raw = pd.read_csv(modis / "qa4ecv-terra-aqua-pixel" / "MYD09GA_h18v03.csv")
    aqua = stack.isel(time=stack.sensor == "aqua")
    noisy = raw.QC_500m_1.to_numpy() >> 22 & 15 == 7
    assert (noisy & (raw.sur_refl_b06_1 > 0) & (aqua.flags.values[:, 0] == 0)).sum() > 50
    assert aqua.swir16[noisy].isnull().all()
    best = raw.QC_500m_1.to_numpy() >> 22 & 15 == 0
    assert_values(
        aqua.swir16[best], raw.sur_refl_b06_1.where(raw.sur_refl_b06_1 >= -100)[best] / 1e4
    )
    assert (aqua.swir16.isnull() & (aqua.flags == 0)).sum() > 100  # a dead band spoils no other


def test_composites_have_the_angles_of_their_true_day(modis, towers):
    stack = open_stack([modis / "mod13a1.csv", modis / "st_flux212.csv"])
    raw = pd.read_csv(modis / "mod13a1.csv")
    assert_values(at_rows(stack, "evi", raw.date, raw.site), raw.EVI / 1e4)
    one = stack.sel(site="AT-Neu", time=slice("2001", "2017"))
    daily = towers.sel(site="AT-Neu", time=one.time.values + one.day_offset.values.astype("m8[D]"))
    same_pass = np.abs(one.vza.values - daily.vza.values) < 1
    assert same_pass.mean() > 0.7
    assert np.median(np.abs(one.raa.values - daily.raa.values)[same_pass]) < 1


def test_mod13_raster(modis):
    stack = open_stack(modis / "mod13a2_h09v07_2018.nc")
    with xr.open_dataset(modis / "mod13a2_h09v07_2018.nc") as raw:
        assert_values(stack.ndvi, raw.NDVI.where(raw.NDVI != -3000) / 1e4)
        assert (stack.flags.values[raw.pixel_reliability == 3] & Flag.CLOUD).all()
        days = (stack.time + stack.day_offset.astype("m8[D]")).dt.dayofyear
        assert (days == raw.composite_day_of_the_year).values[stack.ndvi.notnull()].all()


@pytest.mark.parametrize(
    ("name", "band", "column", "site", "largest"),
    [
        ("NPS-Vegetation-MCD15A3H-006", "lai", "MCD15A3H_006_Lai_500m", "Category", 10),
        ("time-series-MCD43A4-061", "green", "MCD43A4_061_Nadir_Reflectance_Band4", "Category", 3),
        ("VI-MOD13A1-006", "evi", "MOD13A1_006__500m_16_days_EVI", None, 1),
    ],
)
def test_appeears_tables(modis, name, band, column, site, largest):
    path = modis / "appeears" / f"{name}-results.csv"
    stack, raw = open_stack(path), pd.read_csv(path)
    middle = pd.to_datetime(raw.Date) + pd.Timedelta(days={"lai": 1, "evi": 7}.get(band, 0))
    found = at_rows(stack, band, middle, raw[site] if site else [stack.site.item()] * len(raw))
    assert_values(found, raw[column].where(raw[column].abs() <= largest))


@pytest.mark.parametrize(
    ("name", "first", "place"),
    [
        ("MCD43A1.006_aid0001.nc", "2001-01-01", (30.098, -96.902)),
        ("mcd43a1_one_pixel.nc4", "2018-01-01", (28.919, -82.535)),
    ],
)
def test_appeears_netcdf(modis, name, first, place):
    stack = open_stack(modis / "appeears" / name)
    with xr.open_dataset(modis / "appeears" / name, decode_times=False) as raw:
        assert_values(stack.shortwave_vol, raw.BRDF_Albedo_Parameters_shortwave[..., 1])
    assert stack.time[0] == np.datetime64(first)
    assert_allclose([each[0, 0] for each in positions(stack)], place, atol=1e-3)


def test_mcd43_tables(modis):
    raw = pd.read_csv(modis / "mcd43a1_2017.csv.gz").query("kernel == 2 and band == 'band2'")
    days = pd.Timestamp("2016-12-31") + pd.to_timedelta(raw.time, "D")
    stack = open_stack(modis / "mcd43a1_2017.csv.gz")
    assert_values(at_rows(stack, "nir_geo", days, raw.site), raw.value)
    raw = pd.read_csv(modis / "fluxnet-mcd43a4.csv.gz")
    stack = open_stack(modis / "fluxnet-mcd43a4.csv.gz")
    assert_values(at_rows(stack, "blue", raw.date, raw.site), raw.b3)


def test_tower_soil_moisture(modis):
    path = modis / "fluxnet-soil-moisture" / "AR-SLu_daily.csv"
    stack, percent = open_stack(path), pd.read_csv(path).SWC_F_MDS_1
    assert stack.site.item() == "AR-SLu"
    assert_values(stack.soil_moisture, percent.replace(-9999, np.nan) / 100)


@pytest.mark.parametrize(
    ("name", "red"),
    [
        ("data.r2023.c87.dat", 6),
        ("data.r397.c295.dat", 6),
        ("modis_botswana.dat", 6),
        ("brdf_WW_1_A_1.kernelFiltered.dat", 8),
    ],
)
def test_ucl_pixels(modis, name, red):
    stack = open_stack(modis / "ucl-brdf-pixels" / name, year=2004)
    raw = np.loadtxt(modis / "ucl-brdf-pixels" / name, skiprows=1)
    raw = raw[raw[:, 1] == 1]
    valid = stack.isel(site=0).dropna("time")
    found = np.column_stack([valid.time.dt.dayofyear, valid.red, valid.vza])
    assert_values(sorted(found.tolist()), sorted(raw[:, [0, red, 2]].tolist()))


def test_ucl_composites(modis):
    path = modis / "ucl-brdf-pixels" / "FuentesAndalucia_MOD09A1.txt"
    stack, raw = open_stack(path), np.unique(np.loadtxt(path, delimiter=";"), axis=0)  # rows repeat
    assert_values(stack.nir, raw[:, 8])
    assert_values(stack.sza, raw[:, 5])
    assert_values((stack.time + stack.day_offset.astype("m8[D]")).dt.dayofyear, raw[:, 2])


def test_landsat_points(real_data):
    path = real_data / "landsat" / "pixel-series" / "landsatts_example.csv"
    stack, raw = open_stack(path), pd.read_csv(path).query("sample_id == 'toolik_1'")
    stored = raw.SR_B5.where(raw.SPACECRAFT_ID == "LANDSAT_8", raw.SR_B4)
    expected = raw.assign(nir=stored.where(stored.between(1, 65455)) * 2.75e-5 - 0.2)
    expected = expected.groupby(pd.to_datetime(raw.DATE_ACQUIRED)).nir.max().dropna()
    assert_values(
        stack.nir.sel(site="toolik_1").to_series().groupby("time").max().dropna(), expected
    )


def test_landsat_cache(real_data):
    path = real_data / "landsat" / "pixel-series" / "yatsm_p013r030_row50.npz"
    stack = open_stack(path)
    with np.load(path) as raw:
        clear, order = raw["Y"][7] < 2, np.argsort(raw["dates"], kind="stable")
        assert stack.time[0] == pd.Timestamp.fromordinal(raw["dates"].min())
        assert (stack.flags.values == 0).tolist() == clear[order].tolist()
        nir = raw["Y"][3][order]
    assert_values(stack.nir, np.where((nir >= -2000) & (nir <= 16000), nir / 1e4, np.nan))


def test_packed_cases(real_data):
    for path in (real_data / "cases").glob("*/*.nc"):
        with xr.open_dataset(path) as raw:
            assert_values(open_stack(path).nir, raw.nir)
