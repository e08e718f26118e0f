"""Carrying a day's errors at clear pixels to the gap pixels near them that look alike.

    s(x) = sum_j k_j e_j / (sum_j k_j + 0.02),    k_j = n(x - j) / (1 + |z(x) - z(j)|^2)^2

for the errors e at clear pixels j, a nearness n, and what the pixels look like, z. A pixel draws on
any other within reach, so this is no separable filter. See `regression` for the arguments.
"""

import numpy as np

from seamcube.fusion.kernels.grids import (
    AREA,
    CELL,
    ROW,
    SIDE,
    TENT,
    Floats,
    Indices,
    Mask,
    aligned_rows,
    copy_patch,
    has_work,
)
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store, total

RADIUS = 15
_LIKENESS = 3.0
_NO_SUPPORT = 0.02


def _stencil() -> tuple[Indices, Floats]:
    """Flat offsets and their weights. Far pixels are thinned, and each stands for several."""
    y, x = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1]
    squared = y**2 + x**2
    rings = [squared <= 10, squared <= 36, squared <= 100, squared < RADIUS**2]
    kept = [squared > 0, (y + x) % 2 == 0, (y % 2 == 1) & (x % 2 == 1), (y % 3 == 0) & (x % 3 == 0)]
    stands_for = np.select(rings, [1 * kept[0], 2 * kept[1], 4 * kept[2], 9 * kept[3]])
    weights = stands_for * (11 / (squared + 1)) ** 2 * (1 - (squared / RADIUS**2) ** 2)
    return (y * SIDE + x)[stands_for > 0], weights[stands_for > 0].astype(np.float32)


_OFFSETS, _NEARNESS = _stencil()


@kernel
def spread_to_similar(
    guess: Floats,
    error: Floats,
    others: Floats,
    neighbours: Indices,
    masks: Floats,
    telling: Indices,
    wanted: Mask,
) -> tuple[Floats, Floats]:
    """The (band, y, x) s at each gap pixel, from the clear pixels within `RADIUS`.

    Also returns how fully such pixels support it, from 0 to 1. The mean fades with its support.
    """
    bands, (rows, columns, slots) = len(guess), neighbours.shape
    spread, support = np.zeros(guess.shape, np.float32), np.zeros(guess.shape[1:], np.float32)
    looks = aligned_rows(telling.size * (1 + slots), ROW)
    errors, cover, weights = (
        aligned_rows(bands, ROW),
        aligned_rows(2, ROW),
        aligned_rows(_OFFSETS.size, WIDTH),
    )
    for row in range(rows):
        for column in range(columns):
            node = row, column
            if wanted[node] and has_work(masks, node, cover):
                size = _describe(guess, others, neighbours[node], telling, node, cover[0], looks)
                for band in range(bands):
                    copy_patch(error[band], node, errors[band])
                _fill_centre(looks[:size], errors, cover, node, weights, spread, support)
    return spread, support


@step
def _describe(
    guess: Floats,
    others: Floats,
    neighbours: Indices,
    telling: Indices,
    node: tuple[int, int],
    known: Floats,
    looks: Floats,
) -> int:
    """What pixels look like today and on the nearest days, in units of the patch's texture."""
    size = 0
    for band in telling:
        own = size
        copy_patch(guess[band], node, looks[own])
        size += 1
        for image in neighbours:
            if image >= 0:
                copy_patch(others[image, band], node, looks[size])
                size += 1
        scale = _LIKENESS / np.sqrt((size - own) * telling.size * _texture(looks[own], known))
        for row in range(own, size):
            for at in range(0, AREA, WIDTH):
                store(looks, (row, at), load(looks, (row, at), WIDTH) * scale)
    return size


@step
def _texture(values: Floats, known: Floats) -> float:
    """The semivariance at a diagonal step of two pixels."""
    lag = 2 * SIDE + 2
    squares = count = splat(np.float32(0), WIDTH)
    for at in range(0, AREA - 3 * SIDE, WIDTH):
        weight = load(known, at, WIDTH) * load(known, at + lag, WIDTH) * load(TENT, at, WIDTH)
        change = load(values, at + lag, WIDTH) - load(values, at, WIDTH)
        squares, count = squares + weight * change * change, count + weight
    return total(squares) / (2 * total(count) + 1e-6) + 1e-6


@step
def _fill_centre(
    looks: Floats,
    errors: Floats,
    cover: Floats,
    node: tuple[int, int],
    weights: Floats,
    spread: Floats,
    support: Floats,
) -> None:
    """The pixels nearest to the node, whose surroundings lie within its patch."""
    for y in range(CELL // 2, SIDE - CELL // 2):
        for x in range(CELL // 2, SIDE - CELL // 2, WIDTH):
            at, top, left = y * SIDE + x, (node[0] - 1) * CELL + y, (node[1] - 1) * CELL + x
            gaps = load(cover, (0, at), WIDTH) - load(cover, (1, at), WIDTH)
            if not total(gaps > 0):
                continue
            weight = _weigh(looks, cover[1], gaps, at, weights)
            store(support, (top, left), weight / (weight + _NO_SUPPORT))
            for band in range(len(errors) if total(weight > 0) else 0):
                summed = splat(np.float32(0), WIDTH)
                for slot, offset in enumerate(_OFFSETS):
                    near = load(errors, (band, at + offset), WIDTH)
                    summed += near * load(weights, (slot, 0), WIDTH)
                store(spread, (band, top, left), summed / (weight + _NO_SUPPORT))


@inline
def _weigh(looks: Floats, clear: Floats, gaps: Lanes, at: int, out: Floats) -> Lanes:
    """The weights of the pixels around `at`, by nearness and likeness. Returns their sum."""
    summed = splat(np.float32(0), WIDTH)
    for slot, offset in enumerate(_OFFSETS):
        weight = gaps * load(clear, at + offset, WIDTH) * _NEARNESS[slot]
        if total(weight > 0):
            unlike = splat(np.float32(1), WIDTH)
            for row in range(len(looks)):
                apart = load(looks, (row, at + offset), WIDTH) - load(looks, (row, at), WIDTH)
                unlike += apart * apart
            weight /= unlike * unlike
            summed += weight
        store(out, (slot, 0), weight)
    return summed
