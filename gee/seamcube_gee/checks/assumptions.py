"""What the service's documentation leaves open, each with a probe that `check` runs.

`RELIED_ON` is the whole list of what seamcube assumes without a source; a probe returns whether
it held. Nothing depends on `OPEN_POINTS`, whose probes only report what the service does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import ee
import numpy as np
import xarray as xr
from pyproj import CRS

from seamcube.model.grid import positions
from seamcube.prior.layout import WINDOW_PIXELS
from seamcube.products.table import PRODUCTS
from seamcube_gee.images.archive import Archive, milliseconds
from seamcube_gee.images.masking import TIME
from seamcube_gee.images.sentinel2 import SCORE
from seamcube_gee.places.geometry import ee_geometry, parse_region
from seamcube_gee.places.grids import Grid, modis_lattice

REGION = (10.50, 50.98, 10.52, 50.99)  # farmland and forest in Thuringia
JUNE = ("2022-06-01", "2022-06-17")
_UNUSED_PRODUCTS = {
    "NASA/VIIRS/002/VNP43IA4": "Nadir_Reflectance_I2",
    "NASA/VIIRS/002/VNP13A1": "NDVI",
    "NASA/VIIRS/002/VNP15A2H": "Lai",
    "NASA/HLS/HLSL30/v002": "SZA",
}


def pixels(image: ee.Image, grid: Grid) -> np.ndarray:
    """An image's bands on a grid, straight from the client and in their own types."""
    keys = ("scaleX", "shearX", "translateX", "shearY", "scaleY", "translateY")
    where = {
        "crsCode": grid.crs,
        "affineTransform": dict(zip(keys, grid.transform, strict=True)),
        "dimensions": {"height": grid.shape[0], "width": grid.shape[1]},
    }
    return ee.data.computePixels(
        {"expression": image, "fileFormat": "NUMPY_NDARRAY", "grid": where}
    )


def _tiny_grid() -> Grid:
    return modis_lattice().around(parse_region(REGION))


def _value(image: ee.Image) -> Any:
    return pixels(image, _tiny_grid())[0, 0].item()[0]


def _median(values: Callable[[ee.Image], ee.Image], side: int, reducer: ee.Reducer) -> Any:
    """The median over a square of pixels, of a function of their numbers 0, 1, 2..."""
    lattice = modis_lattice().part(9000, 44000, (side, side))
    place = ee.Image.pixelCoordinates(lattice.projection()).floor()
    numbers = place.select(["y"]).multiply(side).add(place.select(["x"])).toDouble()
    square = ee.Geometry.Rectangle([0, 0, side, side], lattice.projection(), geodesic=False)
    found = (
        values(numbers)
        .rename("value")
        .reduceRegion(reducer, square, crs=lattice.crs, crsTransform=list(lattice.transform))
    )
    return found.get("value").getInfo()


def _squares(numbers: ee.Image) -> ee.Image:
    return numbers.multiply(numbers)


def _even_median() -> bool:
    return _median(_squares, 2, ee.Reducer.median(maxRaw=100).unweighted()) == (1 + 4) / 2


def _whole_window_median() -> bool:
    count = WINDOW_PIXELS**2
    found = _median(_squares, WINDOW_PIXELS, ee.Reducer.median(maxRaw=count).unweighted())
    return (count // 2 - 1) ** 2 <= found <= (count // 2) ** 2


def _modis_sphere() -> bool:
    grid = _tiny_grid()
    theirs = pixels(ee.Image.pixelLonLat(), grid)
    ours = positions(xr.Dataset(coords=grid.coords()))
    return np.allclose([theirs["latitude"], theirs["longitude"]], ours, rtol=0, atol=1e-4)


def _modis_origin() -> bool:
    image = ee.ImageCollection(PRODUCTS["MOD09GA"].ee_id).filterDate(*JUNE).first()
    theirs = image.select(["sur_refl_b01"]).projection().getInfo() or {}
    ours = modis_lattice()
    rows, columns = (
        (theirs["transform"][at] - ours.transform[at]) / ours.transform[0] for at in (5, 2)
    )
    on_lattice = np.allclose([rows, columns], np.round([rows, columns]), rtol=0, atol=1e-3)
    return on_lattice and np.isclose(theirs["transform"][0], ours.transform[0], rtol=1e-9)


def _partly_masked() -> bool:
    half = ee.Image(7).toDouble().updateMask(0.5)
    return _value(half.updateMask(half.mask().gt(0)).unmask(-1, False)) == 7


def _singular_solve() -> Any:
    matrix, vector = (ee.Image(ee.Array(each)) for each in ([[1, 1], [1, 1]], [[1], [2]]))
    return _value(matrix.toDouble().matrixSolve(vector).arrayGet([0, 0]).unmask(-9999))


def _default_max_raw() -> str:
    sides = (4, 8, 12, 16, 32, 64)
    found = [_median(_squares, side, ee.Reducer.median().unweighted()) for side in sides]
    exact = [
        s * s for s, f in zip(sides, found, strict=True) if f == np.median(np.arange(s * s) ** 2)
    ]
    return f"exact for {exact} inputs, of {[side * side for side in sides]}"


def _weighted_median() -> str:
    def weighted(numbers: ee.Image) -> ee.Image:
        return numbers.updateMask(numbers.add(1).divide(9.0))

    return (
        f"{_median(weighted, 3, ee.Reducer.median(maxRaw=100))}, where counting by weight gives 6"
    )


def _wkt() -> Any:
    grid = Grid(CRS.from_epsg(32632).to_wkt("WKT1_GDAL"), (30, 0, 600_000, 0, -30, 5_650_000))
    return f"accepted; the point lies at {pixels(ee.Image.pixelLonLat(), grid)[0, 0]}"


def _june_value(collection: str, band: str) -> Any:
    images = ee.ImageCollection(collection).filterDate(*JUNE)
    near = images.filterBounds(ee_geometry(parse_region(REGION)))
    return pixels(near.select([band]).mosaic(), _tiny_grid())[band].max()  # some may be masked


def _lies_between(low: float, high: float, collection: str | None, band: str) -> bool:
    return low < _june_value(str(collection), band) < high


def _linked_scores() -> bool:
    archive = Archive.of("Sentinel-2", parse_region(REGION), {})
    scenes = archive.raw(*(milliseconds(np.datetime64(day)) for day in JUNE))
    grid = archive.lattice().around(archive.region).part(0, 0, (8, 8))
    return 0 < pixels(scenes.select([SCORE]).max(), grid)[SCORE].max() <= 1


def _wettest_day() -> bool:
    days = ee.ImageCollection(_ERA5).filterDate(*JUNE).select(["total_precipitation_sum"])
    return 0 < _value(days.max()) < 0.2


def _last_date(collection: str | None) -> Any:
    near = ee.ImageCollection(collection).filterBounds(ee_geometry(parse_region(REGION)))
    times = near.limit(1, TIME, False).aggregate_array(TIME).getInfo()
    return np.datetime64(times[0], "ms").astype("datetime64[D]") if times else "no image"


def _property_after_arithmetic() -> Any:
    return ee.Image(ee.Image(1).set("kept", "yes")).add(1).get("kept").getInfo()


_VIIRS, _HLS, _ERA5 = (PRODUCTS[name].ee_id for name in ("VNP09GA", "HLSS30", "ERA5-Land"))

RELIED_ON: dict[str, Callable[[], bool]] = {
    "The median of an even count is the mean of the middle two": _even_median,
    "A median is exact with maxRaw as large as a prior's window": _whole_window_median,
    "SR-ORG:6974 is the sinusoidal projection of a sphere of 6371007.181 m": _modis_sphere,
    "MODIS pixels have the size and origin that we use": _modis_origin,
    "A partly masked pixel keeps its value": _partly_masked,
    "VNP09GA's reflectance is already scaled": partial(_lies_between, 0, 2, _VIIRS, "I2"),
    "VNP09GA's angles are in degrees": partial(_lies_between, 20, 65, _VIIRS, "SolarZenith"),
    "HLS is already scaled": partial(_lies_between, 0, 2, _HLS, "B8A"),
    "Cloud Score+ runs from 0 to 1, and is found by a scene's index": _linked_scores,
    "ERA5-Land's temperature is in kelvin": partial(
        _lies_between, 270, 310, _ERA5, "temperature_2m"
    ),
    "ERA5-Land's precipitation is in metres": _wettest_day,
    "Landsat's angles are in hundredths of a degree": partial(
        _lies_between, 2000, 6500, "LANDSAT/LC08/C02/T1_TOA", "SZA"
    ),
}
OPEN_POINTS: dict[str, Callable[[], Any]] = {
    "matrixSolve on a singular matrix": _singular_solve,
    "A median with the default maxRaw": _default_max_raw,
    "A weighted median": _weighted_median,
    "The integer image 7 divided by 2": lambda: _value(ee.Image(7).divide(ee.Image(2))),
    "A property after arithmetic": _property_after_arithmetic,
    "WKT as crsCode": _wkt,
    **{
        f"A value of {band} in {name}": partial(_june_value, name, band)
        for name, band in _UNUSED_PRODUCTS.items()
    },
    **{
        f"The last date of {name}": partial(_last_date, PRODUCTS[name].ee_id)
        for name in ("MOD09GA", "MYD09GA", "VNP09GA", "MCD43A1", "MCD12Q1", "LE07")
    },
}
