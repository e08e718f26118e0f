"""A user's own `ee.ImageCollection`, and other `ee` objects, in place of names and dates."""

import pickle

import ee
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import seamcube
from seamcube import InputError, InputWarning
from seamcube.model import grid
from seamcube_gee import build_prior, export, make_cube, preview, pull
from seamcube_gee.images.masking import TIME
from seamcube_gee.images.sentinel2 import SCORES_ID
from tests.gee import world

CELLS, REGION = world.area(4, 5)
DAYS = pd.date_range("2021-06-01", periods=4)
JUNE = ("2021-06-01", "2021-06-30")
TERRA, OLI = "MODIS/061/MOD09GA", "LANDSAT/LC08/C02/T1_L2"


@pytest.fixture
def terra(standin):
    return world.masked(seamcube.open_stack(world.simulated(standin, "MOD09GA", CELLS, DAYS)))


def add_scores(standin, cells, score):
    scores = {"cs_cdf": np.full((1, *cells.shape), score, "f4")}
    world.add_plain(standin, SCORES_ID, world.dataset_on(cells, DAYS[:1], scores), scene=True)


def keeping_properties(function):
    return lambda image: function(image).copyProperties(image, image.propertyNames())


def test_a_filtered_and_masked_collection_is_pulled_exported_and_shown(terra, tmp_path, pauses):
    mine = (
        ee.ImageCollection(TERRA)
        .filterDate("2021-06-02", "2022-01-01")
        .map(lambda image: image.updateMask(image.select("SensorZenith").lt(3000)))
    )
    found = pull(mine, REGION, *JUNE, tmp_path / "stack.zarr")
    near_nadir = terra["vza"][1:] < 30
    np.testing.assert_array_equal(found["nir"], terra["nir"][1:].where(near_nadir))
    np.testing.assert_array_equal(found["flags"], terra["flags"][1:].where(near_nadir, 1))
    assert set(found["sensor"].values) == {"terra"}
    world.assert_same_stack(pickle.loads(pickle.dumps(pull([mine], REGION, *JUNE))), found)
    with pytest.raises(InputError, match="other products or collections"):
        pull("MOD09GA", REGION, *JUNE, tmp_path / "stack.zarr")
    tasks = export(mine, REGION, *JUNE, tmp_path / "out")
    tasks.wait()
    tasks.download()
    world.assert_same_stack(seamcube.open_stack(tmp_path / "out"), found)
    assert preview.clear_days(mine, REGION, *JUNE, basemap=False).ee_layers
    cube = make_cube(REGION, *DAYS[1:3], tmp_path / "cube.nc", product=mine, method="hants")
    assert cube.attrs["product"] == "MOD09GA"


def test_nasas_integers_are_read_by_their_band_types(standin):
    raw = world.raw("VNP09GA", CELLS, DAYS[:1])
    product = world.PRODUCTS["VNP09GA"]
    for layer in product.layers_of("band", "angle"):
        stored = (raw[layer.ee_name] / layer.scale).round().fillna(layer.fill[0])
        raw[layer.ee_name] = stored.astype("i2")
    world.add(standin, "VJ109GA", raw, "projects/mine/assets/noaa20")
    expected = world.masked(seamcube.open_stack(raw, "VJ109GA"))
    for given in ("projects/mine/assets/noaa20", ee.ImageCollection("projects/mine/assets/noaa20")):
        found = pull("VJ109GA", REGION, *JUNE, collections={"VJ109GA": given}).compute()
        assert found["red"].notnull().any()
        world.assert_same_stack(found, expected)


@pytest.mark.parametrize(("scale", "offset"), [(2.75e-5, -0.2), (1.0, 0.0)])
def test_floats_are_scaled_once_whether_or_not_the_user_did(standin, scale, offset):
    cells, region = world.area(1, 1)
    world.simulated(standin, "LC08", cells, DAYS[:2])
    mine = ee.ImageCollection(OLI).map(
        lambda it: it.addBands(
            it.select("SR_B.").toDouble().multiply(scale).add(offset), None, True
        )
    )
    world.assert_same_stack(
        pull(mine, region, *JUNE).compute(), pull("LC08", region, *JUNE).compute()
    )


def test_sentinel_2_divided_as_a_whole_loses_only_its_classes(standin):
    cells = world.TILES["Sentinel-2"].around(world.parse_region(world.BOX)).part(0, 0, (6, 6))
    raw = world.raw("Sentinel-2", cells, DAYS[:1])
    world.add(standin, "Sentinel-2", raw)
    add_scores(standin, cells, 0.9)
    mine = ee.ImageCollection("COPERNICUS/S2_SR_HARMONIZED").map(
        keeping_properties(lambda image: image.toFloat().divide(10000))
    )
    with pytest.warns(InputWarning) as warned:
        found = pull(mine, cells.footprint(-0.25).shape, *JUNE)
    assert ["SCL" in str(each.message) for each in warned] == [True, True]
    np.testing.assert_allclose(found["red"], raw["B4"].where(raw["B4"] > 0) / 1e4, rtol=1e-6)
    assert found["sza"].notnull().all()


def test_selected_bands_give_those_and_a_lost_cloud_mask_is_named(terra):
    mine = ee.ImageCollection(TERRA).select(["sur_refl_b01", "sur_refl_b02"], ["red", "nir"])
    with (
        pytest.warns(InputWarning, match="no state_1km in your collection"),
        pytest.warns(InputWarning, match="no angles in your collection"),
    ):
        found = pull(mine, REGION, *JUNE)
    assert set(found) == {"red", "nir"}
    np.testing.assert_array_equal(found["red"].where(terra["red"].notnull()), terra["red"])


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (lambda it: it.merge(ee.ImageCollection("MODIS/061/MYD09GA")), "a collection for each"),
        (lambda it: [it, it.limit(1)], "given twice"),
        (lambda it: it.select(["state_1km"]), "No band of MOD09GA is in your collection"),
        (lambda it: it.map(lambda image: image.add(1)), "arithmetic drops.*copyProperties"),
        (lambda it: it.first(), "not a Image"),
        (lambda it: it.distinct("system:index"), r"give `ee.ImageCollection\(...\)` of it"),
        (lambda it: ee.ImageCollection("users/me/mine"), "Nothing shows which product"),
        (lambda it: ee.ImageCollection("COPERNICUS/S2_SR").limit(9), "S2_SR_HARMONIZED"),
        (
            lambda it: it.map(
                lambda image: (
                    image.toFloat().updateMask(0).set(image.toDictionary(["system:time_start"]))
                )
            ),
            "no value was found in the region",
        ),
    ],
)
def test_what_cannot_be_known_is_refused(standin, terra, made, message):
    with pytest.raises(InputError, match=message):
        pull(made(ee.ImageCollection(TERRA)), REGION, *JUNE)
    assert not standin.calls("image:computePixels")


def test_dates_and_names_that_the_server_computes_are_evaluated(terra):
    start = ee.Date("2021-06-01")
    found = pull("MOD09GA", REGION, start, start.advance(2, "day"), bands=ee.List(["red"]))
    xr.testing.assert_equal(found["time"], terra["time"][:3].drop_attrs())
    assert "nir" not in found


def test_scenes_without_any_qa_are_merged_by_what_is_unmasked(standin):
    cells, region = world.area(1, 1)
    raw = world.simulated(standin, "LC08", cells, DAYS[:1])
    with pytest.warns(InputWarning, match="no QA_PIXEL"):
        found = pull(ee.ImageCollection(OLI).select(["SR_B4"]), region, *JUNE)
    expected = grid.align(seamcube.open_stack(raw), found, "It")
    world.assert_same_stack(found, expected[["red", "sza", "vza", "raa"]])


def test_drivers_indices_and_priors_take_collections_too(standin, tmp_path):
    world.landscape(standin, "2021-05-01", "2021-07-10")
    ids = {
        name: world.PRODUCTS[name].ee_id for name in ("ERA5-Land", "MOD13Q1", "MCD43A1", "MCD12Q1")
    }
    stored = {name: ee.ImageCollection(it) for name, it in ids.items()}
    mine = {
        name: it.limit(1).merge(it.filterDate(ee.Number(it.first().get(TIME)).add(1), "2100"))
        for name, it in stored.items()
    }
    for name in ("ERA5-Land", "ndvi"):
        found = pull(name, world.BOX, *JUNE, collections=mine)
        world.assert_same_stack(found.compute(), pull(name, world.BOX, *JUNE).compute())
    own, usual = (
        build_prior(world.BOX, tmp_path / f"{n}.nc", bands=["nir"], collections=given)
        for n, given in enumerate((mine, None))
    )
    xr.testing.assert_identical(own, usual)


def landsat_with(change):
    def changed(image):
        return image.addBands(change(image.select("SR_B.").toDouble()), None, True)

    return ee.ImageCollection(OLI).map(changed)


@pytest.mark.parametrize(
    "change",
    [
        lambda it: it.multiply(0.275).add(-2000).toInt16(),
        lambda it: it.multiply(0.275).add(-2000),
        lambda it: it.multiply(2.75e-3).add(-20),
        lambda it: it.divide(10000),
        lambda it: it.multiply(2.75e-5),
    ],
    ids=["ten-thousandths", "those as floats", "percent", "Collection 1's scale", "no offset"],
)
def test_other_units_than_the_catalogues_are_refused(standin, change):
    cells, region = world.area(1, 1)
    world.simulated(standin, "LC08", cells, DAYS[:1])
    with pytest.raises(InputError, match=r"far from the catalogue's SR_B2.*2.75e-05 and add -0.2"):
        pull(landsat_with(change), region, *JUNE)


def test_a_users_own_correction_is_kept(standin):
    cells, region = world.area(1, 1)
    world.simulated(standin, "LC08", cells, DAYS[:1])
    mine = landsat_with(lambda it: it.multiply(2.75e-5).add(-0.2).multiply(0.85).add(0.04))
    expected = pull("LC08", region, *JUNE)["nir"] * 0.85 + 0.04
    np.testing.assert_allclose(pull(mine, region, *JUNE)["nir"], expected, atol=2e-5)


def test_weather_in_celsius_is_refused(standin):
    world.landscape(standin, "2021-06-01", "2021-06-04")
    mine = ee.ImageCollection(world.PRODUCTS["ERA5-Land"].ee_id).map(
        lambda it: it.addBands(it.select("temperature_2m").subtract(273.15), None, True)
    )
    with pytest.raises(InputError, match=r"temperature_2m of .* unknown units"):
        pull("weather", world.BOX, *JUNE, collections={"weather": mine})


def test_merged_scenes_keep_their_angles_and_lost_ones_are_named(standin):
    cells, region = world.area(1, 1)
    world.simulated(standin, "LC08", cells, DAYS[:3])
    first, second, third = (ee.ImageCollection(OLI).filterDate(f"{it:%F}") for it in DAYS[:3])
    mine = first.merge(second).merge(third)
    world.assert_same_stack(
        pull(mine, region, *JUNE).compute(), pull("LC08", region, *JUNE).compute()
    )
    renumbered = ee.ImageCollection.fromImages(mine.toList(3))
    with pytest.warns(InputWarning, match="so they have no angles"):
        pull("LC08", region, *JUNE, collections={"LC08": renumbered})


def test_merged_sentinel_2_keeps_its_cloud_scores(standin):
    cells = world.TILES["Sentinel-2"].around(world.parse_region(world.BOX)).part(0, 0, (2, 2))
    world.add(standin, "Sentinel-2", world.raw("Sentinel-2", cells, DAYS[:1]))
    add_scores(standin, cells, 0.2)
    scenes = ee.ImageCollection("COPERNICUS/S2_SR_HARMONIZED")
    found = pull(scenes.limit(0).merge(scenes), cells.footprint(-0.25).shape, *JUNE).compute()
    assert found["red"].isnull().all()
    assert found["veiled_red"].notnull().any()
