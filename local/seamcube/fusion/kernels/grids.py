"""Moving values between pixels, points, nodes and their patches."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import allocating, inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store, total
from seamcube.numerics.local_sums import corner_sums

STEP = 4
CELL = 32
CELL_POINTS = CELL // STEP
# A node's patch of pixels as one flat row. The spare lanes keep rows from sharing cache sets.
SIDE = 2 * CELL
AREA = SIDE * SIDE
ROW = AREA + WIDTH
_TENT = 1 - abs(np.arange(SIDE) + 0.5 - CELL) / CELL
TENT = np.outer(_TENT, _TENT).astype(np.float32).ravel()  # a node's share of each pixel

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]
Corner = tuple[int, int]  # an image's first pixel on points that reach further; in whole cells

# The shares of the six points that reach `WIDTH` pixels of a row.
_ACROSS = np.maximum(
    1 - abs((np.arange(WIDTH) + 0.5) / STEP + 0.5 - np.arange(WIDTH // STEP + 2)[:, None]), 0
).astype(np.float32)


@allocating
def aligned_rows(rows: int, length: int) -> Floats:
    """`memory.aligned`, for use inside kernels."""
    memory = np.empty(rows * length + WIDTH, np.float32)
    start = -np.int64(memory.ctypes.data // 4) % WIDTH
    return memory[start : start + rows * length].reshape(rows, length)


def block_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Sums over square blocks of the last two axes, which must be whole blocks long."""
    values = values.view(np.uint8) if values.dtype == bool else values
    rows = sum(values[..., row::side, :] for row in range(1, side)) + values[..., ::side, :]
    rows = rows.astype(np.promote_types(rows.dtype, np.float32), copy=False)
    return sum(rows[..., column::side] for column in range(1, side)) + rows[..., ::side]


def patch_sums(cells: np.ndarray) -> np.ndarray:
    """From (row, column, ...) cells, the sum of the four around each node."""
    rows, columns = cells.shape[:2]
    nodes = np.zeros((rows + 1, columns + 1, *cells.shape[2:]), cells.dtype)
    for top, left in np.ndindex(2, 2):
        nodes[top : top + rows, left : left + columns] += cells
    return nodes


def points_to_nodes(points: np.ndarray, side: int = CELL_POINTS) -> np.ndarray:
    """Sums of (..., y, x) points over each node's patch, for cells `side` points wide."""
    return 4 * corner_sums(block_sums(points, side), 1)  # it gives each cell a quarter


def nodes_to_points(nodes: np.ndarray) -> Floats:
    """Bilinear interpolation of (band, row, column) nodes."""
    shape = (1, 1, *((size - 1) * CELL_POINTS for size in nodes.shape[1:]))
    return blend(np.ones(shape, np.float32), np.ascontiguousarray(nodes[..., None], np.float32))


def points_to_pixels(points: np.ndarray) -> np.ndarray:
    """Each point's value on all its pixels."""
    return points.repeat(STEP, -1).repeat(STEP, -2)


@inline
def upsampled(points: Floats, y: int, x: int) -> Lanes:
    """`WIDTH` pixels from (y, x), a multiple of `WIDTH`, interpolated bilinearly from points."""
    half_steps = max(2 * y + 1 - STEP, 0)
    top, down = half_steps // (2 * STEP), np.float32(half_steps % (2 * STEP) / (2 * STEP))
    bottom, first = min(top + 1, points.shape[0] - 1), x // STEP - 1
    upper = lower = splat(np.float32(0), WIDTH)
    for slot in range(len(_ACROSS)):
        column, shares = (
            min(max(first + slot, 0), points.shape[1] - 1),
            load(_ACROSS, (slot, 0), WIDTH),
        )
        upper += shares * points[np.uint64(top), np.uint64(column)]
        lower += shares * points[np.uint64(bottom), np.uint64(column)]
    return upper + (lower - upper) * down


@kernel
def apply_points(image: Floats, points: Floats, multiply: bool) -> None:
    """Add (band, y, x) points to an image in place, or multiply it by them."""
    for band in range(image.shape[0]):
        for y in range(image.shape[1]):
            for x in range(0, image.shape[2], WIDTH):
                own, other = load(image, (band, y, x), WIDTH), upsampled(points[band], y, x)
                store(image, (band, y, x), own * other if multiply else own + other)


@kernel
def blend(images: Floats, weights: Floats) -> Floats:
    """D w: images, on pixels or points, summed by (band, node row, node column, image) weights.

    Images of one band serve every band of the weights.
    """
    bands, rows, columns = weights.shape[0], weights.shape[1] - 1, weights.shape[2] - 1
    side = images.shape[2] // rows
    out = aligned_rows(bands * images.shape[2], images.shape[3]).reshape(bands, *images.shape[2:])
    atoms, counts = np.empty((columns, len(images)), np.int64), np.empty(columns, np.int64)
    corners, ramp = np.empty((columns, len(images), 4), np.float32), np.empty(side, np.float32)
    for x in range(side):
        ramp[x] = (x + 0.5) / side
    for band in range(bands):
        for row in range(rows):
            for column in range(columns):
                cell = weights[band], row, column
                counts[column] = _cell_atoms(*cell, atoms[column], corners[column])
            if side % WIDTH == 0:
                _blend_wide(images, band, row, atoms, counts, corners, ramp, out)
            else:
                _blend_narrow(images, band, row, atoms, counts, corners, ramp, out)
    return out


@step
def _cell_atoms(weights: Floats, row: int, column: int, atoms: Indices, corners: Floats) -> int:
    """List the images that count in a cell, with their weights at its four corners."""
    count = 0
    for image in range(weights.shape[2]):
        atoms[count], used = image, False
        for corner in range(4):
            corners[count, corner] = weights[row + corner // 2, column + corner % 2, image]
            used |= corners[count, corner] != 0
        count += used
    return count


def _cell_row_blender(width: int) -> Any:
    @step
    def blend_cell_row(
        images: Floats,
        band: int,
        row: int,
        atoms: Indices,
        counts: Indices,
        corners: Floats,
        ramp: Floats,
        out: Floats,
    ) -> None:
        side, source = ramp.size, min(band, images.shape[1] - 1)
        for down in range(side):
            y = row * side + down
            for cell in range(counts.size):
                for across in range(0, side, width):
                    x = cell * side + across
                    nw = ne = sw = se = splat(np.float32(0), width)
                    for slot in range(counts[cell]):
                        values = load(images, (atoms[cell, slot], source, y, x), width)
                        nw += values * corners[cell, slot, 0]
                        ne += values * corners[cell, slot, 1]
                        sw += values * corners[cell, slot, 2]
                        se += values * corners[cell, slot, 3]
                    west, east = nw + (sw - nw) * ramp[down], ne + (se - ne) * ramp[down]
                    store(out, (band, y, x), west + (east - west) * load(ramp, across, width))

    return blend_cell_row


_blend_wide, _blend_narrow = _cell_row_blender(WIDTH), _cell_row_blender(4)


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
