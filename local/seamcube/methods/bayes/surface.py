"""Fit one state of the surface, ground or snow, to a block of pixels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seamcube.methods.bayes.model import Surface, Terms
from seamcube.methods.bayes.timeline import Timeline
from seamcube.numerics.bayes.blocks import Block, Indices
from seamcube.numerics.bayes.departure import Filter, Smoothed, build_filter, smooth
from seamcube.numerics.bayes.observations import Observations, nominal_weights
from seamcube.numerics.bayes.prediction import Estimate, complete, noise_variance
from seamcube.numerics.bayes.review import (
    Scores,
    adapt_drift,
    add_steps,
    band_scales,
    pool_scores,
    reweight,
)
from seamcube.numerics.bayes.terms import Design, Doubles, fit_terms, sum_terms, term_variance
from seamcube.numerics.lanes import WIDTH
from seamcube.numerics.seasons import YEAR_DAYS


@dataclass(frozen=True)
class Tables:
    """A surface state's constants on a timeline: what all pixels share."""

    surface: Surface
    factors: Block  # as in `Design`, on the rows
    wanted_factors: Block  # on the output days, for the reference sensor
    kinds: Indices
    wanted: Indices
    days: Block
    decay: Block
    drift: Block
    nearby: Block

    @classmethod
    def build(
        cls, surface: Surface, timeline: Timeline, features: Sequence[str | None], reference: int
    ) -> "Tables":
        """`features` names the columns of a block of features; None for one not to be used."""
        factors, kinds = _factors(surface.terms, timeline.days, features)
        wanted_factors = factors[timeline.wanted]
        for sensor in np.setdiff1d(timeline.sensors, [reference]):
            offsets, more = _factors(surface.sensor_terms, timeline.days, features)
            factors = np.hstack([factors, offsets * (timeline.sensors == sensor)[:, None]])
            wanted_factors = np.pad(wanted_factors, [(0, 0), (0, len(more))])
            kinds += more
        decay = timeline.decay(surface.memory_days)
        drift = np.outer(1 - decay * decay, np.full(WIDTH, surface.departure**2, np.float32))
        days = (timeline.days - timeline.days[0]).astype(np.float32)
        nearby = timeline.decay(surface.nearby_days)
        arrays = factors, wanted_factors, np.array(kinds, np.int64), timeline.wanted, days, decay
        return cls(surface, *map(np.ascontiguousarray, arrays), drift, nearby)


def _factors(
    terms: Terms, days: np.ndarray, features: Sequence[str | None]
) -> tuple[Block, list[int]]:
    phase, columns, kinds = 2 * np.pi / YEAR_DAYS * days, [], []
    for name in (each for each in terms if each in features):
        for harmonic, deviation in enumerate(terms[name]):
            for wave in (np.cos, np.sin) if harmonic else (np.cos,):
                columns.append(deviation * wave(harmonic * phase))
                kinds.append(features.index(name))
    return np.array(columns, np.float32).reshape(-1, days.size).T, kinds


class Solution(NamedTuple):
    """The fit of bands that share their weights."""

    weights: Block
    known: Filter
    coefficients: Block
    factors: Doubles
    smoothed: Smoothed


class SurfaceFit:
    """The fit of `values` (row, band, lane), on the rows that have a `share` in this state."""

    def __init__(
        self, tables: Tables, seen: Observations, values: Block, features: Block, share: Block
    ) -> None:
        self.tables, self.seen, self.values = tables, seen, values
        self.design = Design(features, tables.factors, tables.kinds)
        self.nominal = self.weights = nominal_weights(seen, features, share, tables.surface.noise)
        self.drift = tables.drift
        self.steps: Block | None = None
        self._fit()
        for remaining in reversed(range(tables.surface.reviews)):
            self._review(last=not remaining)
            self._fit()

    def predict(self, features: Block, with_noise: bool) -> Estimate:
        """On the output days, at the geometry of `features`."""
        tables, surface = self.tables, self.tables.surface
        wanted, noise = Design(features, tables.wanted_factors, tables.kinds), np.float32(0)
        if with_noise:
            evidence = self._scores().outlier, self.weights, tables.nearby
            noise = noise_variance(
                *evidence, features, tables.wanted, surface.noise, surface.spread
            )
        estimate = self._estimate(self.shared, wanted, noise, self.scales)
        for band, solution in self.apart.items():
            own = self._estimate(solution, wanted, noise, self.scales[band : band + 1])
            self._take_band(estimate, own, band)
        return estimate

    def _fit(self) -> None:
        self.shared, self.apart = self._solve(self.values, self.weights), {}
        for band in np.flatnonzero(self.seen.apart.any(axis=1)):
            values, present = self.values[:, band : band + 1].copy(), self.seen.present[:, band]
            self.apart[band] = self._solve(values, self.weights * present)
            self._take_band(self.shared.smoothed, self.apart[band].smoothed, band)
        rule = self.tables.surface.scale
        self.scales = band_scales(self.shared.smoothed, self.seen.present, self.weights, rule)

    def _solve(self, values: Block, weights: Block) -> Solution:
        known = build_filter(weights, self.tables.decay, self.drift)
        coefficients, factors = fit_terms(values, self.design, known)
        smoothed = smooth(values, sum_terms(self.design, coefficients), known)
        return Solution(weights, known, coefficients, factors, smoothed)

    def _take_band(self, into: tuple[Block, ...], own: tuple[Block, ...], band: int) -> None:
        for every, one in zip(into, own, strict=True):
            np.copyto(every[:, band], one[:, 0], where=self.seen.apart[band] > 0)

    def _scores(self) -> Scores:
        shared, rule = self.shared, self.tables.surface.outliers
        return pool_scores(shared.smoothed, self.seen.present, self.scales, shared.known, rule)

    def _review(self, last: bool) -> None:
        tables, surface = self.tables, self.tables.surface
        evidence = self._scores(), self.shared.known, self.weights
        self.weights = reweight(*evidence, self.nominal, surface.outliers)
        if not last:
            return  # outliers still pass for change
        if surface.pace:
            self.drift = adapt_drift(*evidence, self.drift, tables.nearby, surface.pace)
        if surface.steps:
            self.drift = self.drift.copy()
            self.steps = add_steps(*evidence, self.nominal, tables.days, self.drift, surface.steps)

    def _estimate(
        self, solution: Solution, wanted: Design, noise: Block, scales: Block
    ) -> Estimate:
        rows, known = self.tables.wanted, solution.known
        variance = term_variance(self.design, known, solution.factors, wanted, rows)
        variance += known.variance[rows]
        variance *= np.float32(self.tables.surface.spread.surface)
        variance += noise
        scales = np.where(solution.weights.any(axis=0), scales, np.float32(np.nan))
        fixed = sum_terms(wanted, solution.coefficients)
        return complete(fixed, solution.smoothed.departure, variance, scales, rows)
