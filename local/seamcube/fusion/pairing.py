"""The stages that bring the coarse images to the fine ones, and make both complete."""

import numpy as np
from scipy.ndimage import gaussian_filter

from seamcube.batch.job import Arrays, Tile
from seamcube.fusion.area import Area
from seamcube.fusion.coarse import harmonisation
from seamcube.fusion.kernels.grids import STEP, Floats, block_sums
from seamcube.fusion.kernels.timeline import join_in_time
from seamcube.fusion.series import Steps

_COARSE_BLUR = 2.0  # points: about what a MODIS cell and bilinear interpolation do


def join(steps: Steps, tile: Tile) -> Arrays:
    """Harmonise the coarse images, and with them interpolate each pixel across its gaps."""
    area, coarse = Area.of(tile), tile.layers["points"]
    images, clear = tile.layers["images"], tile.layers["clear"]
    to_fine = np.stack([np.ones_like(coarse[0]), np.zeros_like(coarse[0])])
    if steps.harmonise:
        to_fine[:] = harmonisation(tile.layers["line_sums"])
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
