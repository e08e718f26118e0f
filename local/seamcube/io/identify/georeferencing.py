"""Where a dataset's raster lies: its CRS, and a regular north-up grid."""

import re
from contextlib import suppress
from typing import Any
from warnings import warn

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS
from pyproj.exceptions import CRSError, ProjError

from seamcube.errors import InputError, InputWarning
from seamcube.io.options import ReadOptions
from seamcube.model import grid
from seamcube.model.grid import transformer

_MODIS_RADIUS = 6371007.181
_CRS_HOLDERS = ("spatial_ref", "crs", "projection", "sinusoidal", "transverse_mercator")


def as_crs(given: Any) -> CRS:
    try:
        return CRS.from_user_input(given)
    except (CRSError, UnicodeError):
        if str(given).upper() == "SR-ORG:6974":  # Earth Engine's name for the MODIS grid
            return CRS.from_user_input(grid.SINUSOIDAL)
        raise InputError(
            f"{str(given)[:60]!r} is no CRS. Give one such as 'EPSG:32633' with `crs=` (--crs)."
        ) from None


def is_modis_grid(crs: CRS, cell: float) -> bool:
    """Earth Engine labels the MODIS sphere as WGS84, which would move pixels by up to 19 km."""
    operation = crs.coordinate_operation
    if operation is None or operation.method_name != "Sinusoidal":
        return False
    quarters = 4 * cell / grid.MODIS_PIXEL
    modis_cells = abs(quarters - max(1, round(quarters))) < 1e-4
    centred = all(each.value == 0 or each.name.startswith("semi") for each in operation.params)
    return centred and (modis_cells or "modis" in crs.name.lower())


def require_same_crs(given: CRS, stated: CRS) -> None:
    """`crs=` fills a gap in the metadata. It never moves a raster that knows where it is."""
    if not (stated.is_projected or stated.is_geographic) or _places_alike(given, stated):
        return
    raise InputError(
        f"It states the CRS {crs_name(stated)}, and `crs=` (--crs) says {crs_name(given)}, which "
        "would move its pixels without resampling them. Leave the option out. To change the "
        "cube's projection, use `to_crs=` (--to-crs); to mend a wrong label, rioxarray's "
        "`rio.write_crs`."
    )


def crs_name(crs: CRS) -> str:
    if crs.name.lower() not in ("unknown", "unnamed", "undefined"):
        return crs.name
    return crs.coordinate_operation.method_name if crs.coordinate_operation else "geographic"


def _places_alike(given: CRS, stated: CRS) -> bool:
    """Whether both put a few points within metres of each other, however they are spelled."""
    if given.equals(stated, ignore_axis_order=True):
        return True
    if all(is_modis_grid(each, grid.MODIS_PIXEL) for each in (given, stated)):
        return True  # the user puts Earth Engine's label right
    points = np.array(
        [[10.0, 20.0], [30.0, 50.0]] if stated.is_geographic else [[4e5, 6e5], [1e6, 4e6]]
    )
    with suppress(ProjError):
        moved = transformer(stated, given).transform(*points)
        return np.allclose(moved, points, rtol=0, atol=3e-5 if stated.is_geographic else 3)
    return False


def find_crs(dataset: xr.Dataset, options: ReadOptions, in_degrees: bool) -> tuple[CRS, str]:
    """The CRS, and what shows it. Axes named lat and lon are `in_degrees`."""
    if options.crs is not None:
        given, stated = as_crs(options.crs), None
        with suppress(InputError):  # a label that cannot be read is what the option is for
            stated = _stated_crs(dataset)
        if stated:
            require_same_crs(given, stated)
        return given, "`crs=`"
    if stated := _stated_crs(dataset):
        return stated, "the metadata"
    units = str(dataset["y"].attrs.get("units", ""))
    if (in_degrees or units.startswith("degree")) and np.all(np.abs(dataset["y"]) <= 90):
        return CRS.from_epsg(4326), "axes of latitude and longitude"
    raise InputError(
        "The raster states no CRS, so its pixels cannot be placed. Give it with `crs=` (--crs), "
        "such as 'EPSG:32633'."
    )


def _stated_crs(dataset: xr.Dataset) -> CRS | None:
    layers = list(dataset.data_vars.values())
    named = [(each.encoding | each.attrs).get("grid_mapping") for each in layers]
    for name in (*_CRS_HOLDERS[:1], *map(str, named), *_CRS_HOLDERS[1:]):
        if name in dataset.variables and (crs := _crs_in(dataset[name].attrs)):
            return crs
    for attrs in (dataset.attrs, *(each.attrs for each in layers)):
        if stated := _first_text(attrs, "crs", "crs_wkt", "proj4"):
            return as_crs(stated.removeprefix("+init="))
    if "epsg" in dataset.coords and not dataset["epsg"].ndim:  # stackstac's, which outlives attrs
        return as_crs(f"EPSG:{dataset['epsg'].item()}")
    return None


def at_centres(dataset: xr.Dataset) -> xr.Dataset:
    """stackstac's `x` and `y` are the cells' corners, as its `transform` shows."""
    holders = (dataset.attrs, *(each.attrs for each in dataset.data_vars.values()))
    attrs = next((each for each in holders if "transform" in each), None)
    if not all(axis in dataset.coords for axis in "xy"):
        return dataset
    if attrs is None:
        _warn_of_corners(dataset)
        return dataset
    try:
        width, _, left, _, height, top = map(float, tuple(attrs["transform"])[:6])
    except (TypeError, ValueError):
        return dataset
    centres = {}
    for axis, corner, size in (("x", left, width), ("y", top, height)):
        if not size or dataset[axis].dtype.kind not in "iuf":
            return dataset
        cells = (dataset[axis].values - corner) / size
        # Centres of cells that were merged in pairs also lie on the old corners.
        same_cells = "spec" in attrs or np.allclose(np.abs(np.diff(cells)), 1, atol=0.01)
        if not (same_cells and np.allclose(cells, np.rint(cells), rtol=0, atol=0.01)):
            return dataset
        centres[axis] = dataset[axis].values + size / 2
    gdal = " ".join(map(repr, (left, width, 0.0, top, 0.0, height)))
    return dataset.assign_coords(centres).assign_attrs(GeoTransform=gdal)


def _warn_of_corners(dataset: xr.Dataset) -> None:
    """stackstac's `epsg` outlives its `transform`, and it puts corners on multiples of the cell."""
    x = dataset["x"].values
    if "epsg" not in dataset.coords or "spatial_ref" in dataset.coords or x.dtype.kind not in "iuf":
        return
    if x.ndim == 1 and x.size > 1 and abs((x[0] / (x[1] - x[0] or 1) + 0.5) % 1 - 0.5) < 0.01:
        warn(
            "This seems to be stackstac's array without its `transform`. If `x` and `y` are "
            "corners, as by its default, it lies half a pixel off: keep that attribute, or stack "
            'with `xy_coords="center"`.',
            InputWarning,
            stacklevel=2,
        )


def _crs_in(attrs: dict[Any, Any]) -> CRS | None:
    if text := _first_text(attrs, "crs_wkt", "spatial_ref", "epsg_code"):
        return as_crs(text)
    try:
        if _first_text(attrs, "grid_mapping_name") == "sinusoidal":
            radius = float(attrs.get("earth_radius", attrs.get("semi_major_axis", _MODIS_RADIUS)))
            if abs(radius - _MODIS_RADIUS) < 1 and not attrs.get("longitude_of_central_meridian"):
                return as_crs(grid.SINUSOIDAL)
        return CRS.from_cf(attrs) if "grid_mapping_name" in attrs else None
    except (CRSError, KeyError, TypeError, ValueError):
        return None


def _first_text(attrs: dict[Any, Any], *names: str) -> str:
    return next(filter(None, (str(attrs.get(name, "")) for name in names)), "")


def north_up(dataset: xr.Dataset, crs: CRS) -> xr.Dataset:
    """With y falling, x rising and the CRS in `spatial_ref`; itself, if it is so already."""
    given, steps = dataset, {}
    for axis, sign in (("y", -1), ("x", 1)):
        if axis not in dataset.coords or dataset[axis].dtype.kind not in "iuf":
            raise InputError(f"The raster has no {axis} coordinates. Add its cells' centres.")
        centres = dataset[axis].values.astype(float)
        if not centres.size or not np.isfinite(centres).all():
            raise InputError(f"The raster is empty, or lacks coordinates, along {axis}.")
        if axis == "x" and crs.is_geographic and (joined := _joined_longitudes(centres)).any():
            dataset = dataset.assign_coords(x=(centres := centres + joined))
        if np.any(np.diff(centres) * sign < 0):
            backwards = np.all(np.diff(centres) * sign < 0)
            order = slice(None, None, -1) if backwards else np.argsort(centres * sign)
            dataset = dataset.isel({axis: order})
        steps[axis] = _step(dataset[axis].values, axis)
    if is_modis_grid(crs, steps["x"] or steps["y"] or 0) and not _on_modis_sphere(crs):
        crs = as_crs(grid.SINUSOIDAL)
    if dataset is given and "spatial_ref" in dataset.coords:
        with suppress(CRSError, ValueError):  # damaged attributes are replaced below
            if grid.crs_of(dataset) == crs:
                return dataset
    width, height = _cell_size(dataset, crs, steps)
    left, top = float(dataset.x[0]) - width / 2, float(dataset.y[0]) + height / 2
    shape = dataset.sizes["y"], dataset.sizes["x"]
    coords = grid.grid_coords(crs, Affine(width, 0, left, 0, -height, top), shape)
    for axis in (axis for axis in "yx" if dataset[axis].dtype == np.float64):
        if np.allclose(coords[axis].values, dataset[axis].values, rtol=0, atol=1e-6 * width):
            coords[axis] = coords[axis].copy(data=dataset[axis].values)
    holders = [name for name in _CRS_HOLDERS if name in dataset.variables]
    return dataset.drop_vars(holders).assign_coords(coords)


def _joined_longitudes(lon: np.ndarray) -> np.ndarray:
    """What to add to join the two ends of a box across Greenwich (0 to 360) or the antimeridian."""
    ordered = np.sort(lon)
    gaps = np.diff(ordered)
    if not gaps.size or gaps.max() < 1.5 * (ordered[0] + 360 - ordered[-1]):
        return np.zeros(lon.size)
    east = lon > ordered[gaps.argmax()]
    return np.where(east, -360.0, 0) if ordered[-1] > 180 else np.where(east, 0, 360.0)


def _step(centres: np.ndarray, axis: str) -> float | None:
    if centres.size == 1:
        return None
    even, step = np.linspace(float(centres[0]), float(centres[-1]), centres.size, retstep=True)
    rounding = 2 * float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0
    if not step or np.abs(even - centres).max() > max(0.05 * abs(step), rounding):
        raise InputError(
            f"The {axis} coordinates are not evenly spaced. Resample to a regular grid, or give "
            "the pixels as sites with `lat` and `lon`."
        )
    return abs(float(step))


def _cell_size(dataset: xr.Dataset, crs: CRS, steps: dict[str, Any]) -> tuple[float, float]:
    """One cell shows no size: take the stated one, the other axis's, or the MODIS cell."""
    holders = (dataset[name].attrs for name in _CRS_HOLDERS if name in dataset.variables)
    holder = next(holders, dataset.attrs)
    numbers = re.findall(r"-?\d+\.?\d*(?:e[-+]?\d+)?", str(holder.get("GeoTransform", "")))
    stated = [abs(float(numbers[n])) for n in (1, 5)] if len(numbers) == 6 else [None, None]
    nominal = 1 / 240 if crs.is_geographic else grid.MODIS_PIXEL
    width = steps["x"] or stated[0] or steps["y"] or nominal
    return width, steps["y"] or stated[1] or width


def _on_modis_sphere(crs: CRS) -> bool:
    return crs.ellipsoid is not None and abs(crs.ellipsoid.semi_minor_metre - _MODIS_RADIUS) < 1
