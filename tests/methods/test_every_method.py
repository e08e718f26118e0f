"""What all methods promise alike."""

import json

import numpy as np
import pytest
import xarray as xr

import seamcube
from seamcube import InputError, qa, simulate
from seamcube.batch.run import run_job
from seamcube.methods import METHODS
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.model.grid import positions
from seamcube.model.stack import ANGLES, REFLECTANCE, Flag

BY_PIXEL = [name for name in METHODS if name != "tsrm"]


@pytest.fixture(scope="module")
def scene():
    return simulate.scene((11, 13), "2020-07-01", "2021-12-31", lat=38, seed=3)


@pytest.fixture(scope="module")
def sites(scene):
    lat, lon = (("site", each.ravel()) for each in positions(scene.stack))
    flat = {
        name: (("time", "site"), each.values.reshape(len(each), -1))
        for name, each in scene.stack.items()
    }
    return xr.Dataset(flat, {"time": scene.stack.time.values, "lat": lat, "lon": lon})


def assert_same_values(one, other):
    xr.testing.assert_equal(one.load(), other.load())


@pytest.mark.parametrize("method", METHODS)
def test_the_cube_is_nearer_the_truth_than_straight_lines_and_says_how_it_was_made(scene, method):
    before = scene.stack.copy(deep=True)
    cube = seamcube.reconstruct(scene.stack, method)
    xr.testing.assert_identical(scene.stack, before)
    clear = scene.stack.nir.where(scene.stack["flags"] == 0)
    lines, found = (
        abs(each - scene.truth.nir) for each in (clear.interpolate_na("time"), cube.nir)
    )
    share = 0.9 if method == "rtlsr_mp" else 0.5  # its constant f_iso follows a season only in part
    assert found.mean(skipna=False) < share * lines.mean()
    assert (cube.nir.dtype, cube.qa.dtype, cube.nir.dims) == ("f4", "u2", ("time", "y", "x"))
    assert (cube.attrs["method"], cube.attrs["geometry"]) == (method, "nadir")
    assert json.loads(cube.attrs["options"])["seams"] is False


@pytest.mark.parametrize("method", METHODS)
def test_values_are_nan_just_where_qa_says_why(scene, method):
    stack = scene.stack.copy(deep=True)
    stack["flags"][:, 0, 0] = Flag.UNUSABLE
    stack["flags"][1:, 0, 1] = Flag.UNUSABLE
    for band in REFLECTANCE:
        stack[band][:, 0, 2] = np.nan
    cube = seamcube.reconstruct(stack, method)
    source = qa.source_of(cube.qa)
    assert (source[:, 0, [0, 2]] == qa.Source.NO_DATA).all()
    for band in REFLECTANCE:
        np.testing.assert_array_equal(cube[band].isnull(), source >= qa.Source.NO_INPUT)


@pytest.mark.parametrize("method", METHODS)
def test_what_lies_under_a_cloud_flag_has_no_effect(scene, method):
    clear = scene.stack["flags"] & Flag.UNUSABLE == 0
    blanked = scene.stack.assign({band: scene.stack[band].where(clear) for band in REFLECTANCE})
    assert_same_values(*(seamcube.reconstruct(each, method) for each in (scene.stack, blanked)))


@pytest.mark.parametrize("method", METHODS)
def test_other_dates_are_a_selection_of_the_daily_cube(scene, method):
    daily = seamcube.reconstruct(scene.stack, method, geometry="observed")
    dates = daily.time.values[100:400:5]
    found = seamcube.reconstruct(scene.stack, method, geometry="observed", dates=dates)
    xr.testing.assert_allclose(found, daily.sel(time=dates), atol=1e-5)


@pytest.mark.parametrize("method", BY_PIXEL)
def test_threads_order_and_laziness_change_no_bit(sites, method):
    whole = seamcube.reconstruct(sites, method, workers=1)
    assert_same_values(seamcube.reconstruct(sites, method, workers=2), whole)
    unevenly = sites.chunk(time=100, site=50).assign(red=sites.red.chunk(time=70))
    lazy = seamcube.reconstruct(unevenly, method)
    assert lazy.chunks
    assert_same_values(lazy, whole)
    some = [77, 5, 140]
    alone = seamcube.reconstruct(sites.isel(site=some), method)
    assert_same_values(alone.assign_coords(site=some), whole.isel(site=some))


@pytest.mark.parametrize("method", BY_PIXEL)
def test_a_tiled_cube_that_was_extended_equals_one_whole_run(tmp_path, method):
    stack = simulate.scene((9, 10), "2018-01-01", "2021-02-01", seed=1).stack
    options = {"neighbours": False} if method == "bayes" else {}
    for end in ("2020-12-20", None):
        job = reconstruction_job(stack.sel(time=slice(end)), method, **options)
        run_job(job, tmp_path / "cube.zarr", memory="12MB", packed=False)
    whole = seamcube.reconstruct(stack, method, **options)
    assert_same_values(seamcube.open_cube(tmp_path / "cube.zarr"), whole)


@pytest.mark.parametrize("method", ["bayes", "sdc500", "hants", "tsrm"])
def test_no_normalisation_is_claimed_without_angles(scene, method):
    bands = scene.truth[["red", "nir"]].drop_attrs(deep=False)
    cube = seamcube.reconstruct(bands.thin(time=3), method)
    assert cube.attrs["geometry"] == "as given"
    assert float(abs(cube.nir - bands.nir).mean()) < 0.01


@pytest.mark.parametrize("method", ["bayes", "sdc500", "rtlsr_mp", "cascade"])
def test_a_raw_product_without_angles_is_refused(scene, method):
    with pytest.raises(InputError, match=r"needs sun and view angles.*hants"):
        seamcube.reconstruct(scene.stack.drop_vars(ANGLES), method)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "sdc"}, "Did you mean 'sdc500'"),
        ({"geometry": "nadr"}, "Did you mean 'nadir'"),
        ({"solar_tim": 12}, "Did you mean 'solar_time'"),
        ({"solar_time": "10:30"}, "in hours"),
        ({"sensor": "aqua"}, "Choose from: terra"),
        ({"dates": slice("2022-03-01", None)}, "is empty"),
        ({"dates": ["2012-01-01"]}, "beyond the observations"),
        ({"method": "hants", "prior": "prior.nc"}, "makes no use of prior.*sdc500"),
    ],
)
def test_bad_requests(scene, arguments, message):
    with pytest.raises(InputError, match=message):
        seamcube.reconstruct(scene.stack, **arguments)


def test_angles_without_a_position_are_refused(sites):
    with pytest.raises(InputError, match="no position"):
        seamcube.reconstruct(sites.drop_vars(["lat", "lon"]))


def test_a_method_without_a_brdf_model_goes_on_and_says_so(sites):
    with pytest.warns(seamcube.InputWarning, match="not normalised"):
        cube = seamcube.reconstruct(sites.drop_vars(["lat", "lon"]), "hants")
    assert cube.attrs["geometry"] == "as given"


def test_a_lazy_stack_in_the_wrong_scale_is_refused_when_it_is_read(scene):
    stored = scene.stack.assign(red=scene.stack.red * 1e4).chunk()
    with pytest.raises(InputError, match="red is in the wrong scale"):
        seamcube.reconstruct(stored, "sdc500").load()
    fusion = simulate.fusion_scene((16, 16), end="2021-02-01")
    fine = fusion.fine.assign(red=fusion.fine.red * 1e4).chunk()
    with pytest.raises(InputError, match="red is in the wrong scale"):
        seamcube.fuse(fine, fusion.coarse).load()
