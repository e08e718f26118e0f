"""The SDC30 chain, planned: which steps apply to these inputs, and the job that runs them."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from seamcube.batch.evaluate import evaluate
from seamcube.batch.job import Job
from seamcube.cuts.wishes import WISHES, Wishes, tailored
from seamcube.errors import InputError, InputWarning, require_choice
from seamcube.fusion import mgrs
from seamcube.fusion.calibration import YEARS, Calibration, as_calibration, local_fit
from seamcube.fusion.inputs import check_overlap, opened, served_days, shared_bands
from seamcube.fusion.kernels.grids import CELL
from seamcube.fusion.options import METHODS, MODEL_VERSIONS, Options, UrobotOptions
from seamcube.fusion.scenes import OLDER_SENSORS, Preparation, dilation_pixels, needs_nadir
from seamcube.fusion.screens import VISIBLE
from seamcube.fusion.series import Cadence, Steps
from seamcube.fusion.stages import stages_for
from seamcube.model.cube import cube_frame, day_text, output_days, standard_outputs
from seamcube.model.stack import ANGLES, REFLECTANCE, day_numbers
from seamcube.options import build_options, option_defaults, options_text

_ARGUMENTS = ("dates", "method", "workers", *WISHES)


def fuse(
    fine: Any,
    coarse: Any,
    *,
    dates: Any = None,
    method: str = "urobot_plus",
    region: Any = None,
    indices: str | Iterable[str] | None = None,
    every: int | str | None = None,
    to_crs: Any = None,
    resolution: float | None = None,
    workers: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """Daily images at the fine resolution. Lazy input gives a lazy cube.

    Clear fine pixels are kept as observed, at nadir and on the OLI scale. The cube has the bands
    that both inputs share, and its attributes say which steps were applied.

    Parameters
    ----------
    fine
        Landsat or HLS scenes: a stack, or anything that `open_stack` opens with no option.
    coarse
        A daily cube on any grid, such as `reconstruct` makes from MODIS; a path or a dataset.
        Composites, up to a month apart, are joined by straight lines.
    dates
        A date, a list of dates, or `slice(start, end)` with both ends included. By default,
        every day from the first coarse image to the last.
    method
        "urobot_plus", which also gives `<band>_sigma`, or the paper's "urobot".
    region, indices, every, to_crs, resolution
        As in `reconstruct`. Points give a raster that is empty between them.
    workers
        Threads for input in memory; all cores by default.
    **options
        `tile`, an MGRS name or (lat, lon), gives the paper's grid in place of the fine one.
        `nadir`, `dilate`, `brightness`, `hampel`, `calibrate` and `harmonise` switch off a step.
        `calibration` is a saved fit or `{band: (slope, intercept)}`. Images further than
        `window_days` from a day do not predict it. "urobot" also takes `patch_size`, `sparsity`,
        `continuity`, `fidelity`, and `plain=True` for every step as published.
    """
    job = fusion_job(
        fine,
        coarse,
        dates=dates,
        method=method,
        region=region,
        indices=indices,
        every=every,
        to_crs=to_crs,
        resolution=resolution,
        **options,
    )
    return evaluate(job, workers)


def fusion_job(fine: Any, coarse: Any, /, **given: Any) -> Job:
    """The work of `fuse`, checked and laid out but not done."""
    wishes = Wishes.taken_from(given)
    if wishes.region and given.get("tile") is not None:
        raise InputError(
            "Give a tile or a region, not both. to_crs= (--to-crs) sets a region's grid."
        )
    return tailored(lambda part: _daily_job(part, coarse, **given), fine, wishes, as_sites=False)


def _daily_job(
    fine: Any, coarse: Any, /, *, dates: Any = None, method: str = "urobot_plus", **given: Any
) -> Job:
    require_choice("method", method, METHODS)
    if "plain" in given and method != "urobot":
        raise InputError(
            f"plain runs a paper's method as published, and {method} is our own. "
            'Leave it out, or add method="urobot" (--method urobot).'
        )
    options = build_options(UrobotOptions if method == "urobot" else Options, given, _ARGUMENTS)
    origins = {"fine": fine, "coarse": coarse}
    fine, coarse = opened(fine, "fine"), opened(coarse, "coarse")
    for name, stack in {"fine": fine, "coarse": coarse}.items():
        origins[name] = origins[name] if isinstance(origins[name], xr.Dataset) else stack
    bands = shared_bands(fine, coarse)
    grid = fine if options.tile is None else mgrs.tile_grid(options.tile)
    check_overlap(fine, coarse, grid)
    days = _output_days(dates, coarse)
    cadence = Cadence.of(day_numbers(coarse["time"]))
    steps, attrs = _plan(fine, grid, bands, options, cadence)
    if coarse.attrs.get("geometry") == "observed":
        warnings.warn(
            "The coarse images are not normalised to nadir, so their view angles will show as "
            "flicker. Pass them through `reconstruct` first.",
            InputWarning,
            stacklevel=3,
        )
    recorded = replace(options, calibration=dict(steps.preparation.coefficients) or None)
    attrs |= {"method": method, "method_version": MODEL_VERSIONS[method]}
    attrs |= {"options": options_text(recorded)} | _provenance(fine, coarse, grid)
    angles = ANGLES if steps.preparation.nadir else ()
    offsets = ("day_offset",) if "day_offset" in coarse and cadence.period > 1 else ()
    inputs = {"fine": _layers(fine, (*bands, *angles)), "coarse": _layers(coarse, bands + offsets)}
    own_grid = ("fine",) if options.tile is None else ()
    job = Job(
        frame=cube_frame(grid, days, attrs),
        outputs=standard_outputs(bands, sigma=method == "urobot_plus"),
        inputs={name: inputs.pop(name) for name in own_grid},
        coarse_inputs=inputs,
        compute=lambda tile: {},
        margin=options.margin,
        alignment=CELL,
        for_dates=partial(_daily_job, fine, coarse, method=method, **given),
        origins=origins | {"calibration": recorded.calibration},
        defaults=option_defaults(options),
    )
    return job.in_stages(stages_for(job, steps))


def _output_days(dates: Any, coarse: xr.Dataset) -> np.ndarray:
    coarse_days = day_numbers(coarse["time"])
    days = output_days(dates, int(coarse_days[0]), int(coarse_days[-1]))
    if not served_days(days, coarse_days).any():
        asked = " to ".join(map(day_text, np.unique(days[[0, -1]])))
        raise InputError(
            f"There is no coarse image for {asked}: the nearest is of "
            f"{day_text(coarse_days[abs(coarse_days - days[0]).argmin()])}. Ask for days that the "
            "coarse series has, or make it daily with `reconstruct`."
        )
    return days


def _plan(
    fine: xr.Dataset, grid: xr.Dataset, bands: tuple[str, ...], options: Options, cadence: Cadence
) -> tuple[Steps, dict[str, Any]]:
    """The steps that can run, and an attribute for each that says whether it did."""
    adjusted = fine.attrs.get("geometry") == "nadir"
    obstacles = {
        "nadir": "at nadir already" if adjusted else _unless(needs_nadir(fine), "no angles"),
        "dilate": _unless("flags" in fine, "no cloud flags"),
        "brightness": _unless(bool(set(VISIBLE) & set(bands)), "no visible band"),
        "hampel": _unless({"red", "nir"} <= set(bands), "it needs red and nir"),
        "harmonise": "",
    }
    runs = {name: getattr(options, name) and not why for name, why in obstacles.items()}
    attrs: dict[str, Any] = {
        f"step_{name}": "applied" if runs[name] else f"skipped: {why or 'switched off'}"
        for name, why in obstacles.items()
    }
    if cadence.period > 1:
        attrs["coarse_filled"] = f"by straight lines between images {cadence.period} days apart"
    normalised = runs["nadir"] and bool(set(bands) & set(REFLECTANCE))
    attrs["geometry"] = "nadir" if adjusted or normalised else "as given"
    preparation = Preparation(
        bands, runs["nadir"], dilation_pixels(grid) if runs["dilate"] else None
    )
    calibration, attrs["step_calibrate"] = _calibration(fine, preparation, options)
    if calibration is not None:
        lines = {band: line for band, line in calibration.coefficients.items() if band in bands}
        preparation = replace(preparation, coefficients=lines)
    switches = runs["brightness"], runs["hampel"], runs["harmonise"]
    days = np.unique(day_numbers(fine["time"])).astype(np.int64)
    return Steps(preparation, *switches, replace(options, calibration=None), days, cadence), attrs


def _unless(condition: bool, reason: str) -> str:
    return "" if condition else reason


def _calibration(
    fine: xr.Dataset, preparation: Preparation, options: Options
) -> tuple[Calibration | None, str]:
    if not options.calibrate:
        return None, "skipped: switched off"
    given = None if options.calibration is None else as_calibration(options.calibration)
    if "sensor" not in fine.coords or not np.isin(fine["sensor"], OLDER_SENSORS).any():
        return None, "skipped: no scene is known to be TM or ETM+"
    bands = tuple(band for band in preparation.bands if band in REFLECTANCE)
    if given is not None:
        covered = ", ".join(band for band in bands if band in given.coefficients)
        return given, f"applied: given coefficients, for {covered or 'no band'}"
    dilation = preparation.dilation and dilation_pixels(fine)
    fit, in_years = local_fit(
        [(fine, Preparation(bands, preparation.nadir, dilation))], options.published
    )
    years = f"{YEARS[0]} to {YEARS[1]}"
    if fit is None:
        return (
            None,
            "skipped: too few ETM+ and OLI pixels one day apart"
            + f" in {years}" * options.published,
        )
    return fit, f"applied: local fit on {fit.pixels} pixels" + f", not only of {years}" * (
        not in_years
    )


def _provenance(fine: xr.Dataset, coarse: xr.Dataset, grid: xr.Dataset) -> dict[str, Any]:
    attrs = {
        "product": fine.attrs.get("product"),
        "coarse_product": coarse.attrs.get("product"),
        "simulated": fine.attrs.get("simulated") or coarse.attrs.get("simulated"),
        "tile": None if grid is fine else grid.attrs["tile"],
    }
    return {name: value for name, value in attrs.items() if value}


def _layers(stack: xr.Dataset, names: tuple[str, ...]) -> xr.Dataset:
    return stack[[*names, *(["flags"] if "flags" in stack else [])]].transpose("time", "y", "x")
