"""Sums over wide windows, kept on a coarse grid of square cells and interpolated to the pixels."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage


def corner_sums(cells: np.ndarray, radius: int) -> np.ndarray:
    """(..., rows + 1, columns + 1): at each corner, a weighted sum of the cells around it.

    Weights fall in a straight line, from 1 at the corner to 0 at `radius` cells along each axis.
    """
    weights = 1 - abs(np.arange(-radius, radius) + 0.5) / radius
    sums = np.zeros((*cells.shape[:-2], cells.shape[-2] + 1, cells.shape[-1] + 1), cells.dtype)
    sums[..., :-1, :-1] = cells
    for axis in (-2, -1):
        sums = ndimage.correlate1d(sums, weights, axis, mode="constant")
    return sums


def at_pixels(corners: np.ndarray, side: int, shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Bilinear from the corners of cells `side` pixels wide to an image of `shape`."""
    values = corners.astype(np.float32)
    for axis in (-1, -2):
        cell, inside = np.divmod(np.arange(shape[axis]), side)
        share = ((inside + 0.5) / side).astype(np.float32).reshape(-1, *(1,) * (-1 - axis))
        rise = np.diff(values, axis=axis).take(cell, axis)
        rise *= share
        values = np.add(rise, values.take(cell, axis), out=rise)
    return values
