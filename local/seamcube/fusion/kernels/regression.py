"""Learning a day's error from its clear pixels, by a robust ridge regression at each node.

    b = argmin sum_j h_j (e_j - X_j b)^2 + b' R b

over the clear pixels j of a patch, with Huber's weights h and a diagonal ridge R. The predictors X
are all bands of the guess and of its differences from the nearest images, and the slopes and
curvatures of its telling bands, which take up a shift or a blur between the days.

`guess` is a day's predicted (band, y, x) image and `error` its e at clear pixels, else zero.
`neighbours` is (node row, node column, slot): indices into `others`, the images of other days, or
-1. `masks` holds ones where `guess` is known, then where `error` is. `telling` lists the few bands
that best tell pixels apart. `wanted` says which nodes to work on.
"""

import numpy as np

from seamcube.fusion.kernels.grids import (
    AREA,
    CELL,
    ROW,
    SIDE,
    TENT,
    Doubles,
    Floats,
    Indices,
    Mask,
    aligned_rows,
    copy_patch,
    has_work,
)
from seamcube.fusion.kernels.products import add_products
from seamcube.numerics.cholesky import entry, factorise, set_entry, solve
from seamcube.numerics.elementary import maximum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, load, splat, sqrt, store, total

_STENCILS = 4
_MOST_SAMPLES = 1024
_RIDGE = 40.0  # pixels' worth of the error's variance
_NOVELTY = 20.0  # pixels' worth of ridge, for variation that the clear pixels do not show
_LEAST_VARIANCE = 3e-7
_OFFSET_PIXELS = 12.0  # of weight, at which half of the mean error is believed
_FIT_PIXELS = 30.0  # likewise for the share of error that the regression leaves


@kernel
def regress(
    guess: Floats,
    error: Floats,
    others: Floats,
    neighbours: Indices,
    masks: Floats,
    telling: Indices,
    wanted: Mask,
) -> tuple[Floats, Floats]:
    """The fitted (band, y, x) error, and the share of its variance that each node leaves."""
    bands, (rows, columns, slots) = len(guess), neighbours.shape
    most = bands * (1 + slots) + telling.size * _STENCILS
    fitted, left = np.zeros(guess.shape, np.float32), np.ones((rows, columns), np.float32)
    table, cover = aligned_rows(most + bands, ROW), aligned_rows(2, ROW)
    samples, misfit = (
        aligned_rows(most + bands, _MOST_SAMPLES + WIDTH),
        aligned_rows(2, _MOST_SAMPLES),
    )
    weights, means = aligned_rows(1, _MOST_SAMPLES)[0], np.empty(most + bands)
    spreads = np.empty(most)
    moments, solution = np.zeros((most + bands, most + WIDTH)), np.empty((most, WIDTH), "f4")
    system = aligned_rows(most + 1, 2 * most * WIDTH).reshape(-1).view(np.float64)
    for row in range(rows):
        for column in range(columns):
            node = row, column
            if not (wanted[node] and has_work(masks, node, cover)):
                continue
            size = _tabulate(guess, error, others, neighbours[node], telling, node, cover[0], table)
            taken = samples[: size + bands]
            shares = weights[: _sample(table, cover[1], taken, weights)]
            means.fill(0.0)
            for attempt in range(2):
                count = _centre(taken, shares, means)
                if not attempt:
                    _gap_spreads(table, cover, means, spreads[:size])
                sums = count, means, moments
                share = _fit_ridge(taken, spreads[:size], shares, sums, system, solution)
                if not attempt:
                    _discount_misfits(taken, size, solution, count, misfit, shares)
            left[node] = (count * share + _FIT_PIXELS) / (count + _FIT_PIXELS)
            _add_fit(table[:size], solution, means, count / (count + _OFFSET_PIXELS), node, fitted)
    return fitted, left


@step
def _tabulate(
    guess: Floats,
    error: Floats,
    others: Floats,
    neighbours: Indices,
    telling: Indices,
    node: tuple[int, int],
    known: Floats,
    table: Floats,
) -> int:
    """The predictors as rows, and then the errors. Returns the number of predictors."""
    size = 0
    for band in range(len(guess)):
        own, size = size, size + 1
        copy_patch(guess[band], node, table[own])
        for each in telling:
            if each == band:
                _differences(table[own], known, 1, table[size], table[size + 1])
                _differences(table[own], known, SIDE, table[size + 2], table[size + 3])
                size += _STENCILS
        for image in neighbours:
            if image >= 0:
                copy_patch(others[image, band], node, table[size])
                for at in range(0, AREA, WIDTH):
                    change = load(table, (size, at), WIDTH) - load(table, (own, at), WIDTH)
                    store(table, (size, at), change)
                size += 1
    for band in range(len(guess)):
        copy_patch(error[band], node, table[size + band])
    return size


@step
def _differences(values: Floats, known: Floats, lag: int, slope: Floats, curve: Floats) -> None:
    """Along one axis. The patch's rim, which has next to no weight, is left inexact."""
    for at in range(0, AREA, WIDTH):
        ahead = behind = splat(np.float32(0), WIDTH)
        if SIDE <= at < AREA - SIDE:
            here = load(values, at, WIDTH)
            ahead = (load(values, at + lag, WIDTH) - here) * load(known, at + lag, WIDTH)
            behind = (load(values, at - lag, WIDTH) - here) * load(known, at - lag, WIDTH)
        store(slope, at, ahead - behind)
        store(curve, at, ahead + behind)


@step
def _sample(table: Floats, clear: Floats, samples: Floats, weights: Floats) -> int:
    """Copy runs that hold clear pixels, evenly thinned to fit. Returns how many values."""
    runs = 0
    for at in range(0, AREA, WIDTH):
        runs += total(load(clear, at, WIDTH) > 0)
    size, due, kept = 0, 0, min(runs, _MOST_SAMPLES // WIDTH)
    for x in range(0, SIDE, WIDTH):  # down the columns, so that thinning favours none
        for at in range(x, AREA, SIDE):
            due += kept * total(load(clear, at, WIDTH) > 0)
            if due >= runs:
                weight = load(clear, at, WIDTH) * load(TENT, at, WIDTH)
                store(weights, size, weight * (runs / kept))
                for row in range(len(samples)):
                    store(samples, (row, size), load(table, (row, at), WIDTH))
                size, due = size + WIDTH, due - runs
    return size


@inline
def _dot(values: Floats, weights: Floats) -> float:
    summed = splat(np.float32(0), WIDTH)
    for at in range(0, weights.size, WIDTH):
        summed += load(values, at, WIDTH) * load(weights, at, WIDTH)
    return total(summed)


@step
def _centre(samples: Floats, weights: Floats, means: Doubles) -> float:
    """Take each row's weighted mean from it, and add that to `means`. Returns the total weight."""
    count = 0.0
    for at in range(0, weights.size, WIDTH):
        count += total(load(weights, at, WIDTH))
    for row in range(len(samples)):
        mean = _dot(samples[row], weights) / count
        means[row] += mean
        for at in range(0, weights.size, WIDTH):
            store(samples, (row, at), load(samples, (row, at), WIDTH) - mean)
    return count


@step
def _gap_spreads(table: Floats, cover: Floats, means: Doubles, out: Doubles) -> None:
    """Each predictor's mean square in the gaps, about its mean at the clear pixels.

    It overwrites the mask of clear pixels.
    """
    count = splat(np.float32(0), WIDTH)
    for at in range(0, AREA, WIDTH):
        gaps = load(cover, (0, at), WIDTH) - load(cover, (1, at), WIDTH)
        store(cover, (1, at), gaps * load(TENT, at, WIDTH))
        count += load(cover, (1, at), WIDTH)
    for row in range(out.size):
        squares = splat(np.float32(0), SIDE)
        for at in range(0, AREA, SIDE):
            apart = load(table, (row, at), SIDE) - means[row]
            squares += load(cover, (1, at), SIDE) * apart * apart
        out[row] = total(squares) / total(count)


@step
def _fit_ridge(
    samples: Floats,
    spreads: Doubles,
    weights: Floats,
    sums: tuple[float, Doubles, Doubles],
    system: Doubles,
    out: Floats,
) -> float:
    """(predictor, band) coefficients into `out`. Returns the share of squared error left."""
    (count, means, moments), size, rows = sums, spreads.size, len(samples)
    bands = rows - size
    for i in range(rows):
        for j in range(moments.shape[1]):
            moments[i, j] = 0.0
    add_products(samples, samples, weights, True, moments)
    variance = before = 1.0
    for row in range(size, rows):
        variance *= (moments[row, row] / count + 1e-12) ** (1 / bands)
        before *= (moments[row, row] / count + means[row] ** 2 + 1e-12) ** (1 / bands)
    for row in range(size):
        # A fit to one meadow between clouds must not be stretched to the lake beside it.
        moments[row, row] += _NOVELTY * max(spreads[row] - moments[row, row] / count / 2, 0.0)
        moments[row, row] += _RIDGE * variance + _LEAST_VARIANCE * (count + _FIT_PIXELS)
    _solve_for_bands(moments, size, system, out)
    after = 1.0
    for band in range(bands):
        left = moments[size + band, size + band]
        for row in range(size):
            left -= moments[row, size + band] * system[(size * size + row) * WIDTH + band]
        after *= (max(left, 0.0) / count + 1e-12) ** (1 / bands)
    return after / before


@step
def _solve_for_bands(moments: Doubles, size: int, system: Doubles, out: Floats) -> None:
    """(X'HX + R) b = X'He, with a band's errors in each lane."""
    for row in range(size):
        for column in range(row + 1):
            set_entry(system, size, row, column, splat(moments[row, column], WIDTH))
        set_entry(system, size, size, row, load(moments, (row, size), WIDTH))
    factorise(system, size, 0.0)
    solve(system, size)
    for row in range(size):
        store(out, (row, 0), entry(system, size, size, row))


@step
def _discount_misfits(
    samples: Floats, size: int, coefficients: Floats, count: float, misfit: Floats, weights: Floats
) -> None:
    """Huber's weights, so that a missed cloud or one changed field does not lead the fit."""
    bands = len(samples) - size
    for band in range(bands):
        for at in range(0, weights.size, WIDTH):
            left = load(samples, (size + band, at), WIDTH)
            for row in range(size):
                left -= load(samples, (row, at), WIDTH) * coefficients[row, band]
            store(misfit, (0, at), abs(left))
        scale = count / (_dot(misfit[0], weights) + 1e-6 * count)
        for at in range(0, weights.size, WIDTH):
            relative = load(misfit, (0, at), WIDTH) * scale
            squared = relative * relative
            store(misfit, (1, at), squared + load(misfit, (1, at), WIDTH) if band else squared)
    for at in range(0, weights.size, WIDTH):
        typical = sqrt(load(misfit, (1, at), WIDTH) / bands)
        store(weights, at, load(weights, at, WIDTH) / maximum(typical, 1.0))


@step
def _add_fit(
    predictors: Floats,
    coefficients: Floats,
    means: Doubles,
    belief: float,
    node: tuple[int, int],
    out: Floats,
) -> None:
    """Blend the node's fit into the image."""
    size, top, left = len(predictors), (node[0] - 1) * CELL, (node[1] - 1) * CELL
    for band in range(len(out)):
        means[size + band] *= belief
        for row in range(size):
            means[size + band] -= means[row] * coefficients[row, band]
    for y in range(max(-top, 0), min(out.shape[1] - top, SIDE)):
        for x in range(max(-left, 0), min(out.shape[2] - left, SIDE), CELL):
            at = y * SIDE + x
            for band in range(len(out)):
                fit = splat(np.float32(means[size + band]), CELL)
                for row in range(size):
                    fit += load(predictors, (row, at), CELL) * coefficients[row, band]
                place = band, top + y, left + x
                store(out, place, load(out, place, CELL) + fit * load(TENT, at, CELL))
