"""Known values spread smoothly into the gaps of an image, which is all that Poisson editing needs.

Perez et al. (2003), doi:10.1145/882262.882269: the image that has a guide's gradients within a
gap and meets the observations around it is `guide + spread(observed - guide)`.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from seamcube.numerics.jit import kernel
from seamcube.numerics.multigrid import BANDS, EAST, LEAK, SOUTH, Levels, lay_out, row_start, solve

_MOST_CYCLES = 2000  # clouds take about 10; a maze of pixels outside the domain can take hundreds
_OUTSIDE, _FIXED, _FREE = 0, 1, 2

Floats = NDArray[np.float32]
Mask = NDArray[np.bool_]
Roles = NDArray[np.uint8]


def spread(
    values: np.ndarray,
    domain: Mask | None = None,
    *,
    screening: float = 0.0,
    tolerance: float = 1e-5,
) -> Floats:
    """`values` (band, y, x), with its NaNs replaced by the u that minimises

        sum over neighbours i, j of (u_i - u_j)^2 + screening * sum of u_i^2.

    Pixels outside `domain` (y, x) are left as they are and, like the image's edge, hold nothing
    in place. A gap that touches no value becomes 0. With screening, values fade to 0 over
    `screening ** -0.5` pixels. `tolerance` is the relative residual.
    Bands with the same gaps are solved together, eight for the price of one.
    """
    result = np.array(values, np.float32, order="C")
    inside = np.ones(result.shape[1:], bool) if domain is None else np.asarray(domain, bool)
    for bands, known in _same_gaps(result):
        fixed, free = known & inside, ~known & inside
        adrift = _adrift(fixed, free, inside, screening)
        if adrift.any():
            for band in bands:
                result[band][adrift] = 0
            free &= ~adrift
        if free.any():
            roles = fixed.view(np.uint8) * np.uint8(_FIXED) + free.view(np.uint8) * np.uint8(_FREE)
            _solve_bands(result, bands, np.ascontiguousarray(roles), screening, tolerance)
    return result


def _same_gaps(values: np.ndarray) -> Iterator[tuple[NDArray[np.intp], Mask]]:
    """Groups of at most `BANDS` bands that are finite in the same places, and those places."""
    known, waiting = np.isfinite(values), list(range(len(values)))
    while waiting:
        alike = [band for band in waiting if np.array_equal(known[band], known[waiting[0]])]
        yield np.array(alike[:BANDS], np.intp), known[waiting[0]]
        waiting = [band for band in waiting if band not in alike[:BANDS]]


def _adrift(fixed: Mask, free: Mask, inside: Mask, screening: float) -> Mask:
    """The free pixels whose equations would be singular, or have nothing to spread."""
    if not fixed.any():
        return free.copy()
    if screening > 0 or inside.all():
        return np.zeros_like(free)
    regions, count = ndimage.label(inside)
    anchored = np.zeros(count + 1, bool)
    anchored[regions[fixed]] = True
    return free & ~anchored[regions]


def _solve_bands(
    values: Floats,
    bands: NDArray[np.intp],
    roles: Roles,
    screening: float,
    tolerance: float,
) -> None:
    levels, size = lay_out(*roles.shape)
    cells, right = np.zeros((size, 4), np.float32), np.zeros((size, BANDS), np.float32)
    _assemble(values, bands, roles, np.float32(screening), levels, cells, right)
    solution, cycles = solve(levels, cells, right, float(tolerance), _MOST_CYCLES)
    if cycles == _MOST_CYCLES:
        raise ArithmeticError(f"The Poisson solver did not reach a tolerance of {tolerance}.")
    _scatter(solution, levels, roles, bands, values)


@kernel
def _assemble(
    values: Floats,
    bands: NDArray[np.intp],
    roles: Roles,
    screening: np.float32,
    levels: Levels,
    cells: Floats,
    right: Floats,
) -> None:
    height, width = roles.shape
    for y in range(height):
        for x in range(width):
            if roles[y, x] != _FREE:
                continue
            at = row_start(levels, 0, y) + x
            cells[at, LEAK] = screening
            for row, column in ((y, x + 1), (y + 1, x), (y, x - 1), (y - 1, x)):
                if not (0 <= row < height and 0 <= column < width):
                    continue
                if roles[row, column] == _FIXED:
                    cells[at, LEAK] += 1
                    for lane in range(len(bands)):
                        right[at, lane] += values[bands[lane], row, column]
                elif roles[row, column] == _FREE and row + column > y + x:
                    cells[at, EAST if row == y else SOUTH] = 1


@kernel
def _scatter(
    solution: Floats, levels: Levels, roles: Roles, bands: NDArray[np.intp], values: Floats
) -> None:
    for y in range(roles.shape[0]):
        first = row_start(levels, 0, y)
        for lane in range(len(bands)):
            for x in range(roles.shape[1]):
                if roles[y, x] == _FREE:
                    values[bands[lane], y, x] = solution[first + x, lane]
