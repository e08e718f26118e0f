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
CLEARANCE = 3  # pixels beside a gap that an undetected cloud edge may cover

_DOUBT = 1.5  # probes' worth of belief that a day departs by nothing
_SCATTER = 0.01, 0.05  # added to the lattice's: a constant, and a share of the value
_OUTLIER = 3.0  # in scatters, as the root mean square over the bands
_MIDDLING = 0.125  # the reflectance whose correction is half a sum and half a proportion
_MOST_DARKENING = 0.75  # of a reflectance
_TOLERANCE = 1e-4

Floats = NDArray[np.float32]
Mask = NDArray[np.bool_]
Bits = NDArray[np.uint8]  # eight masks in one


def probes(clear: Bits, gaps: Bits, day: int) -> Bits:
    """(..., y, x) of one day. The lattice moves daily, so that every pixel takes its turn."""
    chosen, lattice = clear & _grown(gaps, 1), _lattice(day)
    chosen[lattice] |= (clear & ~_grown(gaps, CLEARANCE))[lattice]
    return chosen


def correction(
    residuals: Floats, blind: Floats, reflective: int, gaps: Mask, day: int, reach: int
) -> Floats:
    """What to add in the gaps, given `residuals` (band, y, x) at the probes and NaN elsewhere.

    `blind` is the day as predicted without the probes. Its first `reflective` bands are
    reflectance, which light changes in proportion and haze by a sum: their residuals travel on a
    scale between the two. Probes further than `reach` pixels have next to no effect.
    """
    brightness, scale = np.maximum(blind[:reflective], 0), np.ones_like(blind)
    scale[:reflective] = (1 + brightness / _MIDDLING) / 2
    noise = abs(blind) * np.float32(_SCATTER[1]) + np.float32(_SCATTER[0])
    noise /= scale
    change = _carried(residuals / scale, noise, gaps, day, reach)
    change *= scale
    np.maximum(change[:reflective], -_MOST_DARKENING * brightness, out=change[:reflective])
    return change


def _carried(residuals: Floats, noise: Floats, gaps: Mask, day: int, reach: int) -> Floats:
    """u, where Laplacian(u - m) = (u - m) / L^2 with the broad departure m and L = reach / 4.

    `noise` is the least scatter to expect, and NaN where a pixel has no value.
    """
    lattice, shape = _lattice(day), noise.shape[1:]
    inner = np.where(_grown(gaps, CLEARANCE)[lattice], np.nan, residuals[lattice])
    mean, variance = _broad_moments(inner, shape, reach)
    broad = at_pixels(mean, LATTICE, shape)
    departures = residuals - broad
    y, x = np.nonzero(np.isfinite(departures).any(axis=0))
    scatter = variance[:, (y + LATTICE // 2) // LATTICE, (x + LATTICE // 2) // LATTICE]
    wild = _is_outlier(departures[:, y, x], scatter + noise[:, y, x] ** 2)
    departures[:, y[wild], x[wild]] = np.nan
    domain = np.logical_or.reduce(np.isfinite(noise))
    broad += spread(departures, domain, screening=(4 / reach) ** 2, tolerance=_TOLERANCE)
    return broad


def _broad_moments(
    inner: Floats, shape: tuple[int, ...], reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """The local mean and variance of the lattice's residuals, at the corners of its cells."""
    known = np.isfinite(inner)
    inner = np.where(known, inner, 0)
    cells = np.zeros((3, len(inner), *(-(-side // LATTICE) for side in shape)))
    cells[..., : inner.shape[1], : inner.shape[2]] = known, inner, inner**2
    count, first, second = corner_sums(cells, reach // LATTICE - 2)
    scatter = np.maximum(second - first**2 / np.maximum(count, 1e-9), 0)
    return first / (count + _DOUBT), scatter / (count + _DOUBT)


def _is_outlier(departures: Floats, variance: np.ndarray) -> Mask:
    scores = departures**2 / variance
    return np.nansum(scores, axis=0) > _OUTLIER**2 * np.isfinite(scores).sum(axis=0)


def _lattice(day: int) -> tuple:
    turn = 7 * day % 17 % LATTICE**2  # 17 days, so that 8-day and 16-day products move it too
    return ..., slice(turn // LATTICE, None, LATTICE), slice(turn % LATTICE, None, LATTICE)


def _grown(mask: np.ndarray, pixels: int) -> np.ndarray:
    grown = mask.copy()
    for view in (grown, grown.swapaxes(-1, -2)) * pixels:
        view[..., 1:] |= view[..., :-1]
        view[..., :-1] |= view[..., 1:]
    return grown
