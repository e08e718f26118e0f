"""Which pixels or sites lie in a region, and a dataset cut to them."""

from dataclasses import dataclass
from warnings import warn

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray
from shapely.affinity import affine_transform, translate

from seamcube.errors import InputError, InputWarning
from seamcube.io.identify.layers import listed
from seamcube.io.regions import DEGREES, Region, projected
from seamcube.model import grid
from seamcube.model.grid import transformer
from seamcube.model.stack import Flag, is_raster

ATTRIBUTE = "seamcube_region"  # of a stack that is masked outside it: WKT in degrees


@dataclass(frozen=True)
class Cover:
    """An area on a raster, in units of its pixels. A pixel belongs to it if its centre does."""

    shape: shapely.Geometry

    @classmethod
    def of(cls, area: shapely.Geometry, raster: xr.Dataset) -> "Cover":
        """A point, a line or a part that may hold no centre gets the pixel at its middle too."""
        parts = _simple_parts(_in_pixels(area, raster))
        whole = shapely.box(0, 0, raster.sizes["x"], raster.sizes["y"])
        parts = _simple_parts(shapely.intersection(parts, whole))
        solid = shapely.get_dimensions(parts) == 2
        columns, rows = np.floor(shapely.get_coordinates(shapely.point_on_surface(parts))).T
        held = shapely.intersects_xy(parts, columns + 0.5, rows + 0.5)
        tiny = [
            not held[at] and not (solid[at] and cls(parts[at]).holds_a_centre())
            for at in range(len(parts))
        ]
        cells = shapely.box(columns, rows, columns + 1, rows + 1)
        return cls(shapely.union_all(np.where(tiny, cells, parts)).intersection(whole))

    def window(self) -> tuple[slice, slice]:
        """The rows and columns whose centres lie within its bounds."""
        left, top, right, bottom = self.shape.bounds
        rows, columns = (
            slice(int(np.ceil(low - 0.5)), int(np.floor(high - 0.5)) + 1)
            for low, high in ((top, bottom), (left, right))
        )
        return rows, columns

    def mask(self, rows: slice, columns: slice) -> NDArray[np.bool_]:
        # A copy of its own, since threads cannot share a prepared shape.
        near = self.shape & shapely.box(columns.start, rows.start, columns.stop, rows.stop)
        shapely.prepare(near)
        down, across = np.ogrid[rows, columns]
        return shapely.intersects_xy(near, across + 0.5, down + 0.5)

    def holds_a_centre(self) -> bool:
        return self.shape.area > 1000 or bool(self.mask(*self.window()).any())


def clipped(stack: xr.Dataset, region: Region) -> xr.Dataset:
    """The stack within the region. Lazy stays lazy."""
    if region.names or not is_raster(stack):
        cut = at_sites(stack, region)
    else:
        cover = cover_of(region, stack)
        rows, columns = window_of(region, cover)
        cut = stack.isel(y=rows, x=columns)
        if not region.is_box:
            cut = _masked(cut, xr.Variable(("y", "x"), cover.mask(rows, columns)))
            cut = cut.assign_attrs({ATTRIBUTE: shapely.to_wkt(region.shape, rounding_precision=-1)})
    cut.encoding = dict(stack.encoding)
    return cut


def cover_of(region: Region, raster: xr.Dataset) -> Cover:
    if (cover := Cover.of(region.shape, raster)).shape.is_empty:
        raise missed(region, raster)
    return cover


def window_of(region: Region, cover: Cover) -> tuple[slice, slice]:
    """A box takes every pixel that it reaches into."""
    if not region.is_box:
        return cover.window()
    left, top, right, bottom = np.round(cover.shape.bounds, 6)
    return slice(int(top), int(np.ceil(bottom))), slice(int(left), int(np.ceil(right)))


def at_sites(dataset: xr.Dataset, region: Region) -> xr.Dataset:
    """The pixels or sites at the region's points, or the sites within its area."""
    if not region.names:
        return dataset.isel(site=_any(sites_within(region.shape, dataset), region, dataset))
    lon, lat = shapely.get_coordinates(region.shape).T
    points = xr.Dataset(
        coords={"site": list(region.names), "lat": ("site", lat), "lon": ("site", lon)}
    )
    indices, covered = grid.located(dataset, points)
    found = _any(covered, region, dataset)
    warn_of_missed(points["site"].values[~covered].tolist())
    if not is_raster(dataset):
        return dataset.isel(site=np.unique(indices["site"][found]))
    return grid.align(dataset, points.isel(site=found), "The raster")


def sites_within(area: shapely.Geometry, sites: xr.Dataset) -> NDArray[np.bool_]:
    lat, lon = grid.positions(sites)
    whole = shapely.union_all(_simple_parts(area))
    return shapely.intersects_xy(whole, np.where(lon > 180, lon - 360, lon), lat)


def warn_of_missed(names: list[str]) -> None:
    if names:
        message = f"Left out {len(names)} of the region's places, which miss the data"
        warn(f"{message}: {listed(names)}.", InputWarning, stacklevel=3)


def missed(region: Region, dataset: xr.Dataset) -> InputError:
    ours, theirs = (
        ",".join(f"{each:.4f}" for each in box) for box in (region.shape.bounds, bounds_of(dataset))
    )
    return InputError(
        f"The region ({ours}) misses the data, which lie within {theirs} (west, south, east, "
        "north). Check that longitude comes first, or give a region there."
    )


def bounds_of(dataset: xr.Dataset) -> tuple[float, ...]:
    """West, south, east and north in degrees. West is the larger across the antimeridian."""
    grid.require_position(dataset)
    if not is_raster(dataset):
        lat, lon = grid.positions(dataset)
        return np.nanmin(lon), np.nanmin(lat), np.nanmax(lon), np.nanmax(lat)
    move = transformer(grid.crs_of(dataset), DEGREES)
    box = grid.geobox_of(dataset).boundingbox
    return move.transform_bounds(box.left, box.bottom, box.right, box.top, densify_pts=100)


def _any(chosen: NDArray[np.bool_], region: Region, dataset: xr.Dataset) -> NDArray:
    if not chosen.any():
        raise missed(region, dataset)
    return np.flatnonzero(chosen)


def _simple_parts(shape: shapely.Geometry | NDArray) -> NDArray:
    """Valid polygons, lines and points, however they were nested."""
    parts = shapely.get_parts(shapely.make_valid(shape, method="structure"))
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    return parts[~shapely.is_empty(parts)]


def _in_pixels(area: shapely.Geometry, raster: xr.Dataset) -> shapely.Geometry:
    west, south, east, north = bounds_of(raster)
    crs, parts = grid.crs_of(raster), _simple_parts(area)
    assert crs is not None
    if not crs.is_geographic:  # a projection can fold far places onto near ones
        west, east = (west - 1, east + 1) if west < east else (-180, 180)
        parts = shapely.intersection(parts, shapely.box(west, south - 1, east, north + 1))
    shapes = list(projected(_simple_parts(parts), DEGREES, crs)) if len(parts) else []
    if crs.is_geographic and float(raster["x"].max()) > 180:
        shapes += [translate(each, 360) for each in shapes]
    matrix = (~grid.transform_of(raster)).to_shapely()
    return affine_transform(shapely.GeometryCollection(shapes), matrix)


def _masked(stack: xr.Dataset, inside: xr.Variable) -> xr.Dataset:
    masked = stack.copy()
    for name, each in stack.data_vars.items():
        if {"y", "x"} <= set(each.dims) and (each.dtype.kind == "f" or name == "flags"):
            blank = each.dtype.type(Flag.UNUSABLE if name == "flags" else np.nan)
            masked[name] = each.copy(data=each.variable.where(inside, blank).data)
    return masked
