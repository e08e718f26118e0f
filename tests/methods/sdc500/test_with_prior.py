"""SDC500 with a prior."""

import numpy as np
import pytest
import xarray as xr

from seamcube import InputWarning, simulate
from seamcube.model.stack import REFLECTANCE, Flag
from seamcube.prior.build import build_prior
from seamcube.prior.files import save_prior
from tests.methods.sdc500.cases import dates, rmse, run, season, site
from tests.prior.cases import prior_at


@pytest.fixture(scope="module")
def scene():
    return simulate.scene((21, 21), lat=30, cloud_cover=0.7, seed=4)


@pytest.fixture(scope="module")
def prior(scene):
    return build_prior(scene.brdf, scene.land_cover)


def error(cube, scene):
    return np.mean([rmse(cube[band], scene.truth[band]) for band in REFLECTANCE])


def test_the_right_prior_beats_none_and_most_of_all_in_a_long_gap(scene, prior):
    given = {"prior": prior, "land_cover": scene.land_cover}
    assert error(run(scene.stack, **given), scene) < 0.9 * error(run(scene.stack), scene)
    stack = scene.stack.copy(deep=True)
    stack["flags"].loc["2021-04-01":"2021-07-15"] = Flag.UNUSABLE
    assert error(run(stack, **given), scene) < 0.7 * error(run(stack), scene)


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
    cube, plain = run(stack, prior=prior.sel(band=["nir"])), run(stack)
    xr.testing.assert_equal(cube[["red", "ndvi"]], plain[["red", "ndvi"]])
    assert (cube.nir != plain.nir).any()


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
