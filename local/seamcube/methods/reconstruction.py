"""From a stack to a cube: the checks and labels that all methods share."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from seamcube.batch.evaluate import evaluate
from seamcube.batch.job import Job
from seamcube.cuts.wishes import WISHES, Wishes, tailored
from seamcube.errors import InputError, InputWarning, require_choice
from seamcube.io.opening import open_stack
from seamcube.methods import DEFAULT_METHOD, METHODS, MODEL_VERSIONS, SEAMS_VERSION, find_method
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.strip import Target, sensor_indices
from seamcube.model import grid
from seamcube.model.cube import cube_frame, day_text, output_days
from seamcube.model.stack import (
    ALL_REFLECTANCE,
    ANGLES,
    SENSORS,
    band_names,
    day_numbers,
    has_angles,
    unveiled,
)
from seamcube.options import build_options, option_defaults, options_text

_ANCILLARY = ("prior", "land_cover", "drivers", "brdf")
_ARGUMENTS = ("method", "geometry", "solar_time", "dates", "sensor", "seams", "workers")
_FURTHEST_DAYS = 366  # that an output date may lie from the stack


def reconstruct(
    stack: Any,
    method: str = DEFAULT_METHOD,
    *,
    geometry: Literal["nadir", "observed"] = "nadir",
    solar_time: float = 10.5,
    dates: Any = None,
    sensor: str | None = None,
    prior: Any = None,
    land_cover: Any = None,
    drivers: Any = None,
    brdf: Any = None,
    seams: bool = False,
    region: Any = None,
    indices: str | Iterable[str] | None = None,
    every: int | str | None = None,
    to_crs: Any = None,
    resolution: float | None = None,
    workers: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """Turn cloudy observations into a daily cube. A lazy stack gives a lazy cube.

    Parameters
    ----------
    stack
        A stack, or anything that `open_stack` opens with no option.
    method
        "bayes", "sdc500", "rtlsr_mp", "cascade", "hants" or "tsrm".
    geometry
        "nadir" is a nadir view under the sun at `solar_time`. "observed" is each day's own
        angles, cloudy or not; a day without angles falls back to nadir.
    solar_time
        Apparent local solar time, in hours.
    dates
        A date, a list of dates, or `slice(start, end)` with both ends included. By default,
        every day from the stack's first to its last. All observations are used either way.
    sensor
        The reference among several sensors, such as "aqua". Terra where the stack has it.
    prior, land_cover, drivers, brdf
        A prior database, IGBP classes, daily drivers and MCD43A1: each a path or a dataset.
    seams
        On a raster, blend filled regions into the clear pixels around them afterwards.
    region
        A box in degrees, polygons or points, as `open_stack` takes them. Outside a polygon values
        are NaN. Points on a raster give a cube of sites.
    indices
        One or more indices, such as "ndvi", in place of the bands; with a sigma if they have one.
    every
        A number of days, or "month": the mean of each such period, with `time_bounds`.
    to_crs, resolution
        Another grid for a raster: its CRS, such as "EPSG:4326", and its pixels' side in that
        CRS's units, by default about the stack's.
    workers
        Threads for a stack in memory; all cores by default.
    **options
        The method's own options.
    """
    job = reconstruction_job(
        stack,
        method,
        geometry=geometry,
        solar_time=solar_time,
        dates=dates,
        sensor=sensor,
        prior=prior,
        land_cover=land_cover,
        drivers=drivers,
        brdf=brdf,
        seams=seams,
        region=region,
        indices=indices,
        every=every,
        to_crs=to_crs,
        resolution=resolution,
        **options,
    )
    return evaluate(job, workers)


def reconstruction_job(stack: Any, /, method: str = DEFAULT_METHOD, **given: Any) -> Job:
    """The work of `reconstruct`, checked and laid out but not done."""
    wishes = Wishes.taken_from(given)
    return tailored(partial(_daily_job, method=method, **given), stack, wishes)


def _daily_job(
    stack: Any,
    /,
    method: str = DEFAULT_METHOD,
    *,
    geometry: Literal["nadir", "observed"] = "nadir",
    solar_time: float = 10.5,
    dates: Any = None,
    sensor: str | None = None,
    seams: bool = False,
    **given: Any,
) -> Job:
    chosen = find_method(method)
    ancillary = {name: each for name in _ANCILLARY if (each := given.pop(name, None)) is not None}
    _refuse_unused(method, set(ancillary) - chosen.takes)
    options: Any = build_options(chosen.options, given, (*_ARGUMENTS, *WISHES, *_ANCILLARY))
    opened = open_stack(stack)
    origin, stack = stack if isinstance(stack, xr.Dataset) else opened, _prepared(opened, chosen)
    if chosen.angles == "optional" and getattr(options, "plain", False):
        stack = stack.drop_vars(ANGLES, errors="ignore")  # their papers normalise nothing
    chosen.check(method, stack)
    target = _target(stack, geometry, solar_time, dates, sensor)
    request = Request(target, **ancillary)
    plan = chosen.plan(stack, request, options)
    if seams:
        from seamcube.methods.seams import with_seams

        plan = with_seams(plan, stack, request)
    recorded = {name: _source_text(each) for name, each in ancillary.items()}
    attrs = {
        "method": method,
        "method_version": MODEL_VERSIONS.get(method, 1),
        **({"seams_version": SEAMS_VERSION} if seams else {}),
        "options": options_text(options, seams=bool(seams), **recorded),
        **_geometry_attributes(stack, target),
        **{name: stack.attrs[name] for name in ("product", "simulated") if name in stack.attrs},
        **plan.attrs,
    }
    same: dict[str, Any] = {
        "geometry": geometry,
        "solar_time": solar_time,
        "sensor": sensor,
        "seams": seams,
    }
    return replace(
        _job(stack, target, plan, attrs),
        origins={"stack": origin, **ancillary},
        defaults=option_defaults(options),
        for_dates=partial(_daily_job, stack, method, **same, **ancillary, **given),
    )


def _job(stack: xr.Dataset, target: Target, plan: Plan, attrs: dict[str, Any]) -> Job:
    inputs = {"stack": stack} if plan.extra is None else {"stack": stack, "extra": plan.extra}
    job = Job(
        frame=cube_frame(stack, target.days, attrs).assign_coords(plan.coords),
        outputs=plan.outputs,
        inputs=inputs,
        compute=plan.as_stage(target).compute,
        margin=plan.margin,
        alignment=plan.alignment,
        reach_days=plan.reach_days,
    )
    return job.in_stages(plan.stages) if plan.stages else job


def _refuse_unused(method: str, unused: set[str]) -> None:
    for name in sorted(unused):
        users = ", ".join(each for each in METHODS if name in find_method(each).takes)
        raise InputError(f"{method} makes no use of {name}. Leave it out, or use one of: {users}.")


def _prepared(stack: xr.Dataset, method: Method) -> xr.Dataset:
    if not band_names(stack):
        raise InputError(
            f"The stack has no band to fill, only {', '.join(map(str, stack)) or 'nothing'}. "
            f"Include at least one of {', '.join(ALL_REFLECTANCE)}, or an index such as ndvi."
        )
    stack = unveiled(stack)
    if stack.attrs.get("geometry") == "nadir":  # its angles, if any, are already accounted for
        stack = stack.drop_vars(ANGLES, errors="ignore")
    if not has_angles(stack) or grid.has_position(stack):
        return stack
    reflectance = set(band_names(stack)) & set(ALL_REFLECTANCE)
    if method.angles == "required" or (reflectance and method.angles != "optional"):
        grid.require_position(stack)
    if reflectance:
        message = "The stack has no position, so its reflectance is filled but not normalised."
        warnings.warn(f"{message} Give lat= and lon= to normalise it.", InputWarning, stacklevel=4)
    return stack.drop_vars(ANGLES)


def _target(
    stack: xr.Dataset, geometry: Any, solar_time: Any, dates: Any, sensor: str | None
) -> Target:
    require_choice("geometry", geometry, ("nadir", "observed"))
    if not isinstance(solar_time, Real) or not 0 <= float(solar_time) <= 24:
        raise InputError(f"solar_time must be in hours from 0 to 24, as 10.5, not {solar_time!r}.")
    present = [SENSORS[index] for index in np.unique(sensor_indices(stack))]
    if sensor is not None:
        require_choice("sensor for this stack", sensor, present)
    first, last = (int(day) for day in day_numbers(stack.time)[[0, -1]])
    days = output_days(dates, first, last)
    if days[0] < first - _FURTHEST_DAYS or days[-1] > last + _FURTHEST_DAYS:
        raise InputError(
            f"The dates {day_text(days[0])} to {day_text(days[-1])} reach over a year beyond the "
            f"observations, which run from {day_text(first)} to {day_text(last)}. Narrow them."
        )
    return Target(days, geometry, float(solar_time), SENSORS.index(sensor or present[0]))


def _geometry_attributes(stack: xr.Dataset, target: Target) -> dict[str, Any]:
    """Never claim a normalisation that was not made: it needs angles, and reflectance."""
    attrs: dict[str, Any] = {"geometry": "as given"}
    if has_angles(stack) and set(band_names(stack)) & set(ALL_REFLECTANCE):
        attrs = {"geometry": target.geometry, "solar_time": target.solar_time}
    if "sensor" in stack.coords:
        attrs["reference_sensor"] = SENSORS[target.sensor]
    return attrs


def _source_text(source: Any) -> str:
    """The name without its folder, since cubes are shared."""
    return Path(source).name if isinstance(source, str | PathLike) else "given"
