"""Observations brought to another geometry by the ratio of a BRDF model at the two."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.elementary import maximum
from seamcube.numerics.jit import inline, kernel
from seamcube.numerics.lanes import WIDTH, load, store

_MOST_RATIO = 2.0  # a model that asks for more has come close to zero
LEAST_SHAPE = 0.2  # a fixed shape nears zero where sun and view are both grazing

Floats = NDArray[np.float32]


class Conditions(NamedTuple):
    """Of each observation, or of each output day: (time, pixel), NaN where unknown."""

    k_vol: Floats
    k_geo: Floats
    greenness: Floats
    moisture: Floats


@kernel
def set_shape(shape: Floats, k_vol: Floats, k_geo: Floats, factor: Floats) -> None:
    """Set `factor` (time, pixel) to a fixed shape, given as f_vol / f_iso and f_geo / f_iso."""
    for row in range(factor.shape[0]):
        for at in range(0, factor.shape[1], WIDTH):
            volume, geometric = load(k_vol, (row, at), WIDTH), load(k_geo, (row, at), WIDTH)
            value = 1 + shape[0] * volume + shape[1] * geometric
            store(factor, (row, at), maximum(value, LEAST_SHAPE))


@kernel
def bring_to_geometry(
    values: Floats,
    seen: Conditions,
    wanted: Conditions,
    rows: NDArray[np.int32],
    as_seen: NDArray[np.bool_],
    weights: tuple[Floats, Floats, Floats],
    shape: Floats,
    result: Floats,
) -> None:
    """Overwrite `result` (day, pixel) with the `values` in `rows`, wherever that is not -1.

    The model is the day's kernel `weights`, else the fixed `shape`; `as_seen` wants none.
    """
    for day in range(rows.shape[0]):
        for pixel in range(rows.shape[1]):
            row = rows[day, pixel]
            if row < 0:
                continue
            source = seen.k_vol[row, pixel], seen.k_geo[row, pixel]
            target = wanted.k_vol[day, pixel], wanted.k_geo[day, pixel]
            model = weights[0][day, pixel], weights[1][day, pixel], weights[2][day, pixel]
            ratio = np.float32(1) if as_seen[day, pixel] else _ratio(model, shape, source, target)
            result[day, pixel] = values[row, pixel] * ratio


@inline
def _ratio(model: tuple, shape: Floats, source: tuple, target: tuple) -> np.float32:
    before = model[0] + model[1] * source[0] + model[2] * source[1]
    after = model[0] + model[1] * target[0] + model[2] * target[1]
    if not (after < _MOST_RATIO * before and before < _MOST_RATIO * after):
        one, least = np.float32(1), np.float32(LEAST_SHAPE)
        before = max(one + shape[0] * source[0] + shape[1] * source[1], least)
        after = max(one + shape[0] * target[0] + shape[1] * target[1], least)
    return after / before
