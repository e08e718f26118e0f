"""Small symmetric systems, one for each of `WIDTH` pixels, solved side by side as L D L'.

Matrices are float64 (row, column, lane) with their lower triangle set; vectors are (row, lane).
"""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import inline
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store, where

Doubles = NDArray[np.float64]


@inline
def factorise(matrix: Doubles, size: int, least_pivot: float) -> Lanes:
    """Replace the matrix with L below its diagonal, 1 / D on it and L D above it.

    Returns which lanes are sound. A pivot over its diagonal entry is the share of a column
    that the columns before it leave unexplained, and each must exceed `least_pivot`.
    """
    sound = splat(True, WIDTH)
    for row in range(size):
        diagonal = pivot = load(matrix, (row, row, 0), WIDTH)
        for column in range(row):
            entry = load(matrix, (row, column, 0), WIDTH)
            for k in range(column):
                entry -= load(matrix, (k, row, 0), WIDTH) * load(matrix, (column, k, 0), WIDTH)
            scaled = entry * load(matrix, (column, column, 0), WIDTH)
            store(matrix, (column, row, 0), entry)
            store(matrix, (row, column, 0), scaled)
            pivot -= entry * scaled
        sound &= (pivot > least_pivot * diagonal) & (diagonal > 0)
        store(matrix, (row, row, 0), 1 / where(sound, pivot, np.inf))
    return sound


@inline
def solve(factors: Doubles, size: int, vector: Doubles) -> None:
    """Replace the right-hand side with the solution."""
    _forward(factors, size, vector)
    for row in range(size - 1, -1, -1):
        value = load(vector, (row, 0), WIDTH) * load(factors, (row, row, 0), WIDTH)
        for k in range(row + 1, size):
            value -= load(factors, (k, row, 0), WIDTH) * load(vector, (k, 0), WIDTH)
        store(vector, (row, 0), value)


@inline
def inverse_norm(factors: Doubles, size: int, vector: Doubles) -> Lanes:
    """x' A^-1 x. It overwrites x."""
    _forward(factors, size, vector)
    norm = splat(0.0, WIDTH)
    for row in range(size):
        value = load(vector, (row, 0), WIDTH)
        norm += value * value * load(factors, (row, row, 0), WIDTH)
    return norm


@inline
def _forward(factors: Doubles, size: int, vector: Doubles) -> None:
    for row in range(1, size):
        value = load(vector, (row, 0), WIDTH)
        for k in range(row):
            value -= load(factors, (row, k, 0), WIDTH) * load(vector, (k, 0), WIDTH)
        store(vector, (row, 0), value)
