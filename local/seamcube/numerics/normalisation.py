"""Observations brought to another geometry by the ratio of a BRDF model at the two."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.inversion import Conditions, Observations, Results
from seamcube.numerics.jit import inline, kernel

_MOST_RATIO = 2.0  # a model that asks for more has come close to zero
_LEAST_SHAPE = 0.2


@kernel
def bring_to_geometry(
    seen: Observations,
    wanted: Conditions,
    rows: NDArray[np.int32],
    snowy: NDArray[np.bool_],
    band: int,
    shape: NDArray[np.float32],
    labels: tuple[int, int],
    results: Results,
) -> None:
    """Overwrite one band's results with its observations in `rows` (day, pixel; -1 for none).

    The model is the day's kernel weights in `results`, or else the fixed `shape`. `labels` are
    the one to give these values, and that of the only model that also describes snow. Snow that
    it does not cover stays as observed: it is far nearer isotropic than the ground beneath.
    """
    for day in range(rows.shape[0]):
        for pixel in range(rows.shape[1]):
            row = rows[day, pixel]
            if row < 0:
                continue
            source = seen.conditions.k_vol[row, pixel], seen.conditions.k_geo[row, pixel]
            target = wanted.k_vol[day, pixel], wanted.k_geo[day, pixel]
            fitted = results.parameters[:, band, day, pixel]
            weights = fitted[0], fitted[1], fitted[2]
            ratio = _ratio(weights, shape, source, target)
            if snowy[day, pixel] and results.served[band, day, pixel] != labels[1]:
                ratio = np.float32(1)
            results.values[band, day, pixel] = seen.values[band, row, pixel] * ratio
            results.served[band, day, pixel] = labels[0]


@inline
def _ratio(weights: tuple, shape: NDArray[np.float32], source: tuple, target: tuple) -> np.float32:
    before = weights[0] + weights[1] * source[0] + weights[2] * source[1]
    after = weights[0] + weights[1] * target[0] + weights[2] * target[1]
    if not (after < _MOST_RATIO * before and before < _MOST_RATIO * after):
        one, least = np.float32(1), np.float32(_LEAST_SHAPE)
        before = max(one + shape[0] * source[0] + shape[1] * source[1], least)
        after = max(one + shape[0] * target[0] + shape[1] * target[1], least)
    return after / before
