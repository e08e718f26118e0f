"""Landsat, HLS and Sentinel-2: grids that come from the region, strays, and Cloud Score+."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod

import seamcube
from seamcube.model import grid
from seamcube.model.stack import Flag
from seamcube.products.table import PRODUCTS
from seamcube_gee import export, pull
from seamcube_gee.images import archive
from seamcube_gee.images.sentinel2 import SCORES_ID
from seamcube_gee.places.grids import Grid, scene_lattice
from tests.gee import world

FIELD = (10.500, 50.980, 10.502, 50.981)
ON_THE_EDGE = (11.995, 50.980, 11.998, 50.982)  # of zone 32, under the scenes of zone 33 too
DAYS = pd.date_range("2021-06-01 10:00", periods=8)
JUNE = ("2021-06-01", "2021-06-30")


def covering(lattice, box):
    return lattice.around(world.parse_region(box))


def test_strays_from_the_antimeridian_are_dropped(standin):
    cells = covering(world.TILES["HLSS30"], FIELD)
    real = world.raw("HLSS30", cells, DAYS[:2])
    world.add(standin, "HLSS30", real, index="_T32UNB")
    world.add_strays(standin, DAYS)
    standin.catalogue.create("NASA/HLS/HLSL30/v002")
    found = pull("hls", FIELD, *JUNE)
    assert (grid.crs_of(found).to_epsg(), grid.transform_of(found)[:6]) == (32632, cells.transform)
    np.testing.assert_array_equal(found["flags"], seamcube.open_stack(real, "HLSS30")["flags"])


def test_a_region_at_the_antimeridian_keeps_its_own_tiles(standin):
    fiji = (179.900, -16.801, 179.902, -16.800)
    cells = covering(Grid("EPSG:32660", (30, 0, 0, 0, -30, 0)), fiji)
    world.add(standin, "HLSS30", world.raw("HLSS30", cells, DAYS[:1]), index="_T60KYG")
    world.add_strays(standin, DAYS[1:])
    found = pull("HLSS30", fiji, *JUNE)
    assert (found.sizes["time"], grid.transform_of(found)[:6]) == (1, cells.transform)


@pytest.mark.parametrize(
    ("name", "place", "code", "corner"),
    [
        ("LC08", (-55.9, -11.7), 32621, 15),
        ("LC08", (166.7, -77.8), 3031, 15),
        ("HLSL30", (-55.9, -11.7), 32621, 0),
        ("Sentinel-2", (-55.9, -11.7), 32721, 0),
        ("Sentinel-2", (5.3, 60.4), 32632, 0),  # where MGRS widens zone 32 for Norway
    ],
)
def test_the_region_decides_the_lattice(name, place, code, corner):
    lattice = scene_lattice(PRODUCTS[name], world.parse_region([*place, *np.add(place, 0.01)]))
    assert (lattice.crs, lattice.transform[2], lattice.transform[5]) == (
        f"EPSG:{code}",
        corner,
        corner,
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.floats(-180, 179.9), st.floats(-79, 83), st.sampled_from(["LC08", "HLSS30", "Sentinel-2"])
)
def test_a_grid_anywhere_holds_its_region_at_true_scale(lon, lat, name):
    region = world.parse_region((lon, lat, lon + 0.05, lat + 0.05))
    cells = scene_lattice(PRODUCTS[name], region).around(region)
    lats, lons = grid.positions(xr.Dataset(coords=cells.coords()))
    geod = Geod(ellps="WGS84")
    apart = geod.inv(lons, lats, np.full_like(lons, lon + 0.025), np.full_like(lats, lat + 0.025))[
        2
    ]
    assert apart.min() < cells.transform[0]
    step = geod.inv(lons[0, 0], lats[0, 0], lons[1, 0], lats[1, 0])[2]
    assert step == pytest.approx(cells.transform[0], rel=0.05 if lat < -60 else 0.003)


def two_zones(standin):
    east = Grid("EPSG:32633", world.UTM.transform)
    wider = np.add(ON_THE_EDGE, [-0.002, -0.002, 0.002, 0.002])
    for lattice, days in ((world.UTM, DAYS[:2]), (east, DAYS[2:])):
        world.add(standin, "LC08", world.raw("LC08", covering(lattice, wider), days))
    return east


def test_a_pull_extends_when_later_scenes_are_of_another_zone(standin, tmp_path):
    two_zones(standin)
    pull("LC08", ON_THE_EDGE, JUNE[0], DAYS[1], tmp_path / "stack.zarr")
    found = pull("LC08", ON_THE_EDGE, *JUNE, tmp_path / "stack.zarr")
    assert (found.sizes["time"], grid.crs_of(found).to_epsg()) == (8, 32632)
    assert found["nir"].notnull().any(["y", "x"]).all()


def test_earlier_work_in_the_neighbouring_zone_stays_there(standin, tmp_path, monkeypatch, pauses):
    east = two_zones(standin)
    with monkeypatch.context() as earlier:
        earlier.setattr(archive, "scene_lattice", lambda *_: east)
        pull("LC08", ON_THE_EDGE, JUNE[0], DAYS[3], tmp_path / "stack.zarr")
        export("LC08", ON_THE_EDGE, JUNE[0], DAYS[3], tmp_path / "out")
    found = pull("LC08", ON_THE_EDGE, *JUNE, tmp_path / "stack.zarr")
    assert (found.sizes["time"], grid.crs_of(found).to_epsg()) == (8, 32633)
    tasks = export("LC08", ON_THE_EDGE, *JUNE, tmp_path / "out")
    tasks.wait()
    tasks.download()
    world.assert_same_stack(seamcube.open_stack(tmp_path / "out"), found)


@pytest.fixture
def sentinel(standin):
    """A row with each scene class, then clear pixels with falling scores. Day two has no scores."""
    cells = covering(world.TILES["Sentinel-2"], FIELD).part(0, 0, (1, 15))
    raw = world.raw("Sentinel-2", cells, DAYS[:2])
    stored = {"B4": 500, "B5": 900, "B8": 3000, "B8A": 3200, "SCL": [*range(12), 4, 4, 4]}
    stored |= {"MEAN_SOLAR_ZENITH_ANGLE": 3150, "MEAN_INCIDENCE_ZENITH_ANGLE_B8A": 820}
    stored |= {"MEAN_SOLAR_AZIMUTH_ANGLE": 16000, "MEAN_INCIDENCE_AZIMUTH_ANGLE_B8A": 28600}
    for name, values in stored.items():
        raw[name].values[:] = values
    world.add(standin, "Sentinel-2", raw)
    scores = {"cs_cdf": np.float32([[[0.9] * 13 + [0.7, 0.3]]])}
    world.add_plain(standin, SCORES_ID, world.dataset_on(cells, DAYS[:1], scores), scene=True)
    return cells.footprint(-0.25).shape, raw


def test_sentinel_2_is_masked_by_its_classes_and_by_cloud_score_plus(sentinel):
    found = pull("sentinel2", sentinel[0], *JUNE).compute().isel(y=0)
    cloud, shadow, snow = 1 | Flag.CLOUD, 1 | Flag.SHADOW, Flag.SNOW | Flag.INTERNAL_SNOW
    classes = [1, 1, 2, shadow, 0, 0, 0, 2, cloud, cloud, 2, snow]
    assert found["flags"].values.tolist() == [[*classes, 0, 2, cloud], [*classes, 0, 0, 0]]
    np.testing.assert_array_equal(found["red"].isnull(), found["flags"] & 1)
    expected = {"red": 0.05, "rededge1": 0.09, "nir": 0.3, "nir8a": 0.32}
    expected |= {"sza": 31.5, "vza": 8.2, "raa": 126}
    assert {name: found[name][0, 4].item() for name in expected} == pytest.approx(expected)
    assert (found["sensor"][0].item(), found.attrs["geometry"]) == ("sentinel2", "near-nadir")


def test_sentinel_2_is_kept_exported_and_filled(sentinel, tmp_path, pauses):
    lazy = pull("COPERNICUS/S2_SR_HARMONIZED", sentinel[0], *JUNE).compute()
    kept = pull("sentinel2", sentinel[0], *JUNE, tmp_path / "stack.zarr")
    world.assert_same_stack(kept, lazy)
    tasks = export("sentinel2", sentinel[0], *JUNE, tmp_path / "out")
    tasks.wait()
    tasks.download()
    exported = seamcube.open_stack(tmp_path / "out")
    world.assert_same_stack(exported, lazy)
    assert exported.attrs["product"] == "Sentinel-2"
    cube = seamcube.reconstruct(kept, "hants", min_observations=1, geometry="observed")
    assert cube["rededge1"][0, 0, 4].item() == pytest.approx(0.09, abs=1e-3)


def test_a_scene_without_its_angles_keeps_its_reflectance(standin, sentinel):
    del standin.catalogue.create("COPERNICUS/S2_SR_HARMONIZED")[1].properties[
        "MEAN_INCIDENCE_ZENITH_ANGLE_B8A"
    ]
    found = pull("sentinel2", sentinel[0], *JUNE).isel(y=0, x=4).compute()
    assert found["vza"].isnull().values.tolist() == [False, True]
    assert found["red"].notnull().all()


def test_sites_of_sentinel_2_are_their_pixels(sentinel):
    raster = pull("sentinel2", sentinel[0], *JUNE).compute()
    lat, lon = (each[0] for each in grid.positions(raster))
    found = pull("sentinel2", pd.DataFrame({"lat": lat, "lon": lon}), *JUNE).compute()
    world.assert_same_stack(found, grid.align(raster, found, "It"))


def test_scores_that_arrive_after_their_scene_reach_a_store_and_an_export(
    standin, sentinel, tmp_path, pauses
):
    def kept():
        tasks = export("sentinel2", sentinel[0], *JUNE, tmp_path / "out")
        tasks.wait()
        tasks.download()
        stack = pull("sentinel2", sentinel[0], *JUNE, tmp_path / "stack.zarr").compute()
        world.assert_same_stack(seamcube.open_stack(tmp_path / "out"), stack)
        return stack["red"][1]

    assert kept().notnull().any()
    cells = world.grid_of(sentinel[1], "EPSG:32632")
    scores = {"cs_cdf": np.full((1, *cells.shape), 0.2, "f4")}
    world.add_plain(standin, SCORES_ID, world.dataset_on(cells, DAYS[1:2], scores), scene=True)
    assert kept().isnull().all()
