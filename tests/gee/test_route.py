import numpy as np
import pandas as pd
import pytest
import xarray as xr

import seamcube
from seamcube import InputError
from seamcube.model import grid, qa
from seamcube.prior.build import build_prior as build_locally
from seamcube_gee import EarthEngineError, build_prior, make_cube, pull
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
        given["prior"] = build_locally(local["MCD43A1"], local["MCD12Q1"])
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
        found.to_array(), expected[list(found)].to_array(), rtol=0, atol=2e-4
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
    with pytest.raises(EarthEngineError, match="soil_moisture"):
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


def test_thirty_metres(standin, tmp_path):
    scene = world.landscape(standin, "2021-05-01", "2021-07-20", shape=(8, 8))
    box = world.grid_of(scene.stack).part(3, 3, (2, 2)).footprint(-0.25).shape.bounds
    cells = world.UTM.around(world.parse_region(box))
    truth = grid.align(scene.truth, xr.Dataset(coords=cells.coords()), "The truth")
    seen = truth.thin(time=16).drop_vars(["snow", "swir12"])
    blank = xr.zeros_like(seen["red"])
    seen = seen.assign(flags=blank.astype("u1"), sza=blank + 33, vza=blank, raa=blank)
    world.add(standin, "LC08", world.encoded("LC08", seen))
    cube = make_cube(box, "2021-06-10", "2021-06-12", tmp_path / "fine.nc", resolution=30)
    assert (cube.sizes["time"], grid.transform_of(cube)[:6]) == (3, cells.transform)
    assert error(cube, scene) < 0.025
    assert {each.name for each in (tmp_path / "fine-inputs").iterdir()} == {
        "landsat.zarr",
        "stack.zarr",
        "cube-500m.zarr",
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resolution": 250}, "500 or 30"),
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
