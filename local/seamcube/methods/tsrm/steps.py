"""The three steps in order, on a tile."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays
from seamcube.batch.resources import for_each
from seamcube.methods import seams
from seamcube.methods.base import Plan, Request
from seamcube.methods.strip import Scene
from seamcube.methods.tsrm.curves import fill_strip
from seamcube.methods.tsrm.options import TsrmOptions
from seamcube.methods.tsrm.years import backgrounds, other_years
from seamcube.model.cube import standard_outputs
from seamcube.model.stack import band_names
from seamcube.numerics.background import CELL, REACH
from seamcube.numerics.poisson import spread


def plan(stack: xr.Dataset, request: Request, options: TsrmOptions) -> Plan:
    bands, references = band_names(stack), other_years(stack, options.background_years)
    days = np.array(list(references), np.int32)
    layers = 2 * stack.sizes["time"] + days.size if references else 0
    first_two = Plan(
        standard_outputs(bands),
        partial(fill_strip, options, days),
        partial(_first_two_steps, options, references),
        margin=REACH if references else 0,
        alignment=CELL,
        scratch_bytes=4 * len(bands) * layers,
        attrs={
            "background": _background_note(options, bool(references)),
            "harmonic_damping": json.dumps(np.round(options.settings("").damping, 6).tolist()),
        },
    )
    if options.plain:
        return _plain(first_two, stack, request, options)
    if options.steps < 3:
        return first_two
    whole = seams.with_seams(first_two, stack, request, options.reach)
    # Both steps fade with distance, so their margins need not add up.
    return replace(whole, margin=whole.margin - first_two.margin * 3 // 4)


def _background_note(options: TsrmOptions, used: bool) -> str:
    if used:
        return f"the same day of up to {options.background_years} years before and after"
    if options.background_years == 0:
        return "skipped on request"
    return "skipped: the stack holds no more than one year"


def _first_two_steps(
    options: TsrmOptions, references: dict[int, list[int]], scene: Scene
) -> Arrays:
    if references:
        found = backgrounds(scene, references, local=not options.plain)
        scene = replace(scene, extra=xr.Dataset({"background": (("band", "day", "y", "x"), found)}))
    return scene.map_strips(partial(fill_strip, options, np.array(list(references), np.int32)))


def _plain(first_two: Plan, stack: xr.Dataset, request: Request, options: TsrmOptions) -> Plan:
    """As published, every pixel of an image affects every other, so a tile is the whole image."""
    whole = replace(first_two, margin=max(stack.sizes["y"], stack.sizes["x"]))
    if options.steps < 3:
        return whole
    guide_bytes = 4 * len(band_names(stack)) * request.target.days.size
    return replace(
        whole,
        fill_scene=partial(_edit_plainly, first_two.fill),
        scratch_bytes=whole.scratch_bytes + guide_bytes,
        attrs={**whole.attrs, "seams": "removed as published"},
    )


def _edit_plainly(fill: seams.Fill, scene: Scene) -> Arrays:
    """Eq. 12, with the curves as the guide and the true values as the boundary."""
    arrays, bands, served = fill(scene), band_names(scene.stack), seams.image_days(scene)
    guide = arrays.pop("guide")
    images = {day: clear for day, _, clear in seams.clear_images(scene.stack) if day in served}

    def edit(day: int) -> None:
        for index in served[day]:
            residuals = seams.images_on(arrays, bands, index) - guide[:, index]
            change = spread(np.where(images[day], residuals, np.nan))
            seams.add_correction(arrays, bands, index, change, ~images[day])

    for_each(edit, images, scene.workers)
    return arrays
