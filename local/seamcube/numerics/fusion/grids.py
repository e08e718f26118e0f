"""Moving values between pixels, points and nodes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, load, splat, store

STEP = 4
CELL = 32
CELL_POINTS = CELL // STEP

Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.int64]


def block_sums(values: np.ndarray, side: int) -> np.ndarray:
    """Sums over square blocks of the last two axes, which must be whole blocks long."""
    values = values.view(np.uint8) if values.dtype == bool else values
    rows = sum(values[..., row::side, :] for row in range(1, side)) + values[..., ::side, :]
    rows = rows.astype(np.promote_types(rows.dtype, np.float32), copy=False)
    return sum(rows[..., column::side] for column in range(1, side)) + rows[..., ::side]


def patch_sums(cells: np.ndarray) -> np.ndarray:
    """(row + 1, column + 1, ...): at each node, the sum of the (row, column, ...) cells round it."""
    rows, columns = cells.shape[:2]
    nodes = np.zeros((rows + 1, columns + 1, *cells.shape[2:]), cells.dtype)
    for top, left in np.ndindex(2, 2):
        nodes[top : top + rows, left : left + columns] += cells
    return nodes


def points_to_nodes(points: np.ndarray, side: int = CELL_POINTS) -> np.ndarray:
    """Sums of (..., y, x) points over each node's patch, for cells `side` points wide."""
    cells = np.moveaxis(block_sums(points, side), (-2, -1), (0, 1))
    return np.ascontiguousarray(np.moveaxis(patch_sums(cells), (0, 1), (-2, -1)))


def nodes_to_points(nodes: np.ndarray) -> Floats:
    """Bilinear interpolation over the last two axes."""
    along = (np.arange(CELL_POINTS, dtype=np.float32) + 0.5) / CELL_POINTS
    nodes, lead = nodes.astype(np.float32), nodes.shape[:-2]
    wide = nodes[..., :-1, None] + np.diff(nodes)[..., None] * along
    wide = wide.reshape(*lead, nodes.shape[-2], 1, -1)
    full = wide[..., :-1, :, :] + np.diff(wide, axis=-3) * along[:, None]
    return full.reshape(*lead, -1, full.shape[-1])


def points_to_pixels(points: np.ndarray) -> np.ndarray:
    """Each point's value on all its pixels."""
    return points.repeat(STEP, -1).repeat(STEP, -2)


@step
def upsample_row(points: Floats, y: int, out: Floats) -> None:
    """Pixel row `y` of (y, x) points, interpolated bilinearly."""
    position = max((y + 0.5) / STEP - 0.5, 0.0)
    top, last = int(position), points.shape[1] - 1
    bottom, down = min(top + 1, points.shape[0] - 1), np.float32(position - top)
    left = here = points[top, 0] + down * (points[bottom, 0] - points[top, 0])
    for x in range(last + 1):
        ahead = min(x + 1, last)
        right = points[top, ahead] + down * (points[bottom, ahead] - points[top, ahead])
        out[STEP * x] = here + np.float32(0.375) * (left - here)
        out[STEP * x + 1] = here + np.float32(0.125) * (left - here)
        out[STEP * x + 2] = here + np.float32(0.125) * (right - here)
        out[STEP * x + 3] = here + np.float32(0.375) * (right - here)
        left, here = here, right


@kernel
def apply_points(image: Floats, points: Floats, multiply: bool) -> None:
    """Add (band, y, x) points to an image in place, or multiply it by them."""
    row = np.empty(image.shape[2], np.float32)
    for band in range(image.shape[0]):
        for y in range(image.shape[1]):
            upsample_row(points[band], y, row)
            for x in range(0, row.size, WIDTH):
                own, other = load(image, (band, y, x), WIDTH), load(row, x, WIDTH)
                store(image, (band, y, x), own * other if multiply else own + other)


def _row_blender(width: int) -> Any:
    @inline
    def blend_row(
        images: Floats,
        place: tuple[int, int, int],
        atoms: Indices,
        edges: Floats,
        ramp: Floats,
        out: Floats,
    ) -> None:
        band, y, left = place
        source = min(band, images.shape[1] - 1)
        for x in range(0, ramp.size, width):
            west = east = splat(np.float32(0), width)
            for slot in range(atoms.size):
                values = load(images, (atoms[slot], source, y, left + x), width)
                west += values * edges[slot, 0]
                east += values * edges[slot, 1]
            store(out, (band, y, left + x), west + (east - west) * load(ramp, x, width))

    return blend_row


_blend_wide, _blend_narrow = _row_blender(WIDTH), _row_blender(4)


@kernel
def blend(images: Floats, weights: Floats) -> Floats:
    """The sum of images, on pixels or points, by (band, node row, node column, image) weights.

    Images of one band serve every band of the weights.
    """
    bands, rows, columns = weights.shape[0], weights.shape[1] - 1, weights.shape[2] - 1
    side = images.shape[2] // rows
    out = np.empty((bands, images.shape[2], images.shape[3]), np.float32)
    atoms, edges = np.empty(len(images), np.int64), np.empty((len(images), 2), np.float32)
    ramp = np.empty(side, np.float32)
    for x in range(side):
        ramp[x] = (x + 0.5) / side
    for band in range(bands):
        for row in range(rows):
            for column in range(columns):
                _blend_cell(images, weights[band], (band, row, column), atoms, edges, ramp, out)
    return out


@step
def _blend_cell(
    images: Floats,
    weights: Floats,
    cell: tuple[int, int, int],
    atoms: Indices,
    edges: Floats,
    ramp: Floats,
    out: Floats,
) -> None:
    (band, row, column), side, count = cell, ramp.size, 0
    for image in range(len(images)):
        top = weights[row, column, image] != 0 or weights[row, column + 1, image] != 0
        if top or weights[row + 1, column, image] != 0 or weights[row + 1, column + 1, image] != 0:
            atoms[count] = image
            count += 1
    for y in range(side):
        for slot in range(count):
            for edge in range(2):
                upper = weights[row, column + edge, atoms[slot]]
                lower = weights[row + 1, column + edge, atoms[slot]]
                edges[slot, edge] = upper + ramp[y] * (lower - upper)
        place = band, row * side + y, column * side
        if side % WIDTH == 0:
            _blend_wide(images, place, atoms[:count], edges, ramp, out)
        else:
            _blend_narrow(images, place, atoms[:count], edges, ramp, out)
