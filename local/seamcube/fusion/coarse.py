"""The coarse series on a tile's points, and the stages that bring it to the fine images."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter, maximum_filter

from seamcube.batch.job import Arrays, Tile
from seamcube.fusion.area import Area, padded_shape
from seamcube.fusion.kernels.grids import (
    STEP,
    Doubles,
    Floats,
    Mask,
    block_sums,
    nodes_to_points,
    points_to_nodes,
)
from seamcube.fusion.kernels.sampling import bilinear, bridged_image
from seamcube.fusion.kernels.timeline import join_in_time
from seamcube.fusion.series import Cadence, Steps
from seamcube.model.grid import fractional_indices
from seamcube.model.stack import Flag, day_numbers

_HOLE_POINTS = 12  # a hole in a day's image is bridged up to 48 pixels from its rim
# A slope leans to 1 as if the coarse values also varied by this much, in step with the fine.
_SLOPE_PRIOR = 0.02
_ROUNDING = 1e-5  # the same for least squares, whose slope is 0/0 on constant values
_SLOPES = (0.5, 2.0)
_COARSE_BLUR = 2.0  # points: about what a MODIS cell and bilinear interpolation do


class CoarseSeries:
    """Any day of a coarse raster, interpolated bilinearly to the points of `frame`."""

    def __init__(
        self, coarse: xr.Dataset, bands: tuple[str, ...], cadence: Cadence, frame: xr.Dataset
    ) -> None:
        values = np.stack([coarse[band].values for band in bands], axis=1, dtype=np.float32)
        valid, self._offsets = np.isfinite(values).all(1), np.zeros(values[:, 0].shape, np.int16)
        if "flags" in coarse:
            valid &= coarse["flags"].values & int(Flag.UNUSABLE) == 0
        if "day_offset" in coarse:
            self._offsets[:] = coarse["day_offset"].values
        self._days, self._cadence = day_numbers(coarse["time"]).astype(np.int64), cadence
        self._values, self._valid = np.ascontiguousarray(values), np.ascontiguousarray(valid)
        self._rows, self._columns = map(
            np.ascontiguousarray, fractional_indices(coarse, _points_of(frame))
        )

    def on(self, day: int) -> tuple[Floats, Mask]:
        """(band, y, x) values, NaN where nothing is near in time, and where the day is served."""
        cadence = self._cadence
        near = slice(*np.searchsorted(self._days, [day - cadence.reach, day + cadence.reach + 1]))
        given = self._values[near], self._valid[near], self._days[near] - day, self._offsets[near]
        image, ends = bridged_image(*given, cadence.bridge)
        points, fresh = bilinear(image, self._rows, self._columns), cadence.serves(*ends)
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


def harmonisation(sums: Doubles, plain: bool = False) -> tuple[Floats, Floats]:
    """(band, y, x) slope and intercept from coarse to fine, averaged over overlapping patches.

    Chen et al. (2024), doi:10.5194/essd-16-5449-2024, section 3.4: least squares if `plain`.
    """
    count, *moments = points_to_nodes(sums)
    x, y, xx, xy = np.divide(moments, np.maximum(count, 1e-9))
    prior = (_ROUNDING if plain else _SLOPE_PRIOR) ** 2
    slope = (xy - x * y + prior) / (xx - x * x + prior)
    slope = slope if plain else slope.clip(*_SLOPES)
    return nodes_to_points(slope), nodes_to_points(y - slope * x)


def join(steps: Steps, tile: Tile) -> Arrays:
    """Harmonise the coarse images, and with them interpolate each pixel across its gaps."""
    area, coarse = Area.of(tile), tile.layers["points"]
    images, clear = tile.layers["images"], tile.layers["clear"]
    to_fine = np.stack([np.ones_like(coarse[0]), np.zeros_like(coarse[0])])
    if steps.harmonise:
        to_fine[:] = harmonisation(tile.layers["line_sums"], steps.plain)
        coarse *= to_fine[0]
        coarse += to_fine[1]
    join_in_time(images, clear, steps.days, coarse, np.arange(len(images)), images, area.corner)
    sums = tile.allocate(*images.shape[:2], *(size // STEP for size in area.shape))
    for image, out in zip(images, sums, strict=True):
        out[:] = block_sums(image, STEP)
    tile.advance(1)
    return {
        "joined": images,
        "point_sums": sums,
        "harmonised": area.points(coarse),
        "to_fine": area.points(to_fine),
        "seen": block_sums(tile.layers["ever"], STEP) / STEP**2,
    }


def guides(tile: Tile) -> Floats:
    """Where a fine image has no coarse one near in time, its own blur takes that place."""
    coarse = tile.layers["harmonised"]
    cover = np.maximum(gaussian_filter(tile.layers["seen"], _COARSE_BLUR), 1e-6)
    for points, sums in zip(coarse, tile.layers["point_sums"], strict=True):
        if np.isnan(points).any():
            blurred = gaussian_filter(sums, (0, _COARSE_BLUR, _COARSE_BLUR))
            np.copyto(points, blurred / (STEP**2 * cover), where=np.isnan(points))
    return coarse


def complete(steps: Steps, tile: Tile) -> Arrays:
    made = Area.of(tile).points(guides(tile))
    tile.advance(1)
    return {"guides": made}


def _points_of(frame: xr.Dataset) -> xr.Dataset:
    """Points in the padding repeat the last pixel's position."""
    coords = {"spatial_ref": frame["spatial_ref"].variable}
    for axis, size in zip("yx", padded_shape(frame), strict=True):
        centres = np.arange(0, size, STEP) + (STEP - 1) / 2
        positions = np.interp(centres, np.arange(frame.sizes[axis]), frame[axis].values)
        coords[axis] = xr.Variable(axis, positions)
    return xr.Dataset(coords=coords)
