"""TSRM and seam removal as runs in stages, with too little memory for the whole."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from seamcube import methods, open_cube, reconstruct, simulate
from seamcube.batch.run import run_job
from seamcube.batch.stages import Layer, Stage, same_steps
from seamcube.methods import hants
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.model import qa
from seamcube.model.cube import Output
from tests.methods.tsrm.scenes import cloudy, dates

TIMES = np.concatenate([dates(12, 8, f"{year}-03-01") for year in (2020, 2021, 2022)])
STACK = cloudy(TIMES, (24, 420), seed=1)


class Watch:
    """Notes each stage's tiles, and may interrupt the run at one of them."""

    def __init__(self, job, stop_at=None):
        self.pixels, self.origins, self.stop_at = Counter(), defaultdict(set), stop_at
        self.job = job.in_stages(
            [replace(each, compute=partial(self._compute, each)) for each in job.stages]
        )

    def _compute(self, stage, tile):
        if stage.name == self.stop_at and self.pixels[stage.name]:
            raise KeyboardInterrupt
        self.pixels[stage.name] += tile.frame.sizes["y"] * tile.frame.sizes["x"]
        self.origins[stage.name].add(tile.origin)
        return stage.compute(tile)


def run(job, output, **limits):
    run_job(job, output, **{"memory": "3MB", "workers": 1, "packed": False} | limits)
    return open_cube(output).load()


def assert_agree(found, whole):
    difference = abs(found["nir"] - whole["nir"])
    xr.testing.assert_equal(found["nir"].isnull(), whole["nir"].isnull())
    assert difference.max() < 0.001
    assert difference.mean() < 0.00002
    xr.testing.assert_equal(found["qa"] | qa.NEIGHBOURS, whole["qa"] | qa.NEIGHBOURS)


@pytest.mark.parametrize("steps", [1, 2, 3])
@pytest.mark.parametrize("plain", [False, True])
def test_each_series_is_fitted_once_and_tiles_give_the_whole(tmp_path, plain, steps):
    options = {"dates": TIMES, "plain": plain, "steps": steps, "min_observations": 2}
    watch = Watch(reconstruction_job(STACK.chunk(time=5), "tsrm", **options))
    found = run(watch.job, tmp_path / "cube.zarr", memory="5MB" if plain else "2MB")
    whole = reconstruct(STACK, "tsrm", **options)
    fits = [name for name in watch.pixels if name.endswith("curves")]
    assert {watch.pixels[name] for name in fits} == {STACK["nir"][0].size}
    assert all(len(watch.origins[name]) > 1 for name in fits)
    if plain or steps < 3:
        xr.testing.assert_equal(found, whole)
    else:
        assert len(watch.origins["editing"]) > 1
        assert_agree(found, whole)


@pytest.mark.parametrize("method", methods.METHODS)
def test_seams_after_any_method_in_a_run(tmp_path, method):
    scene = simulate.scene((20, 24), "2021-05-01", "2021-07-31", sensors=("terra", "aqua"))
    options = {
        "hants": {"harmonics": True, "frequencies": 1},
        "cascade": {"drivers": scene.drivers, "brdf": scene.brdf},
        "bayes": {"snow_probability": True},
        "sdc500": {"dates": slice("2021-04-20", "2021-08-05")},
    }.get(method, {}) | {"seams": True}
    job = reconstruction_job(scene.stack, method, **options)
    found = run(job, tmp_path / "cube.zarr", memory="20MB", workers=2)
    xr.testing.assert_equal(found, reconstruct(scene.stack, method, **options))
    packed = run(job, tmp_path / "packed.zarr", memory="20MB", packed=True)
    xr.testing.assert_allclose(packed[["nir", "qa"]], found[["nir", "qa"]], atol=1e-4, rtol=0)


def test_a_stopped_run_fits_no_series_again(tmp_path):
    job, output = reconstruction_job(STACK, "tsrm", dates=TIMES), tmp_path / "cube.zarr"
    first, second = Watch(job, stop_at="editing"), Watch(job)
    with pytest.raises(KeyboardInterrupt):
        run(first.job, output)
    assert_agree(run(second.job, output), reconstruct(STACK, "tsrm", dates=TIMES))
    assert first.pixels["full-curves"]
    assert (first.pixels + second.pixels)["full-curves"] == STACK["nir"][0].size


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_on_a_cluster(tmp_path):
    from distributed import LocalCluster

    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    job = reconstruction_job(STACK.chunk(time=5), "tsrm", dates=TIMES)
    with LocalCluster(n_workers=1, host="127.0.0.1", silence_logs=100, **addresses) as cluster:
        found = run(job, tmp_path / "cube.zarr", scheduler=cluster.scheduler_address)
    assert_agree(found, reconstruct(STACK, "tsrm", dates=TIMES))


def test_more_bands_than_a_byte_has_bits():
    stack = simulate.scene((12, 12), "2021-05-01", "2021-07-31").stack
    stack = stack.assign(ndvi=stack["nir"], evi=stack["nir"].where(stack.x != stack.x[5]))
    stack["ndvi"] = stack["ndvi"].where(stack.time.dt.day != 9)
    edited, plain = (
        reconstruct(stack, "tsrm", plain=True, min_observations=2, steps=n) for n in (3, 2)
    )
    for name in ("ndvi", "evi"):
        alone = reconstruct(stack[[name, "flags"]], "tsrm", plain=True, min_observations=2)
        xr.testing.assert_allclose(edited[name], alone[name], atol=1e-4)
        assert abs(edited[name] - plain[name]).max() > 0.01


def staged_hants(stack, request, options):
    """HANTS on a copy of the stack that is made day by day, with an output that is passed on."""
    plan, days = hants.METHOD.plan(stack, request, options), stack.sizes["time"]
    whole, daily = plan.as_stage(request.target), Layer((days,))

    def copy(tile):
        values = tile.inputs["stack"]["nir"].values
        return {"nir": values, "double": 2 * values}

    def fit(tile):
        given = tile.frame.assign(nir=(("time", "y", "x"), tile.layers["nir"]))
        return whole.compute(replace(tile, inputs={"stack": given}))

    writes, inputs = {"nir": daily, "double": daily}, {"stack": ["nir"]}
    stages = [
        Stage("copy", copy, writes, inputs=inputs, steps=days, needs=same_steps("stack")),
        Stage("fit", fit, reads=["nir"]),
    ]
    return replace(plan, outputs={**plan.outputs, "double": Output({})}, stages=stages)


def test_a_plan_with_stages_of_its_own(tmp_path, monkeypatch):
    expected = reconstruct(STACK, "hants", dates=TIMES, seams=True)
    staged = SimpleNamespace(METHOD=replace(hants.METHOD, plan=staged_hants))
    monkeypatch.setattr(methods, "import_module", lambda name: staged)
    in_memory = reconstruct(STACK, "hants", dates=TIMES, seams=True)
    xr.testing.assert_equal(in_memory.drop_vars("double"), expected)
    found = run(reconstruction_job(STACK, "hants", dates=TIMES, seams=True), tmp_path / "cube.zarr")
    assert_agree(found, expected)
    for cube in (in_memory, found):
        np.testing.assert_array_equal(cube["double"], 2 * STACK["nir"])
