"""Eq. 8 as min a'Ga - 2 b'a over a >= 0, by Lawson and Hanson's active-set method.

Images of one place are nearly collinear, where coordinate descent needs thousands of sweeps.
This ends at the exact minimum after about as many steps as there are images in the solution.
"""

import numpy as np

from seamcube.fusion.kernels.grids import Doubles, Indices, Mask
from seamcube.numerics.cholesky import factorise, set_entry, solve
from seamcube.numerics.jit import kernel, step
from seamcube.numerics.lanes import WIDTH, splat, total

# The Gram matrices are sums of float32 products, whose rounding this share of the diagonal covers.
_RIDGE = 2e-7
_LEAST_SLOPE = 1e-9


@kernel
def solve_lassos(gram: Doubles, linear: Doubles, allowed: Mask) -> Doubles:
    """For each problem, the x >= 0 that minimises x'Gx - 2 b'x and is zero where not allowed.

    A penalty of L |x|_1 is taken in by lowering every b by L / 2.
    """
    problems, size = linear.shape
    out = np.zeros((problems, size))
    active, free = np.empty(size, np.int64), np.empty(size, np.bool_)
    system, trial = np.empty((size + 1) * size * WIDTH), np.empty(size)
    for each in range(problems):
        for atom in range(size):
            free[atom] = allowed[each, atom]
        _solve(gram[each], linear[each], free, active, system, trial, out[each])
    return out


@step
def _solve(
    gram: Doubles,
    linear: Doubles,
    free: Mask,
    active: Indices,
    system: Doubles,
    trial: Doubles,
    x: Doubles,
) -> None:
    count = 0
    for _ in range(4 * x.size):
        entering = _steepest(gram, linear, free, active[:count], x)
        if entering < 0:
            return
        free[entering], active[count] = False, entering
        if not _minimum(gram, linear, active[: count + 1], system, trial):
            continue
        count += 1
        while count:
            kept = _advance(x, trial, active[:count], free)
            if kept == count:
                break
            count = kept
            _minimum(gram, linear, active[:count], system, trial)


@step
def _steepest(gram: Doubles, linear: Doubles, free: Mask, active: Indices, x: Doubles) -> int:
    """The free atom along which the objective falls fastest; -1 at the minimum."""
    best, steepest = -1, 0.0
    for atom in range(x.size):
        if free[atom]:
            slope = linear[atom]
            for other in active:
                slope -= gram[other, atom] * x[other]
            if slope > max(steepest, _LEAST_SLOPE * gram[atom, atom]):
                best, steepest = atom, slope
    return best


@step
def _minimum(
    gram: Doubles, linear: Doubles, active: Indices, system: Doubles, out: Doubles
) -> bool:
    """G a = b over the active atoms, whatever the signs. False if that is singular."""
    size = active.size
    for row, atom in enumerate(active):
        for column in range(row + 1):
            value = gram[atom, active[column]] * (1 + _RIDGE * (column == row))
            set_entry(system, size, row, column, splat(value, WIDTH))
        set_entry(system, size, size, row, splat(linear[atom], WIDTH))
    sound = total(factorise(system, size, 0.0)) > 0
    solve(system, size)
    for row in range(size):
        out[row] = system[(size * size + row) * WIDTH]
    return sound


@step
def _advance(x: Doubles, trial: Doubles, active: Indices, free: Mask) -> int:
    """Move towards `trial` until an atom reaches zero, and free it. Returns how many remain."""
    share, leaving = 1.0, -1
    for slot, atom in enumerate(active):
        if trial[slot] < 0 and x[atom] <= share * (x[atom] - trial[slot]):
            share, leaving = x[atom] / (x[atom] - trial[slot]), atom
    kept = 0
    for slot in range(active.size):
        atom = active[slot]
        if atom == leaving:
            x[atom], free[atom] = 0.0, True
        else:
            x[atom] = max(x[atom] + share * (trial[slot] - x[atom]), 0.0)
            active[kept] = atom
            kept += 1
    return kept
