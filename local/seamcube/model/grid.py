"""Where pixels are. Coordinates are cell centres; the CRS sits in the `spatial_ref` coordinate."""

from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS, Transformer

from seamcube.errors import InputError
from seamcube.model.picking import cells_of
from seamcube.model.stack import is_raster, space_dims

if TYPE_CHECKING:
    from odc.geo.geobox import GeoBox

# The sphere matters: on WGS84 the same numbers lie up to 19 km away.
SINUSOIDAL = "+proj=sinu +R=6371007.181 +units=m +no_defs"
MODIS_ORIGIN = (-20015109.354, 10007554.677)
MODIS_PIXEL = 2 * 20015109.354 / 86400  # metres; the "500 m" cell
_SAME_SITE_DEGREES = 0.003  # about 300 m

Floats = NDArray[np.float64]


def crs_of(dataset: xr.Dataset | xr.DataArray) -> CRS | None:
    if "spatial_ref" not in dataset.coords:
        return None
    attrs = dataset.coords["spatial_ref"].attrs
    text = attrs.get("crs_wkt") or attrs.get("spatial_ref")
    return _parsed(text) if text else None


@lru_cache(maxsize=64)
def _parsed(text: str) -> CRS:
    return CRS.from_user_input(text)


@lru_cache(maxsize=64)
def transformer(source: Any, target: Any) -> Transformer:
    """From x and y, or longitude and latitude. PROJ takes milliseconds to find one."""
    return Transformer.from_crs(source, target, always_xy=True)


def transform_of(dataset: xr.Dataset | xr.DataArray) -> Affine:
    """The raster's corner-based transform.

    It follows the coordinates, so it stays right after slicing. The stored transform gives
    only the cell size along an axis that is one cell long.
    """
    stored = dataset.coords["spatial_ref"].attrs if "spatial_ref" in dataset.coords else {}
    numbers = [float(each) for each in stored.get("GeoTransform", "").split()]
    steps = []
    for axis, position in (("x", 1), ("y", 5)):
        centres = dataset[axis].values.astype(float)
        known = numbers[position] if numbers else None
        step = (centres[-1] - centres[0]) / (centres.size - 1) if centres.size > 1 else known
        if step is None:
            raise InputError(
                f"The raster is one cell long in {axis} and states no cell size. "
                "Set it with `dataset.rio.write_transform(...)`."
            )
        steps.append(known if known and np.isclose(step, known, rtol=1e-7, atol=0) else step)
    left, top = float(dataset.x[0]) - steps[0] / 2, float(dataset.y[0]) - steps[1] / 2
    return Affine(steps[0], 0, left, 0, steps[1], top)


def geobox_of(dataset: xr.Dataset | xr.DataArray) -> "GeoBox":
    """The raster's grid, for odc-geo's arithmetic."""
    from odc.geo.geobox import GeoBox

    return GeoBox((dataset.sizes["y"], dataset.sizes["x"]), transform_of(dataset), crs_of(dataset))


def grid_coords(crs: Any, transform: Affine, shape: tuple[int, int]) -> dict[str, xr.Variable]:
    """The `y`, `x` and `spatial_ref` coordinates, with CF attributes, of a north-up grid."""
    crs = CRS.from_user_input(crs)
    axes = {axis.get("axis"): axis for axis in crs.cs_to_cf()}
    mapping = crs.to_cf() | {
        "spatial_ref": crs.to_wkt(),
        "GeoTransform": " ".join(repr(float(each)) for each in transform.to_gdal()),
    }
    rows, columns = np.arange(shape[0]) + 0.5, np.arange(shape[1]) + 0.5
    return {
        "y": xr.Variable("y", transform.f + transform.e * rows, axes.get("Y")),
        "x": xr.Variable("x", transform.c + transform.a * columns, axes.get("X")),
        "spatial_ref": xr.Variable((), 0, mapping),
    }


def has_position(dataset: xr.Dataset) -> bool:
    if is_raster(dataset):
        return crs_of(dataset) is not None
    return "lat" in dataset.variables and "lon" in dataset.variables


def positions(dataset: xr.Dataset) -> tuple[Floats, Floats]:
    """Latitude and longitude in degrees, shaped (y, x) or (site,); NaN where the CRS has none."""
    if not is_raster(dataset):
        require_position(dataset)
        return dataset["lat"].values.astype(float), dataset["lon"].values.astype(float)
    lon, lat = _centres_in(dataset, CRS.from_epsg(4326))
    on_globe = np.isfinite(lat) & np.isfinite(lon)
    return np.where(on_globe, lat, np.nan), np.where(on_globe, lon, np.nan)


def fractional_indices(source: xr.Dataset, like: xr.Dataset) -> tuple[Floats, Floats]:
    """Row and column of each pixel of `like` in the raster `source`; whole at cell centres."""
    require_position(source)
    crs, transform = crs_of(source), transform_of(source)
    assert crs is not None
    x, y = _centres_in(like, crs)
    if crs.is_geographic:  # longitudes may run from 0 or from -180
        west = float(source.x.min()) - abs(transform.a) / 2
        x = (x - west) % 360 + west
    return (y - transform.f) / transform.e - 0.5, (x - transform.c) / transform.a - 0.5


class UncoveredError(InputError):
    """A dataset lies elsewhere than the pixels that it is wanted for."""


def align(
    source: xr.Dataset, like: xr.Dataset, what: str, missing: Literal["raise", "nan"] = "raise"
) -> xr.Dataset:
    """`source` on the pixels of `like`: each takes the cell that it lies in, or its own site.

    Sites match by name, else by position. One site with no position serves a single pixel.
    Lazy input stays lazy. `what` names the source in errors. Pixels that `source` does not
    cover are an error or NaN, as `missing` says; covering none is always an error.
    """
    dims = space_dims(like)
    if is_raster(source) and is_raster(like) and _same_grid(source, like):
        return source.assign_coords({axis: like[axis].variable for axis in dims})
    indices, covered = located(source, like)
    if not covered.any() or (missing == "raise" and not covered.all()):
        raise UncoveredError(
            f"{what} covers {covered.sum()} of the stack's {covered.size} pixels or sites. "
            "Give one for the same region, or for sites with the same names or positions."
        )
    own = [name for name, coord in source.coords.items() if set(coord.dims) & set(indices)]
    source = source.drop_vars([*own, "spatial_ref"], errors="ignore")
    lazy = [name for name, it in source.items() if it.chunks and it.dims[-2:] == dims == ("y", "x")]
    picked = source.drop_vars(lazy).isel(
        {axis: xr.Variable(dims, np.where(covered, index, 0)) for axis, index in indices.items()},
        missing_dims="ignore",
    )
    for name in lazy:
        images = cells_of(source[name].data, indices["y"], indices["x"], covered)
        picked[name] = source[name].dims, images, source[name].attrs
    if not covered.all():
        picked = picked.where(xr.DataArray(covered, dims=dims))
    return picked.assign_coords(space_coords(like))


def located(source: xr.Dataset, like: xr.Dataset) -> tuple[dict[str, NDArray], NDArray]:
    """Where in `source` each pixel of `like` lies, by dimension, and whether it does at all."""
    return _cells(source, like) if is_raster(source) else _sites(source, like)


def space_coords(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    """The coordinates that place a dataset's pixels, without those that depend on time."""
    dims = set(space_dims(dataset))
    return {
        str(name): coord.variable
        for name, coord in dataset.coords.items()
        if name == "spatial_ref" or (coord.dims and set(coord.dims) <= dims)
    }


def require_position(dataset: xr.Dataset) -> None:
    if not has_position(dataset):
        [name, *_] = dataset.encoding.get("sources") or ["The input"]
        way_out = "crs= (--crs)" if is_raster(dataset) else "lat= and lon= (--lat, --lon)"
        raise InputError(f"{name} has no position. Give it one on opening, with {way_out}.")


def _centres_in(dataset: xr.Dataset, target: CRS) -> tuple[Floats, Floats]:
    require_position(dataset)
    if is_raster(dataset):
        crs, (x, y) = crs_of(dataset), np.meshgrid(dataset.x.values, dataset.y.values)
    else:
        crs, x, y = CRS.from_epsg(4326), dataset["lon"].values, dataset["lat"].values
    x, y = x.astype(float), y.astype(float)
    if crs == target:
        return x, y
    # pyproj takes an array of one element for a scalar, but keeps a list a list.
    given = (x, y) if x.size > 1 else (x.ravel().tolist(), y.ravel().tolist())
    east, north = transformer(crs, target).transform(*given)
    return np.reshape(east, x.shape), np.reshape(north, y.shape)


def _same_grid(one: xr.Dataset, other: xr.Dataset) -> bool:
    same_cells = all(np.array_equal(one[axis].values, other[axis].values) for axis in "yx")
    return same_cells and crs_of(one) == crs_of(other)


def _cells(source: xr.Dataset, like: xr.Dataset) -> tuple[dict[str, NDArray], NDArray]:
    rows, columns = (
        np.floor(np.nan_to_num(index, nan=-1, posinf=-1, neginf=-1) + 0.5).astype(int)
        for index in fractional_indices(source, like)
    )
    inside = (rows >= 0) & (rows < source.sizes["y"])
    inside &= (columns >= 0) & (columns < source.sizes["x"])
    return {"y": rows, "x": columns}, inside


def _sites(source: xr.Dataset, like: xr.Dataset) -> tuple[dict[str, NDArray], NDArray]:
    shape = tuple(like.sizes[dim] for dim in space_dims(like))
    index = np.full(shape, -1)
    placed = has_position(source) and has_position(like)
    # Numbered sites are often just row numbers, which say nothing where positions are known.
    named = all("site" in each.coords for each in (source, like))
    if named and not (placed and source["site"].dtype.kind in "iuf"):
        known = {str(name): row for row, name in enumerate(source["site"].values)}
        index = np.array([known.get(str(name), -1) for name in like["site"].values])
    if placed:
        index = np.where(index < 0, _nearest_site(source, like), index)
    elif source.sizes["site"] == index.size == 1:
        index = np.zeros(shape, int)
    return {"site": index}, index >= 0


def _nearest_site(source: xr.Dataset, like: xr.Dataset) -> NDArray:
    from scipy.spatial import KDTree

    def on_sphere(dataset: xr.Dataset, nowhere: float) -> Floats:
        lat, lon = np.radians(positions(dataset))
        points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
        return np.nan_to_num(points, nan=nowhere)

    distance, index = KDTree(on_sphere(source, 9.0)).query(on_sphere(like, -9.0))
    return np.where(distance <= np.radians(_SAME_SITE_DEGREES), index, -1)
