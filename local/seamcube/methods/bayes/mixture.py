"""Reconstruct a strip, pixel by pixel: fit the ground and the snow, and mix them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.bayes.arrays import Floats, Integers, each_band, item, same, wide
from seamcube.methods.bayes.changes import ChangeRule, is_abrupt, step_size
from seamcube.methods.bayes.features import FIRST_DRIVER, PATCHY, SHIFT, fill_features
from seamcube.methods.bayes.fitting import fit, is_accepted, next_group
from seamcube.methods.bayes.lending import Lent, lend
from seamcube.methods.bayes.matrices import transpose
from seamcube.methods.bayes.observations import Observations, Source, gather
from seamcube.methods.bayes.prediction import LEVERAGE, Wanted, leave_out, predict
from seamcube.methods.bayes.references import apart, referred
from seamcube.methods.bayes.smoother import Filter
from seamcube.methods.bayes.surface import LOGGED, State, prepare, select
from seamcube.numerics.elementary import clip, exp
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, lane, load, sqrt, store, total, where
from seamcube.numerics.memory import aligned
from seamcube.numerics.nearest import FITTED
from seamcube.numerics.seasons import BANDS

ACCEPTED, REJECTED, STEP, SNOWY = FITTED, 2, 4, 8  # what happened on a day

_NEGLIGIBLE = 0.01  # a chance of either state that is not worth predicting it for


class Question(NamedTuple):
    angles: Floats  # (angle, output day, pixel): sza, vza and raa, less any at the end that are 0
    noisy: bool  # whether the standard deviation is that of a new observation
    snow_free: bool
    mixed: tuple[float, float]  # as in `Model`
    flags_changes: bool  # False for the bands after the first `BANDS`
    changes: ChangeRule


class Answer(NamedTuple):
    values: Floats  # (2, band, output day in whole lanes, pixel): means and standard deviations
    sizes: Floats  # (band, output day, pixel): of abrupt changes, zero at first; or empty
    observed: NDArray[np.uint8]  # (state, pixel): whether any observation shows it
    marks: NDArray[np.uint8]  # (calendar day, pixel), zero at first
    lent: Lent


class Workspace(NamedTuple):
    seen: Observations
    wanted: Wanted
    estimates: Floats  # (state, group of output days, 2, band, lane)
    left_out: Floats  # (band + 2, observation)
    by_row: Floats  # (band + 2, row)
    mixed: Floats  # the last `WIDTH` pixels' answers, each (group of days, band, 2, lane) flat

    @staticmethod
    def allocate(rows: int, wanted: Wanted) -> "Workspace":
        groups = -(-wanted.size // WIDTH)
        estimates = aligned(2, groups, 2, BANDS, WIDTH)
        estimates.fill(0)
        mixed = wide(WIDTH, groups * 2 * BANDS * WIDTH)
        left_out, by_row = (wide(LEVERAGE + 1, rows) for _ in range(2))
        return Workspace(Observations.allocate(rows), wanted, estimates, left_out, by_row, mixed)


@kernel
def fill_pixels(
    source: Source, question: Question, states: tuple[State, State], work: Workspace, into: Answer
) -> None:
    """Eq. 1 to 3 for each of `states`, the ground and the snow, and then eq. 4."""
    both = referred(states[0]), referred(states[1])
    _fill_pixels(referred(source), referred(question), both, referred(work), referred(into))


# It allocates nothing, and counting references to its many arrays would cost time.
fill_pixels.targetoptions["_nrt"] = False  # type: ignore[attr-defined]


@step
def _fill_pixels(
    source: Source, question: Question, states: tuple[State, State], work: Workspace, into: Answer
) -> None:
    apart()
    for pixel in range(source.flags.shape[1]):
        count = gather(source, pixel, into.marks.shape[0], work.seen)
        _aim(source, question, pixel, states[0].tables.hot_spot_degrees, work.wanted)
        bare = select(source, pixel, work.seen, count, False, states[0])
        snowy = select(source, pixel, work.seen, count, True, states[1])
        has_snow = snowy > 0 and not question.snow_free
        _aim_at_snow(source, pixel, has_snow, work.wanted)
        for kind in range(1 + has_snow):
            state, taken = states[kind], snowy if kind else bare
            others = states[1 - kind].series.picks[: count - taken]
            always = not _has_every_band(work.seen.values, others, len(source.values))
            always |= kind == 0 and (into.sizes.size > 0 or not has_snow)
            _clear(source, pixel, kind, has_snow, always, work)
            prepare(source, pixel, work.seen, taken, state)
            _fit_groups(source, question, state, taken, kind, pixel, work, into)
        _mix(has_snow, question.mixed, len(source.values), work, pixel)
        into.observed[0, pixel], into.observed[1, pixel] = bare > 0, snowy > 0
        if pixel % WIDTH == WIDTH - 1:
            _write_block(work.mixed, pixel + 1 - WIDTH, into.values)


@step
def _fit_groups(
    source: Source,
    question: Question,
    state: State,
    count: int,
    snowy: int,
    pixel: int,
    work: Workspace,
    into: Answer,
) -> None:
    """Bands with the same gaps share a fit."""
    lends, waiting = into.lent.own.size > 0 and not snowy, each_band(1)
    for turn in range(BANDS):
        group, curve = next_group(state, count, waiting), source.curves[pixel]
        if total(group) == 0:
            break
        fit(state, count, group, turn == 0 or _is_mostly_unjudged(state.known, count))
        _mark(state, count, pixel, into.marks)
        if turn == 0 and question.flags_changes and not snowy:
            _flag_changes(state, work.seen, count, group, pixel, question.changes, into)
        predict(state, count, group, curve, question.noisy, work.wanted, work.estimates[snowy])
        if into.sizes.size and not snowy:
            _write_sizes(state, count, group, pixel, work, into)
        if lends:
            leave_out(state, count, group, turn == 0, work.left_out)
        waiting = waiting - group
    if lends:
        lend(source, state, work.seen.rows, count, pixel, work.left_out, work.by_row, into.lent)


@step
def _aim(source: Source, question: Question, pixel: int, hot_spot: float, into: Wanted) -> None:
    for angle in range(question.angles.shape[0]):
        for at in range(into.size):
            store(into.angles, (angle, at), load(question.angles, (angle, at, pixel), 1))
    for driver in range(source.drivers.shape[0]):
        for at in range(into.size):
            into.features[FIRST_DRIVER + driver, at] = source.drivers[driver, into.days[at], pixel]
    if pixel == 0 or question.angles.size:
        fill_features(into.angles, into.size, hot_spot, into.features)


@step
def _aim_at_snow(source: Source, pixel: int, has_snow: bool, into: Wanted) -> None:
    for at in range(into.days.size if has_snow else 0):
        store(into.snow, at, load(source.snow, (item(into.days, at), pixel), 1))
    for at in range(0, into.size, WIDTH):
        chance = (load(into.snow, at, WIDTH) - _NEGLIGIBLE) * (has_snow / (1 - 2 * _NEGLIGIBLE))
        store(into.snow, at, clip(chance, 0.0, 1.0))


@step
def _clear(
    source: Source, pixel: int, kind: int, has_snow: bool, always: bool, work: Workspace
) -> None:
    """A state is needed where it has a chance, or `always`."""
    wanted = work.wanted
    for at in range(0, wanted.size, WIDTH):
        chance = load(wanted.snow, at, WIDTH)
        needed = (chance if kind else 1 - chance) + np.float32(always)
        store(wanted.needed, at, needed)
        store(wanted.features, (PATCHY, at), same(0))
        for place in range(at, at + WIDTH if has_snow and total(needed > 0) else at):
            patchy = load(source.patchy, (kind, item(wanted.days, place), pixel), 1)
            store(wanted.features, (PATCHY, place), patchy)
        for band in range(BANDS):
            store(work.estimates, (kind, at // WIDTH, 0, band, 0), same(np.nan))


@step
def _has_every_band(seen: Floats, picks: Integers, bands: int) -> bool:
    found = each_band(0)
    for at in range(picks.size):
        values = load(seen, (item(picks, at), 0, 0), BANDS)
        found = where(values == values, 1.0, found)
        if total(found) == bands:
            return True
    return False


@step
def _is_mostly_unjudged(known: Filter, count: int) -> bool:
    """Whether most of the next group's observations were missing from the last group's fit."""
    balance = 0
    for at in range(count):
        if known.weight[at] > 0:
            balance += -1 if known.gain[at] > 0 else 1
    return balance > 0


@step
def _mark(state: State, count: int, pixel: int, marks: NDArray[np.uint8]) -> None:
    for at in range(count):
        mark = ACCEPTED if is_accepted(state.series, at) else REJECTED
        place = item(state.series.days, at), pixel
        store(marks, place, load(marks, place, 1) | mark * (item(state.known.weight, at) > 0))


@step
def _flag_changes(
    state: State,
    seen: Observations,
    count: int,
    group: Lanes,
    pixel: int,
    rule: ChangeRule,
    into: Answer,
) -> None:
    days, last = state.series.days, -rule.window_days
    for at in range(1, count):
        stepped = item(state.scores.found, at) + item(state.slow.jumps, at) > 0
        stepped &= days[at] - last >= rule.window_days
        if stepped and is_abrupt(state, seen.values, count, at, group, rule):
            into.marks[days[at], pixel] |= STEP
            last = days[at]


@step
def _write_sizes(
    state: State, count: int, group: Lanes, pixel: int, work: Workspace, into: Answer
) -> None:
    """After `predict`: the ground on each flagged day, less what it was without the step."""
    for slot in range(work.wanted.size):
        day = work.wanted.days[slot]
        if into.marks[day, pixel] & STEP:
            before, after = 0, count - 1
            for at in range(count):
                if state.known.weight[at] > 0:
                    before = at if state.series.days[at] < day else before
                    after = min(at, after) if state.series.days[at] >= day else after
            size = step_size(state, before, after)
            for band in range(len(into.sizes)):
                found = lane(size, band) * state.series.unit[band]
                if state.tables.treatments[band] == LOGGED:
                    value = work.estimates[0, slot // WIDTH, 0, band, slot % WIDTH]
                    found = (value + SHIFT) * (1 - lane(exp(-size), band))
                if lane(group, band) > 0:
                    into.sizes[band, slot, pixel] = found


@step
def _mix(
    has_snow: bool, mixed: tuple[float, float], bands: int, work: Workspace, pixel: int
) -> None:
    """Eq. 4: rho and sigma^2 of the two states together, or those of the only one."""
    for group in range(work.estimates.shape[1]):
        chance = load(work.wanted.snow, group * WIDTH, WIDTH)
        share = clip((chance - mixed[0]) * (1 / (mixed[1] - mixed[0])), 0.0, 1.0)
        snowy = has_snow and total(load(work.wanted.needed, group * WIDTH, WIDTH) > 0)
        for band in range(bands):
            value, variance = _estimate(work.estimates, 0, group, band)
            if snowy:
                white, doubt = _estimate(work.estimates, 1, group, band)
                variance = where(value == value, variance, doubt)
                value = where(value == value, value, white)
                gap = where(white == white, white - value, 0.0)
                variance += chance * where(white == white, doubt - variance, 0.0)
                variance += (chance - 2 * chance * share + share * share) * gap * gap
                value += share * gap
            sigma, at = where(value == value, sqrt(variance), np.nan), _mixed_at(group, band)
            store(work.mixed, (pixel % WIDTH, at), value)
            store(work.mixed, (pixel % WIDTH, at + WIDTH), sigma)


@inline
def _estimate(estimates: Floats, state: int, group: int, band: int) -> tuple[Lanes, Lanes]:
    mean = load(estimates, (state, group, 0, band, 0), WIDTH)
    return mean, load(estimates, (state, group, 1, band, 0), WIDTH)


@inline
def _mixed_at(group: int, band: int) -> int:
    return (group * BANDS + band) * 2 * WIDTH


@step
def _write_block(mixed: Floats, first: int, into: Floats) -> None:
    for group in range(into.shape[2] // WIDTH):
        for band in range(into.shape[1]):
            for part in range(2):
                at = _mixed_at(group, band) + part * WIDTH
                transpose(mixed, 0, at, into[part, band], group * WIDTH, first)


@kernel
def look_up_words(
    marks: NDArray[np.uint8], days: Integers, snow: Floats, table: np.ndarray, grades: np.ndarray
) -> None:
    """Replace each of `grades` (day, pixel) with `table[grade, the day's marks]`."""
    for at, day in enumerate(days):
        for pixel in range(grades.shape[1]):
            mark = marks[day, pixel] | np.uint8(SNOWY * (snow[at, pixel] > 0.5))
            grades[at, pixel] = table[grades[at, pixel], mark]
