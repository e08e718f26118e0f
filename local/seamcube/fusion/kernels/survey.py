"""What the fine images say, around each node, of their own noise and of the coarse series.

    g   = sum(dF dC) / sum(dC^2), over consecutive images, drawn towards a usual value
    r   = the geometric mean, over the nearest such pairs, of their squared difference a day
    n_i = 4 + 60 (e_i / r)^1.5 / T_i^3

e_i is the squared detour that a path through image i makes, and T_i its distance from its
neighbours, in tens of days. Differences are in percent of reflectance. Statistics are taken
on points, over a patch, with weights that taper to the rim.
"""

import numpy as np

from seamcube.fusion.kernels.grids import CELL_POINTS, Doubles, Floats, Indices, Mask
from seamcube.numerics.jit import inline, kernel, step

REACH = CELL_POINTS
SIDE_IMAGES = 3  # on each side of a day
OWN_BAND = 0.25  # a band's statistics are this much its own, and else those of all bands

_LEAST_NOISE = 4.0  # days' worth of change
_NOISE_FACTOR = 60.0
_NOISE_POWER = 1.5
_SPAN_POWER = 3.0  # over weeks a detour is the season's, and no noise
_END_NOISE = 0.3  # an end's difference from its neighbour may as well be real change
_RATE_DAYS = 10.0
_NOISE_DAYS = 5.0
_LEAST_CHANGE = 0.02
_USUAL_RATE = 2.0
# For the level and the detail of a coarse change: the gain assumed, and the weight of that.
_PRIOR_GAINS = (0.65, 0.4)
_PRIOR_WEIGHTS = (0.9, 0.06)
_MOST_GAIN = 2.0


@kernel
def survey(
    fine: Floats, coarse: Floats, clear: Floats, paired: Floats, present: Mask, days: Indices
) -> tuple[Floats, Floats, Floats]:
    """Noise and rate of change, (row, column, image, band), and (2, row, column) gains.

    `fine` and `coarse` are on points. `clear` is each point's clear share, and `paired` the same
    where the coarse value is a real one. `present` is (row, column, image).
    """
    rows, columns, count = present.shape
    bands = fine.shape[1]
    noise = np.zeros((rows, columns, count, bands), np.float32)
    rate = np.ones((rows, columns, count, bands), np.float32)
    gains = np.empty((2, rows, columns), np.float32)
    images, apart, sums = np.empty(count, np.int64), np.zeros((2, count, bands)), np.empty((2, 2))
    for row in range(rows):
        for column in range(columns):
            node, size = (row, column), 0
            for image in range(count):
                images[size] = image
                size += present[row, column, image]
            for lag in range(2):
                for at in range(size - 1 - lag):
                    pair = images[at], images[at + 1 + lag]
                    _distances(fine, coarse, clear, pair, node, apart[lag, at])
            _noise_and_rate(apart, images[:size], days, noise[row, column], rate[row, column])
            _change_sums(fine, coarse, paired, images[:size], apart[0], node, sums)
            for part in range(2):
                prior = _PRIOR_WEIGHTS[part]
                gain = (sums[part, 0] + prior * _PRIOR_GAINS[part]) / (sums[part, 1] + prior)
                gains[part, row, column] = min(max(gain, 0.0), _MOST_GAIN)
    return noise, rate, gains


@inline
def window(node: int, size: int) -> tuple[int, int]:
    """The range of points around a node, along one axis."""
    return max(node * CELL_POINTS - REACH, 0), min(node * CELL_POINTS + REACH, size)


@inline
def taper(node: int, point: int) -> np.float32:
    return np.float32(REACH) - abs(np.float32(point - node * CELL_POINTS) + np.float32(0.5))


@step
def _distances(
    fine: Floats,
    coarse: Floats,
    clear: Floats,
    pair: tuple[int, int],
    node: tuple[int, int],
    out: Doubles,
) -> None:
    """The mean absolute difference of two images, less half of their coarse difference."""
    (one, other), (row, column), mean = pair, node, 0.0
    for band in range(out.size):
        summed, weights = 0.0, 1e-9
        for y in range(*window(row, fine.shape[2])):
            for x in range(*window(column, fine.shape[3])):
                first, second = clear[one, y, x], clear[other, y, x]
                weight = taper(row, y) * taper(column, x) * (first * second + (first + second) / 50)
                change = fine[other, band, y, x] - fine[one, band, y, x]
                change -= (coarse[other, band, y, x] - coarse[one, band, y, x]) / 2
                summed, weights = summed + weight * abs(change), weights + weight
        out[band] = 100 * summed / weights
        mean += out[band] / out.size
    for band in range(out.size):
        out[band] = OWN_BAND * out[band] + (1 - OWN_BAND) * mean


@step
def _noise_and_rate(
    apart: Doubles, images: Indices, days: Indices, noise: Floats, rate: Floats
) -> None:
    """An image's noise is the detour that a path through it makes, against the usual change."""
    size = images.size
    for band in range(noise.shape[1]):
        for at in range(size):
            logs, pairs = 0.1 * np.log(_USUAL_RATE), 0.1
            for each in range(max(at - SIDE_IMAGES, 0), min(at + SIDE_IMAGES, size - 1)):
                span = (days[images[each + 1]] - days[images[each]] + _NOISE_DAYS) / _RATE_DAYS
                logs += np.log((apart[0, each, band] ** 2 + _LEAST_CHANGE) / span)
                pairs += 1
            usual = np.exp(logs / pairs)
            excess = (_squared_detour(apart, at, size, band) / usual) ** _NOISE_POWER
            excess /= ((_days_apart(images, days, at) + _NOISE_DAYS) / _RATE_DAYS) ** _SPAN_POWER
            rate[images[at], band] = usual
            noise[images[at], band] = _LEAST_NOISE + _NOISE_FACTOR * min(excess, 1e4)


@inline
def _days_apart(images: Indices, days: Indices, at: int) -> float:
    """From its neighbours: the harmonic mean, or an end's one distance."""
    early = days[images[at]] - days[images[max(at - 1, 0)]]
    late = days[images[min(at + 1, images.size - 1)]] - days[images[at]]
    return 2 * early * late / (early + late) if early and late else float(early + late)


@inline
def _squared_detour(apart: Doubles, at: int, size: int, band: int) -> float:
    if size < 3:
        return 0.0
    first = min(max(at - 1, 0), size - 3)
    early, late, across = apart[0, first, band], apart[0, first + 1, band], apart[1, first, band]
    if at == first + 1:
        return max(early + late - across, 0.0) ** 2 / 4
    return _END_NOISE * max(across + (early - late if at == first else late - early), 0.0) ** 2 / 4


@step
def _change_sums(
    fine: Floats,
    coarse: Floats,
    paired: Floats,
    images: Indices,
    apart: Doubles,
    node: tuple[int, int],
    out: Doubles,
) -> None:
    """For level and detail: the sums of a regression of fine on coarse change, over all pairs."""
    bands = fine.shape[1]
    out[0, 0] = out[0, 1] = out[1, 0] = out[1, 1] = 0.0
    for at in range(images.size - 1):
        for band in range(bands):
            pair = images[at], images[at + 1]
            cover, x, y, xy, xx = _change_moments(fine, coarse, paired, pair, band, node)
            weight = 1e4 * cover / bands / (apart[at, band] ** 2 + 2.5 * _LEAST_CHANGE)
            out[0, 0] += weight * x * y
            out[0, 1] += weight * x * x
            out[1, 0] += weight * (xy - x * y)
            out[1, 1] += weight * (xx - x * x)


@step
def _change_moments(
    fine: Floats,
    coarse: Floats,
    paired: Floats,
    pair: tuple[int, int],
    band: int,
    node: tuple[int, int],
) -> tuple[float, float, float, float, float]:
    (one, other), (row, column) = pair, node
    whole = weights = np.float64(1e-9)
    rough = exact = both = squares = 0.0
    for y in range(*window(row, fine.shape[2])):
        for x in range(*window(column, fine.shape[3])):
            shape = taper(row, y) * taper(column, x)
            weight = shape * paired[one, y, x] * paired[other, y, x]
            said = coarse[other, band, y, x] - coarse[one, band, y, x]
            seen = fine[other, band, y, x] - fine[one, band, y, x]
            whole, weights = whole + shape, weights + weight
            rough, exact = rough + weight * said, exact + weight * seen
            both, squares = both + weight * said * seen, squares + weight * said * said
    return weights / whole, rough / weights, exact / weights, both / weights, squares / weights
