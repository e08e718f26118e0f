"""Where the last model's value is out of bounds: the band's HANTS curve, with the fixed shape."""

import numpy as np

from seamcube.methods.hants import HantsOptions
from seamcube.methods.kernel_models.inversion import Bytes, Results
from seamcube.methods.kernel_models.kernel_fit import Floats, Integers
from seamcube.methods.kernel_models.problem import Problem
from seamcube.methods.observations import Mask
from seamcube.model.stack import REFLECTANCE_RANGE
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.elementary import maximum
from seamcube.numerics.hants import Curve, smooth
from seamcube.numerics.jit import kernel
from seamcube.numerics.lanes import WIDTH, load, store, total, where
from seamcube.numerics.normalisation import LEAST_SHAPE, Conditions, set_shape


def replace_refused(problem: Problem, results: Results, rung: int) -> Mask:
    """Serve the refused values as `rung` or, as published, leave them NaN.

    Returns the (day, pixel) that this leaves NaN or on a bound.
    """
    poor, shapes = np.zeros_like(results.rungs), fixed_shapes(problem.strip.bands)
    for band in np.flatnonzero(results.refusing.any(axis=1)).tolist():
        if problem.setup.options.plain:
            refused = np.isinf(results.planes[0, band])
            results.planes[0, band][refused], poor[refused] = np.nan, 1
        else:
            groups = np.flatnonzero(results.refusing[band])
            curve = _curve(problem, band, shapes[band], groups)
            found = curve.values, curve.held.view(np.uint8), shapes[band]
            _serve(*found, problem.wanted, band, groups, rung, results, poor)
    return poor.view(bool)


def _curve(problem: Problem, band: int, shape: Floats, groups: Integers) -> Curve:
    """Of f_iso under the fixed `shape`, for those groups of pixels."""
    strip, seen = problem.strip, problem.seen

    def picked(array: np.ndarray) -> np.ndarray:
        if groups.size * WIDTH == array.shape[1]:
            return array
        return array.reshape(len(array), -1, WIDTH).take(groups, axis=1).reshape(len(array), -1)

    values = picked(seen.values[band])
    levels = np.empty_like(values)
    set_shape(shape, picked(seen.conditions.k_vol), picked(seen.conditions.k_geo), levels)
    np.divide(values, levels, out=levels)
    offset = None if strip.day_offset is None else picked(strip.day_offset)
    settings = HantsOptions().settings(strip.bands[band])
    return smooth(levels, picked(seen.weights), strip.days, offset, strip.target.days, settings)


@kernel
def _serve(
    levels: Floats,
    held: Bytes,
    shape: Floats,
    wanted: Conditions,
    band: int,
    groups: Integers,
    rung: int,
    results: Results,
    poor: Bytes,
) -> None:
    """reflectance = f_iso + f_vol k_vol + f_geo k_geo, with f_vol and f_geo as shares of f_iso."""
    planes = results.planes
    for day in range(len(levels)):
        for place in range(groups.size):
            cell, own = (day, groups[place] * WIDTH), (day, place * WIDTH)
            refused = load(planes, (0, band, day, cell[1]), WIDTH) == np.inf
            if not total(refused):
                continue
            k_vol, k_geo = load(wanted.k_vol, cell, WIDTH), load(wanted.k_geo, cell, WIDTH)
            iso = load(levels, own, WIDTH)
            value = iso * maximum(1 + shape[0] * k_vol + shape[1] * k_geo, LEAST_SHAPE)
            found = value, iso, iso * shape[0], iso * shape[1]
            for plane in range(min(len(planes), len(found))):
                index = plane, band, day, cell[1]
                store(planes, index, where(refused, found[plane], load(planes, index, WIDTH)))
            bad = (load(held, own, WIDTH) != 0) | ~(value <= REFLECTANCE_RANGE[1])
            store(poor, cell, (load(poor, cell, WIDTH) != 0) | refused & bad)
            last = load(results.rungs, cell, WIDTH)
            store(results.rungs, cell, where(refused & (value == value), rung, last))
