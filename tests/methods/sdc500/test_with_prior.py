"""SDC500 with a prior."""

import numpy as np
import pytest
import xarray as xr

import seamcube
from seamcube import InputWarning, qa, simulate
from seamcube.model.stack import REFLECTANCE, Flag, day_numbers
from seamcube.numerics.sun import nadir_geometry
from seamcube.prior.build import build_prior
from seamcube.prior.files import save_prior
from seamcube.prior.layout import SLOT_DAYS
from tests.methods.sdc500.cases import dates, rmse, run, season, site
from tests.methods.sdc500.reference import brdf_factor
from tests.numerics.reference import plain_kernels
from tests.prior.cases import prior_at

YEAR = dates()
DAY = np.arange(YEAR.size)


@pytest.fixture(scope="module")
def scene():
    return simulate.scene((21, 21), lat=30, cloud_cover=0.7, seed=4)


@pytest.fixture(scope="module")
def prior():
    """Of other years and other pixels."""
    other = simulate.scene((21, 21), "2018-01-01", "2019-12-31", lat=30, seed=5)
    return build_prior(other.brdf, other.land_cover)


def surface(w_vol, w_geo):
    """An unchanging one, seen every third day: its stack, and its nadir reflectance."""
    rng, sza = np.random.default_rng(1), nadir_geometry(day_numbers(YEAR), 45, 10, 10.5)[0, :, 0]
    vza, raa = rng.uniform(0, [[60], [180]], (2, YEAR.size))
    seen, nadir = (
        0.3 * brdf_factor(w_vol, w_geo, plain_kernels(sza, each, raa)) for each in (vza, 0)
    )
    return site(YEAR, nir=np.where(DAY % 3, np.nan, seen), sza=sza, vza=vza, raa=raa), nadir


def error(cube, scene):
    return np.mean([rmse(cube[band], scene.truth[band]) for band in REFLECTANCE])


def test_the_right_prior_beats_none_and_most_of_all_in_a_long_gap(scene, prior):
    given = {"prior": prior, "land_cover": scene.land_cover}
    assert error(run(scene.stack, **given), scene) < 0.9 * error(run(scene.stack), scene)
    stack = scene.stack.copy(deep=True)
    stack["flags"].loc["2021-04-01":"2021-07-15"] = Flag.UNUSABLE
    assert error(run(stack, **given), scene) < 0.7 * error(run(stack), scene)


@pytest.mark.parametrize("scheme", ["days", "gaps"])
def test_one_real_year_of_one_pixel_helps_in_other_years(forests, scheme):
    stack, prior = forests
    stack = stack.sel(time=slice("2010", "2012"))

    def score(**given):
        table = seamcube.validate(stack, "sdc500", schemes=[scheme], **given)
        return table.query("method == 'sdc500'")["rmse"].mean()

    assert score(prior=prior) < 0.95 * score()


def test_snow_in_the_prior_stays_off_days_that_are_marked_snow_free():
    winter = (np.array(SLOT_DAYS) < 60) | (np.array(SLOT_DAYS) > 334)
    ground = 0.05 + 0.01 * np.cos(2 * np.pi * DAY / 365)
    curve = np.where(winter, 0.6, ground[::4])
    stack = site(YEAR, red=np.where((DAY >= 65) & (DAY <= 330), ground, np.nan))
    cube = run(stack, prior=prior_at(45, 10, {10: curve}, ["red"]))
    assert not (cube.qa & qa.SNOW).any()
    np.testing.assert_allclose(cube.red, ground, atol=0.005)


def test_a_rough_prior_leaves_an_unchanging_surface_smooth():
    rng = np.random.default_rng(0)
    shapes = np.stack([rng.uniform(0, 1, 92), rng.uniform(0, 0.2, 92)], -1)[:, None]
    prior = prior_at(45, 10, {10: rng.normal(0.3, 0.03, 92)}, shape=shapes)
    stack, nadir = surface(0.5, 0.1)
    assert rmse(run(stack, prior=prior).nir, nadir) < 0.003
    assert rmse(run(stack, prior=prior, plain=True).nir, nadir) < 0.012


@pytest.mark.parametrize(
    ("true", "stated"), [((0.5, 0.107), (1.5, 0.25)), ((1.0, 0.2), (1.0, 0.2))]
)
def test_the_pixel_decides_between_the_priors_shape_and_the_fixed_one(true, stated):
    stack, nadir = surface(*true)
    found = run(stack, prior=prior_at(45, 10, {10: 0.3}, shape=stated))
    assert rmse(found.nir, nadir) < 0.004


def test_a_prior_with_the_wrong_season_gives_way_and_the_right_one_fills_a_gap():
    truth = 0.2 + 0.2 * np.exp(-(((DAY - 200) / 40) ** 2))
    stack = site(YEAR, nir=np.where(abs(DAY - 200) < 35, np.nan, truth))
    wrong, right = (
        run(stack, prior=prior_at(45, 10, {10: np.roll(truth, by)[::4]})) for by in (150, 0)
    )
    alone = rmse(run(stack).nir, truth)
    assert rmse(wrong.nir, truth) < 1.02 * alone
    assert rmse(right.nir, truth) < 0.6 * alone


@pytest.mark.parametrize("white_class", [10, 15])
def test_snow_takes_its_season_from_the_snow_of_its_class_or_from_ice(white_class):
    snow = 0.5 + 0.3 * np.exp(-(((DAY - 60) / 25) ** 2))
    curves = {10: 0.05, 12: np.where(DAY < 120, 1.3 - snow, 0.05)[::4]}
    curves[white_class] = np.where((DAY < 120) | (white_class == 15), snow, 0.05)[::4]
    hidden, white = abs(DAY - 60) < 25, DAY < 120
    red = np.where(hidden, np.nan, np.where(white, snow, 0.05))
    stack = site(YEAR, red=red, flags=white * Flag.SNOW)
    cover = xr.Dataset({"land_cover": ("site", [10])}, stack.drop_dims("time").coords)
    cube = run(stack, prior=prior_at(45, 10, curves, ["red"]), land_cover=cover)
    assert rmse(cube.red[hidden], snow[hidden]) < 0.7 * rmse(run(stack).red[hidden], snow[hidden])


def test_a_bright_prior_is_scaled_to_a_dark_pixel():
    curve = 0.3 - 0.2 * np.exp(-(((DAY - 200) / 40) ** 2))
    stack = site(YEAR, nir=np.where(abs(DAY - 200) < 90, np.nan, 0.03))
    assert run(stack, prior=prior_at(45, 10, {10: curve[::4]})).nir.min() > 0.005


def test_without_land_cover_the_class_is_found_by_correlation(scene, prior):
    found = run(scene.stack, prior=prior, prior_class=True).prior_class
    assert (found == scene.land_cover.land_cover).mean() > 0.8


def test_the_cube_says_what_was_used(scene, prior):
    def said(stack, **given):
        attrs = run(stack.isel(y=[0], x=[0]), **given).attrs
        return attrs["brdf_shapes"], attrs["phenology"]

    fixed, own = "fixed (Roy et al. 2016)", "each pixel's own series"
    assert said(scene.stack) == (fixed, own)
    assert said(scene.stack, prior=prior) == ("prior", "prior")
    assert said(scene.truth[["red"]], prior=prior) == ("none", "prior")
    partial = said(scene.stack, prior=prior.drop_sel(band="blue"))
    assert partial == (f"prior; for blue: {fixed}", f"prior; for blue: {own}")


def test_what_the_prior_lacks_runs_as_without_one(scene, prior):
    stack = scene.stack.isel(y=[0]).assign(ndvi=lambda each: each.nir - each.red)
    cube, alone = run(stack, prior=prior.sel(band=["nir"])), run(stack)
    xr.testing.assert_equal(cube[["red", "ndvi"]], alone[["red", "ndvi"]])
    assert (cube.nir != alone.nir).any()


def test_a_site_outside_the_prior_runs_without_it():
    time = dates()
    stack = xr.concat([site(time, lat, nir=season(time)) for lat in (45.0, -20.0)], "site")
    with pytest.warns(InputWarning, match="covers 1 of the stack's 2"):
        cube = run(stack, prior=prior_at(45, 10, {10: 0.3}), prior_class=True)
    assert cube.prior_class.values.tolist() == [10, 0]
    xr.testing.assert_equal(cube.nir[:, 1], run(stack).nir[:, 1])


def test_tiles_and_a_stored_prior_change_no_bit(scene, prior, tmp_path):
    save_prior(prior, tmp_path / "prior.nc")
    whole = run(scene.stack, prior=prior, land_cover=scene.land_cover)
    part = scene.stack.isel(y=slice(3, 8), x=slice(2, 9)).chunk(y=3, x=4)
    tiled = run(part, prior=tmp_path / "prior.nc", land_cover=scene.land_cover)
    xr.testing.assert_equal(tiled.load(), whole.isel(y=slice(3, 8), x=slice(2, 9)))
