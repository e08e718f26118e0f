"""The coarse series on a tile's points, and its harmonisation to the fine sensor's bands."""

import numpy as np
import xarray as xr
from scipy.ndimage import maximum_filter

from seamcube.fusion.area import padded_shape
from seamcube.fusion.kernels.grids import (
    STEP,
    Doubles,
    Floats,
    Mask,
    nodes_to_points,
    points_to_nodes,
)
from seamcube.fusion.kernels.sampling import bilinear, bridged_image
from seamcube.model.grid import fractional_indices
from seamcube.model.stack import Flag, day_numbers

_HOLE_POINTS = 12  # a hole in a day's image is bridged up to 48 pixels from its rim
# A slope leans to 1 as if the coarse values also varied by this much, in step with the fine.
_SLOPE_PRIOR = 0.02
_SLOPES = (0.5, 2.0)


class CoarseSeries:
    """Any day of a coarse raster, interpolated bilinearly to the points of `frame`."""

    def __init__(self, coarse: xr.Dataset, bands: tuple[str, ...], frame: xr.Dataset) -> None:
        values = np.stack([coarse[band].values for band in bands], axis=1, dtype=np.float32)
        valid = np.isfinite(values).all(1)
        if "flags" in coarse:
            valid &= coarse["flags"].values & int(Flag.UNUSABLE) == 0
        self._days = day_numbers(coarse["time"]).astype(np.int64)
        self._values, self._valid = np.ascontiguousarray(values), np.ascontiguousarray(valid)
        self._rows, self._columns = map(
            np.ascontiguousarray, fractional_indices(coarse, _points_of(frame))
        )

    def on(self, day: int) -> tuple[Floats, Mask]:
        """(band, y, x) values, NaN where nothing is near in time, and where the day has its own."""
        image, fresh = bridged_image(self._values, self._valid, self._days, day)
        points = bilinear(image, self._rows, self._columns)
        served = np.isfinite(points[0])
        if not fresh.all():
            marks = np.where(fresh, np.float32(1), np.float32(np.nan))[None]
            own = np.isfinite(bilinear(marks, self._rows, self._columns)[0])
            served &= maximum_filter(own, 2 * _HOLE_POINTS + 1)
        return points, served


def line_sums(fine: Floats, coarse: Floats, weights: Floats) -> Doubles:
    """One image's part of what `harmonisation` takes.

    All are on points: `fine` and `coarse` are (band, y, x), and `weights` is (y, x), zero where
    either is missing.
    """
    x, y = np.nan_to_num(coarse).astype(float), fine
    return np.stack([np.ones_like(x), x, y, x * x, x * y]) * weights


def harmonisation(sums: Doubles) -> tuple[Floats, Floats]:
    """(band, y, x) slope and intercept from coarse to fine, averaged over overlapping patches.

    Chen et al. (2024), doi:10.5194/essd-16-5449-2024, section 3.4.
    """
    count, *moments = points_to_nodes(sums)
    x, y, xx, xy = np.divide(moments, np.maximum(count, 1e-9))
    prior = _SLOPE_PRIOR**2
    slope = np.clip((xy - x * y + prior) / (xx - x * x + prior), *_SLOPES)
    return nodes_to_points(slope), nodes_to_points(y - slope * x)


def _points_of(frame: xr.Dataset) -> xr.Dataset:
    """Points in the padding repeat the last pixel's position."""
    coords = {"spatial_ref": frame["spatial_ref"].variable}
    for axis, size in zip("yx", padded_shape(frame), strict=True):
        centres = np.arange(0, size, STEP) + (STEP - 1) / 2
        positions = np.interp(centres, np.arange(frame.sizes[axis]), frame[axis].values)
        coords[axis] = xr.Variable(axis, positions)
    return xr.Dataset(coords=coords)
