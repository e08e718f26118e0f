"""TM and ETM+ to OLI, by a local fit to ETM+ and OLI scenes taken one day apart.

Chen et al. (2024), doi:10.5194/essd-16-5449-2024, section 3.3 and eq. 5.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from seamcube.errors import InputError, require_choice
from seamcube.fusion.scenes import Preparation, dilation_pixels, needs_nadir
from seamcube.io.opening import open_stack
from seamcube.model.stack import REFLECTANCE, Flag, band_names, day_numbers, is_raster
from seamcube.storage.staging import staged

FORMAT_VERSION = 1
FEWEST_PIXELS = 1000
YEARS = (2014, 2021)  # the paper's; afterwards Landsat 7 left its orbit

_OLI = ("landsat8", "landsat9")
_WINDOW, _WINDOWS_A_SIDE = 256, 4  # of a larger raster, only these are read
_MOST_DIFFERENCE = 0.1  # beyond this a pair shows a missed cloud or a change, not the sensors
_LEAST_R2 = 0.5  # below this a slope is mostly diluted by noise
_SLOPES, _MOST_INTERCEPT = (0.5, 2.0), 0.5
_MOST_BYTES = 100_000


@dataclass(frozen=True)
class Calibration:
    """OLI = slope x TM or ETM+ + intercept, on reflectance from 0 to 1."""

    coefficients: Mapping[str, tuple[float, float]]
    """Slope and intercept by band."""
    pixels: int = 0
    """How many pairs of pixels were fitted."""

    def save(self, path: str | PathLike[str], overwrite: bool = False) -> None:
        """Write a JSON file, which `fuse` takes as `calibration=`."""
        content = {
            "seamcube_format": "calibration",
            "seamcube_format_version": FORMAT_VERSION,
            "pixels": self.pixels,
            "coefficients": dict(self.coefficients),
        }
        with staged(path, overwrite) as temporary:
            temporary.write_text(json.dumps(content, indent=2) + "\n")


def fit_calibration(*stacks: Any, plain: bool = False) -> Calibration:
    """Fit TM and ETM+ to OLI on one Landsat stack, or on several from neighbouring tiles.

    Each is a path or a dataset. It needs Landsat 7 and Landsat 8 or 9 scenes one day apart, as
    where neighbouring paths overlap. Those of 2014 to 2021 are taken if they suffice. `plain`
    gives the paper's fit: of those years only, and on all their clear pixels.
    """
    opened = [open_stack(each) for each in stacks]
    if not opened or not all(map(is_raster, opened)):
        raise InputError("A calibration is fitted on images. Give at least one Landsat raster.")
    bands = tuple(b for b in REFLECTANCE if all(b in band_names(each) for each in opened))
    prepared = [(it, Preparation(bands, needs_nadir(it), dilation_pixels(it))) for it in opened]
    if (fit := local_fit(prepared, plain)[0]) is None:
        raise InputError(
            f"A calibration needs {FEWEST_PIXELS} pixels that Landsat 7 and Landsat 8 or 9 both "
            "saw clearly, one day apart. Add scenes from 2014 to 2021, or a neighbouring tile's."
        )
    return fit


def local_fit(
    stacks: Sequence[tuple[xr.Dataset, Preparation]], plain: bool
) -> tuple[Calibration | None, bool]:
    """The fit if there are pixels enough, and whether those of `YEARS` alone were."""
    bands = stacks[0][1].bands
    sums = np.zeros((6, len(bands)))
    for published in (True, False)[: 2 - plain] if bands else ():
        for stack, preparation in stacks:
            for pair in _pairs(stack, published):
                sums += _pair_sums(stack.isel(time=pair), preparation, plain)
        if sums[0, 0] >= FEWEST_PIXELS:
            return _fitted(sums, bands, plain), published
    return None, False


def _pair_sums(pair: xr.Dataset, preparation: Preparation, plain: bool) -> np.ndarray:
    """(6, band): the count, and the sums of x, y, xx, xy and yy, for ETM+ x and OLI y."""
    sums = np.zeros((6, len(preparation.bands)))
    for sample in _strips(pair) if plain else _samples(pair):
        older, newer = (preparation.scene(sample, index) for index in range(2))
        doubts = Flag.SNOW if plain else Flag.SNOW | Flag.DOUBTFUL
        usable = older.clear & newer.clear & ((older.flags | newer.flags) & int(doubts) == 0)
        x, y = (each.values[:, usable].astype(float) for each in (older, newer))
        alike = plain | (abs(x - y) < _MOST_DIFFERENCE).all(0)
        x, y = x[:, alike], y[:, alike]
        sums += [each.sum(1) for each in (np.ones_like(x), x, y, x * x, x * y, y * y)]
    return sums


def _fitted(sums: np.ndarray, bands: tuple[str, ...], plain: bool) -> Calibration:
    """Least squares; unless `plain`, only an offset for a band that varies too little."""
    coefficients = {}
    for band, (x, y, xx, xy, yy) in zip(bands, (sums[1:] / sums[0]).T.tolist(), strict=True):
        spread, shared = xx - x * x, xy - x * y
        slope = shared / spread if spread > 1e-8 else 1.0
        weak = slope * shared < _LEAST_R2 * (yy - y * y) or not _SLOPES[0] <= slope <= _SLOPES[1]
        slope = 1.0 if weak and not plain else slope
        coefficients[band] = (round(slope, 6), round(y - slope * x, 6))
    return Calibration(coefficients, int(sums[0, 0]))


def as_calibration(given: Any) -> Calibration:
    """A `Calibration`, a saved one's path, or `{band: (slope, intercept)}`, checked."""
    if isinstance(given, str | PathLike):
        return _read(Path(given).expanduser())
    if isinstance(given, Calibration):
        return Calibration(_checked(given.coefficients, "calibration"), given.pixels)
    return Calibration(_checked(given, "calibration"))


def _pairs(stack: xr.Dataset, published: bool) -> list[list[int]]:
    """Those of `YEARS`, or else the others."""
    if "sensor" not in stack.coords:
        return []
    sensors, days = stack["sensor"].values, day_numbers(stack["time"])
    years = stack["time"].dt.year.values
    within = (years >= YEARS[0]) & (years <= YEARS[1])
    apart = (abs(days[:, None] - days) <= 1) & ((within[:, None] & within) == published)
    return np.argwhere(apart & (sensors == "landsat7")[:, None] & np.isin(sensors, _OLI)).tolist()


def _strips(pair: xr.Dataset) -> Iterator[xr.Dataset]:
    rows = _WINDOW * _WINDOWS_A_SIDE
    for top in range(0, pair.sizes["y"], rows):
        yield pair.isel(y=slice(top, top + rows)).compute()


def _samples(pair: xr.Dataset) -> Iterator[xr.Dataset]:
    """The pair in memory: whole, or as evenly spread windows read together."""
    import dask

    def spans(size: int) -> list[slice]:
        if size <= _WINDOW * _WINDOWS_A_SIDE:
            return [slice(None)]
        starts = np.linspace(0, size - _WINDOW, _WINDOWS_A_SIDE, dtype=int).tolist()
        return [slice(start, start + _WINDOW) for start in starts]

    windows = product(spans(pair.sizes["y"]), spans(pair.sizes["x"]))
    yield from dask.compute(*(pair.isel(y=rows, x=columns) for rows, columns in windows))


def _read(path: Path) -> Calibration:
    try:
        with path.open("rb") as file:
            content = json.loads(file.read(_MOST_BYTES))
    except OSError as error:
        raise InputError(f"Cannot read the calibration {path}: {error.strerror}.") from error
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("seamcube_format") != "calibration":
        raise InputError(f"{path} is not a saved calibration. Make one with `fit_calibration`.")
    version, pixels = content.get("seamcube_format_version"), content.get("pixels")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} is a calibration of format {version!r}, and this seamcube reads up to "
            f"{FORMAT_VERSION}. Upgrade seamcube."
        )
    coefficients = _checked(content.get("coefficients"), str(path))
    return Calibration(coefficients, pixels if isinstance(pixels, int) else 0)


def _checked(coefficients: Any, source: str) -> dict[str, tuple[float, float]]:
    if not isinstance(coefficients, Mapping) or not coefficients:
        raise InputError(f"{source} must give bands their (slope, intercept): {{'nir': (1, 0)}}.")
    for band, line in coefficients.items():
        require_choice(f"band in {source}", band, REFLECTANCE)
        if not _is_line(line):
            raise InputError(
                f"{source} has {line!r} for {band}. Give (slope, intercept) in that order, for "
                f"reflectance from 0 to 1: a slope of {_SLOPES[0]} to {_SLOPES[1]} and an "
                f"intercept within {_MOST_INTERCEPT} of zero."
            )
    return {band: (float(line[0]), float(line[1])) for band, line in coefficients.items()}


def _is_line(line: Any) -> bool:
    if not isinstance(line, list | tuple | np.ndarray) or len(line) != 2:
        return False
    numbers = all(isinstance(each, Real) for each in line)
    return numbers and _SLOPES[0] <= line[0] <= _SLOPES[1] and abs(line[1]) <= _MOST_INTERCEPT
