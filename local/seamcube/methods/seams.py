"""Seam removal after any method: Poisson editing of the filled regions of each day.

Step 3 of Yang et al. (2018), doi:10.1109/TGRS.2018.2810271, eq. 11 and 12. A seam is what a
day's observation adds to a clear pixel and cannot add to its clouded neighbour. That is measured
by running the method again without the observations at some probes, and is then carried into
the gaps. Both runs give the target's days and geometry, so no observation is compared with a
value at other angles, and a method that smooths its observations is matched as smoothed.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.batch.resources import for_each
from seamcube.errors import InputError
from seamcube.methods.base import Plan, Request
from seamcube.methods.strip import Floats, Scene
from seamcube.model import qa
from seamcube.model.stack import REFLECTANCE, Flag, band_names, day_numbers, is_raster, valid_range
from seamcube.numerics.seams import LATTICE, correction, probes

REACH = 32  # pixels

_EDITING_SHARE = 0.2  # of the work, for the progress bar
_SOLVER_BYTES = 400  # a pixel, for each day in hand

Mask = NDArray[np.bool_]
Fill = Callable[[Scene], Arrays]


class _Image(NamedTuple):
    """One day of the stack."""

    day: int
    rows: slice
    gaps: Mask  # (band, y, x), without the pixels that are never clear
    probed: Mask  # (band, y, x)
    wholly_probed: Mask  # (y, x): in every band that is clear
    partly_clear: Mask  # (y, x): in any band


def with_seams(plan: Plan, stack: xr.Dataset, request: Request, reach: int = REACH) -> Plan:
    """`plan`, followed by seam removal unless it already has it."""
    if not is_raster(stack):
        raise InputError(
            "seams=True blends each gap into the pixels around it, and a stack of sites has no "
            "neighbours. Leave it out: bayes, sdc500, rtlsr_mp, cascade and hants suit sites."
        )
    if "seams" in plan.attrs:
        return plan
    layers = (len(band_names(stack)) + 1) * stack.sizes["time"]
    outputs = 4 * len(plan.outputs) * request.target.days.size
    second_run = 2 * layers + max(4 * layers, outputs)  # masks, and a copy of the stack or cube
    bare = Plan(plan.outputs, plan.fill_strip, plan.fill_scene)  # without its large `extra`
    return replace(
        plan,
        fill_scene=partial(_fill_and_edit, bare.fill, reach),
        margin=plan.margin + reach + reach // 4,  # outliers are judged from further out
        alignment=int(np.lcm(plan.alignment, LATTICE)),
        scratch_bytes=plan.scratch_bytes + second_run + 4 * _SOLVER_BYTES,
        reach_days=None,  # which pixels count as gaps depends on the whole record
        attrs={**plan.attrs, "seams": "removed"},
    )


def clear_images(stack: xr.Dataset) -> Iterator[tuple[int, slice, Mask]]:
    """Each day of the stack, its rows, and where (band, y, x) one of them is clear."""
    values = [stack[band].values for band in band_names(stack)]
    flags = stack["flags"].values if "flags" in stack else np.zeros((len(values[0]), 1, 1), "u1")
    days, starts = np.unique(day_numbers(stack.time), return_index=True)
    for day, rows in zip(days, map(slice, starts, [*starts[1:], None]), strict=True):
        sound = flags[rows] & np.uint8(Flag.UNUSABLE | Flag.DOUBTFUL) == 0
        yield int(day), rows, np.array([(np.isfinite(v[rows]) & sound).any(0) for v in values])


def image_days(scene: Scene) -> dict[int, list[int]]:
    """The output days, by index, that each day of the stack is the image of.

    A composite with `day_offset` stands for its whole period, since its pixels' days differ.
    """
    days = np.unique(day_numbers(scene.stack.time))
    period = period_days(days) if "day_offset" in scene.stack else 1
    served: dict[int, list[int]] = {}
    latest = days[(np.searchsorted(days, scene.target.days, "right") - 1).clip(0)]
    for index, (day, image) in enumerate(zip(scene.target.days, latest, strict=True)):
        if 0 <= day - image < period:
            served.setdefault(int(image), []).append(index)
    return served


def period_days(days: np.ndarray) -> int:
    """The usual step between the days of composites."""
    steps = np.diff(np.unique(days))
    return int(np.median(steps)) if steps.size else 1


def images_on(arrays: Arrays, bands: tuple[str, ...], index: int) -> Floats:
    return np.stack([arrays[band][index] for band in bands])


def add_correction(
    arrays: Arrays, bands: tuple[str, ...], index: int, change: Floats, gaps: Mask
) -> None:
    """Add `change` to one day's `gaps`, within the physical range, and note it in `qa`."""
    moved = np.zeros(gaps.shape[1:], bool)
    for band, amount, where in zip(bands, change, gaps, strict=True):
        image = arrays[band][index]
        edited = (image + amount).clip(*valid_range(band))
        moved |= where & (abs(edited - image) > 1e-4)
        np.copyto(image, edited, where=where)
    arrays["qa"][index] |= moved * np.uint16(qa.NEIGHBOURS)


def _fill_and_edit(fill: Fill, reach: int, scene: Scene) -> Arrays:
    part = replace(scene, advance=lambda done: scene.advance(done * (1 - _EDITING_SHARE) / 2))
    bands, served, images = band_names(scene.stack), image_days(scene), _images(scene.stack)
    blind = fill(replace(part, stack=_without_probes(scene.stack, images)))
    arrays = fill(part)

    def edit(image: _Image) -> None:
        for index in served.get(image.day, ()):
            _edit_day(arrays, images_on(blind, bands, index), bands, index, image, reach)

    for_each(edit, [image for image in images if image.probed.any()], scene.workers)
    scene.advance(_EDITING_SHARE)
    return arrays


def _edit_day(
    arrays: Arrays, blind: Floats, bands: tuple[str, ...], index: int, image: _Image, reach: int
) -> None:
    values, words = images_on(arrays, bands, index), arrays["qa"][index]
    observed = qa.source_of(words) == qa.Source.OBSERVED
    rejected = (words & qa.REJECTED != 0) & ~observed
    # A method may keep a doubtful observation, and may call a pixel observed that lacks a band.
    filled = (image.gaps | rejected) & ~(observed & ~image.partly_clear)
    if not filled.any():
        return
    residuals = np.where(image.probed & ~rejected, values - blind, np.float32(np.nan))
    guide = np.where(np.isfinite(residuals), blind, values)
    reflective = sum(band in REFLECTANCE for band in bands)
    change = correction(residuals, guide, reflective, image.gaps, image.day, reach)
    add_correction(arrays, bands, index, change, filled)


def _images(stack: xr.Dataset) -> list[_Image]:
    days, images = list(clear_images(stack)), []
    ever = reduce(np.logical_or, (clear for _, _, clear in days))
    resting = np.zeros_like(ever)  # so that no pixel loses two observations in a row
    for day, rows, clear in days:
        gaps = ever & ~clear
        probed = probes(clear, gaps, day) & ~resting
        resting = probed | (resting & ~clear)
        wholly = probed.any(axis=0) & (probed == clear).all(axis=0)
        images.append(_Image(day, rows, gaps, probed, wholly, np.logical_or.reduce(clear)))
    return images


def _without_probes(stack: xr.Dataset, images: list[_Image]) -> xr.Dataset:
    """The stack as if its probes had been clouded."""
    bands = band_names(stack)
    layers = {name: stack[name].values.copy() for name in (*bands, "flags") if name in stack}
    for image in images:
        for band, hidden in zip(bands, image.probed, strict=True):
            np.copyto(layers[band][image.rows], np.nan, where=hidden)
        if "flags" in layers:
            np.copyto(
                layers["flags"][image.rows], np.uint8(Flag.UNUSABLE), where=image.wholly_probed
            )
    return stack.assign({name: stack[name].copy(data=each) for name, each in layers.items()})
