"""Correcting a day's predicted image by that day's clear pixels.

First a ridge regression at each node learns the prediction's error from the prediction, its
slopes and curvatures (which take up a shift or a blur) and the nearest images, in all bands.
Then what is left at clear pixels spreads to the gap pixels near them that look alike.

`neighbours` is (node row, node column, slot): indices into `others`, or -1.
"""

import numpy as np

from seamcube.numerics.cholesky import factorise, solve
from seamcube.numerics.elementary import maximum
from seamcube.numerics.fusion.grids import CELL, Doubles, Floats, Indices
from seamcube.numerics.fusion.products import add_products
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, load, splat, sqrt, store, total, where

_SIDE = 2 * CELL
_AREA = _SIDE * _SIDE
_ROW = _AREA + WIDTH  # the spare lanes keep rows from sharing cache sets
_STENCILS = 4
_RIDGE = 12.0  # pixels' worth of the error's variance
_LEAST_VARIANCE = 3e-7
_OFFSET_PIXELS = 2.0  # of weight, at which half of the mean error is believed
_FIT_PIXELS = 30.0  # likewise for the share of error that the regression leaves

RADIUS = 15
_LIKENESS = 3.0
_NO_SUPPORT = 0.02

_TENT = 1 - abs(np.arange(_SIDE) + 0.5 - CELL) / CELL
_PATCH_WEIGHTS = np.outer(_TENT, _TENT).astype(np.float32).ravel()
_SQUARES = np.add.outer(np.arange(-RADIUS, RADIUS + 1) ** 2, np.arange(-RADIUS, RADIUS + 2) ** 2)
_NEARNESS = ((11 / (_SQUARES + 1)) ** 2 * np.maximum(1 - (_SQUARES / RADIUS**2) ** 2, 0)).astype(
    np.float32
)


@kernel
def regress(
    guess: Floats, error: Floats, others: Floats, neighbours: Indices, masks: Floats
) -> tuple[Floats, Floats]:
    """The fitted (band, y, x) error, and the share of its variance that each node leaves.

    `masks` holds ones where `guess` is known, and then where `error` is too.
    """
    bands, (rows, columns, slots) = len(guess), neighbours.shape
    most = bands * (1 + _STENCILS + slots)
    fitted, left = np.zeros(guess.shape, np.float32), np.ones((rows, columns), np.float32)
    table, fit = np.empty((most + bands, _ROW), np.float32), np.empty((bands, _ROW), np.float32)
    cover, weights = np.empty((2, _ROW), np.float32), np.empty(_AREA, np.float32)
    moments, means = np.empty((most + bands, most + bands)), np.empty(most + bands)
    matrix, vector = np.zeros((most, most, WIDTH)), np.zeros((most, WIDTH))
    for row in range(rows):
        for column in range(columns):
            node = row, column
            if not _has_work(masks, node, cover):
                continue
            size = _tabulate(guess, error, others, neighbours[row, column], node, cover[0], table)
            used = table[: size + bands]
            for at in range(_AREA):
                weights[at] = cover[1, at] * _PATCH_WEIGHTS[at]
            means.fill(0.0)
            for attempt in range(2):
                if attempt:
                    _discount_misfits(used[size:], fit, cover[1], weights)
                count = _centre(used, weights, means)
                share = _fit_ridge(used, size, weights, count, means, moments, matrix, vector)
                _predict(used[:size], vector, fit)
            left[row, column] = (count * share + _FIT_PIXELS) / (count + _FIT_PIXELS)
            for band in range(bands):
                offset = means[size + band] * count / (count + _OFFSET_PIXELS)
                _add_patch(fit[band], np.float32(offset), node, fitted[band])
    return fitted, left


@step
def _copy_patch(image: Floats, node: tuple[int, int], out: Floats) -> None:
    """The node's patch as one row, with zeros beyond the image."""
    top, left = (node[0] - 1) * CELL, (node[1] - 1) * CELL
    for y in range(_SIDE):
        for x in range(0, _SIDE, CELL):
            values = splat(np.float32(0), CELL)
            if 0 <= top + y < image.shape[0] and 0 <= left + x < image.shape[1]:
                values = load(image, (top + y, left + x), CELL)
            store(out, y * _SIDE + x, values)


@step
def _add_patch(patch: Floats, offset: np.float32, node: tuple[int, int], image: Floats) -> None:
    top, left = (node[0] - 1) * CELL, (node[1] - 1) * CELL
    for y in range(max(-top, 0), min(image.shape[0] - top, _SIDE)):
        for x in range(max(-left, 0), min(image.shape[1] - left, _SIDE)):
            at = y * _SIDE + x
            image[top + y, left + x] += (patch[at] + offset) * _PATCH_WEIGHTS[at]


@step
def _has_work(masks: Floats, node: tuple[int, int], cover: Floats) -> bool:
    """Whether the patch has both pixels to learn from and pixels to fill."""
    _copy_patch(masks[0], node, cover[0])
    _copy_patch(masks[1], node, cover[1])
    known = clear = splat(np.float32(0), WIDTH)
    for at in range(0, _AREA, WIDTH):
        known, clear = known + load(cover, (0, at), WIDTH), clear + load(cover, (1, at), WIDTH)
    return 0 < total(clear) < total(known)


@step
def _tabulate(
    guess: Floats,
    error: Floats,
    others: Floats,
    neighbours: Indices,
    node: tuple[int, int],
    known: Floats,
    table: Floats,
) -> int:
    """The predictors as rows, and then the errors. Returns the number of predictors."""
    size = 0
    for band in range(len(guess)):
        own, size = size, size + 1 + _STENCILS
        _copy_patch(guess[band], node, table[own])
        _differences(table[own], known, 1, table[own + 1], table[own + 2])
        _differences(table[own], known, _SIDE, table[own + 3], table[own + 4])
        for image in neighbours:
            if image >= 0:
                _copy_patch(others[image, band], node, table[size])
                for at in range(0, _AREA, WIDTH):
                    change = load(table, (size, at), WIDTH) - load(table, (own, at), WIDTH)
                    store(table, (size, at), change)
                size += 1
    for band in range(len(guess)):
        _copy_patch(error[band], node, table[size + band])
    return size


@step
def _differences(values: Floats, known: Floats, lag: int, slope: Floats, curve: Floats) -> None:
    """Along one axis. The patch's rim, which has next to no weight, is left inexact."""
    for at in range(0, _AREA, WIDTH):
        ahead = behind = splat(np.float32(0), WIDTH)
        if _SIDE <= at < _AREA - _SIDE:
            here = load(values, at, WIDTH)
            ahead = (load(values, at + lag, WIDTH) - here) * load(known, at + lag, WIDTH)
            behind = (load(values, at - lag, WIDTH) - here) * load(known, at - lag, WIDTH)
        store(slope, at, ahead - behind)
        store(curve, at, ahead + behind)


@inline
def _dot(values: Floats, weights: Floats) -> float:
    summed = splat(np.float32(0), CELL)
    for at in range(0, _AREA, CELL):
        summed += load(values, at, CELL) * load(weights, at, CELL)
    return total(summed)


@step
def _centre(table: Floats, weights: Floats, means: Doubles) -> float:
    """Take each row's weighted mean from it, and add that to `means`. Returns the total weight."""
    count = 0.0
    for weight in weights:
        count += weight
    for row in range(len(table)):
        mean = _dot(table[row], weights) / count
        means[row] += mean
        for at in range(0, _AREA, WIDTH):
            store(table, (row, at), load(table, (row, at), WIDTH) - mean)
    return count


@step
def _fit_ridge(
    table: Floats,
    size: int,
    weights: Floats,
    count: float,
    means: Doubles,
    moments: Doubles,
    matrix: Doubles,
    vector: Doubles,
) -> float:
    """Coefficients into `vector`, a band to a lane. Returns the share of squared error left."""
    bands = len(table) - size
    for i in range(len(table)):
        for j in range(len(table)):
            moments[i, j] = 0.0
    add_products(table, table, weights, True, moments)
    for i in range(size):
        for j in range(i + 1):
            store(matrix, (i, j, 0), splat(moments[i, j], WIDTH))
        for band in range(bands):
            variance = moments[size + band, size + band] / count
            matrix[i, i, band] += _RIDGE * variance + _LEAST_VARIANCE * (count + _FIT_PIXELS)
            vector[i, band] = moments[i, size + band]
    factorise(matrix, size, 0.0)
    solve(matrix, size, vector)
    share = 0.0
    for band in range(bands):
        left = moments[size + band, size + band]
        before = left + count * means[size + band] ** 2
        for i in range(size):
            left -= vector[i, band] * moments[i, size + band]
        share += (max(left, 0.0) + 1e-12) / (before + 1e-12) / bands
    return share


@step
def _predict(predictors: Floats, coefficients: Doubles, out: Floats) -> None:
    for at in range(0, _AREA, _SIDE):
        for band in range(len(out)):
            summed = splat(np.float32(0), _SIDE)
            for row in range(len(predictors)):
                summed += load(predictors, (row, at), _SIDE) * coefficients[row, band]
            store(out, (band, at), summed)


@step
def _discount_misfits(errors: Floats, fit: Floats, clear: Floats, weights: Floats) -> None:
    """Huber's weights, so that a missed cloud or one changed field does not lead the fit."""
    count = _dot(clear, weights)
    for band in range(len(fit)):
        for at in range(0, _AREA, WIDTH):
            misfit = abs(load(errors, (band, at), WIDTH) - load(fit, (band, at), WIDTH))
            store(fit, (band, at), misfit)
        scale = count / (_dot(fit[band], weights) + 1e-6 * count)
        for at in range(0, _AREA, WIDTH):
            relative = load(fit, (band, at), WIDTH) * scale
            summed = relative * relative
            store(fit, (0, at), summed + load(fit, (0, at), WIDTH) if band else summed)
    for at in range(0, _AREA, WIDTH):
        size = sqrt(load(fit, (0, at), WIDTH) / len(fit))
        store(weights, at, load(weights, at, WIDTH) / maximum(size, 1.0))


@kernel
def spread_to_similar(
    guess: Floats, error: Floats, others: Floats, neighbours: Indices, masks: Floats
) -> tuple[Floats, Floats]:
    """At each gap pixel, the mean (band, y, x) error of similar clear pixels within `RADIUS`.

    Also returns how fully such pixels support it, from 0 to 1. The mean fades with its support.
    """
    bands, (rows, columns, slots) = len(guess), neighbours.shape
    spread, support = np.zeros(guess.shape, np.float32), np.zeros(guess.shape[1:], np.float32)
    looks, errors = np.empty((bands * (1 + slots), _ROW), np.float32), np.empty((bands, _ROW), "f4")
    cover, weights = np.empty((2, _ROW), np.float32), np.empty(_NEARNESS.shape, np.float32)
    for row in range(rows):
        for column in range(columns):
            node = row, column
            if not _has_work(masks, node, cover):
                continue
            size = _describe(guess, others, neighbours[row, column], node, cover[0], looks)
            for band in range(bands):
                _copy_patch(error[band], node, errors[band])
            for y in range(CELL // 2, _SIDE - CELL // 2):
                for x in range(CELL // 2, _SIDE - CELL // 2):
                    at, pixel = y * _SIDE + x, ((row - 1) * CELL + y, (column - 1) * CELL + x)
                    if cover[0, at] <= cover[1, at]:
                        continue
                    weight = _weigh(looks[:size], cover[1], at, weights)
                    support[pixel] = weight / (weight + _NO_SUPPORT)
                    for band in range(bands if weight > 0 else 0):
                        summed = _weighted_sum(errors[band], at, weights)
                        spread[band, pixel[0], pixel[1]] = summed / (weight + _NO_SUPPORT)
    return spread, support


@step
def _describe(
    guess: Floats,
    others: Floats,
    neighbours: Indices,
    node: tuple[int, int],
    known: Floats,
    looks: Floats,
) -> int:
    """What pixels look like today and on the nearest days, in units of the patch's texture."""
    size, rows = 0, len(guess)
    for image in neighbours:
        rows += len(guess) * (image >= 0)
    for band in range(len(guess)):
        own = size
        _copy_patch(guess[band], node, looks[own])
        size += 1
        for image in neighbours:
            if image >= 0:
                _copy_patch(others[image, band], node, looks[size])
                size += 1
        scale = _LIKENESS / np.sqrt(rows * _texture(looks[own], known))
        for row in range(own, size):
            for at in range(0, _AREA, WIDTH):
                store(looks, (row, at), load(looks, (row, at), WIDTH) * scale)
    return size


@step
def _texture(values: Floats, known: Floats) -> float:
    """The semivariance at a diagonal step of two pixels."""
    lag = 2 * _SIDE + 2
    squares = count = splat(np.float32(0), WIDTH)
    for at in range(0, _AREA - 3 * _SIDE, WIDTH):
        weight = load(known, at, WIDTH) * load(known, at + lag, WIDTH)
        weight *= load(_PATCH_WEIGHTS, at, WIDTH)
        change = load(values, at + lag, WIDTH) - load(values, at, WIDTH)
        squares, count = squares + weight * change * change, count + weight
    return total(squares) / (2 * total(count) + 1e-6) + 1e-6


@inline
def _weigh(looks: Floats, clear: Floats, at: int, out: Floats) -> float:
    """The weights of the pixels around `at`, by nearness and likeness. Returns their sum."""
    summed = splat(np.float32(0), CELL)
    for line in range(2 * RADIUS + 1):
        start = at + (line - RADIUS) * _SIDE - RADIUS
        weight = load(clear, start, CELL) * load(_NEARNESS, (line, 0), CELL)
        if total(weight > 0):
            unlike = splat(np.float32(1), CELL)
            for row in range(len(looks)):
                apart = load(looks, (row, start), CELL) - looks[row, at]
                unlike += apart * apart
            weight = where(unlike < 1e6, weight / (unlike * unlike), 0.0)
            summed += weight
        store(out, (line, 0), weight)
    return total(summed)


@inline
def _weighted_sum(values: Floats, at: int, weights: Floats) -> float:
    summed = splat(np.float32(0), CELL)
    for line in range(2 * RADIUS + 1):
        start = at + (line - RADIUS) * _SIDE - RADIUS
        summed += load(values, start, CELL) * load(weights, (line, 0), CELL)
    return total(summed)
