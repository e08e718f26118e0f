"""What SDC500 does with series whose right answer is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import seamcube
from seamcube import InputError, simulate
from seamcube.model import qa
from seamcube.model.qa import Source
from seamcube.model.stack import Flag
from tests.methods.sdc500.cases import dates, rmse, run, season, site

YEAR = dates()
DAY = np.arange(YEAR.size)


def between(first, last):
    return (first <= DAY) & (last >= DAY)


def snow_days(cube):
    return (cube.qa.values & qa.SNOW) > 0


@pytest.mark.parametrize(("name", "level"), [("red", 0.0), ("red", 0.25), ("kelvin", 290.0)])
def test_a_constant_stays_constant(name, level):
    cube = run(site(YEAR, **{name: np.where(DAY % 5, np.nan, level)}))
    np.testing.assert_allclose(cube[name], level, rtol=1e-6, atol=1e-7)
    assert not (cube.qa & qa.REJECTED).any()


def test_other_units_give_the_same_curve():
    values = season(YEAR) + np.random.default_rng(0).normal(0, 0.02, YEAR.size)
    values[100:150] = np.nan
    cube = run(site(YEAR, small=values * 1e-4, large=values * 1e4))
    np.testing.assert_allclose(cube.small * 1e4, cube.large * 1e-4, atol=1e-5)


def test_eq_3_with_the_published_c_factor():
    stack = site(YEAR, lat=23.44 - 30, red=0.2, nir=0.3, ndvi=0.5, sza=30, vza=30, raa=0)
    cube = run(stack, solar_time=12, dates="2021-06-21")  # when the noon sun stands at 30 degrees
    found = [cube[band].item() for band in ("red", "nir", "ndvi")]
    np.testing.assert_allclose(found, [0.2 * 0.840672, 0.3 * 0.843002, 0.5], rtol=2e-4)
    np.testing.assert_allclose(run(stack, geometry="observed").red, 0.2, rtol=1e-5)


def test_missed_clouds_are_rejected_and_marked():
    values = season(YEAR) + np.random.default_rng(0).normal(0, 0.003, YEAR.size)
    values[DAY % 3 > 0] = np.nan
    missed = [60, 63, 201, 300]
    values[missed] += 0.4
    cube = run(site(YEAR, nir=values))
    assert abs(cube.nir - season(YEAR)).max() < 0.006
    assert (cube.qa[missed] == qa.word(Source.SPLINE, 1) | qa.REJECTED).all()
    assert abs(run(site(YEAR, nir=values), outlier_rounds=0).nir - season(YEAR)).max() > 0.05


def test_a_long_gap_takes_its_shape_from_other_years():
    time = dates("2017-01-01", "2021-12-31")
    truth = 0.2 + 0.3 * np.exp(-(((time.day_of_year.to_numpy() - 200) / 25) ** 2))
    hidden = (time >= "2019-05-15") & (time <= "2019-09-25")
    cube = run(site(time, nir=np.where(hidden, np.nan, truth)))
    assert rmse(cube.nir[hidden], truth[hidden]) < 0.04  # a straight line gives 0.14


@pytest.mark.parametrize("peak_day", [0, 90, 196])
def test_there_is_no_step_at_new_year_or_anywhere(peak_day):
    rng, time = np.random.default_rng(1), dates("2000-03-01", "2021-12-31")
    truth = season(time, peak_day) + np.linspace(0, 0.1, time.size)
    values = np.where(rng.random(time.size) < 0.3, truth, np.nan)
    values[(time.year % 2 == 0) & (time.month == 12) | (time.year % 2 == 1) & (time.month == 1)] = (
        np.nan
    )
    error = run(site(time, nir=values)).nir.values - truth
    assert abs(error).max() < 0.02
    assert abs(np.diff(error)).max() < 0.002


def test_days_beyond_the_observations_follow_the_usual_year_smoothly():
    cube = run(site(YEAR, nir=season(YEAR)), dates=slice("2020-01-02", "2022-12-31"))
    assert abs(cube.nir - season(cube.indexes["time"])).max() < 0.005
    assert abs(cube.nir.diff("time")).max() < 0.0025
    assert cube.qa[0] == cube.qa[-1] == qa.word(Source.PRIOR)
    np.testing.assert_allclose(
        cube.nir.sel(time=YEAR), run(site(YEAR, nir=season(YEAR))).nir, atol=1e-5
    )


def test_quality_falls_with_the_distance_from_an_observation():
    words = run(site(YEAR, red=np.where(DAY <= 100, 0.1, np.nan))).qa.values
    expected = {0: (Source.OBSERVED, 0), 1: (Source.SPLINE, 1), 7: (Source.SPLINE, 1)}
    expected |= {8: (Source.SPLINE, 2), 30: (Source.SPLINE, 2), 31: (Source.SPLINE, 3)}
    expected |= {61: (Source.SPLINE, 3), 62: (Source.PRIOR, 3), 264: (Source.PRIOR, 3)}
    for distance, (source, quality) in expected.items():
        assert words[100 + distance] == qa.word(source, quality)


def test_snow_has_a_curve_of_its_own_and_a_sharp_edge():
    snow = between(20, 70)
    cube = run(site(YEAR, red=np.where(snow, 0.7, 0.05), flags=snow * Flag.SNOW))
    np.testing.assert_array_equal(snow_days(cube), snow)
    np.testing.assert_allclose(cube.red, np.where(snow, 0.7, 0.05), atol=1e-5)


def test_a_lone_snow_flag_is_outvoted():
    cube = run(site(YEAR, red=np.where(DAY == 180, 0.7, 0.05), flags=(DAY == 180) * Flag.SNOW))
    assert not snow_days(cube).any()
    assert cube.qa[180] & qa.REJECTED
    np.testing.assert_allclose(cube.red, 0.05, atol=1e-6)


def test_under_cloud_the_season_is_the_nearest_one_seen():
    flags = between(0, 30) * Flag.SNOW + between(31, 90) * Flag.UNUSABLE
    np.testing.assert_array_equal(snow_days(run(site(YEAR, red=0.3, flags=flags))), DAY <= 60)


@pytest.mark.parametrize(
    ("usual_start", "plain", "first_white"),
    [("12-01", False, "11-18"), ("10-01", False, "11-01"), ("12-01", True, "11-01")],
)
def test_unseen_snow_does_not_spread_to_dates_that_other_years_saw_bare(
    usual_start, plain, first_white
):
    time = dates(end="2023-12-31")
    date, gap_year = time.strftime("%m-%d"), time.year == 2022
    snow = (date < "03-01") | (date >= np.where(gap_year, "12-01", usual_start))
    cloud = gap_year & (date >= "10-01") & (date < "12-01")
    flags = np.where(cloud, Flag.UNUSABLE, snow * Flag.SNOW)
    cube = run(site(time, red=np.where(snow, 0.7, 0.05), flags=flags), plain=plain)
    np.testing.assert_array_equal(cube.red.values[cloud] > 0.4, date[cloud] >= first_white)


def test_a_gap_between_two_snows_is_white_even_where_other_years_were_bare():
    time = dates(end="2023-12-31")
    snow = (time >= "2022-01-01") & (time < "2022-04-01")
    cloud = (time >= "2022-01-10") & (time < "2022-03-20")
    flags = np.where(cloud, Flag.UNUSABLE, snow * Flag.SNOW)
    np.testing.assert_array_equal(snow_days(run(site(time, red=0.3, flags=flags))), snow)


def test_doubtful_snow_needs_certain_snow_nearby():
    flags = between(180, 190) * (Flag.SNOW | Flag.DOUBTFUL)
    assert not snow_days(run(site(YEAR, red=0.3, flags=flags))).any()
    flags[160:163] = Flag.SNOW
    assert snow_days(run(site(YEAR, red=0.3, flags=flags)))[180:191].all()


def test_a_whole_winter_of_doubtful_snow_is_believed():
    flags = between(300, 364) * (Flag.SNOW | Flag.DOUBTFUL)
    assert snow_days(run(site(YEAR, red=0.3, flags=flags)))[302:].all()


@pytest.mark.parametrize(("lat", "dark", "light"), [(70, 354, 171), (-70, 171, 354)])
def test_polar_night_is_filled_and_marked(lat, dark, light):
    sza = np.where(abs(DAY - dark) < 40, 88, 60)
    stack = site(YEAR, lat, red=np.where(sza > 85, 1.5, 0.1), sza=sza, vza=0, raa=0)
    for cube in (run(stack), run(stack, geometry="observed", solar_time=12)):
        assert cube.qa[dark] & qa.POLAR_NIGHT
        assert not cube.qa[light] & qa.POLAR_NIGHT
        assert 0.05 < cube.red[dark] < 0.15
    assert not (run(stack.assign_coords(lat=("site", [54.0]))).qa & qa.POLAR_NIGHT).any()


def test_a_snow_flag_on_ground_that_is_not_white_is_not_believed():
    flags = between(130, 140) * Flag.SNOW + between(200, 230) * (Flag.SNOW | Flag.DOUBTFUL)
    cloud = between(200, 230)
    cube = run(site(YEAR, green=np.where(cloud, 0.3, 0.08), swir16=cloud * 0.1 + 0.2, flags=flags))
    assert not snow_days(cube).any()
    np.testing.assert_allclose(cube.green, 0.08, atol=1e-6)
    np.testing.assert_array_equal(cube.qa & qa.REJECTED > 0, cloud)


def test_one_ice_cloud_among_doubtful_days_is_no_snow():
    flags = np.where(DAY % 20, Flag.UNUSABLE, Flag.DOUBTFUL) + (DAY == 180) * Flag.SNOW
    assert not snow_days(run(site(YEAR, lat=5, red=0.3, flags=flags))).any()


@pytest.mark.parametrize("end", ["2021-12-31", "2022-04-30"])
def test_polar_night_is_white_where_the_sun_comes_back_to_snow(end):
    time = dates(end=end)
    flags = np.select(
        [time.month.isin([3, 4, 5]), time.month.isin([6, 7, 8, 9])], [Flag.SNOW, 0], 1
    )
    cube = run(site(time, lat=78, red=np.where(flags == Flag.SNOW, 0.7, 0.08), flags=flags))
    assert snow_days(cube.sel(time=slice("2021-10-10", None))).all()
    assert not snow_days(cube.sel(time=slice("2021-06-01", "2021-09-30"))).any()


@pytest.mark.parametrize("plain", [False, True])
def test_a_fit_that_swings_far_below_zero_is_nan_and_says_why(plain):
    cube = run(site(YEAR, red=np.where(DAY < 180, 0.6, 0.005)), outlier_rounds=0, plain=plain)
    failed = qa.source_of(cube.qa) == Source.OUTSIDE_MODEL
    assert 0 < failed.sum() < 20
    np.testing.assert_array_equal(cube.red.isnull(), failed)
    assert cube.red.min() >= 0
    np.testing.assert_allclose(run(site(YEAR, red=-0.005), plain=plain).red, -0.005, rtol=1e-5)


def two_sensors(terra, aqua):
    parts = site(YEAR, sensor="aqua", **aqua), site(YEAR, sensor="terra", **terra)
    return xr.concat(parts, "time").sortby("time")


@pytest.mark.parametrize("flag", [Flag.UNUSABLE, Flag.DOUBTFUL])
def test_aqua_serves_only_where_terra_is_cloudy(flag):
    cloudy = between(100, 200)
    both = two_sensors({"red": 0.1, "flags": cloudy * flag}, {"red": 0.2, "flags": 0})
    xr.testing.assert_equal(run(both).red, run(site(YEAR, red=np.where(cloudy, 0.2, 0.1))).red)
    np.testing.assert_allclose(run(both, sensor="aqua").red, 0.2, atol=1e-6)


def test_a_band_that_one_sensor_lacks_comes_from_the_other():
    both = two_sensors({"red": 0.1, "swir16": 0.3}, {"red": 0.2, "swir16": np.nan})
    cube = run(both, sensor="aqua")
    np.testing.assert_allclose([cube.red, cube.swir16], [[0.2] * 365, [0.3] * 365], atol=1e-6)


def test_composites_count_on_their_true_days():
    starts = YEAR[::8]
    offsets = np.random.default_rng(0).integers(0, 8, (starts.size, 2))
    true = [starts + pd.to_timedelta(each, "D") for each in offsets.T]
    parts = [
        site(starts, nir=season(t), day_offset=o) for t, o in zip(true, offsets.T, strict=True)
    ]
    cube = run(xr.concat(parts, "site"), dates=slice("2021-01-01", "2022-01-05"))
    for pixel, days in enumerate(true):
        observed = qa.source_of(cube.qa[:, pixel]) == Source.OBSERVED
        np.testing.assert_array_equal(cube.time[observed], days)
        assert abs(cube.nir[:, pixel] - season(cube.indexes["time"])).max() < 0.004


def test_a_band_owes_nothing_to_the_others_but_the_two_that_tell_snow():
    stack = simulate.scene((2, 3), lat=58).stack
    stack["swir16"][::2] = np.nan
    extras = {f"index_{number}": stack.red * number for number in range(4)}
    whole = run(stack.assign(extras))
    some = run(stack[["nir", "green", "swir16", "flags", "sza", "vza", "raa"]])
    xr.testing.assert_equal(whole[["nir", "swir16"]], some[["nir", "swir16"]])
    np.testing.assert_allclose(whole.index_2, 2 * whole.index_1, rtol=1e-5)


def test_a_band_with_no_value_is_nan_and_lowers_the_quality():
    cube = run(site(YEAR, red=0.1, swir16=np.nan))
    assert cube.swir16.isnull().all()
    assert cube.red.notnull().all()
    assert (cube.qa == qa.word(Source.OBSERVED, 3)).all()


def test_no_value_one_value_and_too_few():
    assert (run(site(YEAR, red=np.nan)).qa == qa.word(Source.NO_DATA)).all()
    np.testing.assert_allclose(run(site(YEAR[:1], red=0.1)).red, [0.1])
    once = site(YEAR, red=np.where(DAY == 50, 0.1, np.nan))
    np.testing.assert_allclose(run(once).red, 0.1)
    cube = run(once, min_observations=2)
    assert cube.red.isnull().all()
    assert (cube.qa & (qa.SOURCE_MASK | qa.QUALITY_MASK) == qa.word(Source.TOO_FEW)).all()


def test_an_observation_without_angles_serves_only_what_needs_none():
    blind = between(100, 110)
    stack = site(YEAR, red=np.where(blind, 0.9, 0.1), ndvi=0.5, sza=30, vza=0, raa=0)
    stack["vza"][blind] = np.nan
    cube = run(stack)
    assert cube.red.max() < 0.12
    np.testing.assert_allclose(cube.ndvi, 0.5, atol=1e-6)
    assert (qa.source_of(run(stack.drop_vars("ndvi")).qa[blind]) == Source.SPLINE).all()


def test_a_pixel_off_the_globe_is_nan_and_says_why():
    stack = site(YEAR, red=0.1, sza=30, vza=0, raa=0)
    cube = run(xr.concat([stack, stack], "site").assign_coords(lat=("site", [45, np.nan])))
    assert cube.red[:, 0].notnull().all()
    assert cube.red[:, 1].isnull().all()
    assert (cube.qa[:, 1] == qa.word(Source.NO_INPUT)).all()


def test_daily_terra_with_aqua_composites():
    cloudy, starts = between(100, 200), YEAR[::8]
    terra = site(YEAR, sensor="terra", nir=season(YEAR), flags=cloudy * Flag.UNUSABLE, day_offset=0)
    late = season(starts + pd.Timedelta(days=3))
    aqua = site(starts, sensor="aqua", nir=late, flags=0, day_offset=3)
    cube = run(xr.concat([terra, aqua], "time").sortby("time"), dates=YEAR)
    np.testing.assert_array_equal(cube.qa & qa.QUALITY_MASK == 0, ~cloudy | (DAY % 8 == 3))
    assert abs(cube.nir - season(YEAR)).max() < 0.002
    assert (run(aqua.assign(nir=aqua.nir * np.nan)).qa == qa.word(Source.NO_DATA)).all()


def test_doubtful_observations_can_be_left_out():
    stack = site(YEAR, red=np.where(DAY % 2, 0.11, 0.1), flags=DAY % 2 * Flag.DOUBTFUL)
    assert float(run(stack).red.mean()) == pytest.approx(0.1 + 0.01 * 0.3 / 1.3, abs=2e-4)
    np.testing.assert_allclose(run(stack, doubtful_weight=0).red, 0.1, atol=1e-6)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"window_days": 28}, "odd"),
        ({"knot_days": 2}, "from 8 to 183"),
        ({"fill_weight": 0}, "fill_weight"),
        ({"prior_class": True}, "needs a prior"),
        ({"land_cover": "cover.tif"}, "prior"),
    ],
)
def test_bad_options(option, message):
    with pytest.raises(InputError, match=message):
        run(site(YEAR, red=0.1), **option)


def test_hainich_is_a_beech_forest_with_snow_in_some_winters(real_data):
    cube = run(
        seamcube.open_stack(real_data / "modis/fluxnet-mod09ga-csv/DE-Hai_MODOCGA_MOD09GA1km.csv")
    )
    assert cube.nir.notnull().all()
    ndvi = ((cube.nir - cube.red) / (cube.nir + cube.red)).groupby("time.month").median()
    assert ndvi.sel(month=6) > 0.8 > 0.6 > ndvi.sel(month=3)
    snow = (cube.qa & qa.SNOW > 0).groupby("time.month").mean()
    assert snow.sel(month=1) > 0.1
    assert not snow.sel(month=slice(6, 9)).any()
