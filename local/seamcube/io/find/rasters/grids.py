"""Raster grids, one grid that holds many, and nearest-neighbour look-up from one in another."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox
from odc.geo.geom import BoundingBox
from pyproj import CRS

from seamcube.model.grid import transformer

if TYPE_CHECKING:
    from seamcube.io.regions import Region

Bounds = tuple[float, float, float, float]  # left, bottom, right, top
Window = tuple[slice, slice]

_METRES_A_DEGREE = 111_320.0
_MARGIN_METRES = 120
_SLACK = 1e-3  # of a cell: headers round their corners
# A centre on the very edge of two cells takes the same one, whichever way it was rounded.
_TIE = 1e-6


@dataclass(frozen=True, slots=True)
class Grid:
    """Cells in rows and columns that follow the axes of `crs`."""

    crs: str
    transform: Affine
    shape: tuple[int, int]

    @property
    def bounds(self) -> Bounds:
        t, (rows, columns) = self.transform, self.shape
        left, right = sorted((t.c, t.c + t.a * columns))
        bottom, top = sorted((t.f, t.f + t.e * rows))
        return left, bottom, right, top

    @property
    def cell_metres(self) -> float:
        return math.sqrt(abs(self.transform.a * self.transform.e)) * _metres_a_unit(self.crs)

    def centres(self, window: Window) -> tuple[NDArray, NDArray]:
        """The y of each row and the x of each column."""
        rows, columns = (np.arange(part.start, part.stop) + 0.5 for part in window)
        t = self.transform
        return t.f + t.e * rows, t.c + t.a * columns

    def part(self, window: Window) -> "Grid":
        rows, columns = window
        corner = self.transform @ Affine.translation(columns.start, rows.start)
        return Grid(self.crs, corner, (rows.stop - rows.start, columns.stop - columns.start))

    def cell_of(self, y: NDArray, x: NDArray) -> tuple[NDArray, NDArray]:
        """The row and column that hold each point; -1 outside the grid."""
        t = self.transform
        return _index((y - t.f) / t.e, self.shape[0]), _index((x - t.c) / t.a, self.shape[1])


@dataclass(frozen=True, slots=True)
class Lookup:
    """Which cell of a source grid each pixel of a block takes."""

    source: Window  # what to read
    target: Window  # where it lands in the block
    rows: NDArray | None = None  # into what was read; None if it lands as it is
    columns: NDArray | None = None
    outside: NDArray | None = None  # pixels of `target` that the source does not cover

    def take(self, values: NDArray) -> NDArray:
        if self.rows is None or self.columns is None:
            return values
        if self.rows.ndim == 1:
            return values.take(self.columns, axis=1).take(self.rows, axis=0)
        return values[self.rows, self.columns]


def look_up(source: Grid, target: Grid, block: Window) -> Lookup | None:
    """Nearest neighbours in `source` for a block of `target`; None if they do not meet."""
    y, x = target.centres(block)
    if source.crs == target.crs:
        return _along_axes(*source.cell_of(y, x))
    left, bottom, right, top = bounds_in(source, target.crs)
    near = _span((y >= bottom) & (y <= top)), _span((x >= left) & (x <= right))
    if near[0] is None or near[1] is None:
        return None
    x, y = np.meshgrid(x[near[1]], y[near[0]])
    x, y = reproject(x, y, target.crs, source.crs)
    rows, columns = source.cell_of(y, x)
    inside = (rows >= 0) & (columns >= 0)
    if not inside.any():
        return None
    read = _extent(rows[inside]), _extent(columns[inside])
    rows, columns = (rows - read[0].start) * inside, (columns - read[1].start) * inside
    return Lookup(read, (near[0], near[1]), rows, columns, ~inside)


def common_grid(grids: Sequence[Grid], models: Sequence[Grid]) -> Grid | None:
    """A north-up grid over all of `grids`, on the cells of the commonest of `models`.

    None if some lie beyond the reach of its projection.
    """
    counts, in_crs = Counter(models), Counter(grid.crs for grid in models)

    def claim(grid: Grid) -> tuple:
        left, _, _, top = grid.bounds
        return in_crs[grid.crs], counts[grid], grid.crs, top, -left, grid.shape

    model = max(counts, key=claim)
    width, height = abs(model.transform.a), abs(model.transform.e)
    west, _, _, north = model.bounds
    bounds = np.array([bounds_in(grid, model.crs) for grid in set(grids)])
    if not np.isfinite(bounds).all():
        return None
    slack = _SLACK * np.array([width, height])
    (left, bottom), (right, top) = bounds[:, :2].min(0) + slack, bounds[:, 2:].max(0) - slack
    region = BoundingBox(left, bottom, right, top, model.crs)
    whole = GeoBox(model.shape, Affine(width, 0, west, 0, -height, north), model.crs).enclosing(
        region
    )
    return Grid(model.crs, whole.affine, whole.shape.yx)


def around(grid: Grid, region: "Region") -> Window | None:
    """The cells over a region's bounds, and a margin for clouds' rims and for resampling."""
    left, bottom, right, top = transformer("EPSG:4326", grid.crs).transform_bounds(
        *region.shape.bounds
    )
    t, margin = grid.transform, math.ceil(_MARGIN_METRES / grid.cell_metres)
    ends = np.sort([(np.array([top, bottom]) - t.f) / t.e, (np.array([left, right]) - t.c) / t.a])
    if not np.isfinite(ends).all() or left > right:  # beyond the projection's reach
        return slice(0, grid.shape[0]), slice(0, grid.shape[1])
    if (ends[:, 1] < 0).any() or (ends[:, 0] > grid.shape).any():
        return None
    rows, columns = (
        slice(max(math.floor(low) - margin, 0), min(math.ceil(high) + margin, size))
        for (low, high), size in zip(ends.tolist(), grid.shape, strict=True)
    )
    return rows, columns


def bounds_in(grid: Grid, crs: str) -> Bounds:
    if grid.crs == crs:
        return grid.bounds
    return transformer(grid.crs, crs).transform_bounds(*grid.bounds, densify_pts=101)


def same_footprint(one: Grid, other: Grid) -> bool:
    """Whether two grids cover one area, give or take a cell of the coarser at each edge."""
    slack = max(abs(step) for t in (one.transform, other.transform) for step in (t.a, t.e))
    return one.crs == other.crs and all(
        abs(a - b) < slack * (1 - _SLACK) for a, b in zip(one.bounds, other.bounds, strict=True)
    )


def reproject(x: NDArray, y: NDArray, source: str, target: str) -> tuple[NDArray, NDArray]:
    # pyproj takes an array of one element for a scalar, but keeps a list a list.
    given = (x, y) if x.size > 1 else (x.ravel().tolist(), y.ravel().tolist())
    east, north = transformer(source, target).transform(*given)
    return np.reshape(east, x.shape), np.reshape(north, y.shape)


@lru_cache(maxsize=64)
def _metres_a_unit(crs: str) -> float:
    parsed = CRS.from_user_input(crs)
    return _METRES_A_DEGREE if parsed.is_geographic else parsed.axis_info[0].unit_conversion_factor


def _index(position: NDArray, size: int) -> NDArray:
    position = position + _TIE
    return np.where((position >= 0) & (position < size), position, -1).astype(np.int32)


def _along_axes(rows: NDArray, columns: NDArray) -> Lookup | None:
    down, across = _span(rows >= 0), _span(columns >= 0)
    if down is None or across is None:
        return None
    rows, columns = rows[down], columns[across]
    read = _extent(rows), _extent(columns)
    if (np.diff(rows) == 1).all() and (np.diff(columns) == 1).all():
        return Lookup(read, (down, across))
    return Lookup(read, (down, across), rows - read[0].start, columns - read[1].start)


def _span(chosen: NDArray) -> slice | None:
    return _extent(np.flatnonzero(chosen)) if chosen.any() else None


def _extent(indices: NDArray) -> slice:
    return slice(int(indices.min()), int(indices.max()) + 1)
