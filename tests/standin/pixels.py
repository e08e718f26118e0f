"""Grids, geometries, bands and images. A band is a function from a grid to values and weights."""

from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pyproj
import shapely
from affine import Affine

from tests.standin.faults import Refusal, Unsupported
from tests.standin.graph import TYPES

MODIS_CRS = "SR-ORG:6974"
_CACHED_BYTES = 300e6


class Projection(NamedTuple):
    crs: str
    transform: Affine = Affine.identity()

    def describe(self):
        return {"type": "Projection", "crs": self.crs, "transform": list(self.transform)[:6]}


DEFAULT_PROJECTION = Projection("EPSG:4326")  # one degree, as composites and constants have


@cache
def _transformer(source, target):
    def parsed(code):
        if code == MODIS_CRS:
            return "+proj=sinu +R=6371007.181"
        if not code.startswith("EPSG:"):
            raise Unsupported(f"a CRS given as {code[:40]!r}")
        return code

    return pyproj.Transformer.from_crs(parsed(source), parsed(target), always_xy=True)


def convert(x, y, source, target):
    """Points from the units of one projection to those of another."""
    x, y = source.transform @ (np.asarray(x, float), np.asarray(y, float))
    if source.crs != target.crs:
        moved = _transformer(source.crs, target.crs).transform(
            x.ravel().tolist(), y.ravel().tolist()
        )
        x, y = (np.nan_to_num(np.reshape(each, x.shape), posinf=1e12) for each in moved)
    return ~target.transform @ (x, y)


class Grid(NamedTuple):
    projection: Projection
    height: int
    width: int

    @property
    def shape(self):
        return self.height, self.width


@lru_cache(maxsize=64)
def centres(grid, projection):
    """The grid's pixel centres as columns and rows of another projection."""
    rows, columns = np.indices(grid.shape) + 0.5
    return convert(columns, rows, grid.projection, projection)


def covering(projection, columns, rows, margin=0):
    """The smallest grid in `projection` that holds these points, and its first column and row."""
    left, top = (int(np.floor(np.min(each))) - margin for each in (columns, rows))
    width = int(np.floor(np.max(columns))) + 1 + margin - left
    height = int(np.floor(np.max(rows))) + 1 + margin - top
    if max(width, height) > 8192:
        raise Refusal(f"Reprojection output too large ({width}x{height} pixels).")
    moved = projection._replace(transform=projection.transform @ Affine.translation(left, top))
    return Grid(moved, height, width), left, top


@dataclass(frozen=True, eq=False)
class Geometry:
    shape: shapely.Geometry
    projection: Projection = DEFAULT_PROJECTION

    def holds(self, grid):
        return shapely.contains_xy(self.shape, *centres(grid, self.projection))

    def in_units_of(self, projection):
        if projection == self.projection:
            return self.shape
        dense = self.shape.segmentize(self.shape.length / 64) if self.shape.length else self.shape
        return shapely.transform(
            dense, lambda xy: np.stack(convert(*xy.T, self.projection, projection), -1)
        )

    def describe(self):
        return shapely.geometry.mapping(self.in_units_of(DEFAULT_PROJECTION))


class Pixels:
    """A band's computation. It remembers its last answer, since graphs share their nodes."""

    __slots__ = ("_compute", "_last", "dtype")
    _holding, _held = [], 0

    def __init__(self, dtype, compute):
        self.dtype, self._compute, self._last = np.dtype(dtype), compute, None

    def __call__(self, grid):
        """Values shaped (y, x, *array axes), and the mask shaped (y, x): weights from 0 to 1."""
        if self._last and self._last[0] == grid:
            return self._last[1]
        with np.errstate(all="ignore"):
            values, mask = self._compute(grid)
            answer = values.astype(self.dtype, copy=False), mask
        if Pixels._held > _CACHED_BYTES:
            Pixels.forget()
        self._last = grid, answer
        Pixels._holding.append(self)
        Pixels._held += values.nbytes + 500
        return answer

    @classmethod
    def forget(cls):
        for each in cls._holding:
            each._last = None
        cls._holding, cls._held = [], 0


class Band(NamedTuple):
    name: str
    pixels: Pixels
    projection: Projection = DEFAULT_PROJECTION

    @property
    def dtype(self):
        return self.pixels.dtype

    def computed(self, dtype, compute):
        return Band(self.name, Pixels(dtype, compute), self.projection)

    def describe(self):
        kind = {"type": "PixelType", "precision": "float" if self.dtype == "f4" else "double"}
        if self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype)
            kind |= {"precision": "int", "min": int(limits.min), "max": int(limits.max)}
        crs, transform = self.projection
        return {"id": self.name, "data_type": kind, "crs": crs, "crs_transform": transform[:6]}


@dataclass(frozen=True, eq=False)
class Feature:
    geometry: Geometry | None
    properties: dict

    def describe(self):
        return {"type": "Feature", "geometry": self.geometry, "properties": self.properties}


@dataclass(frozen=True, eq=False)
class Image:
    bands: tuple
    properties: dict = field(default_factory=dict)
    footprint: frozenset = frozenset()  # the intersection of these geometries; unbounded if none

    @property
    def names(self):
        return [band.name for band in self.bands]

    def with_bands(self, bands):
        return replace(self, bands=tuple(bands))

    def inside(self, grid):
        inside = np.ones(grid.shape, bool)
        for geometry in self.footprint:
            inside &= geometry.holds(grid)
        return inside

    def describe(self):
        bands = [band.describe() for band in self.bands]
        return {"type": "Image", "bands": bands, "properties": self.properties}


TYPES.update(
    Image=(Image,), Geometry=(Geometry,), Element=(Image, Feature), Projection=(Projection,)
)
