import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from seamcube import InputError, reconstruct, simulate
from seamcube.batch import tiles
from seamcube.methods import METHODS
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.model import qa
from tests.methods.tsrm.scenes import cloudy, dates, disc, fields, raster, sites

GAP = disc((64, 64), (32, 32), 10)


def bright_day():
    values = fields(21)
    values[10] += 0.04
    values[10, GAP] = np.nan
    return raster(dates(21), nir=values)


def seam(cube):
    """The step in brightness from the gap's rim to the pixels around it, texture aside."""
    image = cube["nir"].sel(time=dates(21)[10]).values - fields(1)[0]
    outside, inside = ndimage.binary_dilation(GAP) & ~GAP, GAP & ~ndimage.binary_erosion(GAP)
    return abs(image[outside].mean() - image[inside].mean())


def in_tiles(job, side):
    joined = np.empty((job.frame.sizes["time"], *job.shape), "f4")
    for window in tiles.windows(tiles.whole(job.shape), (side, side)):
        arrays = job.compute(tiles.tile_of(job, window))
        joined[:, *window] = tiles.trimmed(arrays, job, window)["nir"]
    return joined


@pytest.mark.parametrize("keep_observed", [True, False])
def test_the_seam_goes_whether_the_method_keeps_or_smooths(keep_observed):
    before, after = (
        reconstruct(bright_day(), "hants", keep_observed=keep_observed, seams=seams)
        for seams in (False, True)
    )
    assert seam(before) > 0.003
    assert seam(after) < 0.1 * seam(before)
    np.testing.assert_array_equal(after["nir"].values[:, ~GAP], before["nir"].values[:, ~GAP])


@pytest.mark.parametrize("method", METHODS)
def test_no_method_is_harmed_by_angles_or_several_sensors(method):
    scene = simulate.scene((16, 16), "2021-05-01", "2021-08-31", sensors=("terra", "aqua"))
    before, after = (reconstruct(scene.stack, method, seams=seams) for seams in (False, True))
    errors = [float(abs(cube["nir"] - scene.truth["nir"]).mean()) for cube in (before, after)]
    assert errors[1] < 1.05 * errors[0]
    assert (after["qa"] & qa.NEIGHBOURS).any()
    observed = qa.source_of(before["qa"]) == qa.Source.OBSERVED
    xr.testing.assert_equal(after["nir"].where(observed), before["nir"].where(observed))
    xr.testing.assert_equal(after["qa"] | qa.NEIGHBOURS, before["qa"] | qa.NEIGHBOURS)


def test_a_rejected_observation_is_a_gap_even_on_a_clear_day():
    values = fields(21)
    values[10] += 0.03
    values[10, 30, 30] = 0.9
    before, after = (
        reconstruct(raster(dates(21), nir=values), "hants", dates=dates(21)[10], seams=seams)
        for seams in (False, True)
    )
    assert np.argwhere(after["qa"].values & qa.NEIGHBOURS).tolist() == [[0, 30, 30]]
    assert after["nir"][0, 30, 30] > before["nir"][0, 30, 30] + 0.002


def test_tsrm_is_not_edited_twice():
    xr.testing.assert_equal(*(reconstruct(bright_day(), "tsrm", seams=s) for s in (False, True)))


def test_a_second_observation_of_a_day_leaves_no_gap():
    morning = bright_day()
    afternoon = raster(dates(21), nir=fields(21) + 0.04).isel(time=[10])
    cube = reconstruct(xr.concat([morning, afternoon], "time").sortby("time"), "hants", seams=True)
    assert not (cube["qa"] & qa.NEIGHBOURS).any()


def test_dates_workers_and_empty_days_change_nothing():
    stack = cloudy(dates(50, 16), (24, 24), seed=0)
    stack["nir"][7] = np.nan
    daily, wanted = reconstruct(stack, "tsrm", workers=1), dates(9, 40, "2021-03-17")
    sparse = reconstruct(stack.drop_isel(time=7), "tsrm", dates=wanted, workers=2)
    xr.testing.assert_allclose(sparse, daily.sel(time=wanted), atol=1e-5)


def test_the_stack_is_left_as_it_was():
    stack = simulate.scene((12, 12), "2021-06-01", "2021-06-30").stack
    original = stack.copy(deep=True)
    reconstruct(stack, "hants", seams=True)
    xr.testing.assert_identical(stack, original)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("tsrm", {}),
        ("tsrm", {"plain": True}),
        ("hants", {"seams": True, "keep_observed": True}),
    ],
)
def test_tiles_agree_with_the_whole_and_show_no_edge(method, options):
    times = np.concatenate([dates(8, 8, f"{year}-03-01") for year in (2021, 2022)])
    stack = cloudy(times, (70, 200), seed=1)
    job = reconstruction_job(stack, method, dates=times, min_observations=2, **options)
    difference = abs(in_tiles(job, 70) - in_tiles(job, 200))
    assert np.isfinite(difference).mean() > 0.95
    assert np.nanmax(difference) < 0.001
    assert np.nanmean(difference) < 0.00002


def test_sites_are_refused():
    stack = sites(dates(5), nir=fields(5)[:, 0])
    with pytest.raises(InputError, match="sites has no neighbours"):
        reconstruct(stack, "hants", seams=True)
