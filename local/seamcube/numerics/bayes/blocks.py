"""Blocks: the series of `WIDTH` pixels side by side, small enough to stay in the cache.

A block is a float32 array shaped (row, lane) or (row, column, lane). Rows are in time order, and
columns are bands, features or terms. Lanes never affect one another.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store

Block = NDArray[np.float32]
Indices = NDArray[np.int64]

TINY = 1e-18  # added to whatever decays, which would otherwise turn denormal and slow


@register_jitable
def new_columns(rows: int, columns: int) -> Block:
    """Not initialised. It starts on a cache line, so that no load straddles two."""
    size = rows * columns * WIDTH
    spare = np.empty(size + WIDTH, np.float32)
    start = (WIDTH - np.int64(spare.ctypes.data) // 4 % WIDTH) % WIDTH
    return spare[start : start + size].reshape(rows, columns, WIDTH)


@register_jitable
def new_series(rows: int) -> Block:
    return new_columns(rows, 1).reshape(rows, WIDTH)


@register_jitable
def zero_series(rows: int) -> Block:
    series = new_series(rows)
    for row in range(rows):
        put(series, row, same(0))
    return series


@inline
def same(value: Any) -> Lanes:
    return splat(np.float32(value), WIDTH)


@inline
def get(series: np.ndarray, row: int) -> Lanes:
    return load(series, (row, 0), WIDTH)


@inline
def put(series: np.ndarray, row: int, values: Lanes) -> None:
    store(series, (row, 0), values)


@inline
def get2(block: np.ndarray, row: int, column: int) -> Lanes:
    return load(block, (row, column, 0), WIDTH)


@inline
def put2(block: np.ndarray, row: int, column: int, values: Lanes) -> None:
    store(block, (row, column, 0), values)


@kernel
def cut_block(array: Block, at: int) -> Block:
    """The block of a (column, row, pixel) array that starts at pixel `at`."""
    block = new_columns(array.shape[1], array.shape[0])
    for row in range(array.shape[1]):
        for column in range(array.shape[0]):
            put2(block, row, column, load(array, (column, row, at), WIDTH))
    return block


@step
def sum_nearby(block: Block, decay: Block, into: Block) -> None:
    """Sum each column over all rows, weighted by the product of the decays between them."""
    rows, columns = block.shape[:2]
    for row in range(rows):
        for column in range(columns):
            before = get2(into, row - 1, column) * decay[row] if row else same(0)
            put2(into, row, column, before + get2(block, row, column) + TINY)
    for column in range(columns):
        after = same(0)
        for row in range(rows - 1, -1, -1):
            put2(into, row, column, get2(into, row, column) + after)
            after = after * decay[row] + (get2(block, row, column) * decay[row] + TINY)
