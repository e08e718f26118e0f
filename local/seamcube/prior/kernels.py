"""The prior database's loops: medians by group, the neighbour fill, and the choice of class."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import Lanes, load, splat, total, where
from seamcube.numerics.seasons import BANDS

_FEWEST_TO_CORRELATE = 8
_TIE_BREAK = 1e-3

Floats = NDArray[np.float32]
Integers = NDArray[np.integer]


@kernel
def group_medians(
    f_iso: Floats, f_vol: Floats, f_geo: Floats, pixels: Integers, starts: Integers
) -> tuple[Floats, Integers]:
    """Medians (date, group, 3) of f_iso, omega1 and omega2 (eq. 2), and their counts.

    Weights are (date, pixel). Group `g` holds `pixels[starts[g]:starts[g + 1]]`.
    """
    medians = np.full((len(f_iso), starts.size - 1, 3), np.nan, np.float32)
    counts = np.zeros((len(f_iso), starts.size - 1), np.int32)
    sample = np.empty((3, pixels.size), np.float32)
    for date, group in np.ndindex(counts.shape):
        count = 0
        for pixel in pixels[starts[group] : starts[group + 1]]:
            iso, vol, geo = f_iso[date, pixel], f_vol[date, pixel], f_geo[date, pixel]
            if iso > 0 and np.isfinite(iso + vol + geo):
                sample[0, count], sample[1, count], sample[2, count] = iso, vol / iso, geo / iso
                count += 1
        counts[date, group] = count
        for parameter in range(3 if count else 0):
            medians[date, group, parameter] = np.median(sample[parameter, :count])
    return medians, counts


@kernel
def fill_from_neighbours(values: Floats, neighbours: Integers) -> None:
    """Fill NaN in (cell, class, slot, band, parameter), ring by ring, until none can be reached.

    Each takes the mean of what earlier rings left in the adjacent cells and slots.
    """
    cells, classes, slots, bands, _ = values.shape
    ring = np.empty((cells, slots), np.int32)
    for kind, band in np.ndindex(classes, bands):
        part = values[:, kind, :, band]
        for cell, slot in np.ndindex(cells, slots):
            ring[cell, slot] = -1 if np.isnan(part[cell, slot, 0]) else 0
        number, grew = 0, True
        while grew:
            number, grew = number + 1, False
            for cell, slot in np.ndindex(cells, slots):
                if ring[cell, slot] < 0:
                    grew |= _fill_one(part, ring, neighbours, cell, slot, number)


@inline
def _fill_one(
    values: Floats, ring: Integers, neighbours: Integers, cell: int, slot: int, number: int
) -> bool:
    count, iso, vol, geo = 0, 0.0, 0.0, 0.0
    for side in range(6):
        other = neighbours[cell, side] if side < 4 else cell
        when = slot if side < 4 else (slot + 2 * side - 9) % ring.shape[1]
        if other >= 0 and 0 <= ring[other, when] < number:
            count += 1
            iso += values[other, when, 0]
            vol += values[other, when, 1]
            geo += values[other, when, 2]
    if count:
        ring[cell, slot] = number
        for parameter, summed in enumerate((iso, vol, geo)):
            values[cell, slot, parameter] = summed / count
    return count > 0


@kernel
def choose_curves(
    curves: Floats,
    candidates: Integers,
    own: Integers,
    values: Floats,
    use: NDArray[np.bool_],
    position: Floats,
    k_vol: Floats,
    k_geo: Floats,
) -> NDArray[np.int32]:
    """For each pixel, the best of its `candidates` (pixel, class), which index `curves` or are -1.

    `own` is the column of the pixel's mapped class, which wins if there is little to correlate.
    `position` is (observation, pixel) or (observation, 1).
    """
    chosen = np.full(len(candidates), -1, np.int32)
    seen = np.full((len(use), BANDS), np.nan, np.float32)
    geometry = np.empty((len(use), 3), np.float32)
    for pixel in range(len(candidates)):
        count = _gather(values, use, position, k_vol, k_geo, pixel, seen, geometry)
        best = -np.inf
        for column, curve in enumerate(candidates[pixel]):
            if curve < 0:
                continue
            correlation, error = _agreement(curves[curve], seen[:count], geometry)
            score = correlation if count >= _FEWEST_TO_CORRELATE else column == own[pixel]
            if score - _TIE_BREAK * error > best:
                best, chosen[pixel] = score - _TIE_BREAK * error, curve
    return chosen


@step
def _gather(
    values: Floats,
    use: NDArray[np.bool_],
    position: Floats,
    k_vol: Floats,
    k_geo: Floats,
    pixel: int,
    seen: Floats,
    geometry: Floats,
) -> int:
    count = 0
    for row in range(len(use)):
        if use[row, pixel]:
            any_band = False
            for band in range(min(len(values), BANDS)):
                seen[count, band] = values[band, row, pixel]
                any_band |= np.isfinite(values[band, row, pixel])
            geometry[count, 0] = position[row, min(pixel, position.shape[1] - 1)]
            geometry[count, 1], geometry[count, 2] = k_vol[row, pixel], k_geo[row, pixel]
            count += any_band
    return count


@step
def _agreement(curve: Floats, seen: Floats, geometry: Floats) -> tuple[float, float]:
    """Correlation and mean squared error. Bands are pooled after each loses its own mean."""
    n = sx = sy = sxx = syy = sxy = splat(np.float32(0), BANDS)
    for row in range(len(seen)):
        x = _simulated(curve, geometry[row, 0], geometry[row, 1], geometry[row, 2])
        y = load(seen, (row, 0), BANDS)
        both = abs(x + y) < np.inf
        x, y = where(both, x, 0.0), where(both, y, 0.0)
        n, sx, sy = n + where(both, 1.0, 0.0), sx + x, sy + y
        sxx, syy, sxy = sxx + x * x, syy + y * y, sxy + x * y
    share = where(n > 0, 1 / n, 0.0)
    spread_x, spread_y = total(sxx - sx * sx * share), total(syy - sy * sy * share)
    varies = spread_x > 1e-5 * total(sxx) and spread_y > 1e-5 * total(syy)
    correlation = total(sxy - sx * sy * share) / np.sqrt(spread_x * spread_y) if varies else 0.0
    return correlation, total(sxx - 2 * sxy + syy) / max(total(n), 1.0)


@inline
def _simulated(curve: Floats, position: float, k_vol: float, k_geo: float) -> Lanes:
    """Eq. 1, from the nearest slot."""
    slot = int(position + np.float32(0.5))
    shape = load(curve, (slot, 1, 0), BANDS) * k_vol + load(curve, (slot, 2, 0), BANDS) * k_geo
    return load(curve, (slot, 0, 0), BANDS) * (1 + shape)
