"""A fusion cut into tiles and blocks: it equals the whole, and resumes."""

import importlib
import pickle
import pkgutil
from collections import Counter
from dataclasses import replace
from functools import partial

import dask.array
import numpy as np
import pytest
import xarray as xr
from numba.core.dispatcher import Dispatcher

import seamcube
from seamcube.batch import cutting, tiles
from seamcube.batch.evaluate import evaluate
from seamcube.batch.run import run_job
from seamcube.batch.work import stages_of
from seamcube.fusion import kernels, mgrs
from seamcube.fusion.chain import fuse, fusion_job
from seamcube.fusion.options import METHODS
from seamcube.model.qa import Source
from seamcube.model.stack import REFLECTANCE
from seamcube.simulate import fusion_scene
from tests.fusion.scenes import dates, observed, raster, sources, still_land

TOLERANCE = {"urobot_plus": 2e-4, "urobot": 1e-5}


@pytest.fixture(scope="module")
def strip():
    """Fine images begin before the coarse ones, which have a long hole across tiles."""
    scene = fusion_scene((41, 301), "2021-03-01", "2021-08-31", seed=5)
    coarse = scene.coarse.isel(time=slice(20, None)).copy(deep=True)
    coarse["nir"][60:90, :, 6:14] = np.nan
    return scene.fine[["red", "nir", "flags"]], coarse


@pytest.fixture
def small_cuts(monkeypatch):
    """Tiles of 128 pixels or fewer, and blocks of 8 steps."""
    monkeypatch.setattr(cutting, "_growing", lambda job, stage, unit: iter([(128, 128)]))
    best = cutting._cut
    monkeypatch.setattr(cutting, "_cut", lambda *given: best(*given[:-1], min(given[-1], 8)))
    monkeypatch.setattr(cutting, "chunk_sizes", lambda *_: {"time": 8, "y": 32, "x": 32})


def strip_job(strip, method, hook=None):
    job = fusion_job(*strip, dates=slice(None, None, 6), method=method, window_days=40)
    return watched(job, hook) if hook else job


def watched(job, hook):
    def compute(stage, tile):
        hook(stage, tile)
        return stage.compute(tile)

    return job.in_stages([replace(each, compute=partial(compute, each)) for each in job.stages])


def assert_equals_whole(path, job):
    cube, whole = seamcube.open_cube(path), evaluate(job)
    for name in job.outputs:
        np.testing.assert_allclose(cube[name], whole[name], 0, TOLERANCE[job.frame.method])


def test_a_stopped_run_is_finished_and_takes_each_series_once(strip, method, small_cuts, tmp_path):
    pixels, stops, output = Counter(), [True], tmp_path / "cube.zarr"

    def count(stage, tile):
        if stage.name == "write_days" and tile.origin[1] and stops and stops.pop():
            raise KeyboardInterrupt
        if not (stage.steps or stage.name == "error_scale"):
            pixels[stage.name] += tile.frame.sizes["y"] * tile.frame.sizes["x"]

    with pytest.raises(KeyboardInterrupt):
        run_job(strip_job(strip, method, count), output, workers=1, packed=False)
    run_job(strip_job(strip, method, count), output, workers=1, packed=False)
    assert list(pixels.values()) == [41 * 301] * 3
    assert_equals_whole(output, strip_job(strip, method))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_on_a_cluster(strip, small_cuts, tmp_path):
    from distributed import LocalCluster

    job = strip_job([each.chunk(time=5) for each in strip], "urobot_plus")
    addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    with LocalCluster(n_workers=1, host="127.0.0.1", silence_logs=100, **addresses) as cluster:
        run_job(job, tmp_path / "cube.zarr", packed=False, scheduler=cluster.scheduler_address)
    assert_equals_whole(tmp_path / "cube.zarr", strip_job(strip, "urobot_plus"))


def test_on_another_grid(strip, small_cuts, tmp_path, monkeypatch):
    """Some tiles lie beyond the fine images."""
    grid = raster(still_land(1, (40, 400)), [0], 40.0, (569_900, 4_320_100)).drop_dims("time")
    monkeypatch.setattr(mgrs, "tile_grid", lambda name: grid.assign_attrs(tile=name))
    job = fusion_job(*strip, dates=slice(None, None, 12), tile="15SWD", window_days=40)
    run_job(job, tmp_path / "cube.zarr", packed=False, workers=2)
    assert_equals_whole(tmp_path / "cube.zarr", job)


def test_days_far_from_any_image(method, small_cuts, tmp_path):
    inputs = observed(still_land(200, (32, 32)), [90, 100])
    job = fusion_job(*inputs, dates=dates(range(0, 200, 5)), method=method, window_days=10)
    run_job(job, tmp_path / "cube.zarr", packed=False)
    assert_equals_whole(tmp_path / "cube.zarr", job)
    assert (sources(seamcube.open_cube(tmp_path / "cube.zarr")) == Source.TOO_FEW).mean() == 33 / 40


def test_the_tiles_of_a_lazy_cube_equal_the_whole(strip, method):
    job = strip_job(strip, method)
    whole, compute = evaluate(job), pickle.loads(pickle.dumps(job.compute))
    for window in tiles.windows(tiles.whole(job.shape), (41, 100)):
        arrays = compute(tiles.tile_of(job, window))
        for name, values in tiles.trimmed(arrays, job, window).items():
            np.testing.assert_allclose(values, whole[name].values[(..., *window)], atol=1e-3)


def test_tiles_with_a_margin_do_not_shrink_as_the_record_grows(method):
    def tiles_for(years):
        def blank(days, side, pixel):
            values = dask.array.full((len(days), side, side), np.float32(0.2))
            return raster({"red": values, "nir": values}, days, pixel)

        days = np.arange(365 * years)
        job = fusion_job(blank(days[::8], 2048, 30.0), blank(days, 128, 480.0), method=method)
        cuts = cutting.choose_cuts(job, stages_of(job), {"time": 64, "y": 64, "x": 64}, 1e9, 1)
        assert all(each.bytes < 1e9 for each in cuts.stages)
        return [np.prod(each.tile) for each in cuts.stages if each.stage.margin]

    np.testing.assert_allclose(tiles_for(40), tiles_for(10), rtol=0.1)


@pytest.mark.parametrize("side", [1000, 3660])
def test_filling_the_gaps_of_ten_years_is_not_mostly_margin(side):
    def blank(days, side, pixel):
        values = dask.array.full((len(days), side, side), np.float32(0.2))
        return raster(dict.fromkeys(REFLECTANCE[:6], values), days, pixel)

    job = fusion_job(blank(range(0, 3650, 8), side, 30.0), blank(range(3650), side // 16, 480.0))
    cuts = cutting.choose_cuts(job, stages_of(job), {"time": 64, "y": 128, "x": 128}, 1e9, 1)
    [cut] = [each for each in cuts.stages if each.stage.name == "fill_gaps"]
    read = np.prod([side + (side - 1) // each * 2 * cut.stage.margin for each in cut.tile])
    assert cut.bytes < 1e9
    assert read < 1.6 * side**2


def test_blocks_of_images_take_all_that_fills_their_gaps(small_cuts, tmp_path):
    """The record is longer than gaps are filled from, and the coarse images are composites."""
    scene = fusion_scene((32, 40), cloud_cover=0.6)
    coarse = scene.coarse.isel(time=slice(0, None, 16))
    job = fusion_job(scene.fine[["red", "nir", "flags"]], coarse, dates=slice(None, None, 12))
    run_job(job, tmp_path / "cube.zarr", packed=False)
    assert_equals_whole(tmp_path / "cube.zarr", job)


def test_each_kernel_compiles_once_whatever_the_layout(strip, small_cuts, tmp_path):
    modules = [each.name for each in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}.")]
    found = {
        each
        for name in modules
        for each in vars(importlib.import_module(name)).values()
        if isinstance(each, Dispatcher)
    }

    def frozen(layer):
        values = layer.values.copy()
        values.flags.writeable = False
        return layer.copy(data=values)

    small = [strip[0].isel(x=slice(70), time=slice(2, 9)), strip[1].isel(time=slice(30))]
    changes = [
        lambda it: it.transpose("x", "y", "time").copy(deep=True),
        lambda it: it.map(lambda layer: layer.copy(data=np.asfortranarray(layer))),
        lambda it: it.isel(y=slice(None, None, -1), x=slice(None, None, 2)),
        lambda it: it.assign(nir=it.nir.astype(float), red=it.red.astype(">f4")),
        lambda it: it.map(frozen),
        lambda it: it[["nir"]].isel(time=[4], y=slice(2), x=slice(2)),
        xr.Dataset.chunk,
    ]
    for method in METHODS:
        fuse(*small, method=method)
    before = {each: len(each.signatures) for each in found}
    for method in METHODS:
        for change in changes:
            fine, coarse = map(change, small)
            coarse = coarse if coarse.sizes["time"] > 1 else small[1]
            fuse(fine, coarse, method=method, dates=slice(None, None, 9)).load()
        run_job(strip_job(strip, method), tmp_path / f"{method}.zarr")
    assert {each: len(each.signatures) for each in found} == before
    assert set(before.values()) == {1}
