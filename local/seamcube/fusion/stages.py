"""A fusion as stages: those on images take few of them, and those on series take no margin.

Only points, a sixteenth of the pixels, reach beyond a tile of series, or of `urobot_plus`'s days.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from seamcube.batch.job import Arrays, Job, Tile
from seamcube.batch.stages import Layer, Stage, same_steps
from seamcube.fusion import cleaning, coarse, days, plus, urobot
from seamcube.fusion.kernels.grids import CELL, STEP
from seamcube.fusion.options import UrobotOptions
from seamcube.fusion.series import Steps
from seamcube.model.stack import day_numbers

_REACH = 2 * CELL  # of a pixel's patches, and of the bridge over a hole in a coarse image
_SCENES = ("images", "passed", "noted", "points", "paired")
_SURVEYED = ("noise", "rate", "cover")


def stages_for(job: Job, steps: Steps) -> list[Stage]:
    record, options = _Record(job, steps), steps.options
    own = record.urobot(options) if isinstance(options, UrobotOptions) else record.plus()
    return record.preparing() + own


class _Record:
    def __init__(self, job: Job, steps: Steps) -> None:
        self.steps, self.count, self.bands = steps, steps.days.size, len(steps.bands)
        self.times = {name: day_numbers(each["time"]) for name, each in job.all_inputs.items()}
        self.coarse = self.times["coarse"], steps.cadence.reach
        self.dates = day_numbers(job.frame["time"])
        self.image_bytes = 4 * self.bands
        self.point_bytes = self.count * self.image_bytes / STEP**2  # of a series
        self.image, self.mask = _pixels(self.count, self.bands), _pixels(self.count, dtype="bool")
        self.points = _points(self.count, self.bands)

    def preparing(self) -> list[Stage]:
        count, steps, marks = self.count, self.steps, _pixels(self.count, dtype="uint8")
        scenes = self.image, self.mask, marks, self.points, _points(count, dtype="bool")
        screened = (*_SCENES, "spikes") if steps.hampel else _SCENES
        regridded = 3 * (self.image_bytes + 13) * self.times["fine"].size / count
        near = {"fine": (self.times["fine"], 0), "coarse": self.coarse}
        stages = [
            self._stage(
                cleaning.daily_images,
                dict(zip(_SCENES, scenes, strict=True)),
                inputs=dict.fromkeys(self.times),
                steps=count,
                needs=partial(_near, steps.days, near),
                margin=_REACH,
                scratch_bytes=self.image_bytes,
                thread_bytes=2 * self.image_bytes + 60,
                step_bytes=self.image_bytes / STEP**2 + regridded * bool(steps.options.tile),
                share=2,
            ),
            self._stage(
                cleaning.find_spikes, {"spikes": self.mask}, _SCENES, scratch_bytes=4 * count
            ),
            self._stage(
                cleaning.settle,
                {
                    "clear": self.mask,
                    "marks": marks,
                    "ever": replace(_pixels(dtype="bool"), summed=True),
                    "shares": _points(count),
                    "line_sums": replace(_points(5, self.bands, dtype="float64"), summed=True),
                },
                screened,
                steps=count,
                needs=same_steps(*screened),
                margin=CELL,
                scratch_bytes=3 * self.image_bytes,
            ),
            self._stage(
                coarse.join,
                {
                    "joined": self.image,
                    "point_sums": self.points,
                    "harmonised": self.points,
                    "to_fine": _points(2, self.bands),
                    "seen": _points(),
                },
                ("images", "clear", "ever", "points", "line_sums"),
                halo=_REACH,
            ),
        ]
        return [each for each in stages if steps.hampel or "spikes" not in each.writes]

    def plus(self) -> list[Stage]:
        count, bands = self.count, self.bands
        surveyed = _nodes(count, bands), _nodes(count, bands), _nodes(count)
        gaps = {
            "filled": self.image,
            "gap_share": _pixels(count, 1),
            "gap_variance": _nodes(count, bands),
        }
        errors = {
            "error_sums": replace(_pixels(bands, dtype="float64"), summed=True),
            "error_counts": replace(_pixels(), summed=True),
        }
        return [
            self._stage(
                plus.survey_nodes,
                dict(zip(_SURVEYED, surveyed, strict=True))
                | {"gains": _nodes(2), "guides": self.points},
                ("harmonised", "point_sums", "shares", "paired", "seen"),
                halo=_REACH,
                scratch_bytes=3 * self.point_bytes,
            ),
            self._gaps(
                plus.fill_gaps,
                partial(_gap_sources, self.steps),
                gaps | errors,
                _SURVEYED,
                ("gains",),
                margin=_REACH,
                thread_bytes=22 * self.image_bytes + self._most_within(0),
                share=8,
            ),
            self._stage(
                plus.error_scale,
                {"scale": _pixels(bands)},
                tuple(errors),
                margin=CELL,
                scratch_bytes=3 * self.image_bytes,
                share=0.1,
            ),
            self._days(
                (*gaps, *_SURVEYED),
                ("gains", "scale"),
                scratch_bytes=4 * self.image_bytes,
                thread_bytes=4 * self.image_bytes,
                share=1.3,
            ),
        ]

    def urobot(self, options: UrobotOptions) -> list[Stage]:
        gram = 8 * self._most_within(urobot.PERIOD_DAYS) ** 2 / (options.patch_size // 2) ** 2
        held = self._most_within(0) * self.image_bytes
        group = (urobot.Urobot.days_at_once + 8) * self.image_bytes
        spanned = np.ptp(np.searchsorted(self.steps.days, self.dates[[0, -1]])) / self.dates.size
        return [
            self._stage(
                coarse.complete,
                {"guides": self.points},
                ("harmonised", "point_sums", "seen"),
                halo=CELL,
                share=0.1,
            ),
            self._gaps(
                urobot.fill_gaps,
                partial(_window_sources, self.steps),
                {"filled": self.image},
                margin=options.patch_size,
                scratch_bytes=held + gram,
                thread_bytes=2 * gram + group,
                step_bytes=self.image_bytes,
                share=25,
            ),
            self._days(
                ("filled",),
                margin=options.patch_size,
                scratch_bytes=held + 3 * gram,
                thread_bytes=group,
                step_bytes=spanned * self.image_bytes,
                share=3,
            ),
        ]

    def _gaps(
        self,
        compute: Callable[[Steps, Tile], Arrays],
        sources: Callable[[Sequence[str], slice], dict],
        writes: Mapping[str, Layer],
        series: Sequence[str] = (),
        others: Sequence[str] = (),
        **more: Any,
    ) -> Stage:
        series = ("joined", "clear", "guides", *series)
        needs = partial(sources, series)
        reads = (*series, "ever", "seen", *others)
        return self._stage(compute, writes, reads, steps=self.count, needs=needs, **more)

    def _days(
        self, series: Sequence[str], others: Sequence[str] = (), *, share: float, **more: Any
    ) -> Stage:
        """`share` is for as many days as there are images."""
        series = ("clear", "marks", "guides", *series)
        images = self.steps.days, self.steps.options.window_days
        return self._stage(
            days.write_days,
            {},
            (*series, "ever", "seen", "to_fine", *others),
            inputs={"coarse": None},
            steps=self.dates.size,
            needs=partial(
                _near, self.dates, dict.fromkeys(series, images) | {"coarse": self.coarse}
            ),
            halo=_REACH - more.get("margin", 0),
            share=share * self.dates.size / self.count,
            **more,
        )

    def _most_within(self, more_days: float) -> int:
        """Images in a day's window, if that were so much longer."""
        days, length = self.steps.days, 2 * self.steps.options.window_days + 1 + more_days
        return int((np.searchsorted(days, days + length) - np.arange(days.size)).max())

    def _stage(self, compute: Callable[[Steps, Tile], Arrays], *given: Any, **more: Any) -> Stage:
        stage = Stage(compute.__name__, partial(compute, self.steps), *given, **more)
        return replace(stage, alignment=CELL)


def _gap_sources(steps: Steps, layers: Sequence[str], block: slice) -> dict:
    span = plus.gap_sources(steps.days, steps.options.window_days, block)
    return dict.fromkeys(layers, np.arange(span.start, span.stop))


def _window_sources(steps: Steps, layers: Sequence[str], block: slice) -> dict:
    return _near(steps.days, dict.fromkeys(layers, (steps.days, steps.options.window_days)), block)


def _near(own: np.ndarray, others: Mapping[str, tuple[np.ndarray, int]], block: slice) -> dict:
    """Of each of the `others`, the steps within its reach of a block's days; at least one."""
    needed = {}
    for name, (times, reach) in others.items():
        limits = own[block.start] - reach, own[block.stop - 1] + reach + 1
        first, stop = np.searchsorted(times, limits)
        first = min(first, times.size - 1)
        needed[name] = np.arange(first, max(stop, first + 1))
    return needed


def _pixels(*axes: int, dtype: str = "float32") -> Layer:
    return Layer(axes, dtype, whole_cells=CELL)


def _points(*axes: int, dtype: str = "float32") -> Layer:
    return Layer(axes, dtype, shrink=STEP, whole_cells=CELL)


def _nodes(*axes: int) -> Layer:
    """See `area.to_cells`."""
    return Layer(axes, channels=4, shrink=CELL)
