"""Pixel grids on a product's own lattice. Coarser ones would mask averaged pixels."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ee
import numpy as np
import shapely
import xarray as xr
from affine import Affine
from pyproj import CRS, Transformer

from seamcube.fusion.mgrs import tile_at
from seamcube.io.regions import Region
from seamcube.model.grid import MODIS_ORIGIN, MODIS_PIXEL, SINUSOIDAL, grid_coords, transformer
from seamcube.products.schema import Product

MODIS_CRS = "SR-ORG:6974"  # PROJ does not know this code, and misreads its WKT by up to 19 km
_EDGE = 1e-6  # of a pixel, so that a region that ends on a pixel's edge does not take the next
_POINT_DEGREES = 1e-5
_ANTARCTIC = -60  # degrees; beyond it Landsat's scenes are polar stereographic


@dataclass(frozen=True)
class Grid:
    crs: str  # Earth Engine's code
    transform: tuple[float, float, float, float, float, float]
    shape: tuple[int, int] = (1, 1)  # rows, columns

    @property
    def local_crs(self) -> str:
        return SINUSOIDAL if self.crs == MODIS_CRS else self.crs

    def projection(self) -> ee.Projection:
        return ee.Projection(self.crs, list(self.transform))

    def coords(self) -> dict[str, xr.Variable]:
        return grid_coords(self.local_crs, Affine(*self.transform), self.shape)

    def indices(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fractional rows and columns, whole at pixel corners."""
        project = transformer(4326, self.local_crs).transform
        x, y = np.array(project(lon.tolist(), lat.tolist()))
        width, _, left, _, height, top = self.transform
        return (y - top) / height, (x - left) / width

    def part(self, row: int, column: int, shape: tuple[int, int]) -> "Grid":
        width, _, left, _, height, top = self.transform
        return Grid(
            self.crs, (width, 0, left + column * width, 0, height, top + row * height), shape
        )

    def corner_in(self, lattice: "Grid") -> tuple[int, int]:
        """The row and column of `lattice` at which this grid starts."""
        width, _, left, _, height, top = lattice.transform
        return round((self.transform[5] - top) / height), round((self.transform[2] - left) / width)

    def around(self, region: Region) -> "Grid":
        """The smallest rectangle of this lattice that holds the region."""
        rows, columns = self.indices(*region.outline())
        top, left = (math.floor(each.min() + _EDGE) for each in (rows, columns))
        bottom, right = (math.ceil(each.max() - _EDGE) for each in (rows, columns))
        return self.part(top, left, (max(bottom - top, 1), max(right - left, 1)))

    def at_sites(self, region: Region) -> tuple["Grid", ...]:
        """One cell for each site, which reads the pixel that the site lies in."""
        lon, lat = region.outline()
        if self.crs == MODIS_CRS:
            cells = np.floor(self.indices(lon, lat)).astype(int).T.tolist()
            return tuple(self.part(row, column, (1, 1)) for row, column in cells)
        # Scenes lie in many UTM zones, so each is sampled at the point itself.
        side = _POINT_DEGREES
        return tuple(
            Grid("EPSG:4326", (side, 0, east - side / 2, 0, -side, north + side / 2))
            for east, north in zip(lon.tolist(), lat.tolist(), strict=True)
        )

    def lattice_of_sites(self) -> "Grid":
        """The lattice on which to sample the sites, of which this is one's cell."""
        return self if self.crs == MODIS_CRS else POINTS

    def is_same(self, other: "Grid") -> bool:
        near = np.allclose(self.transform, other.transform, 0, abs(self.transform[0]) / 1000)
        return (self.crs, self.shape) == (other.crs, other.shape) and near

    def footprint(self, margin: float = 0) -> Region:
        """The area that this grid covers, with `margin` more pixels all round."""
        box = shapely.box(-margin, -margin, self.shape[1] + margin, self.shape[0] + margin)
        columns, rows = shapely.get_coordinates(box.segmentize(box.length / 200)).T
        width, _, left, _, height, top = self.transform
        inverse = Transformer.from_crs(self.local_crs, 4326, always_xy=True, force_over=True)
        lon, lat = inverse.transform(left + columns * width, top + rows * height)
        # A sinusoidal rectangle can reach off the globe.
        return Region(shapely.Polygon(zip(lon.clip(-180, 180), lat.clip(-90, 90), strict=True)))


POINTS = Grid("EPSG:4326", (_POINT_DEGREES, 0, 0, 0, -_POINT_DEGREES, 0))


def stored_grid(crs: Any, transform: Sequence[float], shape: tuple[int, int]) -> Grid:
    """The grid of a store or a manifest, with Earth Engine's code for its CRS."""
    known = CRS.from_user_input(crs)
    code = MODIS_CRS if known == CRS(SINUSOIDAL) else ":".join(known.to_authority() or [str(crs)])
    a, b, c, d, e, f = transform
    return Grid(code, (a, b, c, d, e, f), shape)


def are_neighbours(crs: str, other: str) -> bool:
    """Whether two codes are the same, or of UTM zones that touch."""
    zones = [re.fullmatch(r"EPSG:32[67](\d\d)", each) for each in (crs, other)]
    return abs(int(zones[0][1]) - int(zones[1][1])) <= 1 if zones[0] and zones[1] else crs == other


def scene_lattice(product: Product, region: Region) -> Grid:
    """The product's pixels in the UTM zone of the region's middle.

    Landsat's pixel centres lie on multiples of 30 m, and so do the corners of HLS's. Both count
    south of the equator in negative northings, where Sentinel-2 adds 10,000 km.
    """
    west, south, east, north = region.shape.bounds
    lon, lat, size = (west + east) / 2, (south + north) / 2, product.pixel_size
    if str(product.ee_id).startswith("LANDSAT/"):
        code = 3031 if lat < _ANTARCTIC else 32600 + min(int((lon + 180) // 6) + 1, 60)
        return Grid(f"EPSG:{code}", (size, 0, size / 2, 0, -size, size / 2))
    zone = int(tile_at(min(max(lat, -80), 84), lon)[:2])
    code = zone + (32700 if lat < 0 and product.name == "Sentinel-2" else 32600)
    return Grid(f"EPSG:{code}", (size, 0, 0, 0, -size, 0))


def modis_lattice(pixel_size: float = 500) -> Grid:
    """The global sinusoidal grid with this nominal pixel size in metres."""
    side = MODIS_PIXEL * pixel_size / 500
    return Grid(MODIS_CRS, (side, 0, MODIS_ORIGIN[0], 0, -side, MODIS_ORIGIN[1]))
