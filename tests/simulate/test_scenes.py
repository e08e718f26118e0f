import numpy as np
import pytest
import xarray as xr

from seamcube import InputError, simulate
from seamcube.model.grid import positions
from seamcube.model.stack import Flag
from tests.numerics.reference import plain_kernels


def test_clear_observations_are_the_true_brdf_plus_noise():
    scene = simulate.scene((12, 12))
    stack, brdf = scene.stack, scene.brdf
    k_vol, k_geo = plain_kernels(stack.sza, stack.vza, stack.raa)
    error = stack.nir - (brdf.nir_iso + brdf.nir_vol * k_vol + brdf.nir_geo * k_geo)
    assert abs(error.where(stack["flags"] == 0)).median() < 0.006
    assert 0.4 < (stack["flags"] & Flag.CLOUD > 0).mean() < 0.6
    assert stack.nir.dtype == scene.truth.nir.dtype == np.float32


@pytest.mark.parametrize(("lat", "winter", "summer"), [(55, 1, 7), (-55, 7, 1)])
def test_seasons_follow_the_hemisphere(lat, winter, summer):
    truth = simulate.scene((8, 8), lat=lat).truth
    monthly = truth.groupby("time.month").mean(...)
    assert monthly.snow.sel(month=winter) > 0.9
    assert monthly.snow.sel(month=summer) == 0
    np.testing.assert_allclose(positions(truth)[0][0, 0], lat, atol=0.005)


def test_a_seed_fixes_the_scene_and_sensors_interleave():
    one, two = (simulate.scene((1, 1), end="2021-01-02", sensors=["terra", "aqua"]) for _ in "ab")
    xr.testing.assert_identical(one.stack, two.stack)
    assert list(one.stack.sensor.values) == ["terra", "aqua"] * 2


def test_the_coarse_cube_follows_the_fine_truth():
    scene = simulate.fusion_scene((32, 48))
    means = scene.truth.nir.coarsen(y=16, x=16).mean()
    np.testing.assert_allclose(means.x, scene.coarse.x)
    assert np.corrcoef(means.values.ravel(), scene.coarse.nir.values.ravel())[0, 1] > 0.99


def test_cloud_cover_in_percent_is_refused():
    with pytest.raises(InputError, match="fraction"):
        simulate.scene(cloud_cover=50)
