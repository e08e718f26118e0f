"""TSRM, the temporal-spatial reconstruction method, on a raster.

Yang et al. (2018), doi:10.1109/TGRS.2018.2810271. Values are in each variable's own units.

1. Gaps take a background from the same day of other years (eq. 1 to 6).
2. HANTS is fitted to the observations and the background, and the observations are kept (eq. 7).
3. Poisson editing fits every filled region to the clear pixels around it (eq. 11 and 12).
"""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.stages import Stage
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.seams import with_seams
from seamcube.methods.seams.editing import GUIDE, UNEDITED, Day, editing_stages
from seamcube.methods.seams.masks import Mask, mask_stages
from seamcube.methods.seams.nesting import nested
from seamcube.methods.strip import Floats, Scene, Target
from seamcube.methods.tsrm.background import CELL, REACH
from seamcube.methods.tsrm.curves import Days, fill_strip
from seamcube.methods.tsrm.options import TsrmOptions
from seamcube.methods.tsrm.years import BACKGROUND, background_stages, other_years
from seamcube.model.cube import standard_outputs
from seamcube.model.stack import band_names
from seamcube.numerics.poisson import spread


def plan(stack: xr.Dataset, request: Request, options: TsrmOptions) -> Plan:
    first_two = _first_two_steps(stack, request.target, options)
    if options.steps < 3:
        return first_two
    if options.plain:
        return _edited_plainly(first_two, stack, request.target)
    whole = with_seams(first_two, stack, request, options.reach)
    # Both steps fade with distance, so their margins need not add up.
    return replace(whole, margin=whole.margin - first_two.margin * 3 // 4)


def _first_two_steps(stack: xr.Dataset, target: Target, options: TsrmOptions) -> Plan:
    years = other_years(stack, options.background_years)
    alone = Plan(
        standard_outputs(band_names(stack)),
        partial(fill_strip, options, np.empty(0, np.int32)),
        attrs={
            "background": _background_note(options, bool(years)),
            "harmonic_damping": json.dumps(np.round(options.settings("").damping, 6).tolist()),
        },
    )
    if not years:
        return alone
    margin = _whole_image(stack) if options.plain else REACH
    fit = partial(_fit, options, target, years.days)
    stages = [
        *background_stages(stack, target, years, options.plain, margin),
        Stage("curves", fit, reads=[BACKGROUND], inputs={"stack": None}, share=0.7),
    ]
    return replace(alone, stages=stages, margin=margin, alignment=CELL)


def _background_note(options: TsrmOptions, used: bool) -> str:
    if used:
        return f"the same day of up to {options.background_years} years before and after"
    if options.background_years == 0:
        return "skipped on request"
    return "skipped: the stack holds no more than one year"


def _fit(options: TsrmOptions, target: Target, days: Days, tile: Tile) -> Arrays:
    extra = xr.Dataset(
        {BACKGROUND: (("band", "day", "y", "x"), tile.layers[BACKGROUND].swapaxes(0, 1))}
    )
    scene = replace(Scene.of(tile, target), extra=extra)
    return scene.map_strips(partial(fill_strip, options, days))


def _whole_image(stack: xr.Dataset) -> int:
    """The margin as published, where every pixel of an image affects every other."""
    return max(stack.sizes["y"], stack.sizes["x"])


def _edited_plainly(first_two: Plan, stack: xr.Dataset, target: Target) -> Plan:
    guides = {GUIDE + band: first_two.outputs[band] for band in band_names(stack)}
    names = {name: UNEDITED + name for name in first_two.outputs} | {name: name for name in guides}
    with_guides = replace(first_two, outputs={**first_two.outputs, **guides})
    stages = [
        *mask_stages(stack),
        *nested(with_guides, target, "plain", names, 0.7),
        *editing_stages(_plain_correction, stack, target.days, _whole_image(stack)),
    ]
    attrs = {**first_two.attrs, "seams": "removed as published"}
    return replace(first_two, stages=stages, margin=_whole_image(stack), attrs=attrs)


def _plain_correction(day: Day) -> tuple[Floats, Mask]:
    """Eq. 12: Laplacian(u) = 0 in the gaps, and u = g* - f on their boundary."""
    clear = day.masks[0]
    return spread(np.where(clear, day.values - day.guide, np.nan)), ~clear


METHOD = Method(TsrmOptions, plan, angles="optional", needs_raster=True)
