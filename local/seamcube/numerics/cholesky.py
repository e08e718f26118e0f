"""Small symmetric systems, one for each of `WIDTH` pixels, solved side by side as L D L'.

A system is one flat array: the matrix row by row, and then one row for a vector. With a constant
size every address is a constant too, and the compiler keeps the entries in registers.
"""

import numpy as np

from seamcube.numerics.jit import inline
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store, where
from seamcube.numerics.memory import aligned


def empty_system(size: int, dtype: type) -> np.ndarray:
    return aligned((size + 1) * size * WIDTH, dtype=dtype)


@inline
def entry(system: np.ndarray, size: int, row: int, column: int) -> Lanes:
    """Row `size` is the vector."""
    return load(system, (row * size + column) * WIDTH, WIDTH)


@inline
def set_entry(system: np.ndarray, size: int, row: int, column: int, value: Lanes) -> None:
    store(system, (row * size + column) * WIDTH, value)


@inline
def factorise(system: np.ndarray, size: int, least_pivot: float) -> Lanes:
    """Replace the matrix's lower triangle with L, its diagonal with 1 / D and the rest with L D.

    Returns which lanes are sound. A pivot over its diagonal entry is the share of a column
    that the columns before it leave unexplained, and each must exceed `least_pivot`.
    """
    sound = splat(True, WIDTH)
    for row in range(size):
        diagonal = pivot = entry(system, size, row, row)
        for column in range(row):
            value = entry(system, size, row, column)
            for k in range(column):
                value -= entry(system, size, k, row) * entry(system, size, column, k)
            scaled = value * entry(system, size, column, column)
            set_entry(system, size, column, row, value)
            set_entry(system, size, row, column, scaled)
            pivot = pivot - value * scaled
        sound &= (pivot > least_pivot * diagonal) & (diagonal > 0)
        set_entry(system, size, row, row, 1 / where(sound, pivot, np.inf))
    return sound


@inline
def solve(system: np.ndarray, size: int) -> None:
    """Replace the vector of a factorised system with the solution."""
    for row in range(1, size):
        value = entry(system, size, size, row)
        for k in range(row):
            value -= entry(system, size, row, k) * entry(system, size, size, k)
        set_entry(system, size, size, row, value)
    for row in range(size - 1, -1, -1):
        value = entry(system, size, size, row) * entry(system, size, row, row)
        for k in range(size - 1, row, -1):
            value -= entry(system, size, k, row) * entry(system, size, size, k)
        set_entry(system, size, size, row, value)
