"""A node's patch of pixels as one flat row, for the steps that fill gaps.

They share their arguments. `guess` is a day's predicted (band, y, x) image and `error` its error
at clear pixels, else zero. `neighbours` is (node row, node column, slot): indices into `others`,
the images of other days, or -1. `masks` holds ones where `guess` is known, then where `error` is.
`telling` lists the few bands that best tell pixels apart. `wanted` says which nodes to work on.
"""

import numpy as np

from seamcube.fusion.kernels.grids import CELL, Floats
from seamcube.numerics.jit import step
from seamcube.numerics.lanes import WIDTH, load, splat, store, total

SIDE = 2 * CELL
AREA = SIDE * SIDE
ROW = AREA + WIDTH  # the spare lanes keep rows from sharing cache sets

_TENT = 1 - abs(np.arange(SIDE) + 0.5 - CELL) / CELL
TENT = np.outer(_TENT, _TENT).astype(np.float32).ravel()


@step
def copy_patch(image: Floats, node: tuple[int, int], out: Floats) -> None:
    """With zeros beyond the image."""
    top, left = (node[0] - 1) * CELL, (node[1] - 1) * CELL
    for y in range(SIDE):
        for x in range(0, SIDE, CELL):
            values = splat(np.float32(0), CELL)
            if 0 <= top + y < image.shape[0] and 0 <= left + x < image.shape[1]:
                values = load(image, (top + y, left + x), CELL)
            store(out, y * SIDE + x, values)


@step
def has_work(masks: Floats, node: tuple[int, int], cover: Floats) -> bool:
    """Whether there are both pixels to learn from and pixels to fill. `cover` gets the masks."""
    copy_patch(masks[0], node, cover[0])
    copy_patch(masks[1], node, cover[1])
    known = clear = splat(np.float32(0), WIDTH)
    for at in range(0, AREA, WIDTH):
        known, clear = known + load(cover, (0, at), WIDTH), clear + load(cover, (1, at), WIDTH)
    return 0 < total(clear) < total(known)
