"""HANTS on the server, step for step as in `seamcube.numerics.hants`.

Roerink et al. (2000), doi:10.1080/014311600209814. Every pixel's arrays keep one length, with
zero weights for gaps and outliers, and a ridge keeps every system regular.
"""

from dataclasses import dataclass
from functools import reduce

import ee
import numpy as np

from seamcube.methods.hants import DOUBTFUL_WEIGHT
from seamcube.model.stack import Flag
from seamcube.numerics.hants import ROUNDS, Settings
from seamcube_gee.images.masking import DAY, TIME, Stored, lacks

_COLUMNS = ["weight", "value", "day", "one"]


@dataclass(frozen=True)
class Fit:
    coefficients: ee.Image  # a vector: the mean, then each cosine and sine; zeros with no fit
    exists: ee.Image  # 1 or 0


def samples(image: ee.Image, index: Stored, days_later: int, settings: Settings) -> ee.Image:
    """A decoded composite as weight, value, true day and 1, with no pixel masked.

    The true day is `days_later` than the image's date or, if that is 0, each pixel's own.
    """
    value, flags = image.select([index.name]).multiply(index.scale), image.select(["flags"])
    low, high = settings.valid_range
    slack = index.scale / 100  # so that a value on a bound is inside it, despite rounding
    valid = value.gte(low - slack).And(value.lte(high + slack)).And(lacks(flags, Flag.SNOW))
    weight = lacks(flags, Flag.DOUBTFUL).toDouble().max(DOUBTFUL_WEIGHT).multiply(valid)
    day = ee.Image.constant(ee.Number(image.get(TIME)).divide(DAY).floor())
    day = day.add(days_later or image.select(["day_offset"]))
    row = reduce(ee.Image.addBands, [weight, value, day, ee.Image(1)])
    return row.rename(_COLUMNS).unmask(0, False).toDouble()


def no_sample() -> ee.Image:
    return ee.Image.constant([0] * len(_COLUMNS)).rename(_COLUMNS).toDouble()


def fit(window: ee.ImageCollection, settings: Settings) -> Fit:
    """The fit to one window of `samples`, after `ROUNDS` of rejection."""
    table = window.toArray()
    weights, values = table.arraySlice(1, 0, 1), table.arraySlice(1, 1, 2)
    basis = table.arraySlice(1, 2, 4).matrixMultiply(_array(_phases(settings))).cos()
    exists = _count(weights).gte(max(settings.min_observations, 1))
    ridge = np.diag([0, *np.repeat(settings.damping, 2)])
    # The mean has no damping, so a pixel with no fit gets some: its system must not be singular.
    regular = _array(ridge).add(_array(np.eye(len(ridge))).multiply(exists.Not()))

    def solve(weights: ee.Image) -> ee.Image:
        weighted = basis.multiply(weights.arrayRepeat(1, len(ridge))).matrixTranspose()
        normal = weighted.matrixMultiply(basis).add(regular)
        return normal.matrixSolve(weighted.matrixMultiply(values))

    def reject(_: ee.Number, previous: ee.ComputedObject) -> ee.Image:
        kept = ee.Image(previous)
        residuals = basis.matrixMultiply(solve(kept)).subtract(values)
        return _without_outliers(kept, residuals, settings)

    if settings.suppress != "none":
        weights = ee.Image(ee.List(list(range(ROUNDS))).iterate(reject, weights))
    return Fit(solve(weights).arrayProject([0]).multiply(exists), exists)


def daily(fits: list[Fit], shares: np.ndarray, times: np.ndarray, settings: Settings) -> ee.List:
    """An image for each time: the blend of the fits that exist, by `shares` (window, time)."""
    coefficients = reduce(lambda a, b: a.arrayCat(b, 0), (each.coefficients for each in fits))
    exist = reduce(ee.Image.addBands, (each.exists for each in fits)).toArray()
    basis = np.cos(np.column_stack([times // DAY, np.ones(times.size)]) @ _phases(settings))

    def on_day(row: ee.ComputedObject) -> ee.Image:
        time, terms, share = (ee.List(row).get(position) for position in range(3))
        total, weight = _dot(coefficients, terms), _dot(exist, share)
        return ee.Image(total.divide(weight).updateMask(weight.gt(0)).set(TIME, time))

    rows = [
        [int(time), np.outer(share, terms).ravel().tolist(), share.tolist()]
        for time, share, terms in zip(times, shares.T, basis, strict=True)
    ]
    return ee.List(rows).map(on_day)


def _without_outliers(weights: ee.Image, residuals: ee.Image, settings: Settings) -> ee.Image:
    by_side = {"low": residuals, "high": residuals.multiply(-1), "both": residuals.abs()}
    errors = by_side[settings.suppress].multiply(weights.gt(0))
    fewest_kept = 2 * len(settings.damping) + 1 + settings.overdeterminedness
    spare = _count(weights).subtract(fewest_kept).max(0).toInt32()
    descending = errors.arrayProject([0]).multiply(-1).arraySort().multiply(-1)
    limit = descending.arrayGet(0).multiply(0.5).max(descending.arrayGet(spare))
    return weights.multiply(errors.lte(limit.max(settings.tolerance)))


def _phases(settings: Settings) -> np.ndarray:
    """The matrix that takes (day, 1) to the angles whose cosines are the basis."""
    harmonics = np.repeat(np.arange(1, len(settings.damping) + 1), 2)
    speeds = np.r_[0, 2 * np.pi * harmonics / settings.period_days]
    return np.stack([speeds, np.r_[0, np.tile([0, -np.pi / 2], len(settings.damping))]])


def _count(weights: ee.Image) -> ee.Image:
    return weights.gt(0).toDouble().arrayReduce(ee.Reducer.sum(), [0]).arrayProject([0]).arrayGet(0)


def _dot(vector: ee.Image, numbers: ee.ComputedObject) -> ee.Image:
    products = vector.toDouble().multiply(ee.Image(ee.Array(numbers)))
    return products.arrayReduce(ee.Reducer.sum(), [0]).arrayGet(0)


def _array(matrix: np.ndarray) -> ee.Image:
    return ee.Image(ee.Array(matrix.astype(float).tolist())).toDouble()
