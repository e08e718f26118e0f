"""SDC500 for one pixel in plain float64 numpy and scipy, as its manual page describes it.

It shares no code with the package. Observations are one a day at most.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

SLOTS, YEAR = 92, 365.2425


@dataclass(frozen=True)
class Reference:
    knot_days: int = 61
    window_days: int = 29
    outlier_factor: float = 2.5
    outlier_rounds: int = 2
    fill_weight: float = 0.1
    filter_fill_weight: float = 0.3
    doubtful_weight: float = 0.3
    snow_window_days: int = 12

    def calendar(self, days):
        margin, step = max(self.window_days, self.snow_window_days) // 2 + 1, self.knot_days
        return np.arange(
            (days[0] - margin) // step * step, ((days[-1] + margin) // step + 1) * step
        )

    def weights(self, vza, doubtful):
        return (1 - 0.7 * np.fmin((vza / 65) ** 2, 1)) * np.where(doubtful, self.doubtful_weight, 1)

    def snow_season(self, calendar, night, days, snow, bare, doubtful):
        """An observation that is neither `snow` nor `bare` is false snow."""
        after, reach = days - days[:, None], self.snow_window_days // 2

        def count(which, within):
            return (abs(after) <= within) @ (which * 1)

        alone = (count(~bare, reach) == 1) & (count(bare, reach) > 1)
        alone |= (count(snow, 60) == 1) & (count(bare, reach) > 0)
        confirmed = count(snow & ~doubtful, 30) > 0
        confirmed |= (count(snow, 30) >= 8) & (count(snow, 30) > count(bare, 30))
        light = ~((abs(days[:, None] - calendar) <= 30) @ night)
        surrounded = ((after < 0) & (after >= -90)) @ bare & ((after > 0) & (after <= 90)) @ bare
        refuted = doubtful & ~confirmed & (surrounded | light & (count(bare & ~doubtful, 90) > 0))
        votes = np.where(bare, -1, (snow & ~alone & ~refuted) * np.where(doubtful, 0.5, 1))
        apart = abs(calendar[:, None] - days)
        lead = np.where(apart <= reach, np.round((420 / (1 + apart)) ** 2), 0) @ votes
        years, offset = np.divmod(calendar[:, None] - days + 10, 365)
        same_date = (years != 0) & (offset <= 20)
        usual = same_date @ (bare * 1) >= np.maximum(3, 10 * (same_date @ (snow * 1)))
        inside = (calendar >= days[snow | bare].min()) & (calendar <= days[snow | bare].max())
        signs, place = np.pad(lead[lead != 0], 1), np.cumsum(lead != 0)
        bare_end = (signs[place] < 0) | (signs[place + 1] < 0)
        far = (abs(calendar[:, None] - days[snow]) > 20).all(1)
        lead[(lead == 0) & usual & inside & bare_end & far] = -1
        decided, white = calendar[lead != 0], lead[lead != 0] > 0
        ends = np.pad(white, 1, constant_values=2 * snow.sum() > bare.sum())
        earlier, later = (
            np.searchsorted(decided, calendar, "right"),
            np.searchsorted(decided, calendar),
        )
        nearest = white[abs(calendar[:, None] - decided).argmin(1)]
        return nearest | night & (ends[earlier] | ends[later + 1])

    def series(self, calendar, days, y, weights, prior=None):
        """The smooth series on every day of the calendar, and the weights that were kept."""
        at, kept, mean = days - calendar[0], weights, np.average(y, weights=weights)
        for turn in range(self.outlier_rounds + 1):
            if turn in (0, self.outlier_rounds):
                curve = 0 * calendar if prior is None else prior * gain(prior[at], y, kept, mean)
                curve = curve + usual_year(calendar, days, y - curve[at], kept)
                fitted, a1 = self.phenology_fit(curve, at, y, kept)
            spline = self.spline(at, y, kept, fitted)
            if turn < self.outlier_rounds:
                error = abs(y - spline[at])
                near = self.years(calendar.size, at)[at // self.knot_days]
                limit = np.maximum(
                    self.outlier_factor * near @ error / near.sum(1), 0.05 * abs(mean)
                )
                kept = np.where(np.minimum(error, abs(y - fitted[at])) > limit, 0, weights)
        return self.savitzky_golay(self.combined(curve, at, y, kept, spline, a1), at, y, kept), kept

    def years(self, size, at):
        """(knot, sample): 1 where the sample lies in the year around the knot."""
        reach = round(YEAR / 2 / self.knot_days) * self.knot_days
        knots = np.arange(0, size + 1, self.knot_days)[:, None]
        return ((knots - reach <= at) & (at < knots + reach)) * 1.0

    def between_knots(self, values, size):
        return np.interp(np.arange(size), np.arange(0, size + 1, self.knot_days), values)

    def phenology_fit(self, curve, at, y, kept):
        """Eq. 4, and each knot's a1."""
        f, lines = curve[at], []
        for near in self.years(curve.size, at):
            w = kept * (near + 2 / kept.sum())
            (ff, fr), (_, rr) = (
                np.cov(f, y - f, aweights=w, bias=True) if f.size > 1 else 0 * np.eye(2)
            )
            spread = ff + 10 * rr / w.sum()
            a1 = np.clip(1 + fr / spread, 0, 3) if spread > 1e-20 else 1
            lines.append((np.average(y - a1 * f, weights=w), a1))
        a0, a1 = (self.between_knots(each, curve.size) for each in np.transpose(lines))
        return a0 + a1 * curve, np.transpose(lines)[1]

    def basis(self, size):
        knots = np.arange(-3, size // self.knot_days + 4) * self.knot_days
        return BSpline.design_matrix(np.arange(size) + 0.5, knots * 1.0, 3).toarray()

    def least_squares(self, design, at, y, kept, predicted):
        roots = np.sqrt(np.append(kept, np.full(predicted.size, self.fill_weight)))
        rows, values = np.vstack([design[at], design]), np.append(y, predicted)
        return design @ np.linalg.lstsq(rows * roots[:, None], values * roots)[0]

    def spline(self, at, y, kept, predicted):
        """Eq. 5."""
        return self.least_squares(self.basis(predicted.size), at, y, kept, predicted)

    def combined(self, curve, at, y, kept, predicted, a1):
        """Eq. 6."""
        spline = self.spline(at, y, kept, predicted)
        detail = curve - self.spline(at, curve[at], kept, curve)
        w, f, r = kept * self.years(curve.size, at), detail[at], y - spline[at]
        ridge = 10 * w @ r**2 / np.maximum(w.sum(1), 1e-30) + 1e-30
        a7 = np.clip((w @ (f * r) + ridge * a1) / (w @ f**2 + ridge), 0, a1)
        return spline + self.between_knots(a7, curve.size) * detail

    def savitzky_golay(self, predicted, at, y, kept):
        weights = np.full(predicted.size, self.filter_fill_weight, float)
        sums = weights * predicted
        weights[at] += kept
        sums[at] += kept * y
        reach = self.window_days // 2
        design = np.vander(np.arange(-reach, reach + 1), 3)
        w, z = (np.lib.stride_tricks.sliding_window_view(a, len(design)) for a in (weights, sums))
        normal = np.einsum("dt,ti,tj->dij", w, design, design)
        values = np.linalg.solve(normal, (z @ design)[..., None])[:, -1, 0]
        return np.pad(values, reach, constant_values=np.nan)


def usual_year(calendar, days, y, weights):
    """A random walk through three copies of the year, of which the middle one is kept."""
    slots = np.floor(days / YEAR % 1 * SLOTS + 0.5).astype(int) % SLOTS
    w, sums = (np.tile(np.bincount(slots, each, SLOTS), 3) for each in (weights, weights * y))
    steps = np.diff(np.eye(3 * SLOTS), axis=0)
    year = np.linalg.solve(np.diag(w) + steps.T @ steps / 0.5, sums)[SLOTS : 2 * SLOTS]
    return np.interp(calendar / YEAR % 1 * SLOTS, np.arange(SLOTS), year, period=SLOTS)


def gain(prior, y, weights, mean):
    ratio = np.clip(mean / np.average(prior, weights=weights), 0, 3)
    (pp, pr), (_, rr) = np.cov(prior, y - ratio * prior, aweights=weights, bias=True)
    return np.clip(ratio + pr / (pp + 10 * rr / weights.sum()), 0, ratio)


def share_of_prior(days, y, weights, fixed, prior):
    """From the BRDF factors that the fixed shape and the prior's give each observation."""
    z, x = (2 * np.diff(each) / (each[1:] + each[:-1]) for each in (y / fixed, prior / fixed))
    z, w = z.clip(-0.3, 0.3), weights[1:] * weights[:-1] * (np.diff(days) <= 16)
    ridge = 10 * np.average((z - x) ** 2, weights=w)
    return np.clip((w @ (x * z) + ridge) / (w @ x**2 + ridge), 0, 1)


def brdf_factor(w_vol, w_geo, kernels):
    return np.clip(1 + w_vol * kernels[0] + w_geo * kernels[1], 0.25, 4)
