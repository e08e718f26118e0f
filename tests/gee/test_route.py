import shutil
import threading

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import seamcube
from seamcube import InputError, InputWarning
from seamcube.model import grid, qa
from seamcube.prior.build import build_prior as build_locally
from seamcube_gee import EarthEngineError, build_prior, make_cube, pull, route
from seamcube_gee.transfer import fetching
from tests.gee import world
from tests.standin.faults import Refusal

DATES = ("2021-04-01", "2021-07-30")
JUNE = ("2021-06-01", "2021-06-30")
PIXELS = "image:computePixels"

pytestmark = pytest.mark.filterwarnings("ignore:MCD43A1 has values in only")


def error(cube, scene):
    """The RMSE of near infrared against the simulation's truth."""
    truth = grid.align(scene.truth.sel(time=cube["time"]), cube, "The truth")
    assert cube["nir"].notnull().all()
    return float(np.sqrt(((cube["nir"] - truth["nir"]) ** 2).mean()))


def local_inputs(scene, method):
    """The same stack and further inputs, made here from the stand-in's raw collections."""
    local = {name: seamcube.open_stack(raw, name) for name, raw in scene.raw.items()}
    given = {"land_cover": local["MCD12Q1"]}
    if method == "sdc500":
        given["prior"] = build_locally(local["MCD43A1"], local["MCD12Q1"], snow=scene.snow_flags)
    else:  # each 500 m cell has four equal composites, so any of them is their mean
        given = {"drivers": [local["MOD13Q1"][["evi", "flags"]], local["ERA5-Land"]]}
        given |= {"brdf": local["MCD43A1"]} if method == "cascade" else {}
    return world.masked(local["MOD09GA"]), given


def assert_same_cube(found, scene, method):
    stack, given = local_inputs(scene, method)
    expected = seamcube.reconstruct(stack, method, dates=found["time"].values, **given)
    expected = grid.align(expected, found, "The local cube")
    assert found["nir"].notnull().all()
    np.testing.assert_allclose(
        found.to_dataarray(), expected[list(found)].to_dataarray(), rtol=0, atol=2e-4
    )


def test_the_whole_design(standin, tmp_path):
    """Priors, drivers and masked inputs from the server, lazily through xee, into two methods."""
    scene = world.landscape(standin)
    request = (world.grid_of(scene.stack).footprint(-0.25).shape, *DATES)
    stack, prior = pull("MOD09GA", *request), build_prior(request[0], tmp_path / "prior.nc")
    inputs = {
        "sdc500": {"prior": prior, "land_cover": pull("MCD12Q1", *request)},
        "rtlsr_mp": {"drivers": [pull("evi", *request), pull("ERA5-Land", *request)]},
    }
    for method, given in inputs.items():
        cube = seamcube.reconstruct(stack, method, **given)
        assert cube.chunks
        assert_same_cube(cube := cube.compute(), scene, method)
    assert (qa.source_of(cube["qa"]) == qa.Source.RTLSR_MP).mean() > 0.9


@pytest.mark.parametrize(
    ("method", "kept"),
    [
        ("sdc500", ["land-cover", "prior", "stack"]),
        ("cascade", ["brdf", "evi", "soil", "stack"]),
    ],
)
def test_it_pulls_and_keeps_what_the_method_needs(standin, tmp_path, method, kept):
    scene = world.landscape(standin)
    cube = make_cube(world.BOX, *JUNE, tmp_path / "june.zarr", method=method)
    assert (cube.sizes["time"], cube.attrs["method"]) == (30, method)
    assert_same_cube(cube.compute(), scene, method)
    assert sorted(each.stem.split("_")[0] for each in (tmp_path / "june-inputs").iterdir()) == kept


def test_an_interrupted_run_resumes_and_a_finished_one_fetches_nothing(standin, tmp_path):
    world.landscape(standin, "2021-05-20", "2021-07-10")
    request = (world.BOX, *JUNE, tmp_path / "june.zarr")

    def lose_the_soil(request):
        if request.call == PIXELS and "ERA5" in str(request.body):
            raise Refusal("Lost.")

    standin.interfere = lose_the_soil
    options = {"method": "rtlsr_mp", "index": "ndvi", "min_observations": 6}
    with pytest.raises(EarthEngineError, match="send ERA5-Land"):
        make_cube(*request, **options)
    standin.interfere = lambda request: None
    standin.requests.clear()
    first = make_cube(*request, **options).compute()
    xr.testing.assert_identical(make_cube(*request, **options).compute(), first)
    assert len(standin.calls(PIXELS)) == 1


def test_a_later_end_extends_the_cube_from_the_kept_inputs(standin, tmp_path):
    cells, region = world.area(1, 1)
    world.simulated(
        standin, "MCD43A4", cells, pd.date_range("2020-12-05", "2021-12-31", freq="30D")
    )
    options = {"output": tmp_path / "cube.zarr", "method": "hants", "product": "MCD43A4"}
    make_cube(region, "2021-06-01", "2021-06-02", **options)
    assert make_cube(region, "2021-06-01", "2021-08-31", **options).sizes["time"] == 92


@pytest.mark.parametrize(
    ("name", "choice", "kept"),
    [
        ("LC08", {"resolution": 30}, "landsat"),
        ("HLSS30", {"fine": "hls"}, "hls"),
        ("Sentinel-2", {"resolution": 10}, "sentinel2"),
    ],
)
def test_fine_cubes(standin, tmp_path, name, choice, kept):
    scene = world.landscape(standin, "2021-05-01", "2021-07-20", shape=(8, 8))
    standin.catalogue.create("NASA/HLS/HLSL30/v002")
    side = 1 if name == "Sentinel-2" else 2
    box = world.grid_of(scene.stack).part(3, 3, (side, side)).footprint(-0.25).shape.bounds
    cells = world.add_fine(standin, name, scene, box)
    cube = make_cube(box, "2021-06-10", "2021-06-12", tmp_path / "fine.nc", **choice)
    assert (cube.sizes["time"], grid.transform_of(cube)[:6]) == (3, cells.transform)
    assert error(cube, scene) < 0.025
    found = {each.stem for each in (tmp_path / "fine-inputs").iterdir()}
    assert found == {kept, "stack", "weather", "cube-500m"}


def test_a_dry_run_counts_every_input_and_one_worker_asks_alone(standin, tmp_path, monkeypatch):
    monkeypatch.setattr(fetching, "_SIDE", 2)
    world.landscape(standin, "2021-06-01", "2021-06-30")
    request = {"output": tmp_path / "june.zarr", "method": "sdc500", "workers": 1}
    costs = make_cube(world.BOX, *JUNE, **request, dry_run=True)
    assert [part.split(":")[0] for part in costs["part"]] == ["MOD09GA", "Prior", "MCD12Q1"]
    assert not list(tmp_path.iterdir())
    listings, standin.most_at_once = len(standin.requests), 0
    standin.interfere = lambda request: threading.Event().wait(0.01)
    make_cube(world.BOX, *JUNE, **request)
    assert (len(standin.requests) - 2 * listings, standin.most_at_once) == (
        costs["requests"].sum(),
        1,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resolution": 250}, "500 or 30"),
        ({"fine": "modis"}, "must be landsat, hls or sentinel2"),
        ({"fine": "sentinel2", "resolution": 30}, "pixels of 10 m"),
        ({"method": "baes"}, "Did you mean 'bayes'"),
        ({"method": "hants", "frequences": 3}, "Did you mean 'frequencies'"),
        ({"output": "cube.tif"}, "Cannot tell a format"),
        ({"output": "cube.csv"}, "CSV is for sites"),
        ({"memory": "lots"}, "memory must be"),
        ({"region": world.area(1, 1)[1].centroid, "resolution": 30}, "sites have none"),
    ],
)
def test_bad_requests_are_refused_before_any_request(
    standin, tmp_path, monkeypatch, change, message
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        make_cube(
            **{"region": world.BOX, "start": 2021, "end": 2021, "output": "cube.zarr"} | change
        )
    assert not standin.requests


@pytest.mark.parametrize(
    ("place", "pulled"),
    [((10.5, 51), True), ((-60, -3), False), ((-77.6, -9.1), True), ((37.35, -3.07), True)],
    ids=["Thuringia", "Manaus", "Huascaran", "Kilimanjaro"],
)
def test_weather_is_pulled_where_snow_can_fall(standin, tmp_path, place, pulled):
    world.landscape(standin, "2021-06-01", "2021-06-04")
    costs = make_cube(shapely.Point(place), *JUNE, tmp_path / "cube.zarr", dry_run=True)
    assert costs["part"].str.startswith("weather").any() == pulled


def test_a_cube_extends_when_the_weather_that_lagged_has_arrived(standin, tmp_path):
    world.landscape(standin, "2021-05-01", "2021-07-10")
    collections = [
        standin.catalogue.create(world.PRODUCTS[it].ee_id) for it in ("MOD09GA", "ERA5-Land")
    ]
    later = [collections[0][-5:], collections[1][-16:]]
    del collections[0][-5:], collections[1][-16:]
    with pytest.warns(InputWarning, match="covers"):
        make_cube(world.BOX, "2021-06-01", "2021-06-28", tmp_path / "cube.zarr")
    for images, more in zip(collections, later, strict=True):
        images += more
    standin.evaluator.forget()
    extended = make_cube(world.BOX, "2021-06-01", "2021-07-08", tmp_path / "cube.zarr")
    xr.testing.assert_equal(
        extended, make_cube(world.BOX, "2021-06-01", "2021-07-08", tmp_path / "new.zarr")
    )


def test_a_cube_whose_inputs_were_deleted_extends_with_weather(standin, tmp_path):
    world.landscape(standin, "2021-06-01", "2021-06-30")
    make_cube(world.BOX, JUNE[0], "2021-06-10", tmp_path / "cube.zarr")
    shutil.rmtree(tmp_path / "cube-inputs")
    cube = make_cube(world.BOX, *JUNE, tmp_path / "cube.zarr")
    assert (cube.sizes["time"], "driver_variables" in cube.attrs) == (30, True)


def test_a_cube_that_was_begun_without_weather_extends_without(standin, tmp_path, monkeypatch):
    world.landscape(standin, "2021-06-01", "2021-06-30")
    with monkeypatch.context() as earlier:
        earlier.setattr(route, "_SNOWY", shapely.Polygon())
        make_cube(world.BOX, JUNE[0], "2021-06-10", tmp_path / "cube.zarr")
    cube = make_cube(world.BOX, *JUNE, tmp_path / "cube.zarr")
    assert (cube.sizes["time"], "driver_variables" in cube.attrs) == (30, False)
    anew = make_cube(world.BOX, *JUNE, tmp_path / "cube.zarr", overwrite=True)
    assert anew.attrs["driver_variables"] == "air_temperature, precipitation"
