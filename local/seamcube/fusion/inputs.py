"""Opening the two inputs of a fusion, and refusing a pair that has nothing in common."""

from typing import Any

import numpy as np
import xarray as xr

from seamcube.errors import InputError
from seamcube.fusion.series import Cadence
from seamcube.io.opening import open_plainly
from seamcube.model.cube import day_text
from seamcube.model.grid import fractional_indices, require_position
from seamcube.model.stack import band_names, day_numbers, is_raster
from seamcube.numerics.lanes import WIDTH

_PROBES = 200  # along each side of a raster, in the search for an overlap


def opened(source: Any, role: str) -> xr.Dataset:
    stack = open_plainly(source, f"the {role} input")
    if not is_raster(stack):
        raise InputError(
            f"Fusion works on images, and the {role} input holds sites. Give a raster."
        )
    require_position(stack)
    return stack


def shared_bands(fine: xr.Dataset, coarse: xr.Dataset) -> tuple[str, ...]:
    bands = tuple(band for band in band_names(fine) if band in band_names(coarse))
    if not bands:
        ours, theirs = (", ".join(band_names(each)) or "none" for each in (fine, coarse))
        raise InputError(
            f"The inputs share no band: the fine one has {ours}, and the coarse one {theirs}. "
            "Bands are matched by name; rename them with `open_stack(..., bands=)`."
        )
    if len(bands) > WIDTH:
        raise InputError(f"Fusion takes up to {WIDTH} bands, not {len(bands)}. Select fewer.")
    return bands


def check_overlap(fine: xr.Dataset, coarse: xr.Dataset, grid: xr.Dataset) -> None:
    """Raise `InputError` unless the inputs meet each other in time and space, and meet `grid`."""
    ours, theirs = day_numbers(fine["time"]), day_numbers(coarse["time"])
    bridge = Cadence.of(theirs).bridge
    if not ((ours >= theirs[0] - bridge) & (ours <= theirs[-1] + bridge)).any():
        raise InputError(
            f"The inputs do not overlap in time: the fine images run from {_period(ours)}, and the "
            f"coarse ones from {_period(theirs)}. Give coarse images for the fine images' days."
        )
    if grid is not fine and not _overlap(fine, grid):
        raise InputError(
            f"Tile {grid.attrs['tile']} does not overlap the fine images. "
            "Check its name, or leave `tile` out to keep their own grid."
        )
    if not (_overlap(coarse, fine) and _overlap(coarse, grid)):
        raise InputError(
            "The fine and coarse images do not overlap in space. "
            "Check the region and the coordinate reference system of each."
        )


def served_days(days: np.ndarray, coarse_days: np.ndarray) -> np.ndarray:
    """Which of `days` the coarse series has, or is filled for."""
    padded = np.concatenate([[-np.inf], coarse_days, [np.inf]])
    since = days - padded[np.searchsorted(padded, days, "right") - 1]
    return Cadence.of(coarse_days).serves(since, padded[np.searchsorted(padded, days)] - days)


def _period(days: np.ndarray) -> str:
    return f"{day_text(days[0])} to {day_text(days[-1])}"


def _overlap(one: xr.Dataset, other: xr.Dataset) -> bool:
    return _holds_any(one, other) or _holds_any(other, one)


def _holds_any(outer: xr.Dataset, inner: xr.Dataset) -> bool:
    probes = {
        axis: np.unique(np.linspace(0, inner.sizes[axis] - 1, _PROBES, dtype=int)) for axis in "yx"
    }
    indices = fractional_indices(outer, inner.coords.to_dataset().isel(probes))
    rows, columns = (
        (index >= -0.5) & (index <= outer.sizes[axis] - 0.5)
        for axis, index in zip("yx", indices, strict=True)
    )
    return bool((rows & columns).any())
