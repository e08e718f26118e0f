"""The default method on real MODIS observations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import seamcube
from seamcube.errors import InputWarning
from seamcube.model import qa
from seamcube.model.stack import REFLECTANCE, Flag
from tests.methods.bayes.series import has


def withheld(stack, chosen):
    flags = stack["flags"]
    return stack.assign(flags=flags.where(~chosen, np.uint8(Flag.UNUSABLE)))


def test_a_real_fire_stays_a_step(real_data):
    table = np.loadtxt(real_data / "modis/ucl-brdf-pixels/data.r2023.c87.dat", skiprows=1)
    day, _, vza, vaa, sza, saa, *bands = table[table[:, 1] == 1].T
    columns = dict(zip(REFLECTANCE, bands, strict=True)) | {
        "sza": sza,
        "vza": vza,
        "raa": saa - vaa,
    }
    time = np.datetime64("2002-12-31") + day.astype(int)
    stack = xr.Dataset({name: ("time", each) for name, each in columns.items()}, {"time": time})
    cube = seamcube.reconstruct(seamcube.open_stack(stack, lat=-15, lon=23)).isel(site=0)
    nir = dict(zip(cube.time.dt.dayofyear.values, cube["nir"].values, strict=True))
    assert nir[227] - nir[230] >= 0.045
    assert not has(cube, qa.REJECTED)[226 - 181 : 233 - 181].any()
    assert cube.time.dt.dayofyear[has(cube, qa.ABRUPT_CHANGE)].values.tolist() == [229]


def test_aqua_helps_to_predict_terra(real_data):
    files = sorted((real_data / "modis/qa4ecv-terra-aqua-pixel").glob("*.csv"))
    stack = seamcube.open_stack(files, lat=51.081, lon=10.45, start="2003-01-01").isel(site=[0])
    terra, summer = stack["sensor"] == "terra", stack.time.dt.month.isin(range(4, 11))
    hidden = terra & summer & (stack["flags"] == 0) & (stack.time.dt.day % 4 == 0)
    wanted = stack[list(REFLECTANCE)].isel(time=hidden.values[:, 0]).to_dataarray()
    errors = []
    for shown in (withheld(stack, hidden).isel(time=terra.values), withheld(stack, hidden)):
        cube = seamcube.reconstruct(shown, geometry="observed", dates=wanted.time.values)
        errors.append(
            np.nanmean((cube[list(REFLECTANCE)].to_dataarray().values - wanted.values) ** 2)
        )
        assert not has(
            seamcube.reconstruct(shown, dates=slice("2013-05-01", "2013-09-30")), qa.SNOW
        ).any()
    assert errors[1] < errors[0]


@pytest.mark.parametrize("years", [("2015", "2015"), ("2003", "2009")])
def test_withheld_observations_lie_within_their_sigma(real_data, years):
    stack = seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc")
    stack = stack.sel(time=slice(*years)).isel(site=slice(1, None, 2)).load()
    hidden = (stack["flags"] == 0) & (stack["sza"] < 75) & (stack.time.dt.day % 5 == 0)
    cube = seamcube.reconstruct(withheld(stack, hidden), geometry="observed")
    for band in ("red", "nir", "swir22"):
        error = abs(cube[band] - stack[band]).values[hidden]
        assert 0.92 < np.mean(error < 2 * cube[f"{band}_sigma"].values[hidden]) < 0.975
        assert np.nanmean(error) < 0.013


@pytest.fixture(scope="module")
def flux(real_data):
    return seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc").load()


@pytest.fixture(scope="module")
def transect(real_data):
    return seamcube.open_stack(real_data / "landsat/pixel-series/yatsm_p013r030_row50.npz").load()


@pytest.fixture(scope="module")
def towers(real_data):
    table = pd.read_csv(real_data / "modis/fluxnet-towers.csv.gz", parse_dates=["date"])
    return table.rename(columns={"date": "time"}).set_index(["time", "site"]).to_xarray()


def with_weather(stack, towers):
    drivers = towers[["TA_F", "P_F"]].sel(site=stack.site.values)
    drivers = drivers.rename(TA_F="air_temperature", P_F="precipitation")
    with pytest.warns(InputWarning, match="covers"):
        return seamcube.reconstruct(stack, drivers=drivers, snow_probability=True)


def ndvi(cube):
    return (cube["nir"] - cube["red"]) / (cube["nir"] + cube["red"])


def test_a_trend_comes_through_real_clouds(flux, transect):
    for stack in (flux.sel(site=["BR-Sa1", "BR-Sa3", "GF-Guy"]), transect.isel(site=[3, 103, 203])):
        years = (stack.time - stack.time.mean()).dt.days / 365.25
        changed = stack.assign(nir=stack["nir"] * np.exp(0.005 * years).astype("f4"))
        gain = np.log(seamcube.reconstruct(changed)["nir"] / seamcube.reconstruct(stack)["nir"])
        yearly = gain.groupby("time.year").median()
        np.testing.assert_allclose(np.polyfit(yearly.year, yearly, 1)[0], 0.005, rtol=0.06)


def test_a_saturated_cloud_is_no_change(transect):
    cube = seamcube.reconstruct(transect, dates=slice("1986-04-15", "1986-10-15"))
    white = transect["blue"].sel(time="1986-06-16").values.ravel() > 0.3
    assert white.sum() > 200
    assert not (cube["qa"].sel(time="1986-06-16").values[white] & qa.SOURCE_MASK == 0).any()
    assert not has(cube, qa.ABRUPT_CHANGE).any()
    assert cube["blue"].max() < 0.1


def test_no_cloud_returns_as_a_spike(real_data):
    stack = seamcube.open_stack(real_data / "cases/mato-grosso/fine.nc").load()
    pixel = seamcube.reconstruct(stack).isel(y=20, x=25).sel(time=slice("2011-02-17", "2011-02-19"))
    assert np.ptp(ndvi(pixel).values) < 0.03
    stack = seamcube.open_stack(real_data / "cases/s2-belgium/as-masked.nc").load()
    rises = np.diff(seamcube.reconstruct(stack)["nir"].values, axis=0)
    assert (np.minimum(rises[:-1], -rises[1:]) > 0.02).any(axis=0).mean() < 0.01


def test_abrupt_changes_are_large(flux):
    cube = seamcube.reconstruct(flux, snow_free=True)
    days, places = np.nonzero(has(cube, qa.ABRUPT_CHANGE))
    inside = (days >= 16) & (days < cube.time.size - 16)
    windows = (
        days[inside, None, None] + np.arange(-16, 16).reshape(2, 16),
        places[inside, None, None],
    )
    nir, index = (np.median(each.values[windows], axis=2).T for each in (cube["nir"], ndvi(cube)))
    assert days.size > 40
    assert np.mean((abs(nir[1] / nir[0] - 1) < 0.1) & (abs(index[1] - index[0]) < 0.05)) < 0.05
    assert has(cube.sel(site="US-SRC"), qa.ABRUPT_CHANGE).sum() <= 2


def test_no_snow_in_the_tropics(flux):
    assert not has(seamcube.reconstruct(flux.sel(site=["CN-Din"], time="2013")), qa.SNOW).any()
    assert not has(
        seamcube.reconstruct(flux.sel(site=["CN-Din", "GF-Guy", "BR-Sa1"])), qa.SNOW
    ).any()


def test_the_ground_alone_holds_no_snow(flux):
    cube = seamcube.reconstruct(flux.sel(site=["US-Ne3"]), snow_free=True)
    assert cube["red"].sel(time="2007-12-08") < 0.2
    assert cube["red"].max() < 0.25


def test_hainich_lies_under_snow_in_late_december_2010(flux, towers):
    stack = flux.sel(site=["DE-Hai"])
    alone = seamcube.reconstruct(stack, dates=slice("2010-12-18", "2010-12-31"))
    for cube in (alone, with_weather(stack, towers).sel(time="2010-12")):
        assert has(cube, qa.SNOW).all()
        assert cube["red"].min() > 0.1


def test_ice_clouds_bring_no_snow_to_a_temperate_summer(flux):
    cube = seamcube.reconstruct(flux.isel(site=((flux.lat > 0) & (flux.lat < 66)).values))
    snowy = has(cube.drop_sel(site="DK-NuF"), qa.SNOW)[cube.time.dt.month.isin([7, 8])]
    assert not snowy.any()


@pytest.mark.parametrize(("weather", "most_wrong"), [(False, 0.052), (True, 0.04)])
def test_snow_under_cloud_against_the_towers_albedo(flux, towers, weather, most_wrong):
    stack = flux.sel(site=["AT-Neu", "DE-Geb", "IT-Tor", "NL-Hor", "US-AR1", "US-Ne1"])
    cube = (
        with_weather(stack, towers)
        if weather
        else seamcube.reconstruct(stack, snow_probability=True)
    )
    tower = towers.reindex(time=stack.time, site=stack.site)
    measured = (tower.SW_IN >= 15) & (tower.SW_IN_QC >= 0.9) & (tower.SW_OUT_QC >= 0.9)
    albedo = (tower.SW_OUT / tower.SW_IN).where(measured)
    excess = (albedo - albedo.where(tower.TA_F > 5).median("time")).values
    winter = stack.time.dt.month.isin([11, 12, 1, 2, 3, 4]).values[:, None]
    known = ((excess > 0.25) | (excess < 0.06)) & winter & (stack["flags"].values & 3 != 0)
    snowy, stated = excess[known] > 0.25, cube["snow"].values[known]
    assert np.mean(snowy != (stated > 0.5)) < most_wrong
    bands = np.digitize(stated, [0.01, 0.05, 0.2, 0.5, 0.8, 0.95, 0.99])
    for band in range(8):
        assert abs(stated[bands == band].mean() - snowy[bands == band].mean()) < 0.1


def test_mod13_ndvi_with_no_angles(real_data):
    table = pd.read_csv(real_data / "modis/mod13a1.csv")
    kept = [name for name in table if name in ("site", "date", "NDVI", "SummaryQA", "DayOfYear")]
    stack = seamcube.open_stack(table[kept], product="MOD13A1")
    cube = seamcube.reconstruct(stack)
    assert cube.attrs["geometry"] == "as given"
    on_the_day = cube["ndvi"].sel(
        time=stack.time + stack["day_offset"].astype("m8[D]"), method="nearest"
    )
    assert (
        np.nanmedian(abs(on_the_day.values - stack["ndvi"].where(stack["flags"] == 0).values))
        < 0.02
    )
