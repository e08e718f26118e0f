"""What the stages of a fusion share: its settled steps, and a stretch of its fine images."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntFlag
from typing import TypeVar

import numpy as np

from seamcube.batch.job import Tile
from seamcube.batch.resources import for_each
from seamcube.fusion.kernels.grids import Floats, Indices, Mask
from seamcube.fusion.options import Options
from seamcube.fusion.scenes import Preparation

Item = TypeVar("Item")


class Mark(IntFlag):
    """What is known of a pixel beyond whether it is clear."""

    REJECTED = 1  # it passed the product's QA, and a screen set it aside
    CLOUDY = 2
    SNOW = 4
    DOUBTFUL = 8


@dataclass(frozen=True)
class Steps:
    """What is done to the inputs, settled once for all tiles."""

    preparation: Preparation
    brightness: bool
    hampel: bool
    harmonise: bool
    options: Options
    days: Indices  # of the fine images: one a day

    @property
    def bands(self) -> tuple[str, ...]:
        return self.preparation.bands


@dataclass(frozen=True)
class Series:
    """Consecutive images. Arrays are padded to whole cells, and finite."""

    days: Indices
    images: Floats  # (image, band, y, x); gaps hold estimates, and pixels never clear hold 0
    clear: Mask  # (image, y, x)
    ever: Mask  # (y, x): clear in any image of the record
    coarse: Floats  # (image, band, y, x) on points, harmonised
    seen: Floats  # (y, x) on points: the share of pixels that were ever clear

    @classmethod
    def of(cls, tile: Tile, steps: Steps, images: str) -> "Series":
        layers = (tile.layers[name] for name in (images, "clear", "ever", "guides", "seen"))
        return cls(steps.days[tile.picked[images]], *layers)

    def around(self, first: int, last: int) -> slice:
        """The images from day `first` to day `last`."""
        return slice(*np.searchsorted(self.days, [first, last + 1]).tolist())

    def image_of(self, day: int) -> int | None:
        span = self.around(day, day)
        return span.start if span.stop > span.start else None

    def without(self, image: int, span: slice) -> tuple[Indices, Mask]:
        """The days and clear pixels of `span`, as if `image` were wholly clouded."""
        clear = self.clear[span].copy()
        clear[image - span.start] = False
        return self.days[span], clear


def in_threads(work: Callable[[Item], None], items: Sequence[Item], tile: Tile) -> None:
    """For items that make up all of a tile's work."""

    def counted(item: Item) -> None:
        work(item)
        tile.advance(1 / len(items))

    for_each(counted, items, tile.workers)
