"""The order of the fits, and the `qa` words that tell which one served."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.methods import observations
from seamcube.methods.kernel_models.inversion import Ladder, invert
from seamcube.methods.kernel_models.problem import Problem
from seamcube.methods.observations import Mask, Words
from seamcube.methods.strip import Floats, Strip
from seamcube.model import qa

LEAST_PIVOT = 1e-3
MOST_LEVERAGE = 2.0


class Window(NamedTuple):
    days: int
    rank: int = 0  # for `qa`
    inwards: bool = False  # whether it moves to keep its length where it overhangs the record

    def rows(self, strip: Strip) -> NDArray[np.int64]:
        """(2, day): the first row, and the one after the last."""
        first = strip.target.days - self.days // 2
        if self.inwards:
            first = np.maximum(np.minimum(first, strip.days[-1] - self.days + 1), strip.days[0])
        return np.searchsorted(strip.days, [first, first + self.days])


class Filled(NamedTuple):
    planes: Floats  # (the first few of `inversion.PLANES`, band, day, pixel)
    words: Words  # (day, pixel)


def climb(problem: Problem, windows: Sequence[Window], parameters: int) -> Filled:
    """RTLSR_MP in each window, then the adjusted BF model in each, then RTLSR in the last."""
    models = [qa.Source.RTLSR_MP] * problem.setup.moist + [qa.Source.BF]
    rungs = [(model, window) for model in models for window in windows]
    moist = np.array([model == qa.Source.RTLSR_MP for model, _ in rungs])
    starts, stops = np.stack([window.rows(problem.strip) for _, window in rungs], axis=1).copy()
    fewest = float(problem.setup.options.min_observations)
    ladder = Ladder(moist, starts, stops, fewest, LEAST_PIVOT, MOST_LEVERAGE)
    results = invert(problem.seen, problem.wanted, ladder, 1 + parameters)
    rungs.append((qa.Source.RTLSR, windows[-1]))
    sources = [qa.word(model, 0) | window.rank << qa.WINDOW_SHIFT for model, window in rungs]
    fitted = problem.seen.weights > 0
    words, snow = observations.day_context(problem.strip, fitted, problem.usable, problem.snowy)
    words |= np.array([0, *sources], np.uint16).take(results.rungs)
    words |= observations.worst_quality(snow | results.wanting.view(bool))
    empty = results.rungs == 0
    if (pixels := np.flatnonzero(empty.any(axis=0))).size:
        reasons = _why_empty(problem, fitted, (starts[-1], stops[-1]), pixels)
        words[:, pixels] |= empty[:, pixels] * reasons
    return Filled(results.planes, words)


def named(problem: Problem, filled: Filled) -> Arrays:
    suffixes = ["", *(f"_{name}" for name in problem.setup.options.parameters)]
    arrays: Arrays = {"qa": filled.words}
    for suffix, plane in zip(suffixes, filled.planes, strict=False):
        arrays |= problem.strip.by_band(plane, suffix)
    return arrays


def _why_empty(problem: Problem, fitted: Mask, widest: tuple, pixels: NDArray[np.intp]) -> Words:
    counts = np.zeros((len(fitted) + 1, pixels.size), np.int32)
    np.cumsum(fitted[:, pixels], axis=0, out=counts[1:])
    too_few = counts[widest[1]] - counts[widest[0]] < problem.setup.options.min_observations
    reasons = {
        qa.Source.NO_DATA: ~problem.usable[:, pixels].any(axis=0),
        qa.Source.TOO_FEW: too_few,
        qa.Source.NO_INPUT: np.isnan(problem.wanted.greenness[:, pixels]),
    }
    source = np.select(list(reasons.values()), list(reasons), qa.Source.OUTSIDE_MODEL)
    return (source << qa.SOURCE_SHIFT).astype(np.uint16)
