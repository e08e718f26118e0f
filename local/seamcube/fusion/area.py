"""Where a tile's pixels lie among its points and nodes, which may reach further."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from seamcube.batch.job import Tile
from seamcube.fusion.kernels.grids import CELL, STEP, Corner, Mask


@dataclass(frozen=True)
class Area:
    frame: xr.Dataset  # the pixels that the points cover
    corner: Corner  # the tile's first pixel among those
    shape: tuple[int, int]  # of the tile, padded
    inner: tuple[slice, ...]  # the part of the tile whose results are kept

    @classmethod
    def of(cls, tile: Tile) -> "Area":
        shape, around = padded_shape(tile.frame), tile.halo or tile
        top, left = tile.halo.corner if tile.halo else (0, 0)
        inner = tile.inner or tuple(slice(0, size) for size in shape)
        return cls(around.frame, (int(top), int(left)), shape, inner)

    def points(self, points: np.ndarray) -> np.ndarray:
        """The tile's own, of (..., y, x) points."""
        rows, columns = self._spans(STEP, 0)
        return np.ascontiguousarray(points[..., rows, columns])

    def nodes(self, nodes: np.ndarray, axis: int = 1) -> np.ndarray:
        """The tile's own, of nodes whose rows lie along `axis`."""
        return np.ascontiguousarray(nodes[(*[slice(None)] * axis, *self._spans(CELL, 1))])

    def wanted(self, reach: int = 0, side: int = CELL) -> Mask:
        """The nodes of the cells that are kept, and of those within `reach` pixels of them."""
        nodes = np.zeros([size // side + 1 for size in padded_shape(self.frame)], bool)
        rows, columns = (
            slice(max(at + span.start - reach, 0) // side, -(-(at + span.stop + reach) // side) + 1)
            for at, span in zip(self.corner, self.inner, strict=True)
        )
        nodes[rows, columns] = True
        return nodes

    def _spans(self, side: int, more: int) -> list[slice]:
        pairs = zip(self.corner, self.shape, strict=True)
        return [slice(at // side, (at + size) // side + more) for at, size in pairs]


def padded_shape(frame: xr.Dataset) -> tuple[int, int]:
    """Its pixels, rounded up to whole cells."""
    return -(-frame.sizes["y"] // CELL) * CELL, -(-frame.sizes["x"] // CELL) * CELL


def to_cells(nodes: np.ndarray) -> np.ndarray:
    """(row, column, ...) nodes as the (..., row, column, 4) corners of cells, for tiles to cut."""
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], -1)
    return np.moveaxis(corners, (0, 1), (-3, -2))


def to_nodes(cells: np.ndarray) -> np.ndarray:
    """The inverse of `to_cells`."""
    corners = np.moveaxis(cells, (-1, -3, -2), (0, 1, 2))
    rows, columns = corners.shape[1:3]
    nodes = np.empty((rows + 1, columns + 1, *corners.shape[3:]), cells.dtype)
    nodes[:-1, :-1], nodes[:-1, -1] = corners[0], corners[1, :, -1]
    nodes[-1, :-1], nodes[-1, -1] = corners[2, -1], corners[3, -1, -1]
    return nodes
