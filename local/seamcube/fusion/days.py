"""A tile's output, a block of days at a time: predictions, observations and `qa`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.resources import for_each
from seamcube.fusion.options import Options, UrobotOptions
from seamcube.fusion.plus import UrobotPlus
from seamcube.fusion.prediction import Model, Prediction, ready_groups
from seamcube.fusion.series import Mark, Series, Steps, prepare
from seamcube.fusion.urobot import Urobot
from seamcube.model import qa
from seamcube.model.grid import fractional_indices
from seamcube.model.qa import Source
from seamcube.model.stack import day_numbers, require_physical, valid_range
from seamcube.numerics.fusion.grids import Mask, points_to_pixels
from seamcube.numerics.fusion.timeline import days_to_clear

_QUALITY_DAYS = (16, 48)  # to the pixel's nearest clear day, for quality 1 and 2
_SETUP_SHARE = 0.4  # of a tile's time


def compute_tile(steps: Steps, options: Options, tile: Tile) -> Iterator[Arrays]:
    for each in tile.inputs.values():
        require_physical(each)
    fine, bands = tile.inputs["fine"], steps.preparation.bands
    series = prepare(_regridded(fine, tile.frame) if options.tile else fine, tile, steps)
    if isinstance(options, UrobotOptions):
        model: Model = Urobot(series, options, tile.workers)
    else:
        model = UrobotPlus(series, bands, options, tile.workers)
    tile.advance(_SETUP_SHARE)
    writer = _Writer(series, model, bands, options, tile)
    days = day_numbers(tile.frame["time"])
    for start in range(0, days.size, tile.block_days):
        yield writer.block(days[start : start + tile.block_days])


@dataclass(frozen=True)
class _Writer:
    series: Series
    model: Model
    bands: tuple[str, ...]
    options: Options
    tile: Tile

    def block(self, days: np.ndarray) -> Arrays:
        shape = (days.size, self.tile.frame.sizes["y"], self.tile.frame.sizes["x"])
        sigmas = [f"{band}_sigma" for band in self.bands if self._source == Source.UROBOT_PLUS]
        out: Arrays = {name: np.empty(shape, np.float32) for name in (*self.bands, *sigmas)}
        out["qa"] = np.empty(shape, np.uint16)
        for groups in ready_groups(self.model, days):
            for_each(partial(self._write_group, days, out), groups, self.tile.workers)
        return out

    @property
    def _source(self) -> Source:
        return Source.UROBOT if isinstance(self.options, UrobotOptions) else Source.UROBOT_PLUS

    def _write_group(self, block_days: np.ndarray, out: Arrays, rows: range) -> None:
        days = block_days[rows].tolist()
        coarse, served = zip(*map(self.series.coarse_on, days), strict=True)
        predictions = self.model.predict(days, np.stack(coarse))
        for row, day, prediction, own in zip(rows, days, predictions, served, strict=True):
            self._write_day(day, prediction, own, {name: each[row] for name, each in out.items()})
        self.tile.advance((1 - _SETUP_SHARE) * len(days) / self.tile.frame.sizes["time"])

    def _write_day(self, day: int, prediction: Prediction, served: Mask, out: Arrays) -> None:
        inside = np.s_[: out["qa"].shape[0], : out["qa"].shape[1]]
        image = self.series.image_of(day)
        out["qa"][:] = self._qa(day, image, served, prediction.adjusted)[inside]
        missing = qa.source_of(out["qa"]) >= int(Source.NO_INPUT)
        for row, band in enumerate(self.bands):
            np.clip(prediction.values[row][inside], *valid_range(band), out=out[band])
            if image is not None:
                observed = self.series.images[image, row][inside]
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
            clear, marks = series.clear[image], series.marks[image]
            words[clear] = qa.word(Source.OBSERVED, 0)
            words[clear & (marks & int(Mark.DOUBTFUL) != 0)] = qa.word(Source.OBSERVED, 1)
            words[clear & (marks & int(Mark.SNOW) != 0)] |= qa.SNOW
            words[marks & int(Mark.REJECTED) != 0] |= qa.REJECTED
        return words


def _regridded(fine: xr.Dataset, frame: xr.Dataset) -> xr.Dataset:
    """By nearest neighbour. Pixels beyond `fine` are gaps without flags."""
    picked, inside = {}, np.ones((frame.sizes["y"], frame.sizes["x"]), bool)
    for axis, index in zip("yx", fractional_indices(fine, frame), strict=True):
        # A pixel that lies on a cell's edge must fall the same way in every tile.
        nearest = np.floor(np.nan_to_num(index, nan=-1, posinf=-1, neginf=-1) + 0.5 + 1e-4)
        inside &= (nearest >= 0) & (nearest < fine.sizes[axis])
        picked[axis] = xr.Variable(("y", "x"), nearest.clip(0, fine.sizes[axis] - 1).astype(int))
    moved = fine.drop_vars(["y", "x", "spatial_ref"]).isel(picked)
    covered = xr.DataArray(inside, dims=("y", "x"))
    return moved.map(lambda layer: layer.where(covered, 0 if layer.name == "flags" else np.nan))
