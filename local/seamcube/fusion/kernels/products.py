"""The inner products D'D and D'F of eq. 8, in blocks of four by four that stay in registers."""

from typing import Any

import numpy as np

from seamcube.fusion.kernels.grids import Doubles, Floats, aligned_rows
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, total


@kernel
def cell_products(left: Floats, right: Floats, weight: Floats, side: int, same: bool) -> Doubles:
    """(cell row, cell column, left image, right image), summed over bands with a (y, x) weight.

    `same` says that both are the same images, which halves the work.
    """
    rows, columns, bands = weight.shape[0] // side, weight.shape[1] // side, left.shape[1]
    out, size = np.zeros((rows, columns, len(left), len(right))), bands * side * side
    # The spare lanes keep rows from sharing cache sets.
    ours = aligned_rows(len(left), size + WIDTH)
    theirs = ours if same else aligned_rows(len(right), size + WIDTH)
    weights, layer = aligned_rows(1, size)[0], weight.reshape(1, *weight.shape)
    for row in range(rows):
        for column in range(columns):
            cell = row, column, side, bands
            _copy_cell(layer, cell, weights)
            if weights.any():
                for image in range(len(left)):
                    _copy_cell(left[image], cell, ours[image])
                for image in range(0 if same else len(right)):
                    _copy_cell(right[image], cell, theirs[image])
                add_products(ours, theirs, weights, same, out[row, column])
    return out


@step
def _copy_cell(image: Floats, cell: tuple[int, int, int, int], out: Floats) -> None:
    row, column, side, bands = cell
    for band in range(bands):
        source = min(band, len(image) - 1)
        for y in range(side):
            at, top, left = (band * side + y) * side, row * side + y, column * side
            for x in range(0, side - side % WIDTH, WIDTH):
                store(out, at + x, load(image, (source, top, left + x), WIDTH))
            for x in range(0, side % WIDTH, 4):
                store(out, at + x, load(image, (source, top, left + x), 4))


@step
def add_products(left: Floats, right: Floats, weights: Floats, same: bool, out: Doubles) -> None:
    """Add `left @ diag(weights) @ right.T` to `out`. Rows may run on beyond the weights."""
    for first in range(0, len(left), 4):
        for second in range(0, first + 1 if same else len(right), 4):
            block = _block(left, right, weights, first, second)
            for i in range(min(4, len(left) - first)):
                for j in range(min(4, len(right) - second)):
                    out[first + i, second + j] += block[i][j]
    for i in range(len(left) if same else 0):
        for j in range(i):
            out[j, i] = out[i, j]


@inline
def _block(left: Floats, right: Floats, weights: Floats, first: int, second: int) -> Any:
    zero = splat(np.float32(0), WIDTH)
    a = b = c = d = zero, zero, zero, zero
    for at in range(0, weights.size, WIDTH):
        ours, theirs = _four(left, first, at), _four(right, second, at)
        weight = load(weights, at, WIDTH)
        a, b = _added(a, ours[0] * weight, theirs), _added(b, ours[1] * weight, theirs)
        c, d = _added(c, ours[2] * weight, theirs), _added(d, ours[3] * weight, theirs)
    return _totals(a), _totals(b), _totals(c), _totals(d)


@inline
def _four(rows: Floats, first: int, at: int) -> Any:
    last = len(rows) - 1
    return (
        load(rows, (first, at), WIDTH),
        load(rows, (min(first + 1, last), at), WIDTH),
        load(rows, (min(first + 2, last), at), WIDTH),
        load(rows, (min(first + 3, last), at), WIDTH),
    )


@inline
def _added(sums: Any, factor: Lanes, four: Any) -> Any:
    return (
        sums[0] + factor * four[0],
        sums[1] + factor * four[1],
        sums[2] + factor * four[2],
        sums[3] + factor * four[3],
    )


@inline
def _totals(sums: Any) -> Any:
    return (
        total(convert(sums[0], np.float64)),
        total(convert(sums[1], np.float64)),
        total(convert(sums[2], np.float64)),
        total(convert(sums[3], np.float64)),
    )
