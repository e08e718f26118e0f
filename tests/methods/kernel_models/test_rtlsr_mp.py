import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import seamcube
from seamcube import InputError, InputWarning, derived
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.model import qa
from seamcube.model.qa import Source
from seamcube.model.stack import Flag
from tests.methods.kernel_reference import BANDS, COEFFICIENTS, predict, sites
from tests.numerics.reference import plain_kernels

SOURCES = {"rtlsr_mp": Source.RTLSR_MP, "bf": Source.BF, "rtlsr": Source.RTLSR}
SNOW = Flag.SNOW | Flag.INTERNAL_SNOW


def run(stack, drivers=None, **options):
    return seamcube.reconstruct(stack, "rtlsr_mp", geometry="observed", drivers=drivers, **options)


def sources(cube):
    return qa.source_of(cube.qa.values)


@pytest.mark.parametrize("model", SOURCES)
def test_known_coefficients_are_recovered(model):
    stack, drivers, truth = sites(model)
    cube = run(stack, drivers, model=model, coefficients=True)
    assert (sources(cube) == SOURCES[model]).all()
    u = drivers.soil_moisture if model == "rtlsr_mp" else 1
    for band, known in zip(BANDS, COEFFICIENTS, strict=True):
        known = known * [1, 1, 0, 1, 0] if model == "rtlsr" else known
        for name, value in zip(("iso", "a0", "a1", "a2", "a3"), known, strict=True):
            assert_allclose(cube[f"{band}_{name}"], value, atol=1e-4)
        assert_allclose(cube[f"{band}_vol"], known[1] * u + known[2] * drivers.evi, atol=5e-5)
        assert_allclose(cube[f"{band}_geo"], known[3] * u + known[4] * drivers.evi, atol=5e-5)
        assert_allclose(cube[band], truth[band], atol=1e-5)


@settings(max_examples=12)
@given(st.sampled_from(list(SOURCES)), st.integers(250, 400), st.integers(0, 99))
def test_sliding_windows_equal_plain_least_squares(model, length, seed):
    stack, drivers, _ = sites(days=900, noise=0.01, seed=seed)
    stack["flags"][::7] |= int(Flag.DOUBTFUL)
    stack["swir16"][::3, 1] = np.nan
    cube = run(stack, drivers, model=model, window_days=length)
    for day in (0, 170, 333, 555, 899):
        first = np.clip(day - length // 2, 0, 900 - length)
        for band in ("nir", "swir16"):
            wanted = predict(stack, drivers, model, band, 1, day, range(first, first + length))
            assert_allclose(cube[band][day, 1], wanted, atol=1e-5)


def test_twenty_years_of_updates_do_not_drift():
    stack, drivers, _ = sites(days=7300, count=1, noise=0.01)
    wanted = predict(stack, drivers, "rtlsr_mp", "nir", 0, 7000, range(7000 - 182, 7000 + 183))
    assert_allclose(run(stack, drivers).nir[7000, 0], wanted, atol=1e-5)


def test_as_published_it_is_one_unweighted_fit_for_each_calendar_year():
    stack, drivers, _ = sites(days=730, noise=0.01)
    stack["flags"][::7] |= int(Flag.DOUBTFUL)
    stack["sza"][3::50] = 86
    masked = stack.copy(deep=True)
    masked["flags"][1::5] |= int(Flag.SNOW)  # MOD09's other snow flag, which Hu does not read
    masked["flags"][:30] |= int(SNOW)
    cube = run(masked, drivers, plain=True)
    stack["sza"][3::50] = 80  # at which the kernels hold it
    for day, year in ((40, range(30, 365)), (364, range(30, 365)), (365, range(365, 730))):
        wanted = predict(stack, drivers, "rtlsr_mp", "nir", 1, day, year, doubtful_weight=1)
        assert_allclose(cube.nir[day, 1], wanted, atol=1e-5)


def test_as_published_no_other_model_steps_in():
    stack, drivers, _ = sites("bf", count=2)
    drivers["soil_moisture"][:, 0], drivers["soil_moisture"][100:120, 1] = drivers.evi[:, 0], np.nan
    with pytest.warns(InputWarning, match="soil_moisture covers"):
        cube = run(stack, drivers, plain=True)
    assert sources(cube)[110].tolist() == [Source.OUTSIDE_MODEL, Source.NO_INPUT]
    assert cube.nir[110].isnull().all()


@pytest.mark.parametrize("moist", [True, False])
def test_the_extended_form_is_least_squares_on_every_product_of_driver_and_kernel(moist):
    stack, drivers, _ = sites(noise=0.01, count=1)
    stack["nir"] += 0.2 * drivers.evi - 0.1 * drivers.soil_moisture
    cube = run(stack, drivers if moist else drivers[["evi"]], form="extended", kernel_weights=True)
    one, clear = np.ones(365), stack["flags"].values[:, 0] == 0
    levels = np.c_[one, drivers.evi, drivers.soil_moisture][:, : 2 + moist]
    kernels = np.c_[one, *plain_kernels(stack.sza, stack.vza, stack.raa)]
    terms = (kernels[:, :, None] * levels[:, None]).reshape(365, -1)
    found = np.linalg.lstsq(terms[clear], stack.nir.values[clear, 0])[0]
    assert (sources(cube) == (Source.RTLSR_MP if moist else Source.BF)).all()
    assert_allclose(cube.nir[:, 0], terms @ found, atol=2e-5)
    for name, row in zip(("iso", "vol", "geo"), found.reshape(3, -1), strict=True):
        assert_allclose(cube[f"nir_{name}"][:, 0], levels @ row, atol=3e-4)


def test_spring_is_early_because_f_iso_is_constant_and_on_time_in_the_extended_form(real_data):
    stack = seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc", start="2009", end="2013")
    stack = stack.sel(site=["US-MMS"]).load()

    def spring(method, **options):
        dates = derived.phenology(seamcube.reconstruct(stack, method, **options)).midgreenup
        return float(dates.dt.dayofyear.median())

    usual = spring("hants")
    with pytest.warns(seamcube.InputWarning, match="spring weeks early"):
        assert spring("rtlsr_mp", model="bf", plain=True) < usual - 10
    assert abs(spring("rtlsr_mp", form="extended") - usual) <= 3


def test_nadir_is_the_kernel_weights_under_that_days_sun():
    stack, drivers, _ = sites(count=1)
    cube = seamcube.reconstruct(
        stack, "rtlsr_mp", drivers=drivers, solar_time=12, kernel_weights=True
    )
    day = cube.sel(time="2021-12-21")  # the sun stands 30 + 23.44 degrees from the zenith
    k_vol, k_geo = plain_kernels(53.44, 0, 0)
    assert_allclose(day.nir, day.nir_iso + k_vol * day.nir_vol + k_geo * day.nir_geo, atol=2e-5)
    assert "nir_a0" not in cube


def test_without_soil_moisture_the_adjusted_bf_model_says_so():
    stack, drivers, truth = sites("bf")
    cube = run(stack, drivers[["evi"]])
    assert (sources(cube) == Source.BF).all()
    assert cube.attrs["model"] == "adjusted BF model, with no soil moisture"
    assert_allclose(cube.nir, truth.nir, atol=1e-5)


@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_soil_moisture_that_follows_the_index_falls_back(jitter):
    stack, drivers, truth = sites("bf", noise=0.005)
    drivers["soil_moisture"] = 0.5 * drivers.evi + jitter * drivers.soil_moisture
    cube = run(stack, drivers)
    assert (sources(cube) == Source.BF).all()
    assert_allclose(cube.nir, truth.nir, atol=0.01)


def test_a_constant_index_falls_back_to_plain_rtlsr():
    stack, drivers, truth = sites("rtlsr")
    cube = run(stack, xr.full_like(drivers, 0.3))
    assert (sources(cube) == Source.RTLSR).all()
    assert_allclose(cube.nir, truth.nir, atol=1e-5)


def test_a_driver_far_from_all_that_was_observed_is_not_followed():
    stack, drivers, _ = sites("bf", noise=0.005)
    drivers["soil_moisture"] = 0.1 * drivers.soil_moisture
    drivers["soil_moisture"][200], stack["flags"][200] = 0.6, 1
    assert sources(run(stack, drivers))[199:202, 0].tolist() == [6, Source.BF, 6]


def test_one_geometry_cannot_be_inverted():
    stack, drivers, _ = sites()
    cube = run(
        stack.assign({name: xr.full_like(stack.sza, 30) for name in ("sza", "vza", "raa")}), drivers
    )
    assert cube.nir.isnull().all()
    assert (cube.qa & 63 == qa.word(Source.OUTSIDE_MODEL)).all()


def test_ten_observations_are_needed():
    stack, drivers, _ = sites(cloud=0, count=4)
    stack["flags"][:] = 1
    for site, count in enumerate((0, 1, 9, 10)):
        stack["flags"][: 36 * count : 36, site] = 0
    cube = run(stack, drivers)
    assert sources(cube)[36].tolist() == [Source.NO_DATA, *[Source.TOO_FEW] * 2, Source.RTLSR_MP]
    assert cube.nir[:, :3].isnull().all()


def test_drivers_that_stop_early_are_named_and_flagged():
    stack, drivers, truth = sites()
    parts = [
        drivers[["evi"]].isel(time=slice(330)),
        drivers[["soil_moisture"]].isel(time=slice(300)),
    ]
    with pytest.warns(InputWarning) as caught:
        cube = run(stack, parts)
    assert [str(each.message).split("%")[0] for each in caught] == [
        "The driver evi covers 90.4",
        "The driver soil_moisture covers 82.1",
    ]
    assert sources(cube)[[299, 300, 330], 0].tolist() == [6, Source.BF, Source.NO_INPUT]
    assert cube.nir[330:].isnull().all()
    assert_allclose(cube.nir[:300], truth.nir[:300], atol=1e-5)


@pytest.mark.parametrize(
    ("rule", "flags"), [("internal", SNOW), ("internal", Flag.SNOW), ("ndvi", 0)]
)
def test_snow_is_left_out_of_the_fit_and_its_days_are_flagged(rule, flags):
    stack, drivers, truth = sites(cloud=0)
    stack["red"][20:60], stack["nir"][20:60], stack["flags"][20:60] = 0.8, 0.7, flags
    stack["flags"][30:40], stack["flags"][56:64] = 1, 1
    cube = run(stack, drivers, snow=rule)
    assert_allclose(cube.red, truth.red, atol=1e-5)
    assert np.flatnonzero(cube.qa[:, 0] & qa.SNOW).tolist() == list(range(20, 60))
    assert (cube.qa[20:60] & qa.QUALITY_MASK == 3).all()


def test_quality_falls_with_the_distance_to_an_observation():
    stack, drivers, _ = sites(cloud=0)
    stack["flags"][101:220] = 1
    quality = run(stack, drivers).qa.values[:, 0] & qa.QUALITY_MASK
    assert quality[[100, 101, 116, 117, 148, 149, 219]].tolist() == [0, 1, 1, 2, 2, 3, 1]


def test_a_band_that_is_never_seen_costs_the_others_nothing():
    stack, drivers, truth = sites()
    stack["swir16"][:, 0] = np.nan
    cube = run(stack, drivers)
    assert_allclose(cube.nir, truth.nir, atol=1e-5)
    assert cube.swir16.isnull().all("time").values.tolist() == [True, False, False]
    assert (cube.qa[:, 0] == qa.word(Source.RTLSR_MP, 3)).all()


def test_composites_meet_their_drivers_on_each_pixels_true_day():
    stack, drivers, truth = sites(cloud=0, days=368)
    offset = np.random.default_rng(0).integers(0, 8, (46, 3))
    rows = xr.Variable(("period", "site"), np.arange(0, 368, 8)[:, None] + offset)
    composites = stack.drop_vars("time").isel(time=rows, site=xr.Variable("site", range(3)))
    composites = composites.rename(period="time").assign_coords(time=stack.time[::8])
    composites["day_offset"] = ("time", "site"), offset.astype(np.int16)
    cube = run(composites, drivers, coefficients=True)
    assert_allclose(cube.nir_a1, COEFFICIENTS[1, 2], atol=5e-4)
    assert_allclose(
        cube.nir.variable[rows[:-1, 0], 0], truth.nir.variable[rows[:-1, 0], 0], atol=1e-5
    )


@pytest.mark.parametrize(
    ("keep", "index", "said"),
    [
        (["red", "nir", "blue"], "evi", "evi by HANTS from the stack's bands"),
        (["red", "nir"], "evi", "evi2 by HANTS from the stack's bands"),
        (["red", "nir"], "ndvi", "ndvi by HANTS from the stack's bands"),
        (["nir", "lai"], "lai", "lai by HANTS from the stack's own variable"),
    ],
)
def test_the_index_comes_from_what_the_stack_has(keep, index, said):
    def error(seed, **options):
        scene = seamcube.simulate.scene((12, 12), lat=30, seed=seed)
        stack = scene.stack.assign(lai=scene.drivers.lai)[[*keep, "sza", "vza", "raa", "flags"]]
        cube = seamcube.reconstruct(stack, "rtlsr_mp", index=index, **options)
        assert options or cube.attrs["index"] == said
        return float(abs(cube.nir - scene.truth.nir).mean())

    assert error(0) < 0.015
    assert error(1) < 0.8 * error(1, model="rtlsr")  # this scene has crops, and so a season


def test_the_stacks_own_index_is_hants_of_its_normalised_bands():
    stack = sites("bf", noise=0.005)[0]
    k_vol, k_geo = plain_kernels(stack.sza, stack.vza, stack.raa)
    red = stack.red / (1 + (0.0574 * k_vol + 0.0227 * k_geo) / 0.1690)
    nir = stack.nir / (1 + (0.1535 * k_vol + 0.0330 * k_geo) / 0.3093)
    index = stack[["flags"]].assign(ndvi=(nir - red) / (nir + red))
    drivers = seamcube.reconstruct(index, "hants", tolerance=0.1)
    assert_allclose(run(stack, index="ndvi").nir, run(stack, drivers, index="ndvi").nir, atol=1e-4)


def test_a_sun_beyond_85_degrees_is_not_used():
    stack, drivers, truth = sites(cloud=0)
    stack["sza"][3::50], stack["nir"][3::50] = 86, 0.5
    assert_allclose(run(stack, drivers).nir[4::50], truth.nir[4::50], atol=1e-5)


@pytest.mark.parametrize(
    ("drop", "options", "message"),
    [
        ([], {"index": "lai"}, "needs LAI.*MCD15A3H"),
        (["red"], {}, "need evi.*lacks red or nir"),
        (["red"], {"snow": "ndvi"}, "needs red and nir"),
        ([], {"min_observations": 4}, "number of unknowns"),
        ([], {"window_days": 0}, "window_days must be from 5"),
        ([], {"plain": True}, 'needs soil moisture.*model="bf"'),
        ([], {"plain": True, "form": "extended"}, "plain belongs to the published form"),
        ([], {"coefficients": True, "form": "extended"}, "coefficients belongs to the published"),
        ([], {"index": "EVI"}, "'ndvi' or 'evi' or 'lai'"),
    ],
)
def test_refusals(drop, options, message):
    with pytest.raises(InputError, match=message):
        run(sites()[0].drop_vars(drop), **options)


def test_a_stack_without_reflectance_is_refused():
    with pytest.raises(InputError, match="Use hants"):
        run(sites()[0].rename(red="ndvi").drop_vars(["nir", "swir16"]))


def test_real_sites_with_tower_soil_moisture(real_data):
    stack = seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc", start="2010", end="2011")
    stack = stack.sel(site=["US-AR1", "US-AR2"]).load()
    shown = stack.copy(deep=True)
    shown["flags"][::5] = 1
    cube = run(shown, real_data / "modis/fluxnet-soil-moisture")
    extended = run(shown, real_data / "modis/fluxnet-soil-moisture", form="extended")
    published, better, undriven = (
        float(((each.nir - stack.nir).where(stack["flags"] == 0)[::5] ** 2).mean()) ** 0.5
        for each in (cube, extended, run(shown, model="rtlsr"))
    )
    assert better < published < min(undriven, 0.025)
    assert (sources(cube) == Source.RTLSR_MP).mean() > 0.95


def test_infinite_values_and_missing_angles_are_gaps():
    stack, drivers, truth = sites()
    stack["nir"][::9], stack["red"][::11], stack["vza"][5::13] = np.inf, -np.inf, np.nan
    nir = run(stack, drivers).nir.where(stack.vza.notnull(), truth.nir)
    assert_allclose(nir, truth.nir, atol=1e-5)


@pytest.mark.parametrize("method", ["hants", "rtlsr_mp", "cascade"])
def test_observations_beyond_the_stated_reach_change_nothing(method):
    stack, day = sites(days=2200, noise=0.02)[0], 1100
    job = reconstruction_job(stack, method, dates=stack.time.values[day])
    near = stack.isel(time=slice(day - job.reach_days, day + job.reach_days + 1))
    cubes = [seamcube.reconstruct(each, method, dates=job.frame.time) for each in (stack, near)]
    xr.testing.assert_allclose(*cubes, atol=1e-6)
