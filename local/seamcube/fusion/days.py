"""The last stage: a block of days, with their predictions, observations and `qa`."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.resources import for_each
from seamcube.fusion.area import Area
from seamcube.fusion.coarse import CoarseSeries
from seamcube.fusion.kernels.grids import Floats, Mask, points_to_pixels
from seamcube.fusion.kernels.timeline import days_to_clear
from seamcube.fusion.options import Options, UrobotOptions
from seamcube.fusion.plus import UrobotPlus
from seamcube.fusion.series import Mark, Model, Prediction, Series, Steps, ready_groups
from seamcube.fusion.urobot import Urobot
from seamcube.model import qa
from seamcube.model.qa import Source
from seamcube.model.stack import ALL_REFLECTANCE, day_numbers, require_physical, valid_range

_QUALITY_DAYS = (16, 48)  # to the pixel's nearest clear day, for quality 1 and 2


def write_days(steps: Steps, tile: Tile) -> Arrays:
    require_physical(tile.inputs["coarse"])
    series, area, options = Series.of(tile, steps, "filled"), Area.of(tile), steps.options
    if isinstance(options, UrobotOptions):
        model: Model = Urobot(series, options, area)
    else:
        model = UrobotPlus(series, steps, tile)
    source = CoarseSeries(tile.inputs["coarse"], steps.bands, steps.cadence, area.frame)
    writer = _Writer(series, model, source, area, steps.bands, options, tile)
    return writer.block(day_numbers(tile.frame["time"])[tile.steps])


@dataclass(frozen=True)
class _Writer:
    series: Series
    model: Model
    coarse: CoarseSeries
    area: Area
    bands: tuple[str, ...]
    options: Options
    tile: Tile

    def block(self, days: np.ndarray) -> Arrays:
        shape = (days.size, self.tile.frame.sizes["y"], self.tile.frame.sizes["x"])
        sigmas = [f"{band}_sigma" for band in self.bands if self._source == Source.UROBOT_PLUS]
        out: Arrays = {name: self.tile.allocate(*shape) for name in (*self.bands, *sigmas)}
        out["qa"] = self.tile.allocate(*shape, dtype=np.uint16)
        for groups in ready_groups(self.model, days):
            for_each(partial(self._write_group, days, out), groups, self.tile.workers)
        return out

    @property
    def _source(self) -> Source:
        return Source.UROBOT if isinstance(self.options, UrobotOptions) else Source.UROBOT_PLUS

    def _write_group(self, all_days: np.ndarray, out: Arrays, rows: range) -> None:
        days = all_days[rows].tolist()
        coarse, served = zip(*map(self._coarse_on, days), strict=True)
        predictions = self.model.predict(days, np.stack(coarse))
        for row, day, prediction, own in zip(rows, days, predictions, served, strict=True):
            self._write_day(day, prediction, own, {name: each[row] for name, each in out.items()})
        self.tile.advance(len(days) / all_days.size)

    def _coarse_on(self, day: int) -> tuple[Floats, Mask]:
        """The day's harmonised points, and which of the tile's own are to be trusted."""
        (points, served), (slope, intercept) = self.coarse.on(day), self.tile.layers["to_fine"]
        points = slope * points + intercept
        if np.isnan(points).any():
            nearest = self.series.coarse[abs(self.series.days - day).argmin()]
            points = np.where(np.isnan(points), nearest, points)
        return points, self.area.points(served)

    def _write_day(self, day: int, prediction: Prediction, served: Mask, out: Arrays) -> None:
        inside = np.s_[: out["qa"].shape[0], : out["qa"].shape[1]]
        image = self.series.image_of(day)
        out["qa"][:] = self._qa(day, image, served, prediction.adjusted)[inside]
        missing = qa.source_of(out["qa"]) >= int(Source.NO_INPUT)
        for row, band in enumerate(self.bands):
            low, high = valid_range(band)  # noise may put an observation below zero, but no model
            least = 0 if band in ALL_REFLECTANCE else low
            np.clip(prediction.values[row][inside], least, high, out=out[band])
            if image is not None:
                observed = self.series.images[image, row][inside].clip(low, high)
                np.copyto(out[band], observed, where=self.series.clear[image][inside])
            if prediction.sigma is not None:
                out[f"{band}_sigma"][:] = prediction.sigma[row][inside]
        for name in out.keys() - {"qa"} if missing.any() else ():
            out[name][missing] = np.nan

    def _qa(self, day: int, image: int | None, served: Mask, adjusted: Mask | None) -> np.ndarray:
        series, reach = self.series, self.options.window_days
        span = series.around(day - reach, day + reach)
        apart = days_to_clear(series.clear[span], series.days[span], day)
        words = np.full(apart.shape, qa.word(self._source, 1), np.uint16)
        for limit in _QUALITY_DAYS:
            words += apart > limit
        if adjusted is not None:
            words[adjusted] |= qa.NEIGHBOURS
        words[apart > reach] = qa.word(Source.TOO_FEW)
        if not served.all():
            words[points_to_pixels(~served)] = qa.word(Source.NO_INPUT)
        words[~series.ever] = qa.word(Source.NO_DATA)
        if image is not None:
            clear, marks = series.clear[image], self.tile.layers["marks"][image]
            words[clear] = qa.word(Source.OBSERVED, 0)
            words[clear & (marks & int(Mark.DOUBTFUL) != 0)] = qa.word(Source.OBSERVED, 1)
            words[clear & (marks & int(Mark.SNOW) != 0)] |= qa.SNOW
            words[marks & int(Mark.REJECTED) != 0] |= qa.REJECTED
        return words
