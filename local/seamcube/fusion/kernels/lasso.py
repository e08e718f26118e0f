"""The non-negative lasso from its Gram matrix, by Lawson and Hanson's active-set method.

Images of one place are nearly collinear, where coordinate descent needs thousands of sweeps.
This ends at the exact minimum after about as many steps as there are images in the solution.
"""

import numpy as np

from seamcube.fusion.kernels.grids import Doubles, Indices, Mask
from seamcube.numerics.jit import kernel, step

# The Gram matrices are sums of float32 products: a smaller pivot is rounding.
_LEAST_PIVOT = 2e-7
_LEAST_SLOPE = 1e-9


@kernel
def solve_lassos(gram: Doubles, linear: Doubles, allowed: Mask) -> Doubles:
    """For each problem, the x >= 0 that minimises x'Gx - 2 b'x and is zero where not allowed.

    A penalty of L |x|_1 is taken in by lowering every b by L / 2.
    """
    problems, size = linear.shape
    out = np.zeros((problems, size))
    active, free = np.empty(size, np.int64), np.empty(size, np.bool_)
    factor, trial = np.empty((size, size)), np.empty(size)
    for each in range(problems):
        for atom in range(size):
            free[atom] = allowed[each, atom]
        _solve(gram[each], linear[each], free, active, factor, trial, out[each])
    return out


@step
def _solve(
    gram: Doubles,
    linear: Doubles,
    free: Mask,
    active: Indices,
    factor: Doubles,
    trial: Doubles,
    x: Doubles,
) -> None:
    count = 0
    for _ in range(4 * x.size):
        entering = _steepest(gram, linear, free, active[:count], x)
        if entering < 0:
            return
        free[entering], active[count] = False, entering
        if not _extend(gram, active, count, factor):
            continue
        count += 1
        while count:
            _substitute(factor, linear, active[:count], trial)
            kept = _advance(x, trial, active[:count], free)
            if kept == count:
                break
            count = kept
            for row in range(count):
                _extend(gram, active, row, factor)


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
def _extend(gram: Doubles, active: Indices, row: int, factor: Doubles) -> bool:
    """Add a row to the Cholesky factor, which holds its diagonal's inverse."""
    for column in range(row + 1):
        entry = gram[active[row], active[column]]
        for k in range(column):
            entry -= factor[row, k] * factor[column, k]
        if column < row:
            factor[row, column] = entry * factor[column, column]
    # An atom that the others explain may still be the cheaper one: a floor lets it swap in.
    least = _LEAST_PIVOT * gram[active[row], active[row]]
    factor[row, row] = 1 / np.sqrt(max(entry, least))
    return least > 0


@step
def _substitute(factor: Doubles, linear: Doubles, active: Indices, out: Doubles) -> None:
    for row in range(active.size):
        value = linear[active[row]]
        for k in range(row):
            value -= factor[row, k] * out[k]
        out[row] = value * factor[row, row]
    for row in range(active.size - 1, -1, -1):
        value = out[row]
        for k in range(row + 1, active.size):
            value -= factor[k, row] * out[k]
        out[row] = value * factor[row, row]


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
