"""Scratch arrays, and the small matrix products that most of the work comes down to."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, lane, load, splat, store, where
from seamcube.numerics.seasons import BANDS

Floats = NDArray[np.float32]
Integers = NDArray[np.int32]

TINY = 1e-15  # added to whatever decays, which would otherwise turn denormal and slow
TILE = 8  # rows of a product that are worked on together
PLACES = np.arange(WIDTH, dtype=np.int32)


def scratch(rows: int, *shape: int, dtype: Any = np.float32) -> np.ndarray:
    """Aligned zeros, with spare rows for lanes that overrun the last."""
    array = aligned(padded(rows), *shape, dtype=dtype)
    array.fill(0)
    return array


def aligned(*shape: int, dtype: Any = np.float32) -> np.ndarray:
    """An empty array that starts on a cache line, so that no lanes straddle two."""
    size = math.prod(shape)
    spare = np.empty(size + WIDTH, dtype)
    start = -spare.ctypes.data // spare.itemsize % WIDTH
    return spare[start : start + size].reshape(shape)


def padded(length: int) -> int:
    return (length // WIDTH + 2) * WIDTH


@inline
def same(value: Any) -> Lanes:
    return splat(np.float32(value), WIDTH)


@inline
def each_band(value: Any) -> Lanes:
    return splat(np.float32(value), BANDS)


@inline
def item(array: np.ndarray, index: Any) -> Any:
    """`array[index]`, without the cost of allowing for a negative index."""
    return lane(load(array, index, 1), 0)


@inline
def strided(flat: Floats, first: int, stride: int) -> Lanes:
    """`WIDTH` values that lie `stride` apart, so that one store can write a whole cache line."""
    lanes, places = same(0), load(PLACES, 0, WIDTH)
    for place in range(WIDTH):
        lanes = where(places == place, item(flat, first + place * stride), lanes)
    return lanes


@inline
def _plain(matrix: Floats, row: int, column: int) -> Any:
    return item(matrix, (row, column))


@inline
def _transposed(matrix: Floats, row: int, column: int) -> Any:
    return item(matrix, (column, row))


def _product(entry: Callable) -> Callable:
    def multiply(
        left: Floats, first: int, right: Floats, column: int, depth: int, into: Floats, row: int
    ) -> None:
        """`TILE` rows of `left` from `first`, times `WIDTH` columns of `right`, from `row` on."""
        a = b = c = d = e = f = g = h = same(0)
        for k in range(depth):
            lanes = load(right, (k, column), WIDTH)
            a, b = a + entry(left, first, k) * lanes, b + entry(left, first + 1, k) * lanes
            c, d = c + entry(left, first + 2, k) * lanes, d + entry(left, first + 3, k) * lanes
            e, f = e + entry(left, first + 4, k) * lanes, f + entry(left, first + 5, k) * lanes
            g, h = g + entry(left, first + 6, k) * lanes, h + entry(left, first + 7, k) * lanes
        store(into, (row, column), a)
        store(into, (row + 1, column), b)
        store(into, (row + 2, column), c)
        store(into, (row + 3, column), d)
        store(into, (row + 4, column), e)
        store(into, (row + 5, column), f)
        store(into, (row + 6, column), g)
        store(into, (row + 7, column), h)

    multiply.__qualname__ += entry.__name__  # numba names compiled functions by this
    return step(multiply)


multiply = _product(_plain)
multiply_transposed = _product(_transposed)
