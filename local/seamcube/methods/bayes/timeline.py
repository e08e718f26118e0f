"""The rows that the model runs on: at least one a day, and one for each observation."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.observations import LONGEST_COMPOSITE_DAYS, usable
from seamcube.methods.strip import Strip
from seamcube.model.stack import Flag
from seamcube.numerics.bayes.blocks import Block, Indices


@dataclass(frozen=True)
class Timeline:
    days: NDArray[np.int32]  # (row,) since 1970, sorted, with no day left out
    sensors: NDArray[np.uint8]  # (row,)
    wanted: Indices  # (output day,): that day's last row
    # Each observation's row. Composites get every day for every sensor, `rows_a_day` in all,
    # and this is the row of a `day_offset` of 0.
    places: Indices
    rows_a_day: int

    @classmethod
    def build(
        cls,
        days: NDArray[np.int32],
        sensors: NDArray[np.uint8],
        composite: bool,
        wanted: np.ndarray,
    ) -> "Timeline":
        reach = LONGEST_COMPOSITE_DAYS if composite else 0
        calendar = np.arange(min(days[0] - reach, wanted[0]), max(days[-1] + reach, wanted[-1]) + 1)
        present, rank = np.unique(sensors, return_inverse=True)
        if composite:
            row_days, row_sensors = calendar.repeat(present.size), np.tile(present, calendar.size)
            places = (days - calendar[0]) * present.size + rank
        else:
            row_days = np.sort(np.concatenate([days, np.setdiff1d(calendar, days)]))
            earlier_that_day = np.arange(days.size) - np.searchsorted(days, days)
            places = np.searchsorted(row_days, days) + earlier_that_day
            row_sensors = np.full(row_days.size, present[0])
            row_sensors[places] = sensors
        last_rows = np.searchsorted(row_days, wanted, side="right") - 1
        return cls(
            row_days.astype(np.int32), row_sensors, last_rows, places.astype(np.int64), present.size
        )

    def decay(self, memory_days: float) -> Block:
        """(row,): what remains of the row before. Nothing precedes the first."""
        decay = np.exp(-np.diff(self.days, prepend=self.days[0]) / memory_days)
        decay[0] = 0
        return decay.astype(np.float32)

    def lay_out(self, strip: Strip) -> Strip:
        """The strip with one observation a row, each on its true day."""
        if strip.day_offset is None and self.places.size == self.days.size:
            return strip
        shape = (self.days.size, strip.lat.size)
        laid = replace(
            strip,
            values=np.full((len(strip.bands), *shape), np.nan, np.float32),
            flags=np.full(shape, Flag.UNUSABLE, np.uint8),
            angles=None if strip.angles is None else np.full((3, *shape), np.nan, np.float32),
            days=self.days,
            day_offset=None,
            sensors=self.sensors,
        )
        for source, place in self._moves(strip):
            laid.values[:, *place], laid.flags[place] = (
                strip.values[:, *source],
                strip.flags[source],
            )
            if laid.angles is not None and strip.angles is not None:
                laid.angles[:, *place] = strip.angles[:, *source]
        return laid

    def _moves(self, strip: Strip) -> list[tuple[tuple, tuple]]:
        if strip.day_offset is None:
            return [((slice(None),), (self.places,))]
        rows = self.places[:, None] + strip.day_offset.astype(np.int64) * self.rows_a_day
        inside, good = (rows >= 0) & (rows < self.days.size), usable(strip)
        # Two composites may have chosen the same day. A usable one goes last, and so stays.
        sources = (np.nonzero(inside & ~good), np.nonzero(inside & good))
        return [(source, (rows[source], source[1])) for source in sources]
