"""Seam removal after any method: Poisson editing of the filled regions of each day.

Step 3 of Yang et al. (2018), doi:10.1109/TGRS.2018.2810271, eq. 11 and 12. A seam is what a
day's observation adds to a clear pixel and cannot add to its clouded neighbour. That is measured
by running the method again without the observations at some probes, and is then carried into
the gaps. Both runs give the target's days and geometry, so no observation is compared with a
value at other angles, and a method that smooths its observations is matched as smoothed.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from seamcube.errors import InputError
from seamcube.methods.base import Plan, Request
from seamcube.methods.seams.editing import GUIDE, UNEDITED, Day, editing_stages
from seamcube.methods.seams.kernels import LATTICE, correction
from seamcube.methods.seams.masks import mask_stages, without_probes
from seamcube.methods.seams.nesting import nested
from seamcube.methods.strip import Floats
from seamcube.model import qa
from seamcube.model.stack import ALL_REFLECTANCE, band_names, is_raster

REACH = 32  # pixels

_RUN_SHARE = 0.35  # of the work, for each of the method's two runs


def with_seams(plan: Plan, stack: xr.Dataset, request: Request, reach: int = REACH) -> Plan:
    """`plan`, followed by seam removal unless it already has it."""
    if not is_raster(stack):
        raise InputError(
            "seams=True blends each gap into the pixels around it, and a stack of sites has no "
            "neighbours. Leave it out: bayes, sdc500, rtlsr_mp, cascade and hants suit sites."
        )
    if "seams" in plan.attrs:
        return plan
    bands, target = band_names(stack), request.target
    blind = nested(plan, target, "blind", {band: GUIDE + band for band in bands}, _RUN_SHARE)
    names = {name: UNEDITED + name if name in (*bands, "qa") else name for name in plan.outputs}
    edit = partial(_correction, reach, sum(band in ALL_REFLECTANCE for band in bands))
    margin = reach + reach // 4  # outliers are judged from further out
    return replace(
        plan,
        stages=[
            *mask_stages(stack),
            *(without_probes(stage, stack) for stage in blind),
            *nested(plan, target, "full", names, _RUN_SHARE),
            *editing_stages(edit, stack, target.days, margin),
        ],
        margin=plan.margin + margin,
        alignment=int(np.lcm(plan.alignment, LATTICE)),
        reach_days=None,  # which pixels count as gaps depends on the whole record
        attrs={**plan.attrs, "seams": "removed"},
    )


def _correction(reach: int, reflective: int, day: Day) -> tuple[Floats, np.ndarray] | None:
    """The day's guide is what the method gives without the probes."""
    clear, gaps, probed = day.masks
    observed = qa.source_of(day.words) == qa.Source.OBSERVED
    rejected = (day.words & qa.REJECTED != 0) & ~observed
    # A method may keep a doubtful observation, and may call a pixel observed that lacks a band.
    filled = (gaps | rejected) & ~(observed & ~clear.any(axis=0))
    if not (probed.any() and filled.any()):
        return None
    residuals = np.where(probed & ~rejected, day.values - day.guide, np.float32(np.nan))
    guide = np.where(np.isfinite(residuals), day.guide, day.values)
    return correction(residuals, guide, reflective, gaps, day.number, reach), filled
