"""What a day's clear pixels say about its gaps, from the residuals at a few of them, the probes.

Probes are the rim of every gap, and a sparse lattice well away from gaps. The lattice gives the
day's broad departure and its usual scatter. The rim, less its outliers, is the boundary of a
screened Poisson problem, whose solution fades into that broad departure.
"""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.local_sums import at_pixels, corner_sums
from seamcube.numerics.poisson import spread

LATTICE = 4  # pixels between lattice probes

_CLEARANCE = 3  # pixels beside a gap that an undetected cloud edge may cover
_DOUBT = 1.5  # probes' worth of belief that a day departs by nothing
_SCATTER = 0.01, 0.05  # added to the lattice's: a constant, and a share of the value
_OUTLIER = 3.0  # in scatters, as the root mean square over the bands
_TOLERANCE = 1e-3

Floats = NDArray[np.float32]
Mask = NDArray[np.bool_]


def probes(clear: Mask, gaps: Mask, day: int) -> Mask:
    """(..., y, x) of one day. The lattice moves daily, so that every pixel takes its turn."""
    chosen, lattice = clear & _grown(gaps, 1), _lattice(day)
    chosen[lattice] |= (clear & ~_grown(gaps, _CLEARANCE))[lattice]
    return chosen


def correction(residuals: Floats, values: Floats, gaps: Mask, day: int, reach: int) -> Floats:
    """What to add to `values` (band, y, x), given `residuals` at the probes and NaN elsewhere.

    Probes further than `reach` pixels have next to no effect.
    """
    lattice, shape = _lattice(day), values.shape[1:]
    inner = np.where(_grown(gaps, _CLEARANCE)[lattice], np.nan, residuals[lattice])
    mean, variance = _broad_moments(inner, shape, reach)
    broad = at_pixels(mean, LATTICE, shape)
    departures = residuals - broad
    y, x = np.nonzero(np.isfinite(departures).any(axis=0))
    scatter = variance[:, (y + LATTICE // 2) // LATTICE, (x + LATTICE // 2) // LATTICE]
    wild = _is_outlier(departures[:, y, x], scatter, values[:, y, x] - residuals[:, y, x])
    departures[:, y[wild], x[wild]] = np.nan
    domain = np.isfinite(values).any(axis=0)
    return broad + spread(departures, domain, screening=(4 / reach) ** 2, tolerance=_TOLERANCE)


def _broad_moments(
    inner: Floats, shape: tuple[int, ...], reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """The local mean and variance of the lattice's residuals, at the corners of its cells."""
    known = np.isfinite(inner)
    inner = np.where(known, inner, 0)
    cells = np.zeros((3, len(inner), *(-(-side // LATTICE) for side in shape)))
    cells[..., : inner.shape[1], : inner.shape[2]] = known, inner, inner**2
    count, first, second = corner_sums(cells, reach // LATTICE - 1)
    scatter = np.maximum(second - first**2 / np.maximum(count, 1e-9), 0)
    return first / (count + _DOUBT), scatter / (count + _DOUBT)


def _is_outlier(departures: Floats, variance: np.ndarray, values: Floats) -> Mask:
    scores = departures**2 / (variance + (_SCATTER[0] + _SCATTER[1] * abs(values)) ** 2)
    return np.nansum(scores, axis=0) > _OUTLIER**2 * np.isfinite(scores).sum(axis=0)


def _lattice(day: int) -> tuple:
    turn = 7 * day % 17 % LATTICE**2  # 17 days, so that 8-day and 16-day products move it too
    return ..., slice(turn // LATTICE, None, LATTICE), slice(turn % LATTICE, None, LATTICE)


def _grown(mask: Mask, pixels: int) -> Mask:
    grown = mask.copy()
    for view in (grown, grown.swapaxes(-1, -2)) * pixels:
        view[..., 1:] |= view[..., :-1]
        view[..., :-1] |= view[..., 1:]
    return grown
