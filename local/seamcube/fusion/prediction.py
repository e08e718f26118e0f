"""What a fusion model is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from seamcube.fusion.kernels.grids import Floats, Mask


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
