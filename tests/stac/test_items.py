"""`open_stack` on each catalogue's real items, whose assets are built and served on loopback."""

import json

import numpy as np
import pystac
import pytest
from numpy.testing import assert_allclose

from seamcube import InputError, InputWarning, open_stack
from seamcube.io.find.stac.items import as_item, latest
from seamcube.model.grid import MODIS_PIXEL, SINUSOIDAL
from tests.stac.servers import degrees, pointed, real_item

pytestmark = pytest.mark.filterwarnings("ignore:The stack has no sun and view angles")

UTM, CORNER = "EPSG:32632", (399960, 5300040)
RED = np.arange(1100, 1100 + 24 * 24, dtype="uint16").reshape(24, 24)  # too bright to tell
ESA, COMMON = ("B04", "B08", "B8A", "SCL"), ("red", "nir", "nir08", "scl")
OLD, NEW = "pc_sentinel-2-l2a_S2B_MSIL2A_20200705", "pc_sentinel-2-l2a_S2B_MSIL2A_20240419"
LEGACY = "earthsearch_sentinel-2-l2a_S2A_32TMT_20200305_"


def sentinel(store, item, keys=ESA, added=0, red=RED, crs=UTM, corner=CORNER, **more):
    half = np.ones(np.floor_divide(red.shape, 2), "uint16")
    values = (red + added, 10), (red + 2000 + added, 10), (half * (3500 + added), 20)
    layers = dict(zip(keys, (*values, (half.astype("uint8") * 4, 20)), strict=True))
    return pointed(store, item, layers, crs, corner, **more)


@pytest.mark.parametrize(
    ("name", "keys", "added"),
    [
        (OLD, ESA, 0),
        (NEW, ESA, 1000),
        (f"{LEGACY}0", COMMON, 0),
        (f"{LEGACY}1", COMMON, 0),
        ("earthsearch_sentinel-2-c1", COMMON, 1000),
        ("earthsearch_sentinel-2-pre-c1", COMMON, 1000),
        *(
            (f"cdse_*{year}", ("B04_10m", "B08_10m", "B8A_20m", "SCL_20m"), 1000)
            for year in ("_20200301", "_20241107")
        ),
    ],
)
def test_one_scene_as_each_catalogue_stores_it(store, real_data, name, keys, added):
    item = sentinel(store, real_item(real_data, name), keys, added)
    stack = open_stack(item)
    assert_allclose(stack.red[0], RED / 1e4, atol=1e-6)
    assert_allclose(stack.nir - stack.red, 0.2, atol=1e-6)
    assert_allclose(stack.nir8a, 0.35, atol=1e-6)
    assert str(stack.time.values[0])[:10] == item["properties"]["datetime"][:10]
    if view := item["properties"].get("view:incidence_angle"):
        assert_allclose(stack.vza, view, atol=0.01)


def test_an_item_that_says_nothing_of_the_offset(store, real_data):
    item = real_item(real_data, "earthsearch-v0")
    with pytest.raises(InputError, match="Nothing states"):
        open_stack(sentinel(store, item))
    assert open_stack(sentinel(store, item), offset=0).red.min() == pytest.approx(0.11)


@pytest.mark.parametrize("added", [0, 1000])
def test_earth_search_may_have_removed_an_offset_that_it_says_is_there(store, real_data, added):
    item = real_item(real_data, f"{LEGACY}1")
    item["properties"]["earthsearch:boa_offset_applied"] = False
    stack = open_stack(sentinel(store, item, COMMON, added, RED - 800))
    assert stack.red.min() == pytest.approx(0.03, abs=1e-6)


def test_one_of_each_reprocessed_scene(real_data):
    names = (f"{LEGACY}1", f"{LEGACY}0", "earthsearch_sentinel-2-c1", "earthsearch_*S2B_33RYP")
    items = [real_item(real_data, name) for name in (*names, "pc_modis-09A1")]
    older = items[-1] | {"id": items[-1]["id"].replace(".2025066", ".2025065")}
    for given in ([*items, older], [older, *items[::-1]]):
        kept = [each.id for each in latest(map(as_item, given))]
        assert kept == [items[n]["id"] for n in (0, 2, 4)]


def test_each_way_to_hold_items(store, real_data, tmp_path):
    items = [
        sentinel(store, real_item(real_data, name), added=added)
        for name, added in ((OLD, 0), (NEW, 1000))
    ]
    whole = pystac.ItemCollection(map(pystac.Item.from_dict, items))
    (tmp_path / "items.json").write_text(json.dumps(whole.to_dict()))
    for given in (whole, iter(whole), tmp_path / "items.json", tmp_path):
        assert_allclose(open_stack(given).red, [RED / 1e4] * 2, atol=1e-6)
    assert open_stack(items, start="2024-01-01").sizes["time"] == 1


def test_angles_come_from_the_granules_metadata(store, real_data):
    text = next(real_data.glob("sentinel2/metadata/*T22HBD*/GRANULE/*/MTD_TL.xml")).read_bytes()
    where = {"crs": "EPSG:32722", "corner": (199980 + 55000, 5900020 - 55000)}
    item = sentinel(store, real_item(real_data, OLD), texts={"granule-metadata": text}, **where)
    mean = float(text.partition(b"<Mean_Sun_Angle>")[2].split(b">")[1].partition(b"<")[0])
    assert_allclose(open_stack(item).sza, mean, atol=0.02)


def test_only_the_regions_window_is_fetched(store, real_data):
    red = np.random.default_rng(0).integers(1100, 5000, (1536, 1536), "uint16")
    item = sentinel(store, real_item(real_data, OLD), red=red)
    x, y = CORNER[0] + 7000, CORNER[1] - 7000
    stack = open_stack(item, region=degrees(UTM, x, y - 200, x + 200, y))
    assert 20 <= stack.sizes["x"] <= 24
    assert stack.red.sel(x=x + 5, y=y - 5).item() == pytest.approx(red[700, 700] / 1e4)
    assert store.sent("B04") < len(store.files[f"/sentinel-2-l2a/{item['id']}/B04.tif"]) / 30
    with pytest.raises(InputError, match="in this region"):
        open_stack(item, region=(10, 10, 11, 11))


def constant(cell, **values):
    return {key: (np.full((4, 4), *value), cell) for key, value in values.items()}


@pytest.mark.parametrize("name", ["pc_*LC08", "earthsearch_landsat", "usgs_LC08"])
def test_landsat(store, real_data, name):
    layers = constant(30, red=(10000, "u2"), nir08=(20000, "u2"), qa_pixel=(21824, "u2"))
    stack = open_stack(pointed(store, real_item(real_data, name), layers, UTM, CORNER))
    assert_allclose(
        stack[["red", "nir", "flags"]].to_dataarray()[:, 0, 0, 0], [0.075, 0.35, 0], 1e-6
    )


def test_hls(store, real_data):
    layers = constant(30, red=(500, "i2"), nir_narrow=(3000, "i2"), fmask=(64, "u1"))
    items = (real_item(real_data, f"stactools_HLS.{kind}") for kind in "LS")
    stack = open_stack([pointed(store, item, layers, UTM, CORNER) for item in items])
    assert stack.sensor.values.tolist() == ["landsat8", "sentinel2"]
    assert_allclose(stack.nir, 0.3)


@pytest.mark.parametrize(
    ("name", "layers", "band", "day"),
    [
        (
            "43A4",
            {
                "Nadir_Reflectance_Band1": (500, "i2"),
                "BRDF_Albedo_Band_Mandatory_Quality_Band1": (0, "u1"),
            },
            "red",
            "03-02",
        ),
        (
            "09A1",
            {
                "sur_refl_b01": (500, "i2"),
                "sur_refl_state_500m": (8, "u2"),
                "sur_refl_day_of_year": (60, "u2"),
            },
            "red",
            "02-26",
        ),
        (
            "13A1",
            {"500m_16_days_NDVI": (500, "i2"), "500m_16_days_pixel_reliability": (0, "i1")},
            "ndvi",
            "02-25",
        ),
        ("15A3H", {"Fpar_500m": (5, "u1"), "FparLai_QC": (0, "u1")}, "fpar", "03-03"),
    ],
)
def test_modis_is_dated_as_its_granules_are(store, real_data, name, layers, band, day):
    item = real_item(real_data, f"pc_modis-{name}")
    served = pointed(store, item, constant(MODIS_PIXEL, **layers), SINUSOIDAL, (0, 0))
    for key in layers:
        served["assets"][key]["proj:wkt2"] = item["properties"]["proj:wkt2"]
    stack = open_stack(served)
    assert_allclose(stack[band], 0.05)
    assert not stack.flags.any()
    assert str(stack.time.values[0])[:10] == f"2025-{day}"


def test_a_missing_file_is_named_or_skipped(store, real_data):
    items = [sentinel(store, real_item(real_data, name)) for name in (OLD, NEW)]
    del store.files[f"/sentinel-2-l2a/{items[1]['id']}/B08.tif"]
    with pytest.raises(InputError, match=r"B08\.tif is listed.*404.*skip_corrupt"):
        open_stack(items)
    with pytest.warns(InputWarning, match="Skipped"):
        assert open_stack(items, skip_corrupt=True).red.count() == RED.size


def test_an_expired_signature(store, real_data):
    item = sentinel(store, real_item(real_data, OLD))
    item["assets"]["B04"]["href"] += "?sig=secret"
    store.signature = "another"
    with pytest.raises(InputError, match=r"refuses.*403.*expired") as refusal:
        open_stack(item)
    assert "secret" not in str(refusal.value)


def test_planetary_computers_signatures_are_renewed(signing_store, real_data):
    item = sentinel(signing_store, real_item(real_data, OLD))
    for asset in item["assets"].values():
        asset["href"] += "?sig=expired"
    stack = open_stack(item)
    assert_allclose(stack.red[0], RED / 1e4, atol=1e-6)
    assert "sig=" not in str(stack.encoding) + str(stack.attrs)


def test_what_is_no_usable_item(store, real_data):
    item = sentinel(store, real_item(real_data, OLD))
    other = item | {"id": "x", "collection": "dem", "properties": {}}
    for given, cause in (
        (item | {"id": item["id"].replace("L2A", "L1C")}, "top-of-atmosphere"),
        (other, "no product"),
        ({"stac_version": "1.0.0"}, "not a STAC item"),
        ({"features": []}, "None of the 0"),
    ):
        with pytest.raises(InputError, match=cause):
            open_stack(given)


def test_a_real_landsat_scene_reads_as_its_folder_does(store, real_data):
    folder = next(real_data.glob("landsat/c2-scenes/LC08_L2*/*_ANG.txt")).parent
    item = real_item(real_data, "pc_*LC08") | {"links": []}
    item["properties"] = {"datetime": item["properties"]["datetime"]}  # so headers give the grid
    files = {"red": "SR_B4.TIF", "qa_pixel": "QA_PIXEL.TIF", "ang": "ANG.txt"}
    for key, ending in files.items():
        store.files[f"/{key}"] = next(folder.glob(f"*{ending}")).read_bytes()
    item["assets"] = {key: {"href": f"{store.url}/{key}"} for key in files}
    stack, plain = open_stack(item), open_stack(folder)
    for name in ("red", "sza", "vza", "raa"):
        assert_allclose(stack[name], plain[name])
