"""Real observations, served by the stand-in, against the same data read from local files."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import seamcube
from seamcube.model import grid
from seamcube.model.stack import VEILED_BANDS
from seamcube.products.table import PRODUCTS
from seamcube_gee import export, make_cube, pull
from seamcube_gee.places.grids import Grid
from tests.gee import world


def in_their_names(name, dataset):
    layers = {key: PRODUCTS[name].find(key) for key in dataset.data_vars}
    return {layer.ee_name: dataset[key].values for key, layer in layers.items() if layer}


@pytest.fixture
def winter(standin, real_data, tmp_path):
    """The flux sites side by side on a grid, as a region and as the file local.nc."""
    cells, region = world.area(7, 13)
    with xr.open_dataset(real_data / "modis/fluxnet-mod09ga.nc", mask_and_scale=False) as sites:
        sites = sites.sel(time=slice("2014-12-01", "2015-04-30")).load()
    layers = {
        name: each.reshape(-1, *cells.shape)
        for name, each in in_their_names("MOD09GA", sites).items()
    }
    raw = world.dataset_on(cells, sites["time"].values, layers)
    raw.to_netcdf(tmp_path / "local.nc")
    world.add(standin, "MOD09GA", raw)
    return region, "2014-12-01", "2015-04-30"


def test_the_default_method_gives_one_cube_from_files_pulls_and_exports(
    standin, winter, tmp_path, pauses
):
    cells, days = world.native("ERA5-Land", world.area(7, 13)[0]), pd.date_range(*winter[1:])
    rng, shape = np.random.default_rng(0), (days.size, *cells.shape)
    simulated = {
        "temperature_2m": np.float32(rng.normal(273, 5, shape).round(2)),
        "total_precipitation_sum": np.float32(rng.exponential(0.002, shape).round(4)),
    }
    weather = world.dataset_on(cells, days, simulated)
    world.add_plain(standin, PRODUCTS["ERA5-Land"].ee_id, weather)
    for name in ("MOD09GA", "weather"):
        tasks = export(name, *winter, tmp_path / name)
        tasks.wait()
        tasks.download()

    def cube(stack, drivers):
        return seamcube.reconstruct(stack, drivers=drivers, snow_probability=True).compute()

    expected, options = cube(tmp_path / "local.nc", weather), {"snow_probability": True}
    made = make_cube(*winter, tmp_path / "cube.zarr", product="MOD09GA", **options)
    assert made.attrs["driver_variables"] == "air_temperature, precipitation"
    for found in (made, cube(tmp_path / "MOD09GA", tmp_path / "weather")):
        np.testing.assert_allclose(
            found[list(expected)].to_dataarray(), expected.to_dataarray(), 0, 1.1e-4
        )
    stack = seamcube.open_stack(tmp_path / "cube-inputs/stack.zarr")
    assert stack["red"].where(stack["flags"] & 1 == 1).isnull().all()
    blind = cube(stack.drop_vars(VEILED_BANDS.values()), weather)
    assert (abs(blind["snow"] - expected["snow"]) > 0.1).mean() > 0.01


def test_flux_sites_on_a_grid_give_the_same_stack_and_cube(winter, tmp_path):
    local = world.masked(seamcube.open_stack(tmp_path / "local.nc"))
    pulled = pull("MOD09GA", *winter, tmp_path / "stack.zarr")
    world.assert_same_stack(pulled, local)
    assert len(np.unique(pulled["flags"])) > 10
    ours, theirs = (seamcube.reconstruct(each, "sdc500").compute() for each in (pulled, local))
    assert ours["nir"].notnull().mean() > 0.9
    np.testing.assert_allclose(ours.to_dataarray(), theirs.to_dataarray(), rtol=0, atol=1e-5)


def test_one_pixel_of_terra_and_aqua(standin, real_data):
    site = pd.DataFrame({"site": ["Hainich"], "lat": [51.081], "lon": [10.450]})
    (cell,) = world.modis_lattice().at_sites(world.parse_region(site))
    files = sorted((real_data / "modis/qa4ecv-terra-aqua-pixel").glob("*.csv"))
    for path in files:
        table = pd.read_csv(path, index_col=0, parse_dates=True).loc["2010-01":"2010-02"]
        layers = {
            name: each[:, None, None]
            for name, each in in_their_names(path.name[:7], table.to_xarray()).items()
        }
        world.add(standin, path.name[:7], world.dataset_on(cell, table.index, layers))
    local = seamcube.open_stack(files, lat=51.081, lon=10.450, start="2010-01", end="2010-02")
    world.assert_same_stack(
        pull("modis", site, "2010-01", "2010-02").compute(), world.masked(local)
    )


def test_hls_scenes(standin, real_data):
    files = sorted((real_data / "landsat/hls-goodwater").glob("202304*_S30_*.tif"))
    for day in sorted({path.name[:8] for path in files}):
        layers = {}
        for path in (each for each in files if each.name.startswith(day)):
            with rasterio.open(path) as file:
                cells, values = (
                    Grid(file.crs.to_string(), file.transform[:6], file.shape),
                    file.read(),
                )
            name = path.stem.split("_")[-1].replace("NIR", "B8A").replace("B0", "B")
            layers[name] = (
                values if name == "Fmask" else np.where(values == -9999, np.nan, values / 1e4)
            )
        world.add(standin, "HLSS30", world.dataset_on(cells, [f"{day} 17:00"], layers))
    local = world.masked(seamcube.open_stack(files))
    pulled = pull(
        "HLSS30", cells.footprint(-0.25).shape, "2023-04", "2023-04", bands="blue,green,red,nir"
    )
    world.assert_same_stack(pulled.compute(), local)


@pytest.mark.parametrize("index", ["ndvi", "evi"])
def test_hants_on_real_composites_agrees_with_the_local_one(standin, real_data, index):
    cells, region = world.area(12, 12)
    with xr.open_dataset(real_data / "modis/mod13a2_h09v07_2018.nc", mask_and_scale=False) as real:
        layers = in_their_names(
            "MOD13Q1",
            real.isel(y=slice(4, None, 8), x=slice(4, None, 8)).isel(y=slice(24), x=slice(24)),
        )
        raw = world.dataset_on(world.native("MOD13Q1", cells), real["time"].values, layers)
    world.add(standin, "MOD13Q1", raw)
    standin.catalogue.create("MODIS/061/MYD13Q1")
    server = pull(index, region, "2018-03", "2018-06")
    stack = seamcube.open_stack(raw, "MOD13Q1")[[index, "flags", "day_offset"]]
    local = seamcube.reconstruct(stack, "hants", dates=slice("2018-03-01", "2018-06-30"))
    local = local[index].coarsen(y=2, x=2).mean()
    assert local.notnull().mean() > 0.9
    np.testing.assert_allclose(server[index], local, rtol=0, atol=1e-4)
    assert grid.transform_of(server).a == grid.MODIS_PIXEL
