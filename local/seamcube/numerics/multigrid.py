"""Conjugate gradients with a multigrid preconditioner, for five-point operators on any mask.

Each coarser level joins 2 x 2 cells and sums their couplings, so it is again a five-point
operator and no mask needs special care. Eight bands are the lanes of one value and share every
coefficient. All levels lie end to end in flat arrays, each with a border of idle cells.
"""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import Lanes, convert, load, splat, store, total, where

BANDS = 8
# A cell's coefficients: its couplings to the next cell and to the one below, what else its
# diagonal holds, and the inverse of the whole diagonal, which is 0 for an idle cell.
EAST, SOUTH, LEAK, INVERSE = range(4)

# Joined cells are too stiff by a factor of up to 2. Making up for less than 2 keeps the cycle
# positive definite, provided that every coarse level is visited twice.
_SOFTENING = np.float32(1 / 1.8)
_RED, _BLACK = 0, 1

Floats = NDArray[np.float32]
Levels = NDArray[np.int64]  # (level, 3): the index of the first true cell, height and width


def lay_out(height: int, width: int) -> tuple[Levels, int]:
    """The levels down to a single cell, and how many cells they take in all."""
    levels, size = [], 0
    while True:
        levels.append((size + width + 3, height, width))
        size += (height + 2) * (width + 2)
        if height == width == 1:
            return np.array(levels, np.int64), size
        height, width = (height + 1) // 2, (width + 1) // 2


@inline
def row_start(levels: Levels, level: int, y: int) -> int:
    return levels[level, 0] + y * (levels[level, 2] + 2)


def solve(
    levels: Levels, cells: Floats, residual: Floats, tolerance: float, most_cycles: int
) -> tuple[Floats, int]:
    """Solve until every band's residual norm has shrunk by `tolerance`; also count the cycles.

    `cells` (cell, 4) comes with the finest level's EAST, SOUTH and LEAK, and `residual`
    (cell, BANDS) with its right-hand sides; all else is zero. Both are overwritten.
    """
    # numpy, unlike numba, asks for large memory pages, and touches only those that it needs.
    solution, direction, work = (np.zeros(residual.shape, np.float32) for _ in range(3))
    cycles = _iterate(levels, cells, solution, residual, direction, work, tolerance, most_cycles)
    return solution, cycles


@kernel
def _iterate(
    levels: Levels,
    cells: Floats,
    solution: Floats,
    residual: Floats,
    direction: Floats,
    work: Floats,
    tolerance: float,
    most_cycles: int,
) -> int:
    visits = np.zeros(len(levels), np.int64)
    _set_up(levels, cells)
    norm = _advance(levels, cells, solution, residual, direction, work, _zeros())
    goal, previous, cycles = norm * tolerance**2, norm * 0, 0
    while total(norm > goal) and cycles < most_cycles:
        energy = _cycle(levels, cells, residual, work, visits)
        curvature = _turn(levels, cells, direction, work, _ratio(energy, previous))
        length = where(norm > goal, _ratio(energy, curvature), 0.0)  # a finished band rests
        norm = _advance(levels, cells, solution, residual, direction, work, length)
        previous, cycles = where(norm > goal, energy, 0.0), cycles + 1
    return cycles


@step
def _set_up(levels: Levels, cells: Floats) -> None:
    for level in range(len(levels)):
        stride = levels[level, 2] + 2
        for y in range(levels[level, 1]):
            for x in range(levels[level, 2]):
                at = row_start(levels, level, y) + x
                diagonal = cells[at, LEAK] + cells[at, EAST] + cells[at, SOUTH]
                diagonal += cells[at - 1, EAST] + cells[at - stride, SOUTH]
                if diagonal > 0:
                    cells[at, INVERSE] = np.float32(1) / diagonal
                    if level + 1 < len(levels):
                        _join(cells, at, row_start(levels, level + 1, y >> 1) + (x >> 1), y, x)


@inline
def _join(cells: Floats, at: int, parent: int, y: int, x: int) -> None:
    cells[parent, LEAK] += _SOFTENING * cells[at, LEAK]
    if x & 1:
        cells[parent, EAST] += _SOFTENING * cells[at, EAST]
    if y & 1:
        cells[parent, SOUTH] += _SOFTENING * cells[at, SOUTH]


@step
def _cycle(levels: Levels, cells: Floats, right: Floats, guess: Floats, visits: Levels) -> Lanes:
    """One symmetric W-cycle from zero into `guess`. Returns its product with `right`."""
    visits[0] = 0
    level = visits[0]  # a literal 0 would compile every step twice
    while True:
        _descend(levels, level, cells, right, guess, visits[level] == 0)
        visits[level] += 1
        if level + 1 < len(levels):
            level += 1
            visits[level] = 0
            continue
        while True:
            energy = _ascend(levels, level, cells, right, guess)
            if level == 0:
                return energy
            if visits[level] == 1:
                break
            level -= 1


@step
def _descend(
    levels: Levels, level: int, cells: Floats, right: Floats, guess: Floats, from_zero: bool
) -> None:
    """Relax red, relax black and pass the residual down, a row apart so that all stay in cache."""
    height = levels[level, 1]
    for y in range(height + 2):
        if y < height and from_zero:
            _start_row(levels, level, y, cells, right, guess)
        elif y < height:
            _relax_row(levels, level, y, _RED, cells, right, guess)
        if 1 <= y <= height:
            _relax_row(levels, level, y - 1, _BLACK, cells, right, guess)
        if y >= 2 and level + 1 < len(levels):
            _restrict_row(levels, level, y - 2, cells, right, guess)


@step
def _ascend(levels: Levels, level: int, cells: Floats, right: Floats, guess: Floats) -> Lanes:
    """The mirror image of `_descend`."""
    height, energy = levels[level, 1], convert(_zeros(), np.float64)
    for y in range(height + 2):
        if y < height and level + 1 < len(levels):
            _correct_row(levels, level, y, cells, guess)
        if 1 <= y <= height:
            energy += _relax_row(levels, level, y - 1, _BLACK, cells, right, guess)
        if y >= 2:
            energy += _relax_row(levels, level, y - 2, _RED, cells, right, guess)
    return energy


@inline
def _start_row(
    levels: Levels, level: int, y: int, cells: Floats, right: Floats, guess: Floats
) -> None:
    first = row_start(levels, level, y)
    for at in range(first + (y & 1), first + levels[level, 2], 2):
        if cells[at, INVERSE] > 0:
            store(guess, (at, 0), _get(right, at) * cells[at, INVERSE])


@inline
def _relax_row(
    levels: Levels, level: int, y: int, colour: int, cells: Floats, right: Floats, guess: Floats
) -> Lanes:
    first, width, energy = row_start(levels, level, y), levels[level, 2], _zeros()
    for at in range(first + ((y + colour) & 1), first + width, 2):
        if cells[at, INVERSE] > 0:
            wanted = _get(right, at)
            pull = (
                wanted
                + cells[at, EAST] * _get(guess, at + 1)
                + cells[at - 1, EAST] * _get(guess, at - 1)
                + cells[at, SOUTH] * _get(guess, at + width + 2)
                + cells[at - width - 2, SOUTH] * _get(guess, at - width - 2)
            )
            value = pull * cells[at, INVERSE]
            store(guess, (at, 0), value)
            energy += value * wanted
    return convert(energy, np.float64)


@inline
def _restrict_row(
    levels: Levels, level: int, y: int, cells: Floats, right: Floats, guess: Floats
) -> None:
    """Black cells have just been relaxed, so only red ones have a residual."""
    first, width = row_start(levels, level, y), levels[level, 2]
    parents = row_start(levels, level + 1, y >> 1)
    for x in range(y & 1, width, 2):
        at, parent = first + x, parents + (x >> 1)
        left = _get(right, parent) if y & 1 else _zeros()
        if cells[at, INVERSE] > 0:
            left += _get(right, at) - _apply(cells, guess, at, width + 2)
        store(right, (parent, 0), left)


@inline
def _correct_row(levels: Levels, level: int, y: int, cells: Floats, guess: Floats) -> None:
    """Black cells are about to be relaxed, so only red ones need the coarse correction."""
    first, parents = row_start(levels, level, y), row_start(levels, level + 1, y >> 1)
    for x in range(y & 1, levels[level, 2], 2):
        if cells[first + x, INVERSE] > 0:
            store(guess, (first + x, 0), _get(guess, first + x) + _get(guess, parents + (x >> 1)))


@step
def _turn(levels: Levels, cells: Floats, direction: Floats, work: Floats, kept: Lanes) -> Lanes:
    """Turn the search direction towards `work`, which becomes the operator applied to it."""
    height, width, curvature = levels[0, 1], levels[0, 2], convert(_zeros(), np.float64)
    for y in range(height + 1):
        first, row = row_start(levels, 0, y), _zeros()
        for at in range(first, first + width if y < height else first):
            if cells[at, INVERSE] > 0:
                store(direction, (at, 0), _get(work, at) + kept * _get(direction, at))
        for at in range(first - width - 2, first - 2 if y else 0):
            if cells[at, INVERSE] > 0:
                applied = _apply(cells, direction, at, width + 2)
                store(work, (at, 0), applied)
                row += applied * _get(direction, at)
        curvature += convert(row, np.float64)
    return curvature


@step
def _advance(
    levels: Levels,
    cells: Floats,
    solution: Floats,
    residual: Floats,
    direction: Floats,
    applied: Floats,
    length: Lanes,
) -> Lanes:
    """Step along the direction. Returns the residual's squared norm."""
    norm = convert(_zeros(), np.float64)
    for y in range(levels[0, 1]):
        first, row = row_start(levels, 0, y), _zeros()
        for at in range(first, first + levels[0, 2]):
            if cells[at, INVERSE] > 0:
                store(solution, (at, 0), _get(solution, at) + length * _get(direction, at))
                left = _get(residual, at) - length * _get(applied, at)
                store(residual, (at, 0), left)
                row += left * left
        norm += convert(row, np.float64)
    return norm


@inline
def _apply(cells: Floats, field: Floats, at: int, stride: int) -> Lanes:
    """Written as differences, which stay accurate in float32 where the field is smooth."""
    here = _get(field, at)
    return (
        cells[at, LEAK] * here
        + cells[at, EAST] * (here - _get(field, at + 1))
        + cells[at - 1, EAST] * (here - _get(field, at - 1))
        + cells[at, SOUTH] * (here - _get(field, at + stride))
        + cells[at - stride, SOUTH] * (here - _get(field, at - stride))
    )


@inline
def _ratio(above: Lanes, below: Lanes) -> Lanes:
    return convert(where(below > 0, above, 0.0) / where(below > 0, below, 1.0), np.float32)


@inline
def _get(field: Floats, at: int) -> Lanes:
    return load(field, (at, 0), BANDS)


@inline
def _zeros() -> Lanes:
    return splat(np.float32(0), BANDS)
