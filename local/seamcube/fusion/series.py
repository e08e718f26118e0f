"""What the stages of a fusion share: its settled steps, a stretch of its images, and its model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntFlag
from typing import Protocol, TypeVar

import numpy as np

from seamcube.batch.job import Tile
from seamcube.batch.resources import for_each
from seamcube.fusion.kernels.grids import Floats, Indices, Mask
from seamcube.fusion.options import Options
from seamcube.fusion.scenes import Preparation

Item = TypeVar("Item")

_BRIDGE_DAYS = 8
_LONGEST_PERIOD = 31  # days: a series with fewer images than one a month is not filled


class Mark(IntFlag):
    """What is known of a pixel beyond whether it is clear."""

    REJECTED = 1  # it passed the product's QA, and a screen set it aside
    CLOUDY = 2
    SNOW = 4
    DOUBTFUL = 8


@dataclass(frozen=True)
class Cadence:
    """How the coarse series is read in time. One of composites is filled by straight lines."""

    period: int = 1  # its usual step in days, if it is filled

    @classmethod
    def of(cls, days: np.ndarray) -> "Cadence":
        steps = np.diff(np.unique(days))
        usual = int(np.median(steps)) if steps.size else 1
        return cls(usual if usual <= _LONGEST_PERIOD else 1)

    @property
    def bridge(self) -> int:
        """The days over which a value is carried."""
        return max(_BRIDGE_DAYS, 2 * self.period)

    @property
    def reach(self) -> int:
        """The same from an image's date, which a composite's true days may differ from."""
        return self.bridge + _LONGEST_PERIOD * (self.period > 1)

    def serves(self, since: np.ndarray, until: np.ndarray) -> Mask:
        """Whether a day has a coarse value, given how far off the nearest lie on each side."""
        between = (np.maximum(since, until) <= self.bridge) & (self.period > 1)
        return between | (np.minimum(since, until) < self.period)


@dataclass(frozen=True)
class Steps:
    """What is done to the inputs, settled once for all tiles."""

    preparation: Preparation
    brightness: bool
    hampel: bool
    harmonise: bool
    options: Options
    days: Indices  # of the fine images: one a day
    cadence: Cadence

    @property
    def plain(self) -> bool:
        return self.options.published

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


@dataclass(frozen=True)
class Prediction:
    """One day on a tile's padded pixels."""

    values: Floats  # (band, y, x)
    sigma: Floats | None = None
    adjusted: Mask | None = None  # (y, x): by the day's clear pixels nearby


class Model(Protocol):
    days_at_once: int  # that `predict` should be given

    def get_ready(self, day: int) -> int:
        """Prepare for `day`, and return the last day that is then ready too."""

    def predict(self, days: Sequence[int], coarse: Floats) -> list[Prediction]:
        """Days that are ready, from their (day, band, y, x) coarse points; safe in threads."""


def ready_groups(model: Model, days: np.ndarray) -> Iterator[list[range]]:
    """Indices of `days`, in groups to predict at once. The model is ready for each list in turn."""
    start, step = 0, model.days_at_once
    while start < days.size:
        stop = int(np.searchsorted(days, model.get_ready(int(days[start])), "right"))
        yield [range(first, min(first + step, stop)) for first in range(start, stop, step)]
        start = stop


def in_threads(work: Callable[[Item], None], items: Sequence[Item], tile: Tile) -> None:
    """For items that make up all of a tile's work."""

    def counted(item: Item) -> None:
        work(item)
        tile.advance(1 / len(items))

    for_each(counted, items, tile.workers)
