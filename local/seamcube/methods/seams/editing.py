"""The stage that adds a correction to the filled regions of each output day."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.resources import for_each
from seamcube.batch.stages import Layer, Stage, Steps, nothing
from seamcube.methods.observations import possible_range, worst_quality
from seamcube.methods.seams.kernels import LATTICE
from seamcube.methods.seams.masks import MASKS, Mask, unpacked
from seamcube.methods.strip import Floats
from seamcube.model import qa
from seamcube.model.stack import band_names, day_numbers

# Before the name of a band, for the layers that the stage reads. It also reads unedited qa.
UNEDITED, GUIDE = "unedited ", "guide "

_SOLVER_BYTES, _BAND_BYTES = 300, 50  # for each pixel of a day in hand

Days = NDArray[np.int32]


class Day(NamedTuple):
    number: int  # of its image in the stack, since 1970
    values: Floats  # (band, y, x)
    guide: Floats
    words: NDArray[np.uint16]  # (y, x)
    masks: Mask  # (3, band, y, x): clear, gaps and probed


Edit = Callable[[Day], tuple[Floats, Mask] | None]  # what to add and where, if anything


def editing_stages(edit: Edit, stack: xr.Dataset, days: Days, margin: int) -> list[Stage]:
    """The last stages of a job. They need `mask_stages` before them."""
    bands, rows = band_names(stack), _image_rows(stack, days)
    writes = dict.fromkeys(bands, Layer((days.size,))) | {"qa": Layer((days.size,), "uint16")}
    daily = [*(UNEDITED + name for name in writes), *(GUIDE + band for band in bands)]
    editing = Stage(
        "editing",
        partial(_edit_block, edit, bands, rows, day_numbers(stack.time)),
        writes,
        reads=[*daily, MASKS],
        steps=days.size,
        needs=partial(_needs, daily, rows),
        margin=margin,
        alignment=LATTICE,
        thread_bytes=_SOLVER_BYTES + _BAND_BYTES * len(bands),
        share=0.25,
    )
    # The last stage takes a chunk's days at a time, for which tiles would be mostly margin.
    return [editing, Stage("writing", nothing, steps=days.size, share=0.02)]


def period_days(days: np.ndarray) -> int:
    """The usual step between the days of composites."""
    steps = np.diff(np.unique(days))
    return int(np.median(steps)) if steps.size else 1


def _image_rows(stack: xr.Dataset, days: Days) -> Steps:
    """For each output day, an observation that is its image, or -1.

    A composite with `day_offset` stands for its whole period, since its pixels' days differ.
    """
    observed = day_numbers(stack.time)
    period = period_days(observed) if "day_offset" in stack else 1
    latest = np.searchsorted(observed, days, "right") - 1
    return np.where(days - observed[latest] < period, latest, -1)


def _needs(daily: list[str], rows: Steps, block: slice) -> dict[str, Steps]:
    own = np.arange(block.start, block.stop)
    return dict.fromkeys(daily, own) | {MASKS: np.setdiff1d(rows[block], -1)}


def _edit_block(
    edit: Edit, bands: tuple[str, ...], rows: Steps, numbers: Days, tile: Tile
) -> Arrays:
    layers, rows = tile.layers, rows[tile.steps]

    def edit_day(index: int) -> None:
        if (row := rows[index]) >= 0:
            values, guide = (
                np.stack([layers[kind + band][index] for band in bands])
                for kind in (UNEDITED, GUIDE)
            )
            masks = unpacked(layers[MASKS][np.searchsorted(tile.picked[MASKS], row)], len(bands))
            day = Day(int(numbers[row]), values, guide, layers[UNEDITED + "qa"][index], masks)
            if found := edit(day):
                _add({band: layers[UNEDITED + band][index] for band in bands}, day.words, *found)
        tile.advance(1 / rows.size)

    for_each(edit_day, range(rows.size), tile.workers)
    return {name: layers[UNEDITED + name] for name in (*bands, "qa")}


def _add(images: Arrays, words: NDArray[np.uint16], change: Floats, gaps: Mask) -> None:
    """Add `change` in the `gaps`, within what is possible, and note it in `words`."""
    moved = np.zeros(words.shape, bool)
    for (band, image), amount, where in zip(images.items(), change, gaps, strict=True):
        wished = image + amount
        edited = wished.clip(*possible_range(band))
        words |= worst_quality(where & (abs(edited - wished) > 1e-6))
        moved |= where & (abs(edited - image) > 1e-4)
        np.copyto(image, edited, where=where)
    words |= moved * np.uint16(qa.NEIGHBOURS)
