"""A day of `urobot_plus`: F_p = D_F w + g (C_p - D_C w), and its sigma.

At each node, ordinary kriging gives the variance v = 1 / (1' K^-1 1) and the weights w = v K^-1 1.
K is the covariance of the images' differences from the day, in days' worth of change. For images
t_i and t_j days away, whose coarse images differ from the day's by d_i and d_j,

    K_ij = (|t_i| + |t_j| - |t_i - t_j|) / 2 + c g^2 mean(d_i d_j) / r + n_i [i = j]

with the gain g, rate of change r and noise n of `survey`, and a constant c each for the level and
the detail of d. The noise fades over a few days, so w passes smoothly through each image.
"""

import numpy as np

from seamcube.fusion.kernels.grids import (
    CELL_POINTS,
    Corner,
    Doubles,
    Floats,
    Indices,
    Mask,
    aligned_rows,
    upsampled,
)
from seamcube.fusion.kernels.products import add_products
from seamcube.fusion.kernels.survey import OWN_BAND, REACH, SIDE_IMAGES, taper, window
from seamcube.numerics.cholesky import factorise, set_entry, solve
from seamcube.numerics.elementary import clip, maximum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, sqrt, store, total

_MOST = 2 * SIDE_IMAGES
_ROW_STEP = 2  # every other row of points is sampled
_SAMPLES = (2 * REACH) ** 2 // _ROW_STEP
_DETAIL_DAYS = 12.0  # that a squared percent of coarse difference counts for
_LEVEL_DAYS = 1.0
_FADING_DAYS = 2.5
_DAY_NOISE = 2.0  # of the image that the fine sensor would have taken
_UNSEEN_SPACINGS = 3.0
PER_DAY = 1e-5  # a rate is in squared percent for ten days

_SURE_CHANGE = 0.08  # a coarse residual of this size is no noise, and passes whole
_MOST_SCALING = 0.4
_DARK = 0.02
_LEAST_SIGMA = 0.002


@kernel
def krige(
    coarse: Floats,
    today: Floats,
    seen: Floats,
    offsets: Indices,
    present: Mask,
    noise: Floats,
    rate: Floats,
    gains: Floats,
) -> tuple[Floats, Floats, Floats]:
    """(band, row, column, image) weights, and each node's mean coarse residual and variance.

    `offsets` are the images' days from today. `seen` weighs the points. The rest is `survey`'s.
    """
    (rows, columns, count), bands = present.shape, len(today)
    weights = np.zeros((bands, rows, columns, count), np.float32)
    level = np.zeros((bands, rows, columns), np.float32)
    variance = np.zeros((bands, rows, columns), np.float32)
    slots, fading = np.empty(_MOST, np.int64), np.empty(_MOST)
    samples, shares = aligned_rows(_MOST, _SAMPLES), aligned_rows(1, _SAMPLES)[0]
    moments = np.empty((bands, _MOST + 1, _MOST))
    matrix = np.zeros((_MOST + 1, _MOST, WIDTH))  # a band to a lane; its last row is the vector
    system, vector = matrix.reshape(-1), matrix[_MOST]
    for row in range(rows):
        for column in range(columns):
            atoms = slots[: _nearest(present[row, column], offsets, slots)]
            if not atoms.size:
                continue
            node, size = (row, column), atoms.size
            _sample_shares(seen, node, shares)
            for band in range(bands):
                _coarse_moments(coarse, today, atoms, band, node, samples, shares, moments[band])
            fresh = _fading(offsets, atoms, fading)
            _coarse_part(moments, size, gains[0][node], gains[1][node], matrix)
            for band in range(bands):
                usual = _usual_rate(rate[node], offsets, atoms, band)
                _scale_lane(matrix, size, band, 1 / np.sqrt(usual))
                _add_time_part(offsets, atoms, noise[node], fading, band, matrix)
                variance[band][node] = PER_DAY * usual
            _solve_for_ones(system, size)
            for band in range(bands):
                days = _normalise(vector[:size, band], atoms, weights[band][node])
                variance[band][node] *= _with_unseen(days, offsets, atoms) + _DAY_NOISE * fresh
                for slot, image in enumerate(atoms):
                    level[band][node] += weights[band][node][image] * moments[band, size, slot]
    return weights, level, variance


@step
def _normalise(solution: Doubles, atoms: Indices, out: Floats) -> float:
    """Scale the weights to a sum of 1. The factor is also the kriging variance."""
    summed = 0.0
    for value in solution:
        summed += value
    for slot, image in enumerate(atoms):
        out[image] = solution[slot] / summed
    return 1 / summed


@step
def _with_unseen(days: float, offsets: Indices, atoms: Indices) -> float:
    """max(v, sqrt(3 v T)), for images T days apart.

    They cannot show how much of their change comes and goes between them. A random walk, scaled
    to their errors, would promise too much for the days near one.
    """
    spacing = (offsets[atoms[-1]] - offsets[atoms[0]]) / max(atoms.size - 1, 1)
    return max(days, np.sqrt(_UNSEEN_SPACINGS * spacing * max(days, 0.0)))


@step
def _nearest(present: Mask, offsets: Indices, out: Indices) -> int:
    """Up to `SIDE_IMAGES` on each side, in order of time. Returns how many."""
    start, earlier = offsets.size, 0
    while start and earlier < SIDE_IMAGES:
        start -= 1
        earlier += present[start] and offsets[start] <= 0
    size = 0
    for image in range(start, offsets.size):
        if present[image] and size < earlier + SIDE_IMAGES:
            out[size] = image
            size += 1
    return size


@step
def _sample_shares(seen: Floats, node: tuple[int, int], out: Floats) -> None:
    (row, column), size, summed = node, 0, np.float32(1e-9)
    (top, bottom), (left, right) = window(row, seen.shape[0]), window(column, seen.shape[1])
    for y in range(top + 1, bottom, _ROW_STEP):
        for x in range(left, right):
            out[size] = taper(row, y) * taper(column, x) * seen[y, x]
            summed, size = summed + out[size], size + 1
    for slot in range(out.size):
        out[slot] = out[slot] / summed if slot < size else 0


@step
def _coarse_moments(
    coarse: Floats,
    today: Floats,
    atoms: Indices,
    band: int,
    node: tuple[int, int],
    samples: Floats,
    shares: Floats,
    out: Doubles,
) -> None:
    """Mean products of today's coarse differences from the atoms; the next row is their means."""
    (top, bottom), (left, right) = window(node[0], today.shape[1]), window(node[1], today.shape[2])
    size, used = atoms.size, 0
    for y in range(top + 1, bottom, _ROW_STEP):
        for x in range(left, right, CELL_POINTS):
            now = load(today, (band, y, x), CELL_POINTS)
            for slot, image in enumerate(atoms):
                store(samples, (slot, used), now - load(coarse, (image, band, y, x), CELL_POINTS))
            used += CELL_POINTS
    for i in range(size):
        mean = splat(np.float32(0), WIDTH)
        for at in range(0, used, WIDTH):
            mean += load(samples, (i, at), WIDTH) * load(shares, at, WIDTH)
        out[size, i] = total(mean)
        for j in range(size):
            out[i, j] = 0.0
    add_products(samples[:size], samples[:size], shares[:used], True, out)


@step
def _fading(offsets: Indices, atoms: Indices, out: Doubles) -> float:
    """How much of each image's noise lasts until today. Returns the share left for today's own."""
    fresh = 1.0
    for slot, image in enumerate(atoms):
        own = offsets[image]
        inner = slot + 1 if own < 0 else slot - 1  # its neighbour on today's side
        reach = 1.0
        if own != 0 and 0 <= inner < atoms.size:
            other = offsets[atoms[inner]]
            reach = max(other / (other - own), 0.0) if other * own <= 0 else 0.0
        out[slot] = reach * np.exp(-((own / _FADING_DAYS) ** 2))
        fresh -= out[slot]
    return max(fresh, 0.0)


@step
def _usual_rate(rate: Floats, offsets: Indices, atoms: Indices, band: int) -> float:
    summed = weights = 0.0
    for image in atoms:
        weight = 1 / (offsets[image] ** 2 + 1e-3)
        summed, weights = summed + weight * rate[image, band], weights + weight
    return summed / weights


@step
def _coarse_part(moments: Doubles, size: int, level_gain: float, gain: float, out: Doubles) -> None:
    """Coarse differences count as far as the fine images have followed them."""
    bands = len(moments)
    for i in range(size):
        for j in range(i + 1):
            mean = 0.0
            for band in range(bands):
                level = moments[band, size, i] * moments[band, size, j]
                days = _LEVEL_DAYS * level_gain**2 * level
                days += _DETAIL_DAYS * gain**2 * (moments[band, i, j] - level)
                out[i, j, band], mean = 1e4 * days, mean + 1e4 * days / bands
            for band in range(bands):
                out[i, j, band] = OWN_BAND * out[i, j, band] + (1 - OWN_BAND) * mean


@step
def _scale_lane(matrix: Doubles, size: int, lane: int, factor: float) -> None:
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j, lane] *= factor


@step
def _add_time_part(
    offsets: Indices, atoms: Indices, noise: Floats, fading: Doubles, band: int, out: Doubles
) -> None:
    lasting = 0.0
    for slot, image in enumerate(atoms):
        lasting += noise[image, band] * fading[slot] ** 2
    for i, one in enumerate(atoms):
        for j, other in enumerate(atoms[: i + 1]):
            first, second = offsets[one], offsets[other]
            walk = (abs(first) + abs(second) - abs(first - second)) / 2
            shared = noise[one, band] * fading[i] + noise[other, band] * fading[j]
            out[i, j, band] += walk + lasting - shared
        out[i, i, band] += noise[one, band] + 1e-7  # an image of today has a row of zeros


@step
def _solve_for_ones(system: Doubles, size: int) -> None:
    zeros, ones = splat(0.0, WIDTH), splat(1.0, WIDTH)
    for row in range(_MOST):
        set_entry(system, _MOST, _MOST, row, ones if row < size else zeros)
        for column in range(row + 1 if row >= size else 0):
            set_entry(system, _MOST, row, column, ones if row == column else zeros)
    factorise(system, _MOST, 0.0)
    solve(system, _MOST)


@kernel
def add_residual(
    image: Floats,
    today: Floats,
    expected: Floats,
    level: Floats,
    gains: Floats,
    scaling: Floats,
    corner: Corner,
) -> None:
    """Add g (C_p - D_C w), which is g (`today` - `expected`), to an image in place.

    These two, the residual's smooth `level` and the (2, y, x) gains of level and detail lie on
    points. `scaling` is, by band, the share of a change that goes with a pixel's brightness.
    """
    height, width = today.shape[1:]
    factor, offset = aligned_rows(height, width), aligned_rows(height, width)
    for band in range(len(image)):
        for y in range(height):
            for x in range(0, width, CELL_POINTS):
                usual = load(expected, (band, y, x), CELL_POINTS)
                smooth = load(level, (band, y, x), CELL_POINTS)
                detail = load(today, (band, y, x), CELL_POINTS) - usual - smooth
                change = _believed(smooth, load(gains, (0, y, x), CELL_POINTS))
                change += _believed(detail, load(gains, (1, y, x), CELL_POINTS))
                stretch = change * scaling[band] / (maximum(usual, 0.0) + _DARK)
                stretch = clip(stretch, -_MOST_SCALING, _MOST_SCALING)
                store(factor, (y, x), 1 + stretch)
                store(offset, (y, x), change - stretch * usual)
        for y in range(image.shape[1]):
            for x in range(0, image.shape[2], WIDTH):
                row, column = corner[0] + y, corner[1] + x
                scaled = load(image, (band, y, x), WIDTH) * upsampled(factor, row, column)
                store(image, (band, y, x), scaled + upsampled(offset, row, column))


@inline
def _believed(residual: Lanes, gain: Lanes) -> Lanes:
    squared = residual * residual
    return residual * (gain + (1 - gain) * squared / (squared + _SURE_CHANGE**2))


@kernel
def to_sigma(variance: Floats, more: Floats, scale: Floats, corner: Corner) -> None:
    """Add `more`, on points, to a variance, scale it, and leave its root in its place."""
    for band in range(len(variance)):
        for y in range(variance.shape[1]):
            for x in range(0, variance.shape[2], WIDTH):
                summed = load(variance, (band, y, x), WIDTH)
                summed += upsampled(more[band], corner[0] + y, corner[1] + x)
                summed *= load(scale, (band, y, x), WIDTH)
                store(variance, (band, y, x), sqrt(maximum(summed, _LEAST_SIGMA**2)))
