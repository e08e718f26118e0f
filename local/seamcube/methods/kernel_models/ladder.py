"""The order of the fits, and the `qa` words that tell which one served.

A model that cannot be fitted soundly, or gives what no surface can, passes the day to the next.
Where the last one gives such a value, `fallback` serves.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.methods import observations
from seamcube.methods.kernel_models.bounds import bounds_of
from seamcube.methods.kernel_models.fallback import replace_refused
from seamcube.methods.kernel_models.inversion import Ladder, invert
from seamcube.methods.kernel_models.kernel_fit import EXTENDED_TERMS, PUBLISHED_TERMS
from seamcube.methods.kernel_models.problem import Problem
from seamcube.methods.observations import Mask, Words
from seamcube.methods.strip import Floats, Strip
from seamcube.model import qa
from seamcube.model.qa import Source
from seamcube.numerics.hants import whole_periods

LEAST_PIVOT = {"published": 1e-3, "extended": 1e-4}  # products of drivers lie closer together
MOST_LEVERAGE = 2.0

_LEAST_PLAIN_PIVOT = 1e-5  # below which float32 cannot solve the system


class Window(NamedTuple):
    days: int
    rank: int = 0  # for `qa`
    # Centred on the day; that, but moved to keep its length at the record's ends; or not sliding.
    place: Literal["centred", "inwards", "fixed"] = "centred"

    def span(self, strip: Strip) -> NDArray[np.int64]:
        """(2, day): its first day, and the one after its last."""
        start, end, days = strip.days[0], strip.days[-1], strip.target.days.astype(np.int64)
        if self.place == "fixed":
            return whole_periods(start, end, days, self.days) + np.array([[0], [1]])
        first = days - self.days // 2
        if self.place == "inwards":
            first = np.maximum(np.minimum(first, end - self.days + 1), start)
        return np.stack([first, first + self.days])


class Filled(NamedTuple):
    planes: Floats  # (the first few of `inversion.PLANES`, band, day, pixel)
    words: Words  # (day, pixel)


def climb(
    problem: Problem, models: Sequence[Source], windows: Sequence[Window], parameters: int
) -> Filled:
    """Each of `models` in each window, but plain RTLSR in the last alone."""
    strip = problem.strip
    driven: list[Source] = [each for each in models if each != Source.RTLSR] or [Source.BF]
    rungs = [(model, window) for model in driven for window in windows]
    ladder = _ladder(problem, rungs, Source.RTLSR in models)
    results = invert(problem.seen, problem.wanted, ladder, 1 + parameters)
    rungs.append((Source.RTLSR, windows[-1]))
    sources = [qa.word(model, 0) | window.rank << qa.WINDOW_SHIFT for model, window in rungs]
    poor = results.wanting.view(bool) | replace_refused(problem, results, len(rungs) + 1)
    fitted = problem.seen.weights > 0
    words, snow = observations.day_context(strip, fitted, problem.usable, problem.snowy)
    words |= np.array([0, *sources, qa.word(Source.HANTS, 0)], np.uint16).take(results.rungs)
    words |= observations.worst_quality(snow | poor)
    empty = results.rungs == 0
    if (pixels := np.flatnonzero(empty.any(axis=0))).size:
        words[:, pixels] |= empty[:, pixels] * _why_empty(problem, fitted, ladder, pixels)
    return Filled(results.planes, words)


def named(problem: Problem, filled: Filled) -> Arrays:
    suffixes = ["", *(f"_{name}" for name in problem.setup.options.parameters)]
    arrays: Arrays = {"qa": filled.words}
    for suffix, plane in zip(suffixes, filled.planes, strict=False):
        arrays |= problem.strip.by_band(plane, suffix)
    return arrays


def _ladder(problem: Problem, rungs: Sequence[tuple[Source, Window]], rtlsr: bool) -> Ladder:
    options, spans = problem.setup.options, [window.span(problem.strip) for _, window in rungs]
    starts, stops = np.searchsorted(problem.strip.days, np.stack(spans, axis=1))
    return Ladder(
        terms=tuple(range(EXTENDED_TERMS if options.form == "extended" else PUBLISHED_TERMS)),
        moist=np.array([model == Source.RTLSR_MP for model, _ in rungs]),
        starts=starts,
        stops=stops,
        ends_in_rtlsr=rtlsr,
        min_observations=float(options.min_observations),
        least_pivot=_LEAST_PLAIN_PIVOT if options.plain else LEAST_PIVOT[options.form],
        most_leverage=np.inf if options.plain else MOST_LEVERAGE,
        bounds=bounds_of(problem.seen, problem.strip.days, spans[-1], options.plain),
    )


def _why_empty(problem: Problem, fitted: Mask, ladder: Ladder, pixels: NDArray[np.intp]) -> Words:
    counts = np.zeros((len(fitted) + 1, pixels.size), np.int32)
    np.cumsum(fitted[:, pixels], axis=0, out=counts[1:])
    too_few = counts[ladder.stops[-1]] - counts[ladder.starts[-1]] < ladder.min_observations
    needed = problem.wanted.greenness, problem.wanted.moisture
    reasons = {
        Source.NO_DATA: ~problem.usable[:, pixels].any(axis=0),
        Source.TOO_FEW: too_few,
        Source.NO_INPUT: np.isnan(needed[0][:, pixels] + needed[int(ladder.moist[-1])][:, pixels]),
    }
    source = np.select(list(reasons.values()), list(reasons), Source.OUTSIDE_MODEL)
    return (source << qa.SOURCE_SHIFT).astype(np.uint16)
