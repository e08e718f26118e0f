"""The parts of a stack that are loaded and scored."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from seamcube.model.stack import band_names, is_raster, space_dims

_OBSERVATIONS = 6_000_000  # pixels times images: about 200 MB of seven bands and their angles
_FEWEST_PIXELS, _MOST_PIXELS = 1024, 250_000
_WINDOWS, _SMALLEST_SIDE = 4, 32
_SURVEYED_IMAGES = 12


def default_pixels(stack: xr.Dataset) -> int:
    return int(np.clip(_OBSERVATIONS // stack.sizes["time"], _FEWEST_PIXELS, _MOST_PIXELS))


def pixel_count(stack: xr.Dataset) -> int:
    return math.prod(stack.sizes[dim] for dim in space_dims(stack))


def pieces(stack: xr.Dataset, pixels: int, rng: np.random.Generator) -> Iterator[xr.Dataset]:
    """The whole stack in memory, or else random sites or windows of at most `pixels` in all."""
    stack = stack.transpose("time", *space_dims(stack), ...)
    if pixel_count(stack) <= pixels:
        yield stack.compute()
    elif not is_raster(stack):
        yield stack.isel(site=np.sort(rng.choice(stack.sizes["site"], pixels, False))).compute()
    else:
        for rows, columns in _windows(stack, pixels, rng):
            yield stack.isel(y=rows, x=columns).compute()


def _windows(stack: xr.Dataset, pixels: int, rng: np.random.Generator) -> list[tuple[slice, slice]]:
    """Random cells of a grid, first those that hold data: much of a tile may be sea or fill."""
    count = int(np.clip(pixels // _SMALLEST_SIDE**2, 1, _WINDOWS))
    height = min(math.isqrt(pixels // count), stack.sizes["y"])
    width = min(pixels // count // height, stack.sizes["x"])
    images = stack[band_names(stack)[0]][:: -(-stack.sizes["time"] // _SURVEYED_IMAGES)]
    held = images.notnull().any("time").values
    cells = [
        (slice(top, top + height), slice(left, left + width))
        for top in _starts(stack.sizes["y"], height)
        for left in _starts(stack.sizes["x"], width)
    ]
    shares = np.array([held[cell].mean() for cell in cells])
    order = np.lexsort((rng.random(len(cells)), shares < shares.max() / 2))
    return [cells[index] for index in order[:count]]


def _starts(size: int, side: int) -> range:
    return range(size % side // 2, size - side + 1, side)
