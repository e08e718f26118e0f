"""uROBOT: Chen et al. (2024), doi:10.5194/essd-16-5449-2024, eq. 8 to 12.

In each patch, with all bands stacked and reflectance from 0 to 1, weights a >= 0 minimise

    |C_p - D_C a|^2 + lambda |a|_1 + beta |F_interp - D_F a|^2 + mu |F_p+ - D_F+ a|^2

and the day is D_F a + (C_p - D_C a). The squared norms are divided by the patch's size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.resources import for_each
from seamcube.fusion.area import Area
from seamcube.fusion.kernels.grids import (
    STEP,
    Doubles,
    Floats,
    Mask,
    apply_points,
    blend,
    block_sums,
    patch_sums,
    points_to_nodes,
)
from seamcube.fusion.kernels.lasso import solve_lassos
from seamcube.fusion.kernels.products import cell_products
from seamcube.fusion.kernels.timeline import weighted_neighbours
from seamcube.fusion.options import UrobotOptions
from seamcube.fusion.series import Prediction, Series, Steps, ready_groups
from seamcube.numerics.memory import aligned

PERIOD_DAYS = 365  # the days that share one set of Gram matrices
# Coarse values that differ by less say nothing in eq. 11: through their noise, or by rounding.
_TIE, _PLAIN_TIE = 0.005, 1e-6


@dataclass(frozen=True)
class Problems:
    """Eq. 8 for one day at every node, as a'Ga - 2 b'a: (node, image, ...) for `images`."""

    images: slice
    gram: Doubles
    linear: Doubles
    allowed: Mask


def fill_gaps(steps: Steps, tile: Tile) -> Arrays:
    """The paper leaves the gaps of D_F open: its own eq. 12 fills them."""
    assert isinstance(steps.options, UrobotOptions)
    series = Series.of(tile, steps, "joined")
    own = series.around(*steps.days[tile.steps][[0, -1]])
    Urobot(series, steps.options, Area.of(tile)).fill_gaps(own, tile)
    return {"filled": series.images[own]}


class Urobot:
    """Predicts a tile's days."""

    days_at_once = 16  # so that a patch of D_F is read from memory once for all of them

    def __init__(self, series: Series, options: UrobotOptions, area: Area) -> None:
        series = replace(series, coarse=area.points(series.coarse), seen=area.points(series.seen))
        self.series, self._options, self._area = series, options, area
        self._side = side = options.patch_size // 2
        top, left = (at // side for at in area.corner)
        self._nodes = rows, columns = area.shape[0] // side + 1, area.shape[1] // side + 1
        wanted = area.wanted(side=side)[top : top + rows, left : left + columns]
        self._seen = (series.ever & _touched(wanted, side)).astype(np.float32)
        self._point_weights = block_sums(self._seen, STEP)
        self._sizes = points_to_nodes(self._seen, side).reshape(-1, 1) * series.images.shape[1]
        present = [wanted & (patch_sums(block_sums(each, side)) > 0) for each in series.clear]
        self._present = np.stack(present, -1).reshape(wanted.size, -1)
        self._span, self._gram = slice(0, 0), np.empty((wanted.size, 0, 0))
        self._detail = aligned(*series.images.shape)  # D_F - D_C
        for detail, image, coarse in zip(self._detail, series.images, series.coarse, strict=True):
            detail[:] = image
            apply_points(detail, -coarse, False)

    def get_ready(self, day: int) -> int:
        """Make the Gram matrices for `day` and those after it. Returns the last day they serve."""
        last, reach = day + PERIOD_DAYS, self._options.window_days
        needed = self.series.around(day - reach, day + reach)
        if needed.start < self._span.start or needed.stop > self._span.stop:
            self._span = span = self.series.around(day - reach, last + reach)
            coarse, images = self.series.coarse[span], self.series.images[span]
            self._gram = self._sums(coarse, coarse, images, images)
        if self._span.stop == len(self.series.days):
            return np.iinfo(np.int32).max
        return int(self.series.days[self._span.stop]) - reach - 1

    def predict(self, days: Sequence[int], coarse: Floats) -> list[Prediction]:
        """`coarse` is (day, band, y, x) on points."""
        predictions, coarse = [], self._area.points(coarse)
        for day, today, problems in zip(days, coarse, self.problems(days, coarse), strict=True):
            values = self._solution(problems, today)
            if (image := self.series.image_of(day)) is not None:
                # Where the day has clear pixels, eq. 12 has filled its gaps already.
                near = self._present[:, image].reshape(1, *self._nodes, 1).astype(np.float32)
                values += blend(
                    (self.series.images[image] - values)[None], near.repeat(len(values), 0)
                )
            predictions.append(Prediction(values))
        return predictions

    def problems(self, days: Sequence[int], coarse: Floats) -> list[Problems]:
        """Eq. 8 without its last term, which only a day with clear pixels has."""
        series, span, reach = self.series, self._span, self._options.window_days
        interpolated = np.empty((len(days), *series.images.shape[1:]), np.float32)
        for day, today, out in zip(days, coarse, interpolated, strict=True):
            near = series.around(day - reach, day + reach)
            given = series.images[near], series.clear[near], series.days[near], series.coarse[near]
            weighted_neighbours(
                *given, day, today, out, _PLAIN_TIE if self._options.plain else _TIE
            )
        linear = self._sums(coarse, series.coarse[span], interpolated, series.images[span])
        linear -= self._options.sparsity / 2 * self._sizes[..., None]
        apart = abs(series.days[span] - np.reshape(days, (-1, 1)))
        return [
            Problems(span, self._gram, linear[:, row].copy(), self._present[:, span] & usable)
            for row, usable in enumerate((apart > 0) & (apart <= reach))
        ]

    def with_clear_pixels(self, problems: Problems, image: int) -> Problems:
        """Add eq. 8's last term, from the clear pixels of the day's own image."""
        images, own = self.series.images[problems.images], image - problems.images.start
        clear = self._seen * self.series.clear[image]
        gaps = patch_sums(block_sums(self._seen - clear, self._side)) > 0
        clear *= _touched(gaps, self._side)  # the rest goes unused
        gram = self._options.fidelity * self._products(images, images, clear, self._side)
        return replace(problems, gram=problems.gram + gram, linear=problems.linear + gram[:, own])

    def fill_gaps(self, own: slice, tile: Tile) -> None:
        """Every image is filled from the others as they were before, so order does not matter."""
        series, fills = self.series, {}

        def fill(group: range) -> None:
            images = range(own.start + group.start, own.start + group.stop)
            problems = self.problems(series.days[images].tolist(), series.coarse[images])
            for image, each in zip(images, problems, strict=True):
                if (gaps := self._gaps(image)).any():
                    values = self._solution(
                        self.with_clear_pixels(each, image), series.coarse[image]
                    )
                    fills[image] = values[:, gaps]
            tile.advance(len(group) / (own.stop - own.start))

        for groups in ready_groups(self, series.days[own]):
            for_each(fill, groups, tile.workers)
        for image, values in fills.items():
            series.images[image][:, self._gaps(image)] = values

    def _gaps(self, image: int) -> Mask:
        """Those of a partly clear image that another image within reach can fill."""
        series, reach = self.series, self._options.window_days
        near = series.around(series.days[image] - reach, series.days[image] + reach)
        return ~series.clear[image] & series.clear[near].any(0) & series.clear[image].any()

    def _solution(self, problems: Problems, today: Floats) -> Floats:
        """Eq. 9 as (D_F - D_C) a + C_p, with overlapping patches blended."""
        alpha = solve_lassos(problems.gram, problems.linear, problems.allowed)
        weights = alpha.reshape(1, *self._nodes, alpha.shape[1]).astype("f4").repeat(len(today), 0)
        values = blend(self._detail[problems.images], weights)
        apply_points(values, today, False)
        return values

    def _sums(self, coarse: Floats, other_coarse: Floats, fine: Floats, other: Floats) -> Doubles:
        """Inner products at the nodes: the coarse ones, and beta times the fine ones."""
        sums = self._products(coarse, other_coarse, self._point_weights, self._side // STEP)
        sums += self._options.continuity * self._products(fine, other, self._seen, self._side)
        return sums

    def _products(self, left: Floats, right: Floats, weight: Floats, side: int) -> Doubles:
        nodes = patch_sums(cell_products(left, right, weight, side, left is right))
        return nodes.reshape(self._sizes.size, len(left), len(right))


def _touched(nodes: Mask, side: int) -> Mask:
    """The pixels of these nodes' patches."""
    cells = nodes[1:, 1:] | nodes[1:, :-1] | nodes[:-1, 1:] | nodes[:-1, :-1]
    return cells.repeat(side, 0).repeat(side, 1)
