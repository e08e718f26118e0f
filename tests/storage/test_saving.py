import json
import threading
import time

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from pyproj import CRS

import seamcube
from seamcube import InputError
from seamcube.model import grid
from seamcube.model.cube import FORMAT_VERSIONS, cube_frame, standard_outputs
from seamcube.model.stack import valid_range
from seamcube.storage.cubes import read_dataset
from seamcube.storage.packing import decoded, encoded
from seamcube.storage.place import Place

TRANSFORM = Affine(463.3127, 0, 786000, 0, -463.3127, 5004000)
NAMES = ["=HYPERLINK(1)", "007", "NA", 'Höhe, "Süd"']


def made_cube(like):
    cube = cube_frame(like, np.arange(18_627, 18_630), {"method": "made", "options": "{}"})
    dims = [dim for dim in ("time", "site", "y", "x") if dim in cube.dims]
    shape = [cube.sizes[dim] for dim in dims]
    values = {"red": [0, -0.005, np.nan, 1.6], "lai": [9.999, 0, 4.2], "qa": [0, 8191, 63]}
    for name, output in standard_outputs(("red", "lai")).items():
        cube[name] = dims, np.resize(np.array(values[name], output.dtype), shape), output.attrs
    return cube


def raster_cube(shape=(4, 5)):
    return made_cube(xr.Dataset(coords=grid.grid_coords(grid.SINUSOIDAL, TRANSFORM, shape)))


def site_cube():
    places = {"lat": ("site", [1.5, -2, 3, 4]), "lon": ("site", [-1.0, 2, 3, 4])}
    return made_cube(xr.Dataset(coords={"site": NAMES, **places}))


CASES = [
    *((raster_cube, name) for name in ("a.zarr", "a.nc", "days")),
    *((lambda: raster_cube((1, 1)), name) for name in ("a.zarr", "days")),
    *((site_cube, name) for name in ("a.zarr", "a.nc", "a.csv")),
]


@pytest.mark.parametrize(("make", "name"), CASES)
@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_cube_comes_back_as_it_was(tmp_path, make, name, packed, lazy):
    cube = make()
    seamcube.save(cube.chunk(time=2) if lazy else cube, tmp_path / name, packed=packed)
    with seamcube.open_cube(tmp_path / name) as found:
        xr.testing.assert_identical(found, cube)
        assert found.dtypes == cube.dtypes


@pytest.mark.parametrize("name", ["a.zarr", "a.nc"])
def test_plain_xarray_scales_and_places_it(tmp_path, name):
    import rioxarray  # noqa: F401

    seamcube.save(cube := raster_cube(), tmp_path / name)
    with xr.open_dataset(tmp_path / name, decode_coords="all") as found:
        np.testing.assert_allclose(found.red, cube.red, atol=1e-6)
        assert (found.red.encoding["dtype"], found.qa.dtype) == (np.int16, np.uint16)
        assert found.rio.transform().almost_equals(TRANSFORM)
        assert CRS(found.rio.crs) == CRS(grid.SINUSOIDAL)


@pytest.mark.parametrize(
    ("name", "address"),
    [("days", "{}/2020-12-31.tif"), ("a.nc", 'NETCDF:"{}":red'), ("a.zarr", 'ZARR:"{}":/red:0')],
)
def test_gdal_scales_and_places_it(tmp_path, name, address):
    seamcube.save(cube := raster_cube(), tmp_path / name)
    with rasterio.open(address.format(tmp_path / name)) as file:
        found = (file.read(1, masked=True) * file.scales[0]).filled(np.nan)
        np.testing.assert_allclose(found, cube.red[0], atol=1e-6)
        assert file.transform.almost_equals(TRANSFORM)
        assert CRS(file.crs) == CRS(grid.SINUSOIDAL)
        if name == "days":
            assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
            assert file.descriptions == ("red", "lai", "qa")


def test_the_table_is_plain_and_site_names_stay_text(tmp_path):
    seamcube.save(site_cube(), tmp_path / "a.csv")
    lines = (tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()
    assert lines[:2] == [
        "time,site,lat,lon,red,lai,qa",
        "2020-12-31,'=HYPERLINK(1),1.5,-1.0,0.0,9.999,0",
    ]
    pd.read_csv(tmp_path / "a.csv").iloc[::-1].to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(InputError, match="rows are not those"):
        seamcube.open_cube(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "days"])
def test_a_stack_of_two_sensors_loses_nothing(tmp_path, name):
    from seamcube.simulate import scene

    stack = scene((3, 4), end="2021-01-03", sensors=("terra", "aqua")).stack
    seamcube.save(stack, tmp_path / name)
    with read_dataset(Place.of(tmp_path / name)) as found:
        xr.testing.assert_equal(found, stack)


@given(st.sampled_from(["red", "ndvi", "lai", "soil_moisture", "nir_sigma"]), st.floats(0, 1))
def test_packing_keeps_the_whole_valid_range(name, share):
    low, high = valid_range(name.removesuffix("_sigma"))
    dataset = xr.Dataset({name: ("site", np.float32([low + share * (high - low), 0, np.nan]))})
    stored = encoded(dataset, packed=True)
    assert stored[name].dtype == np.int16
    np.testing.assert_allclose(decoded(stored)[name], dataset[name], atol=high * 5.1e-5)


def test_unknown_variables_stay_float_and_a_misfit_is_refused(tmp_path):
    cube = raster_cube()
    assert encoded(cube.assign(kelvin=cube.red + 300), packed=True).kelvin.dtype == np.float32
    with pytest.raises(InputError, match=r"red reaches 16.*packed=False"):
        seamcube.save(cube.assign(red=cube.red * 10), tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "days", "memory://replaced/a.zarr"])
def test_an_output_is_replaced_only_on_request_and_only_by_a_whole_one(tmp_path, name):
    cube, path = raster_cube(), name if "://" in name else tmp_path / name
    seamcube.save(cube, path)
    with pytest.raises(InputError, match="already exists"):
        seamcube.save(cube, path)
    with pytest.raises(InputError, match="int16"):
        seamcube.save(cube.assign(red=cube.red * 10).chunk(), path, overwrite=True)
    with seamcube.open_cube(path) as kept:
        xr.testing.assert_equal(kept, cube)
    seamcube.save(cube.isel(time=0), path, overwrite=True)
    with seamcube.open_cube(path) as replaced:
        xr.testing.assert_equal(replaced, cube.isel(time=[0]))


def test_a_folder_with_other_files_is_never_replaced(tmp_path):
    seamcube.save(raster_cube(), tmp_path / "days")
    (tmp_path / "days/thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="other files"):
        seamcube.save(raster_cube(), tmp_path / "days", overwrite=True)


@pytest.mark.parametrize(
    ("make", "name", "cause"),
    [
        (raster_cube, "a.csv", "for sites"),
        (site_cube, "days", "for rasters"),
        (raster_cube, "a.tif", "name a folder"),
        (
            lambda: raster_cube().assign(mean=lambda cube: cube.red[0].drop_vars("time")),
            "days",
            "one value a day",
        ),
    ],
)
def test_a_format_that_does_not_suit(tmp_path, make, name, cause):
    with pytest.raises(InputError, match=cause):
        seamcube.save(make(), tmp_path / name)


def test_a_newer_format_is_refused(tmp_path):
    seamcube.save(site_cube(), tmp_path / "a.csv")
    description = json.loads((tmp_path / "a.csv.json").read_text(encoding="utf-8"))
    description["attrs"]["seamcube_format_version"] = FORMAT_VERSIONS["cube"] + 1
    (tmp_path / "a.csv.json").write_text(json.dumps(description))
    with pytest.raises(InputError, match="Upgrade"):
        seamcube.open_cube(tmp_path / "a.csv")


def test_a_long_stack_opens_with_all_its_layers_chunked_alike(tmp_path, monkeypatch):
    monkeypatch.setattr("seamcube.io.limits.IN_MEMORY_BYTES", 0)
    dims, shape = ("time", "y", "x"), (1601, 32, 64)
    coords = {
        "time": xr.date_range("2010", periods=shape[0]),
        **grid.grid_coords(32632, TRANSFORM, shape[1:]),
    }
    layers = {"red": (dims, np.full(shape, 0.1, "f4")), "flags": (dims, np.zeros(shape, "u1"))}
    seamcube.save(xr.Dataset(layers, coords), tmp_path / "a.zarr")
    stack = seamcube.open_stack(tmp_path / "a.zarr")
    assert stack.red.data.chunksize == stack["flags"].data.chunksize == (1601, 32, 32)


@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "days"])
def test_a_failed_save_waits_for_its_other_tasks(tmp_path, name):
    """They would write to a closed NetCDF file, which crashes, or to a folder being removed."""
    both, ended = threading.Barrier(2, timeout=30), []

    def fail(block):
        both.wait()
        raise InputError("bad block")

    def linger(block):
        both.wait()
        time.sleep(0.3)
        ended.append(True)
        return block

    cube = raster_cube().chunk()
    for band, work in (("red", fail), ("qa", linger)):
        cube[band].data = cube[band].data.map_blocks(work, meta=cube[band].data._meta)
    with pytest.raises(InputError, match="bad block"):
        seamcube.save(cube, tmp_path / name, workers=2)
    assert ended
    assert not list(tmp_path.iterdir())
