import json

import numpy as np
import pytest

from seamcube.errors import InputError
from seamcube.model.stack import SENSORS, Flag
from seamcube.products.flags import flag_table
from seamcube.products.recognition import OWN_ANGLES, OWN_BANDS, recognise
from seamcube.products.table import PRODUCTS, get_product

CLOUD, SHADOW = Flag.UNUSABLE | Flag.CLOUD, Flag.UNUSABLE | Flag.SHADOW
SNOW = Flag.SNOW | Flag.INTERNAL_SNOW


@pytest.mark.parametrize("product", PRODUCTS.values(), ids=PRODUCTS)
def test_each_entry_is_consistent(product):
    names = [layer.name for layer in product.layers]
    assert len(set(names)) == len(names)
    assert product.sensor in (*SENSORS, None)
    assert {layer.name for layer in product.layers_of("band", "class")} <= set(OWN_BANDS)
    assert {layer.name for layer in product.layers_of("angle")} <= set(OWN_ANGLES)
    masks = {layer.name for layer in product.layers_of("qa")}
    assert {rule.layer for rule in product.rules} == masks >= set(product.cloud_layers)
    assert all(product.find(name) == each for each in product.layers for name in each.spellings)


def test_facts_agree_with_the_earth_engine_catalogue(real_data):
    path = real_data.parent / "earth-engine" / "catalog.json"
    if not path.exists():
        pytest.skip("the catalogue is not beside the real observations")
    catalogue = {each["id"]: each for each in json.loads(path.read_text())["collections"]}
    listed = [product for product in PRODUCTS.values() if product.ee_id in catalogue]
    assert len(listed) >= 20
    for product in listed:
        entry = catalogue[product.ee_id]
        assert (product.start, product.end) == (entry["start"], entry["end"])
        bands = {band["name"]: band for band in entry["bands"]}
        for layer in product.layers:
            if layer.kind == "angle" and product.geometry == "near-nadir":
                continue
            band = bands[layer.ee_name]
            stored = (1, 0) if product.ee_scaled else (layer.scale, layer.offset)
            assert (band["scale"] or 1, band["offset"] or 0) == stored


@pytest.mark.parametrize(
    ("product", "layer", "word", "flags"),
    [
        ("MOD09GA", "state", 8, 0),
        ("MOD09GA", "state", 9, CLOUD),
        ("MOD09GA", "state", 12, SHADOW),
        ("MOD09GA", "state", 4104, Flag.SNOW),
        ("MOD09GA", "state", 8 | 3, 0),
        ("MOD09GA", "state", 8 | 1 << 10, CLOUD),
        ("MOD09GA", "state", 8 | 2, Flag.DOUBTFUL),
        ("MOD09GA", "state", 8 | 1 << 13, Flag.DOUBTFUL),
        ("MOD09GA", "state", 8 | 3 << 6, Flag.DOUBTFUL),
        ("MOD09GA", "state", 9 | 1 << 15, SNOW | Flag.DOUBTFUL),
        ("MOD09GA", "state", 8 | 1 << 10 | 1 << 12, Flag.SNOW | Flag.DOUBTFUL),
        ("MOD09GA", "quality", 3, Flag.UNUSABLE),
        # Values that the Landsat Collection 2 product guides tabulate.
        ("LC08", "pixel", 21824, 0),
        ("LC08", "pixel", 21952, 0),
        ("LC08", "pixel", 22280, CLOUD),
        ("LC08", "pixel", 23888, SHADOW),
        ("LC08", "pixel", 30048, SNOW),
        ("LC08", "pixel", 54596, Flag.DOUBTFUL),
        ("LT05", "pixel", 5440, 0),
        ("LT05", "pixel", 5896, CLOUD),
        ("LT05", "pixel", 13664, SNOW),
        ("HLSS30", "fmask", 64, 0),
        ("HLSS30", "fmask", 66, CLOUD),
        ("HLSS30", "fmask", 72, SHADOW),
        ("VNP09GA", "qf1", 0b0011, 0),
        ("VNP09GA", "qf1", 0b1111, CLOUD),
        ("MOD13A1", "quality", 2116, 0),
        ("MOD13A1", "reliability", 2, SNOW),
        ("MCD15A3H", "quality", 32, 0),
        ("MCD15A3H", "quality", 8, CLOUD),
    ],
)
def test_qa_words(product, layer, word, flags):
    assert flag_table(PRODUCTS[product], layer)[word] == flags


@pytest.mark.parametrize(
    ("product", "layer", "bits"),
    [
        ("MOD09GA", "state", 7 << 3),
        ("MOD13Q1", "quality", 7 << 11),
        ("MCD15A3H", "extra", 3),
        ("VNP09GA", "qf2", 7),
        ("LC09", "pixel", 1 << 7),
        ("HLSL30", "fmask", 1 << 5),
    ],
)
def test_land_and_water_bits_never_matter(product, layer, bits):
    table = flag_table(PRODUCTS[product], layer)
    np.testing.assert_array_equal(table, table[np.arange(table.size) & ~bits])


@pytest.mark.parametrize(
    ("names", "hint", "product"),
    [
        ("sur_refl_b01 state_1km", "", "MOD09GA"),
        ("sur_refl_b01 state_1km", "site_myd09ga.csv", "MYD09GA"),
        ("sur_refl_b01 state_1km", "fluxnet-MYD09GA.nc", "MYD09GA"),
        ("sur_refl_b01 state_1km", "Aqua 2020.csv", "MYD09GA"),
        ("sur_refl_b01 state_1km", "terra-and-aqua", "MOD09GA"),
        ("sur_refl_b01 StateQA DayOfYear", "MOD09GA.csv", "MOD09A1"),
        ("MOD13Q1_061__250m_16_days_NDVI x250m_16_days_VI_Quality", "MOD13Q1", "MOD13Q1"),
        ("SR_B4 SR_B6 QA_PIXEL", "", "LC08"),
        ("SR_B4 SR_B6 QA_PIXEL", "landsat_5.csv", "LT05"),
        ("B04 B8A Fmask", "", "HLSS30"),
        ("b1 b2", "mcd43a4.csv", "MCD43A4"),
        ("B4 B5", "", None),
        ("red nir DayOfYear qa", "MOD09A1.csv", None),
        ("NDVI", "", None),
    ],
)
def test_recognition(names, hint, product):
    assert recognise(names.split(), [hint]) == PRODUCTS.get(product)


@pytest.mark.parametrize("names", ["SR_B3 SR_B4 QA_PIXEL", "B04 B05 Fmask"])
def test_band_numbers_that_differ_between_sensors_are_not_guessed(names):
    with pytest.raises(InputError, match="mean different bands"):
        recognise(names.split())


def test_products_by_any_name():
    assert get_product("modis/061/myd09ga") is get_product("MYD09GA.061") is PRODUCTS["MYD09GA"]
    with pytest.raises(InputError, match="Unknown product 'MOD09X'"):
        get_product("MOD09X")
