"""Regions to and from Earth Engine's own objects, and an image's values at points.

`seamcube.io.regions` reads all other forms of a region.
"""

from collections.abc import Sequence
from typing import Any

import ee
import numpy as np
import shapely

from seamcube.io import regions
from seamcube.io.regions import Region
from seamcube_gee.places.grids import Grid
from seamcube_gee.service.faults import fetch

_MASKED = -(2**20)  # no stored value
_TILE_SCALE = 4  # a point needs one pixel of a tile, in hundreds of bands


def parse_region(given: Any) -> Region:
    if isinstance(given, ee.Feature | ee.FeatureCollection | ee.Geometry):
        given = fetch(given, "read the region")
    return regions.parse_region(given)


def ee_geometry(region: Region) -> ee.Geometry:
    """The sites or the bounding box, which keeps requests small however long the edge is."""
    if region.names:
        return ee.Geometry.MultiPoint(shapely.get_coordinates(region.shape).tolist())
    return ee.Geometry.Rectangle(list(region.shape.bounds), geodesic=False)


def table_at(
    image: ee.Image, bands: int, points: Sequence[Sequence[float]], lattice: Grid
) -> ee.List:
    """A feature for each (lon, lat), with the values of the pixel of `lattice` that it lies in."""
    names = [f"v{band}" for band in range(bands)]
    features = [ee.Feature(ee.Geometry.Point(list(it)), {"row": n}) for n, it in enumerate(points)]
    table = (
        image.toDouble()
        .unmask(_MASKED, False)
        .reduceRegions(
            ee.FeatureCollection(features),
            ee.Reducer.first().forEach(names),
            crs=lattice.crs,
            crsTransform=list(lattice.transform),
            tileScale=_TILE_SCALE,
        )
    )
    return table.toList(len(points))


def table_values(features: list[dict], bands: int) -> np.ndarray:
    """The reply to `table_at` as (band, point), NaN where masked."""
    rows = sorted((each["properties"] for each in features), key=lambda row: row["row"])
    values = np.array([[row[f"v{band}"] for row in rows] for band in range(bands)], float)
    return np.where(values == _MASKED, np.nan, values)
