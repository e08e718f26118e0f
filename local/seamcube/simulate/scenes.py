"""Simulated scenes as labelled datasets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine

from seamcube.errors import InputError, require_choice
from seamcube.model.cube import output_days
from seamcube.model.grid import (
    MODIS_ORIGIN,
    MODIS_PIXEL,
    SINUSOIDAL,
    grid_coords,
    positions,
    transformer,
)
from seamcube.model.stack import ANGLES, REFLECTANCE, SENSORS, Flag, day_dates
from seamcube.numerics.brdf import kernels
from seamcube.numerics.sun import nadir_geometry
from seamcube.simulate.sensor import angles, observe
from seamcube.simulate.surface import Surface, landscape

_FINE_PIXEL = 30.0
_COARSE_FACTOR = 16
_REVISIT_DAYS = 8


@dataclass(frozen=True)
class Scene:
    """A simulated 500 m scene."""

    stack: xr.Dataset
    """What the sensors saw."""
    truth: xr.Dataset
    """Daily reflectance at nadir and 10:30, and `snow` as a fraction."""
    land_cover: xr.Dataset
    """IGBP classes."""
    brdf: xr.Dataset
    """The true kernel weights, as `open_stack` decodes MCD43A1."""
    drivers: xr.Dataset
    """Daily `soil_moisture` and `lai`."""


@dataclass(frozen=True)
class FusionScene:
    """A simulated 30 m scene."""

    fine: xr.Dataset
    """Six bands at 30 m every eighth day, with clouds; every other image has stripes."""
    coarse: xr.Dataset
    """A daily gap-free cube at 480 m, with slightly different bands."""
    truth: xr.Dataset
    """Daily reflectance at 30 m."""


def scene(
    shape: tuple[int, int] = (48, 48),
    start: Any = "2021-01-01",
    end: Any = "2021-12-31",
    *,
    lat: float = 51.0,
    lon: float = 10.5,
    sensors: Sequence[str] = ("terra",),
    cloud_cover: float = 0.5,
    seed: int = 0,
) -> Scene:
    """Simulate fields and forests on the MODIS grid, with seasons, snow, clouds and view angles.

    `shape` is rows and columns, and `lat` and `lon` place the north-west corner.
    """
    rng, days = np.random.default_rng(seed), _days(start, end, cloud_cover)
    frame = _frame(days, grid_coords(SINUSOIDAL, _modis_transform(lat, lon), shape))
    surface = landscape(rng, days, shape, lat, field=7)
    nadir = nadir_geometry(days, *positions(frame), 10.5).reshape(3, -1, *shape)
    stacks = [
        _observed(rng, frame, surface, days, (lat, lon), each, cloud_cover) for each in sensors
    ]
    truth = dict(zip(REFLECTANCE, surface.reflectance(*nadir[1:]), strict=True))
    drivers = {"soil_moisture": surface.soil_moisture.copy(), "lai": 0.2 + 5 * surface.greenness}
    classes = frame.drop_vars("time").assign(land_cover=(("y", "x"), surface.land_cover))
    return Scene(
        stack=xr.concat(stacks, "time").sortby("time").assign_attrs(geometry="observed"),
        truth=_filled(frame, truth | {"snow": surface.snow}),
        land_cover=classes,
        brdf=_filled(frame, _kernel_weights(surface)),
        drivers=_filled(frame, drivers),
    )


def fusion_scene(
    shape: tuple[int, int] = (96, 96),
    start: Any = "2021-01-01",
    end: Any = "2021-12-31",
    *,
    cloud_cover: float = 0.35,
    seed: int = 0,
) -> FusionScene:
    """Simulate cloudy, striped 30 m images of farmland and a daily coarse cube, both at nadir."""
    rng, days = np.random.default_rng(seed), _days(start, end, cloud_cover)
    cells = (-(-shape[0] // _COARSE_FACTOR), -(-shape[1] // _COARSE_FACTOR))
    whole = (cells[0] * _COARSE_FACTOR, cells[1] * _COARSE_FACTOR)
    surface = landscape(rng, days, whole, lat=39.0, field=14).reflectance(*kernels(35, 0, 0))
    means = surface.reshape(*surface.shape[:2], cells[0], _COARSE_FACTOR, cells[1], -1).mean((3, 5))
    coarse = 0.96 * means + 0.004 + 0.002 * rng.standard_normal(means.shape, np.float32)
    truth = surface[..., : shape[0], : shape[1]]
    seen, flags = observe(rng, truth[:, ::_REVISIT_DAYS], cloud_cover, cloud_size=9)
    rows, columns = np.indices(shape)
    stripes = (rows + columns // 6) % 32 < 4
    seen[:, 1::2, stripes], flags[1::2, stripes] = np.nan, Flag.UNUSABLE

    def labelled(values: np.ndarray, on_days: np.ndarray, pixel: float) -> xr.Dataset:
        transform = Affine(pixel, 0, 570_000, 0, -pixel, 4_320_000)
        frame = _frame(on_days, grid_coords(32615, transform, values.shape[2:]))
        bands = {band: values[row] for row, band in enumerate(REFLECTANCE) if band != "swir12"}
        return _filled(frame, bands).assign_attrs(geometry="nadir")

    fine = _filled(labelled(seen, days[::_REVISIT_DAYS], _FINE_PIXEL), {"flags": flags})
    return FusionScene(
        fine=fine,
        coarse=labelled(coarse, days, _FINE_PIXEL * _COARSE_FACTOR),
        truth=labelled(truth, days, _FINE_PIXEL),
    )


def _days(start: Any, end: Any, cloud_cover: float) -> np.ndarray:
    if not 0 <= cloud_cover <= 1:
        raise InputError(f"cloud_cover must be a fraction from 0 to 1, not {cloud_cover!r}.")
    return output_days(slice(start, end), 0, 0)


def _frame(days: np.ndarray, coords: dict[str, xr.Variable]) -> xr.Dataset:
    attrs = {"simulated": "These data are simulated."}
    return xr.Dataset(coords={"time": day_dates(days), **coords}, attrs=attrs)


def _filled(frame: xr.Dataset, arrays: dict[str, np.ndarray]) -> xr.Dataset:
    dims = ("time", "y", "x")
    return frame.assign({name: (dims, np.ascontiguousarray(each)) for name, each in arrays.items()})


def _modis_transform(lat: float, lon: float) -> Affine:
    x, y = transformer(4326, SINUSOIDAL).transform(lon, lat)
    left = MODIS_ORIGIN[0] + (x - MODIS_ORIGIN[0]) // MODIS_PIXEL * MODIS_PIXEL
    top = MODIS_ORIGIN[1] - (MODIS_ORIGIN[1] - y) // MODIS_PIXEL * MODIS_PIXEL
    return Affine(MODIS_PIXEL, 0, left, 0, -MODIS_PIXEL, top)


def _observed(
    rng: np.random.Generator,
    frame: xr.Dataset,
    surface: Surface,
    days: np.ndarray,
    place: tuple[float, float],
    sensor: str,
    cloud_cover: float,
) -> xr.Dataset:
    require_choice("sensor", sensor, SENSORS)
    geometry = angles(days, *place, sensor)[..., None, None]
    seen, flags = observe(rng, surface.reflectance(*kernels(*geometry)), cloud_cover, cloud_size=4)
    flags[(surface.snow > 0.2) & (flags & Flag.UNUSABLE == 0)] |= int(
        Flag.SNOW | Flag.INTERNAL_SNOW
    )
    dark = geometry[0, :, 0, 0] > 85
    seen[:, dark], flags[dark] = np.nan, Flag.UNUSABLE
    layers = [*seen, *np.broadcast_to(geometry, (3, *flags.shape)), flags]
    stack = _filled(frame, dict(zip((*REFLECTANCE, *ANGLES, "flags"), layers, strict=True)))
    return stack.assign_coords(sensor=("time", [sensor] * days.size))


def _kernel_weights(surface: Surface) -> dict[str, np.ndarray]:
    weights = {}
    for row, band in enumerate(REFLECTANCE):
        f_iso = surface.f_iso[row]
        weights[f"{band}_iso"] = f_iso
        weights[f"{band}_vol"], weights[f"{band}_geo"] = f_iso * surface.shapes[:, row]
        weights[f"{band}_quality"] = np.zeros(f_iso.shape, np.uint8)
    return weights
