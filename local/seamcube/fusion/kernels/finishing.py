"""The last pass over a day of `urobot_plus`: its coarse residual, and its sigma."""

from seamcube.fusion.kernels.grids import CELL_POINTS, Corner, Floats, aligned_rows, upsampled
from seamcube.numerics.elementary import clip, maximum
from seamcube.numerics.jit import inline, kernel
from seamcube.numerics.lanes import WIDTH, Lanes, load, sqrt, store

_SURE_CHANGE = 0.08  # a coarse residual of this size is no noise, and passes whole
_MOST_SCALING = 0.4
_DARK = 0.02
_LEAST_SIGMA = 0.002


@kernel
def add_residual(
    image: Floats,
    today: Floats,
    expected: Floats,
    level: Floats,
    gains: Floats,
    scaling: Floats,
    corner: Corner,
) -> None:
    """Add the believed share of `today - expected` to an image, in place.

    These two, the residual's smooth `level` and the (2, y, x) gains of level and detail lie on
    points. `scaling` is, by band, the share of a change that goes with a pixel's brightness.
    """
    height, width = today.shape[1:]
    factor, offset = aligned_rows(height, width), aligned_rows(height, width)
    for band in range(len(image)):
        for y in range(height):
            for x in range(0, width, CELL_POINTS):
                usual = load(expected, (band, y, x), CELL_POINTS)
                smooth = load(level, (band, y, x), CELL_POINTS)
                detail = load(today, (band, y, x), CELL_POINTS) - usual - smooth
                change = _believed(smooth, load(gains, (0, y, x), CELL_POINTS))
                change += _believed(detail, load(gains, (1, y, x), CELL_POINTS))
                stretch = change * scaling[band] / (maximum(usual, 0.0) + _DARK)
                stretch = clip(stretch, -_MOST_SCALING, _MOST_SCALING)
                store(factor, (y, x), 1 + stretch)
                store(offset, (y, x), change - stretch * usual)
        for y in range(image.shape[1]):
            for x in range(0, image.shape[2], WIDTH):
                row, column = corner[0] + y, corner[1] + x
                scaled = load(image, (band, y, x), WIDTH) * upsampled(factor, row, column)
                store(image, (band, y, x), scaled + upsampled(offset, row, column))


@inline
def _believed(residual: Lanes, gain: Lanes) -> Lanes:
    squared = residual * residual
    return residual * (gain + (1 - gain) * squared / (squared + _SURE_CHANGE**2))


@kernel
def to_sigma(variance: Floats, more: Floats, scale: Floats, corner: Corner) -> None:
    """Add `more`, on points, to a variance, scale it, and leave its root in its place."""
    for band in range(len(variance)):
        for y in range(variance.shape[1]):
            for x in range(0, variance.shape[2], WIDTH):
                summed = load(variance, (band, y, x), WIDTH)
                summed += upsampled(more[band], corner[0] + y, corner[1] + x)
                summed *= load(scale, (band, y, x), WIDTH)
                store(variance, (band, y, x), sqrt(maximum(summed, _LEAST_SIGMA**2)))
