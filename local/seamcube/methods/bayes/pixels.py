"""Reconstruct each pixel of a strip from its own series."""

import threading
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.batch.stages import picker
from seamcube.methods.bayes.arrays import Integers
from seamcube.methods.bayes.borrowing import LEVERAGE
from seamcube.methods.bayes.bridging import bridge_winters
from seamcube.methods.bayes.lending import Lent
from seamcube.methods.bayes.mixture import (
    ACCEPTED,
    REJECTED,
    SNOWY,
    STEP,
    Answer,
    Question,
    Workspace,
    fill_pixels,
    look_up_words,
)
from seamcube.methods.bayes.model import WEATHER, Model, Surface
from seamcube.methods.bayes.observations import Source
from seamcube.methods.bayes.prediction import Wanted
from seamcube.methods.bayes.snow import SEASONS, Cover, Signs, find_snow
from seamcube.methods.bayes.surface import State, Tables
from seamcube.methods.bayes.tables import build_tables, place_of
from seamcube.methods.observations import QUALITY_GAPS, flagged, polar_night, possible_range, usable
from seamcube.methods.strip import Floats, Geometry, Strip
from seamcube.model import qa
from seamcube.model.stack import Flag
from seamcube.numerics.lanes import WIDTH
from seamcube.numerics.nearest import grade_days
from seamcube.numerics.seasons import BANDS, SLOTS, year_position
from seamcube.prior.lookup import PriorTable

# The names in `Strip.extra` of what neighbours say of snow, and of missed clouds.
SNOW_VOTES, SUSPICION = "votes for snow", "patch suspicion"

_SNOW_BANDS = ("red", "green", "nir", "swir16", "swir22")
_NONE = np.zeros((0, 0, 0), np.float32)
_NO_IMAGE, _NO_VOTES = np.zeros((0, 0), np.float32), np.zeros((0, 0), np.int16)
# By quality. Far from any observation, little but the pixel's usual season is left.
_SOURCES = (qa.Source.OBSERVED, qa.Source.BAYES, qa.Source.BAYES, qa.Source.PRIOR)
_BITS = {REJECTED: qa.REJECTED, STEP: qa.ABRUPT_CHANGE, SNOWY: qa.SNOW}
_WORDS = np.bitwise_or.outer(
    [qa.word(source, quality) for quality, source in enumerate(_SOURCES)],
    [sum(bit for mark, bit in _BITS.items() if marks & mark) for marks in range(2 * SNOWY)],
).astype(np.uint16)

_kept = threading.local()


@dataclass(frozen=True)
class Setup:
    """What all strips of a stack share."""

    model: Model
    bands: tuple[str, ...]
    calendar: Integers  # every day that is observed or wanted, and those between
    span: tuple[int, int]  # the stack's first and last day
    sensors: Integers  # by observation: 0 for the reference, then 1, 2...
    angular: bool  # whether angles are modelled
    drivers: tuple[str, ...]
    prior: PriorTable | None
    snow_probability: bool
    snow_free: bool
    change_size: bool

    @cached_property
    def tables(self) -> list[tuple[Tables, Tables]]:
        """The ground's and the snow's, for each `BANDS` bands."""
        groups = (self.bands[first:][:BANDS] for first in range(0, len(self.bands), BANDS))
        return [(self._ground(bands), self._tables(self.model.snow, bands)) for bands in groups]

    @cached_property
    def seasons(self) -> Integers:
        return (year_position(self.calendar) * (SEASONS / SLOTS)).astype(np.int32) % SEASONS

    def _ground(self, bands: tuple[str, ...]) -> Tables:
        tables = self._tables(self.model.ground, bands)
        if self.prior is None:
            return tables
        return tables._replace(prior=tables.prior._replace(curves=self.prior.curves))

    def _tables(self, surface: Surface, bands: tuple[str, ...]) -> Tables:
        shared = self.calendar, self.span, int(self.sensors.max()) + 1, self.angular, self.drivers
        return build_tables(surface, self.model.hot_spot_degrees, bands, *shared)


class Fitted(NamedTuple):
    lent: Lent
    outputs: Arrays
    snow: Floats  # (output day, pixel): its probability


def fill_strip(setup: Setup, strip: Strip) -> Arrays:
    return fit_strip(setup, strip, lends=False).outputs


def fit_strip(setup: Setup, strip: Strip, lends: bool) -> Fitted:
    strip = strip if setup.angular else replace(strip, angles=None)
    cover, days = _snow_cover(setup, strip), strip.target.days - setup.calendar[0]
    source = _source(setup, strip, cover)
    if setup.snow_free and (strip.target.geometry == "nadir" or not setup.angular):
        answer = _bridged(setup, strip, source, lends)
    else:
        answer = _answer(setup, strip, source, lends)
    snow = cover.probability[picker(days)]
    if (lone := answer.observed[0] != answer.observed[1]).any():  # no value of the other state
        snow[:, lone] = answer.observed[1, lone]
    outputs = {"qa": _quality_words(setup, strip, answer, snow)}
    asked = ({"snow": snow.copy()} if setup.snow_probability else {}) | strip.by_band(
        answer.sizes, "_change"
    )
    for each in asked.values():
        each[:, ~answer.observed.any(axis=0)] = np.nan
    for band, means in zip(strip.bands, answer.values[0], strict=True):
        means.clip(*possible_range(band), out=means)  # the most probable value that can be
    values = strip.by_band(answer.values[0]) | strip.by_band(answer.values[1], "_sigma")
    return Fitted(answer.lent, values | outputs | asked, snow)


def _bridged(setup: Setup, strip: Strip, source: Source, lends: bool) -> Answer:
    """A winter's two ends may lie beyond the days that are wanted."""
    whole = replace(strip.target, days=setup.calendar)
    answer, snowy = _answer(setup, replace(strip, target=whole), source, lends), source.snow > 0.5
    bridge_winters(answer.values, answer.marks & ACCEPTED != 0, snowy, setup.seasons)
    days = picker(strip.target.days - setup.calendar[0])
    sizes = answer.sizes[:, days] if answer.sizes.size else answer.sizes
    return answer._replace(values=answer.values[:, :, days], sizes=sizes)


def _snow_cover(setup: Setup, strip: Strip) -> Cover:
    shape = setup.calendar.size, strip.lat.size
    temperature, precipitation = (strip.extra.get(name, _NO_IMAGE) for name in WEATHER)
    signs = Signs(
        values=strip.values,
        bands=np.array([place_of(band, strip.bands) for band in _SNOW_BANDS], np.int32),
        flags=strip.flags,
        angles=_NONE if strip.angles is None else strip.angles,
        days=strip.days - setup.calendar[0],
        day_offset=_day_offset(strip),
        votes=strip.extra.get(SNOW_VOTES, _NO_VOTES),
        temperature=temperature,
        precipitation=precipitation,
        latitudes=strip.lat.astype(np.float32),
        seasons=setup.seasons,
    )
    cover = Cover(strip.scratch(*shape), strip.scratch(2, *shape))
    find_snow(signs, setup.model.cover, strip.scratch(shape[0], 8, WIDTH), cover)
    return cover


def _answer(setup: Setup, strip: Strip, source: Source, lends: bool) -> Answer:
    pixels, days, answers = strip.lat.size, strip.target.days.size, []
    noisy, marks = strip.target.geometry == "observed", np.zeros(source.snow.shape, np.uint8)
    question = Question(
        _wanted_angles(strip), noisy, setup.snow_free, setup.model.mixed, True, setup.model.changes
    )
    for turn in range(len(setup.tables)):
        part = source._replace(values=source.values[turn * BANDS :][:BANDS])
        if turn:  # reflectance is all in the first
            part = part._replace(curves=np.full_like(part.curves, -1))
            question, marks = question._replace(flags_changes=False), marks.copy()
        bands = len(part.values)
        answer = Answer(
            values=strip.scratch(2, bands, days + -days % WIDTH, pixels),
            sizes=np.zeros((bands, days, pixels), np.float32) if setup.change_size else _NONE,
            observed=np.empty((2, pixels), np.uint8),
            marks=marks,
            lent=_lent(setup, strip, bands, lends),
        )
        fill_pixels(part, question, *_workspace(setup, strip, turn), answer)
        answers.append(answer._replace(values=answer.values[:, :, :days]))
    return answers[0] if len(answers) == 1 else _joined(answers)


def _lent(setup: Setup, strip: Strip, bands: int, lends: bool) -> Lent:
    rule, shows_images = setup.model.neighbours, strip.target.geometry == "observed"
    groups, pixels = -(-strip.days.size // WIDTH) * lends, strip.lat.size
    own, residuals = (
        strip.scratch(groups, layers, pixels, WIDTH, dtype=np.uint16)
        for layers in (LEVERAGE + shows_images, bands)
    )
    gain = 1 / rule.image_weight if shows_images else 1.0
    return Lent(own, residuals, np.zeros(pixels, np.float32), rule.least_weight, gain)


def _quality_words(setup: Setup, strip: Strip, answer: Answer, snow: Floats) -> NDArray[np.uint16]:
    days = strip.target.days - setup.calendar[0]
    words = grade_days(answer.marks, days, QUALITY_GAPS, 0)
    look_up_words(answer.marks, days, snow, _WORDS, words)
    missing = np.isnan(answer.values[0, :, 0])
    words[:, missing.any(axis=0)] |= qa.QUALITY_MASK
    words[:, missing.all(axis=0)] = qa.word(qa.Source.NO_DATA)
    if setup.snow_free:
        always_snow = missing.all(axis=0) & (answer.observed[1] > 0)
        words[:, always_snow] = qa.word(qa.Source.OUTSIDE_MODEL) | qa.SNOW
    return np.bitwise_or(words, qa.POLAR_NIGHT, out=words, where=polar_night(strip))


def _workspace(setup: Setup, strip: Strip, turn: int) -> tuple[tuple[State, State], Workspace]:
    """Each thread keeps its last: a hundred small arrays are slow to make for every strip."""
    ground, snow = tables = setup.tables[turn]
    if getattr(_kept, "tables", None) is not tables or _kept.days is not strip.target.days:
        rows, days = strip.days.size, strip.target.days - setup.calendar[0]
        wanted = Wanted.allocate(days, setup.calendar.size, ground.features)
        states = State.allocate(ground, rows, days), State.allocate(snow, rows, days)
        _kept.arrays = states, Workspace.allocate(rows, wanted)
        _kept.tables, _kept.days = tables, strip.target.days
    return _kept.arrays


def _joined(answers: list[Answer]) -> Answer:
    """All the bands, with what the first of them say of the pixel."""
    first = answers[0]
    residuals = np.concatenate([each.lent.residuals for each in answers], axis=1)
    return first._replace(
        values=np.concatenate([each.values for each in answers], axis=1),
        sizes=np.concatenate([each.sizes for each in answers]),
        lent=first.lent._replace(residuals=residuals),
    )


def _source(setup: Setup, strip: Strip, cover: Cover) -> Source:
    drivers = [_anomalies(strip.extra[name]) for name in setup.drivers]
    return Source(
        values=strip.values,
        flags=strip.flags,
        angles=_NONE if strip.angles is None else strip.angles,
        days=strip.days - setup.calendar[0],
        day_offset=_day_offset(strip),
        sensors=setup.sensors,
        drivers=np.stack(drivers) if drivers else _NONE,
        curves=_curves(setup.prior, strip),
        snow=cover.probability,
        patchy=cover.patchy,
        suspicion=strip.extra.get(SUSPICION, _NO_VOTES.astype(np.uint8)),
    )


def _day_offset(strip: Strip) -> NDArray[np.int16]:
    return np.zeros((0, 0), np.int16) if strip.day_offset is None else strip.day_offset


def _anomalies(driver: Floats) -> Floats:
    """Where a driver is missing, it counts as usual."""
    known = np.isfinite(driver)
    mean = np.where(known, driver, 0).sum(axis=0, dtype=float) / np.maximum(known.sum(axis=0), 1)
    return np.where(known, driver - mean, 0).astype(np.float32)


def _curves(prior: PriorTable | None, strip: Strip) -> Integers:
    if prior is None:
        return np.full(strip.lat.size, -1, np.int32)
    clear = usable(strip) & ~flagged(strip, Flag.SNOW | Flag.DOUBTFUL)
    return prior.choose(replace(strip, values=strip.values[:BANDS]), strip.seen_geometry(), clear)


def _wanted_angles(strip: Strip) -> Floats:
    """As in `Question`."""
    if strip.angles is None:
        return _NONE
    if strip.target.geometry == "nadir":
        return np.ascontiguousarray(strip.nadir_geometry(strip.target.days).sza[None])
    sza, vza, raa = strip.angles
    # `target_geometry` picks any four arrays, where the third is finite. Elsewhere the view is
    # nadir, which no azimuth changes.
    sza, vza, _, raa = strip.target_geometry(Geometry(sza, vza, sza + vza + raa, raa))
    return np.stack([sza, vza, raa])
