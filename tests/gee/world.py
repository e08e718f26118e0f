"""Collections for the stand-in: simulated ones, and any raw dataset in Earth Engine's names."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import xarray as xr

from seamcube import simulate
from seamcube.model import grid
from seamcube.model.stack import VEILED_BANDS, Flag, band_names
from seamcube.products.flags import impossible
from seamcube.products.schema import Layer
from seamcube.products.table import PRODUCTS
from seamcube_gee.images.sentinel2 import SCORES_ID
from seamcube_gee.places.geometry import parse_region
from seamcube_gee.places.grids import MODIS_CRS, Grid, modis_lattice
from tests.standin.catalogue import stored_band
from tests.standin.pixels import Projection

BOX = (10.50, 50.98, 10.52, 50.99)
UTM = Grid("EPSG:32632", (30, 0, 15, 0, -30, 15))
TILES = {
    "HLSL30": Grid("EPSG:32632", (30, 0, 0, 0, -30, 0)),
    "HLSS30": Grid("EPSG:32632", (30, 0, 0, 0, -30, 0)),
    "Sentinel-2": Grid("EPSG:32632", (10, 0, 0, 0, -10, 0)),
}
SNOW_ID = "MODIS/061/MCD43A2"
DEGREES = Grid("EPSG:4326", (0.1, 0, -180.05, 0, -0.1, 90.05))
# QA words of a clear observation, which `raw` gives to about half of its pixels.
_CLEAR = {"state": 8, "pixel": 21824, "aerosol": 64, "qf1": 3, "fmask": 64, "scl": 4}


def _clear(layer):
    word = _CLEAR.get(layer.name, 2**30 if layer.dtype == "uint32" else 0)
    return 5440 if impossible(layer, word) else word  # Landsat 7 and before have no cirrus test


def area(rows, columns):
    """A MODIS grid of this shape that starts with `BOX`, and a region that selects just it."""
    cells = modis_lattice().around(parse_region(BOX)).part(0, 0, (rows, columns))
    return cells, cells.footprint(-0.25).shape


def native(name, cells):
    """The product's own pixels that cover a 500 m grid."""
    size = PRODUCTS[name].pixel_size
    if size > 1000:
        return DEGREES.around(cells.footprint(1))
    lattice = TILES.get(name, UTM) if size < 100 else modis_lattice(size)
    return lattice.around(cells.footprint(-0.01))


def projection_of(dataset):
    crs = grid.crs_of(dataset)
    code = MODIS_CRS if "Sinusoidal" in crs.to_wkt() else f"EPSG:{crs.to_epsg()}"
    return Projection(code, grid.transform_of(dataset))


def add_plain(standin, collection, dataset, index="", scene=False):
    """Store layers that the product table does not have."""
    projection = projection_of(dataset)
    for step, time in enumerate(dataset["time"].values):
        bands = [stored_band(key, each.values[step], projection) for key, each in dataset.items()]
        standin.catalogue.add(collection, time, bands, _label(time, index), scene)


def add_strays(standin, times):
    """Scenes of HLS's tile 01UCS, which the service's search finds anywhere."""
    cells = Grid("EPSG:32601", (30, 0, 300_000, 0, -30, 5_700_000), (2, 2))
    add(standin, "HLSS30", raw("HLSS30", cells, times), index="_T01UCS", inverted=True)


def _label(time, index):
    return f"{pd.Timestamp(time):%Y_%m_%d_%H}{index}"


def add(standin, name, dataset, collection=None, index="", **properties):
    """Store a raw dataset as the product's collection.

    Landsat's angles go to its TOA twin. Sentinel-2's first pixel gives the scene's angles.
    """
    product, projection = PRODUCTS[name], projection_of(dataset)
    if name == "MCD43A1":
        standin.catalogue.create(SNOW_ID)
    if name == "Sentinel-2":
        standin.catalogue.create(SCORES_ID)
        angles = [key for key in dataset if key.startswith("MEAN_")]
        properties |= {key: dataset[key].values.flat[0] / 100 for key in angles}
        dataset = dataset.drop_vars(angles)
    unread = Layer("", (), fill=(-9999,))
    layers = {key: (product.find(key) or unread, each.values) for key, each in dataset.items()}
    collection = collection or product.ee_id
    for step, time in enumerate(dataset["time"].values):
        bands = {collection: []}
        for key, (layer, values) in layers.items():
            apart = layer.kind == "angle" and "LANDSAT" in collection
            qa = layer.kind in ("qa", "class", "day")
            # Ingestion masks fill in measurements; whether it does in QA words is not documented.
            band = stored_band(
                key,
                values[step],
                projection,
                None if layer.kind == "qa" else layer.fill[0],
                "sample" if qa else "mean",
            )
            bands.setdefault(collection.replace("_L2", "_TOA") if apart else collection, []).append(
                band
            )
        for target, each in bands.items():
            scene = product.pixel_size < 100
            standin.catalogue.add(target, time, each, _label(time, index), scene, **properties)


def dataset_on(cells, times, layers):
    variables = {name: (("time", "y", "x"), values) for name, values in layers.items()}
    return xr.Dataset(variables, {"time": pd.DatetimeIndex(times).as_unit("ns"), **cells.coords()})


def raw(name, cells, times, seed=0):
    """Random stored values in every layer: any possible QA word, some fill, and a season."""
    product, rng, times = PRODUCTS[name], np.random.default_rng(seed), pd.DatetimeIndex(times)
    shape = (len(times), *cells.shape)
    layers = {each.ee_name: _layer(product, each, times, shape, rng) for each in product.layers}
    return dataset_on(cells, times, layers)


def _layer(product, layer, times, shape, rng):
    day = times.day_of_year.to_numpy()[:, None, None]
    if layer.kind == "qa":
        most = 11 if layer.name == "scl" else np.iinfo(layer.dtype).max
        any_word = rng.integers(0, most, shape, endpoint=True)
        stored = np.where(
            (rng.random(shape) < 0.75) | impossible(layer, any_word), _clear(layer), any_word
        )
    elif layer.kind == "day":
        later = times.to_numpy()[:, None, None] + rng.integers(
            0, product.period_days, shape
        ).astype("m8[D]")
        stored = pd.DatetimeIndex(later.ravel()).day_of_year.to_numpy().reshape(shape)
    elif layer.kind == "class":
        stored = rng.choice([1, 4, 12] if layer.name == "land_cover" else [0, 0, 0, 1], shape)
    else:
        stored = (_physical(layer.name, day, shape, rng) - layer.offset) / layer.scale
    stored = stored if layer.dtype == "float32" else np.round(stored)
    filled = rng.random(shape) < 0.02
    if product.ee_scaled and layer.kind != "qa":
        return np.where(filled, np.nan, stored * layer.scale).astype(np.float32)
    return (
        np.where(filled, layer.fill[0], stored)
        .astype(np.int64 if layer.kind == "qa" else float)
        .astype(layer.dtype)
    )


def _physical(name, day, shape, rng):
    angles = {"sza": (30, 60), "vza": (0, 60), **dict.fromkeys(("saa", "vaa", "raa"), (-180, 180))}
    if name in angles:
        return rng.uniform(*angles[name], shape)
    season = 0.3 - 0.15 * np.cos(2 * np.pi * day / 365.25) + rng.uniform(-0.05, 0.05, shape[1:])
    missed_cloud = np.where(rng.random(shape) < 0.1, 0.3, 1)
    return (season + rng.normal(0, 0.01, shape)) * missed_cloud * (10 if name == "lai" else 1)


def composite_dates(name, first_year, last_year):
    """As the product's own: counted anew from each New Year, with Aqua's 16 days set off by 8."""
    step, start = int(PRODUCTS[name].period_days), 8 if name == "MYD13Q1" else 0
    years = range(first_year, last_year + 1)
    return pd.DatetimeIndex(
        np.concatenate(
            [np.datetime64(f"{year}-01-01") + np.arange(start, 365, step) for year in years]
        )
    )


def simulated(standin, name, cells, times, seed=0):
    """Add `raw` on the product's own pixels over a 500 m grid, and return it."""
    dataset = raw(name, native(name, cells), times, seed)
    add(standin, name, dataset)
    return dataset


def encoded(name, stack):
    """A decoded dataset, such as a simulated scene's, in the product's names and stored units."""
    product, layers = PRODUCTS[name], {}
    if "raa" in stack:
        stack = stack.assign(saa=stack["raa"] * 0 + 150, vaa=150 - stack["raa"])
    for layer in product.layers:
        if layer.kind == "qa":
            stored = _qa_words(layer, stack["flags"])
        elif layer.name in stack:
            stored = (stack[layer.name] - layer.offset) / layer.scale
            stored = stored if layer.dtype == "float32" else stored.round()
        else:
            stored = stack[band_names(stack)[0]] * np.nan
        if product.ee_scaled and layer.kind != "qa":
            stored = stored * layer.scale
        else:
            stored = stored.fillna(layer.fill[0]).astype(layer.dtype)
        layers[layer.ee_name] = stored.drop_attrs(deep=False)
    return xr.Dataset(layers).drop_vars("sensor", errors="ignore")


def _qa_words(layer, flags):
    cloud, snow = (flags & flag != 0 for flag in (Flag.UNUSABLE, Flag.SNOW))
    bits = {"state": cloud * (1 + 2**10) + snow * (2**12 + 2**15), "pixel": cloud * 8 + snow * 32}
    bits["fmask"] = cloud * 2 + snow * 16
    bits["scl"] = (cloud * 5).where(cloud, snow * 7)
    return bits.get(layer.name, cloud * 0) + _clear(layer)


def landscape(standin, start="2021-04-01", end="2021-07-30", shape=(6, 6)):
    """A simulated scene around `BOX`, as the collections that the methods draw on.

    It also has `raw`, each collection as a local dataset; `weather`; and `snow_flags`.
    """
    corner = area(*shape)[0].part(-1, -1, (1, 1))
    lon, lat = corner.footprint().shape.centroid.coords[0]
    scene = simulate.scene(shape, start, end, lat=lat, lon=lon, cloud_cover=0.3)
    cells, days = grid_of(scene.stack), scene.stack["time"].values
    soil = DEGREES.around(cells.footprint(20))
    wetness = scene.drivers["soil_moisture"].mean(["y", "x"]).values[:, None, None]
    decoded = {
        "MOD09GA": scene.stack.thin(time=2),
        "MCD43A1": scene.brdf.thin(time=20),
        "MCD12Q1": scene.land_cover.expand_dims(time=days[:1].astype("M8[Y]").astype("M8[ns]")),
        "ERA5-Land": dataset_on(soil, days, {"soil_moisture": wetness * np.ones(soil.shape)}),
        "MOD13Q1": _composites(scene.truth.thin(time=8)),
    }
    raw = {name: encoded(name, each) for name, each in decoded.items()}
    seasons = 281 - 10 * np.cos(2 * np.pi * (pd.DatetimeIndex(days).day_of_year.values - 15) / 365)
    rain = np.random.default_rng(0).exponential(0.004, days.size) * (np.arange(days.size) % 3 == 0)
    weather = {"temperature_2m": seasons, "total_precipitation_sum": rain}
    weather = {
        key: np.float32(it[:, None, None] * np.ones(soil.shape)) for key, it in weather.items()
    }
    weather = dataset_on(soil, days, weather)
    for name, each in raw.items():
        add(standin, name, each.assign(weather) if name == "ERA5-Land" else each)
    snowy = scene.truth["snow"].thin(time=20) > 0.5
    flags = snowy.astype("u1").to_dataset(name="Snow_BRDF_Albedo")
    add_plain(standin, SNOW_ID, flags)
    for name in ("MYD09GA", "MYD13Q1", "LE07", "LC09"):
        standin.catalogue.create(PRODUCTS[name].ee_id)
    return SimpleNamespace(**vars(scene), raw=raw, weather=weather, snow_flags=flags)


def add_fine(standin, name, scene, box):
    """Clear scenes of a landscape's truth, 16 days apart. Returns their grid."""
    cells = TILES.get(name, UTM).around(parse_region(box))
    truth = grid.align(scene.truth, xr.Dataset(coords=cells.coords()), "The truth")
    seen = truth.thin(time=16).drop_vars(["snow", "swir12"])
    blank = xr.zeros_like(seen["red"])
    seen = seen.assign(flags=blank.astype("u1"), sza=blank + 33, vza=blank, raa=blank)
    add(standin, name, encoded(name, seen))
    return cells


def _composites(truth):
    red, nir, blue = (
        truth[band].values.repeat(2, 1).repeat(2, 2) for band in ("red", "nir", "blue")
    )
    layers = {
        "ndvi": (nir - red) / (nir + red),
        "evi": 2.5 * (nir - red) / (nir + 6 * red - 7.5 * blue + 1),
        "flags": np.zeros(red.shape, np.uint8),
    }
    return dataset_on(native("MOD13Q1", grid_of(truth)), truth["time"].values, layers)


def grid_of(dataset, crs=MODIS_CRS):
    return Grid(crs, grid.transform_of(dataset)[:6], (dataset.sizes["y"], dataset.sizes["x"]))


def masked(stack):
    """A local stack under the server's mask: cloudy reflectance is only in the veiled layers."""
    if "flags" not in stack:
        return stack
    cloudy = stack["flags"] & (Flag.CLOUD | Flag.SHADOW) != 0
    names = VEILED_BANDS if not stack.attrs.get("product", "").startswith("MCD43") else {}
    veiled = {name: stack[band].where(cloudy) for band, name in names.items() if band in stack}
    clear = stack[list(band_names(stack))].where(stack["flags"] & Flag.UNUSABLE == 0)
    return stack.assign(clear).assign(veiled)


def assert_same_stack(found, expected):
    """Equal to the last bit, but for `raa`, which the server forms before scaling."""
    assert set(found.data_vars) == set(expected.data_vars)
    np.testing.assert_array_equal(found["time"], expected["time"])
    for name, variable in expected.data_vars.items():
        assert found[name].dtype == variable.dtype, name
        np.testing.assert_allclose(
            found[name], variable, rtol=0, atol=1e-4 if name == "raa" else 0, err_msg=name
        )
    if "y" in expected.dims:
        assert grid.crs_of(found) == grid.crs_of(expected)
        assert grid.transform_of(found).almost_equals(grid.transform_of(expected), 1e-3)
