"""The stages on a raster, where clear pixels inform the clouded ones around them."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.resources import for_each
from seamcube.batch.stages import Layer, Stage, same_steps
from seamcube.methods.bayes import borrowing
from seamcube.methods.bayes.arrays import to_halves
from seamcube.methods.bayes.borrowing import Evidence, Schedule, apply_changes, borrow
from seamcube.methods.bayes.model import Neighbours
from seamcube.methods.bayes.pixels import Setup, fit_strip
from seamcube.methods.bayes.screening import EXCESS, screening_stages
from seamcube.methods.bayes.spreading import LINE_PARTS, compare_neighbours, spread
from seamcube.methods.observations import possible_range
from seamcube.methods.strip import Scene, Strip, Target, strip_width
from seamcube.model import qa
from seamcube.model.cube import Output
from seamcube.model.stack import ALL_REFLECTANCE, day_numbers
from seamcube.numerics.lanes import WIDTH
from seamcube.numerics.memory import aligned
from seamcube.storage.packing import packed_values, scale_of

MARGIN = 24

_OWN, _RESIDUALS, _BARE = "lent own", "lent residuals", "lent bare"
_VARIANCE, _LINKS, _SHARED = "lent variance", "lent links", "lent shared"
_TELLING = 0.3  # the confidence from which a day is marked as informed by neighbours
_GROUP = np.dtype((np.void, 2 * WIDTH))  # a pixel's halves for a group of rows, as one value


def stages(
    setup: Setup, stack: xr.Dataset, target: Target, outputs: dict[str, Output], extra: bool
) -> list[Stage]:
    rule, days, bands = setup.model.neighbours, target.days.size, len(setup.bands)
    groups, before = -(-stack.sizes["time"] // WIDTH), screening_stages(stack, rule, MARGIN)
    # Only a cube that shows images needs the leverage.
    own = borrowing.LEVERAGE + (target.geometry == "observed")

    def by_group(layers: int) -> Layer:
        return Layer((groups, layers), "uint16", WIDTH)

    fitted = {
        name: Layer((days,), np.dtype(each.dtype).name, rounded=name in setup.bands)
        for name, each in outputs.items()
    }
    fitted |= {_BARE: Layer((days,), "uint8"), _VARIANCE: Layer(())}
    return [
        *before,
        Stage(
            "fit",
            partial(_fit, setup, target),
            fitted | {_OWN: by_group(own), _RESIDUALS: by_group(bands)},
            reads=[name for stage in before for name in stage.writes if name != EXCESS],
            inputs=dict.fromkeys(["stack", "extra"][: 1 + extra]),
        ),
        Stage(
            "links",
            partial(_links, rule),
            {_LINKS: Layer((2,), channels=2)},
            reads=[_OWN, _RESIDUALS],
            margin=1,
            scratch_bytes=128,
            share=0.05,
        ),
        Stage(
            "spread",
            partial(_spread, rule),
            {_SHARED: by_group(borrowing.RESIDUALS + bands)},
            reads=[_OWN, _RESIDUALS, _LINKS],
            steps=groups,
            needs=same_steps(_OWN, _RESIDUALS),
            margin=MARGIN,
            scratch_bytes=16 * WIDTH,
            share=0.12,
        ),
        Stage(
            "borrow",
            partial(_borrow, setup, _schedule(setup, stack, target)),
            reads=[*setup.bands, "qa", _BARE, _VARIANCE, _OWN, _SHARED],
            share=0.3,
        ),
    ]


def _fit(setup: Setup, target: Target, tile: Tile) -> Arrays:
    scene = Scene.of(tile, target)
    told = {name: (("row", "y", "x"), each) for name, each in tile.layers.items()}
    scene = replace(scene, extra=(scene.extra or xr.Dataset()).assign(told))
    arrays = scene.map_strips(partial(_fit_strip, setup, tile.packs))
    return arrays | {name: arrays[name][..., None].view(np.uint16) for name in (_OWN, _RESIDUALS)}


def _fit_strip(setup: Setup, packs: Collection[str], strip: Strip) -> Arrays:
    lent, outputs, snow = fit_strip(setup, strip, lends=True)
    for name in outputs.keys() & set(packs):
        values = outputs[name]
        if scale := scale_of(name, values.dtype):
            outputs[name] = packed_values(values, scale, name)
    low, high = setup.model.mixed
    bare = np.multiply(snow, np.float32(-255 / (high - low)), out=strip.scratch(*snow.shape))
    bare += np.float32(255 * high / (high - low) + 0.5)
    variance = lent.process_variance * np.float32(setup.model.neighbours.process_variance)
    return outputs | {
        _BARE: bare.clip(255 * setup.snow_free, 255, out=bare).astype(np.uint8),
        _VARIANCE: variance,
        _OWN: lent.own.view(_GROUP)[..., 0],
        _RESIDUALS: lent.residuals.view(_GROUP)[..., 0],
    }


def _links(rule: Neighbours, tile: Tile) -> Arrays:
    """As in `spread`. Little passes between pixels whose residuals do not go together."""
    residuals, own = tile.layers[_RESIDUALS], tile.layers[_OWN]
    sums = np.zeros((2, 3, *own.shape[2:4]), np.float32)
    for_each(
        lambda y: compare_neighbours(residuals, own, y, sums), range(own.shape[2]), tile.workers
    )
    products, squares, counts = sums.swapaxes(0, 1)
    alike = (counts * products / (squares + 1e-20) + rule.alike) / (counts + 1)
    alike = alike.clip(0.01, 1)[..., None] ** np.array(rule.edge_powers)
    return {_LINKS: (alike * np.exp(-1 / np.array(rule.reach_pixels))).astype(np.float32)}


def _spread(rule: Neighbours, tile: Tile) -> Arrays:
    """In each image, the mean of the other pixels, and how much they tell."""
    own, residuals, links = (tile.layers[name] for name in (_OWN, _RESIDUALS, _LINKS))
    (groups, bands), shape = residuals.shape[:2], residuals.shape[2:]
    shared = tile.allocate(groups, borrowing.RESIDUALS + bands, *shape, dtype=np.uint16)
    ones = np.full(shape, to_halves(1))

    def work(chosen: np.ndarray) -> None:
        line, (sums, found) = aligned(shape[1], LINE_PARTS, WIDTH), aligned(2, *shape)
        for group in chosen:
            weights, into = own[group, borrowing.RELIABILITY], shared[group]
            given = weights, links, rule.far_part, line
            spread(ones, *given, found, found[:0], ones[:0])
            layers = own[group, borrowing.WEIGHT], *residuals[group]
            for values, means in zip(layers, into[borrowing.OFFERED :], strict=True):
                spread(values, *given, sums, found, means)
            np.divide(found, np.add(found, np.float32(rule.prior), out=sums), out=sums)
            into[borrowing.CONFIDENCE] = to_halves(sums)

    for_each(work, np.array_split(range(groups), min(tile.workers, groups)), tile.workers)
    return {_SHARED: shared}


def _borrow(setup: Setup, schedule: Schedule, tile: Tile) -> Arrays:
    layers, bands = tile.layers, len(setup.bands)
    own, shared = (layers[it].reshape(*layers[it].shape[:2], -1, WIDTH) for it in (_OWN, _SHARED))
    evidence = Evidence(own, shared, layers[_VARIANCE].reshape(-1))
    flat = {it: layers[it].reshape(len(layers[it]), -1) for it in (*setup.bands, "qa", _BARE)}
    (days, pixels), groups = flat["qa"].shape, len(own)
    width = strip_width(max(days, schedule.slots.size))
    limits = np.array([(*possible_range(it), it in ALL_REFLECTANCE) for it in setup.bands], "f4")

    def work(firsts: np.ndarray) -> None:
        rows = aligned(own.shape[1] + shared.shape[1], groups * WIDTH + 1, WIDTH)
        states = aligned(schedule.slots.size + 1, bands + 1, 2, WIDTH)
        changes = aligned(bands + 1, days, min(width, pixels + -pixels % WIDTH))
        for first in firsts.tolist():
            borrow(evidence, schedule, first, rows, states, changes)
            for band, change, limit in zip(setup.bands, changes, limits, strict=False):
                apply_changes(change, flat[_BARE], first, limit, flat[band])
            words = flat["qa"][:, first : first + width]
            informed = changes[-1, :, : words.shape[1]] > _TELLING
            informed &= evidence.process_variance[first : first + width] > 0
            informed &= (words & qa.SOURCE_MASK != 0) & (words & qa.SNOW == 0)
            words |= informed * np.uint16(qa.NEIGHBOURS)

    firsts = range(0, pixels, width)
    for_each(work, np.array_split(firsts, min(tile.workers, len(firsts))), tile.workers)
    return {name: layers[name] for name in (*setup.bands, "qa")}


def _schedule(setup: Setup, stack: xr.Dataset, target: Target) -> Schedule:
    calendar, days = setup.calendar, day_numbers(stack.time)
    slots, shown = np.full((2, calendar.size), -1, np.int32)
    slots[target.days - calendar[0]] = np.arange(target.days.size)
    if target.geometry == "observed":
        rows = np.flatnonzero((setup.sensors == 0) | (not setup.angular))
        seen, first = np.unique(days[rows], return_index=True)
        shown[seen - calendar[0]] = rows[first]
    first_rows = np.searchsorted(days, np.append(calendar, calendar[-1] + 1)).astype(np.int32)
    return Schedule(first_rows, slots, shown, float(np.exp(-1 / setup.model.ground.memory_days)))
