"""The default method: one Gaussian-process model of angles, season, change, clouds and snow.

For each pixel, and for snow and snow-free ground apart, log(reflectance + 0.03) is the sum of
fixed terms (level, season, BRDF kernels, footprint, sensor, drivers), slow change, a departure
that persists for weeks, and Student noise. A two-state chain mixes the two.
Equations go by their numbers in docs/methods/bayes.md, and `model` has every constant.

`pixels` drives a strip: `snow` gives p, and `mixture` fits each state (`fitting`, which alternates
`smoother`, `review` and `slow`), predicts it and mixes the two. On a raster, `neighbours` puts
`screening` before that, and `spreading` and `borrowing` after it.
"""

from dataclasses import dataclass
from functools import partial
from warnings import warn

import numpy as np
import xarray as xr

from seamcube.errors import InputError, InputWarning
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.bayes import neighbours
from seamcube.methods.bayes.arrays import Integers
from seamcube.methods.bayes.model import DRIVERS, MODEL, WEATHER
from seamcube.methods.bayes.pixels import Setup, fill_strip
from seamcube.methods.drivers import open_drivers
from seamcube.methods.observations import LONGEST_COMPOSITE_DAYS
from seamcube.methods.strip import sensor_indices
from seamcube.model.cube import Output, day_text, standard_outputs
from seamcube.model.stack import (
    ALL_REFLECTANCE,
    SENSORS,
    band_names,
    day_numbers,
    has_angles,
    is_raster,
)
from seamcube.prior.lookup import land_cover_extra, look_up


@dataclass(frozen=True)
class BayesOptions:
    neighbours: bool = True  # on a raster, let clear pixels inform the clouded ones around them
    snow_probability: bool = False  # add the variable `snow`
    snow_free: bool = False  # the ground alone, also where it lies under snow
    change_size: bool = False  # add `<band>_change`, the size of each abrupt change


def plan(stack: xr.Dataset, request: Request, options: BayesOptions) -> Plan:
    bands, calendar = band_names(stack), _calendar(stack, request.target.days)
    outputs, extra = _outputs(bands, options), _extra(stack, request, calendar)
    _warn_of_doubts(stack, options)
    setup = Setup(
        model=MODEL,
        bands=bands,
        calendar=calendar,
        span=tuple(day_numbers(stack.time)[[0, -1]].tolist()),
        sensors=_sensor_numbers(stack, request.target.sensor),
        angular=has_angles(stack) and not set(bands).isdisjoint(ALL_REFLECTANCE),
        drivers=tuple(name for name in DRIVERS if name in extra),
        prior=look_up(request.prior, request.land_cover, stack),
        snow_probability=options.snow_probability,
        snow_free=options.snow_free,
        change_size=options.change_size,
    )
    # The pixels of a composite are of different days, so that they say little of one another.
    spatial = options.neighbours and is_raster(stack) and "day_offset" not in stack
    stages = (
        neighbours.stages(setup, stack, request.target, outputs, bool(extra)) if spatial else ()
    )
    used = [name for name in DRIVERS + WEATHER if name in extra]
    return Plan(
        outputs,
        partial(fill_strip, setup),
        margin=neighbours.MARGIN if spatial else 0,
        stages=stages,
        extra=extra or None,
        attrs={"driver_variables": ", ".join(used)} if used else {},
    )


def _warn_of_doubts(stack: xr.Dataset, options: BayesOptions) -> None:
    sees_snow = "flags" in stack or ("green" in stack and ("swir16" in stack or "swir22" in stack))
    if (options.snow_free or options.snow_probability) and not sees_snow:
        warn(
            "Nothing in the stack shows snow, so any that is there counts as ground. Include the "
            "product's QA, or green and swir16; or mask the snow yourself.",
            InputWarning,
            stacklevel=5,
        )
    sensors, days = sensor_indices(stack), day_numbers(stack.time)
    spans = sorted((*days[sensors == each][[0, -1]], each) for each in np.unique(sensors))
    for at, (first, _, sensor) in list(enumerate(spans))[1:]:
        if first > max(last for _, last, _ in spans[:at]):
            warn(
                f"{SENSORS[sensor]} begins after the sensors before it end, so a change on the "
                f"ground around {day_text(first)} is partly taken for their difference. "
                "Include a time that they share, or drop `sensor` if they are harmonised.",
                InputWarning,
                stacklevel=5,
            )


def _outputs(bands: tuple[str, ...], options: BayesOptions) -> dict[str, Output]:
    outputs = standard_outputs(bands, sigma=True)
    if options.snow_probability:
        outputs["snow"] = Output({"long_name": "probability of snow", "units": "1"})
    for band in bands if options.change_size else ():
        if f"{band}_change" in bands:
            raise InputError(
                f"change_size adds a variable named {band}_change, and the stack has one already. "
                "Drop or rename it."
            )
        name = {"long_name": f"size of an abrupt change in {band}, and 0 on other days"}
        outputs[f"{band}_change"] = Output(outputs[f"{band}_sigma"].attrs | name)
    return outputs


def _calendar(stack: xr.Dataset, wanted: Integers) -> Integers:
    days, reach = day_numbers(stack.time), LONGEST_COMPOSITE_DAYS * ("day_offset" in stack)
    first, last = min(days[0] - reach, wanted[0]), max(days[-1] + reach, wanted[-1])
    return np.arange(first, last + 1, dtype=np.int32)


def _sensor_numbers(stack: xr.Dataset, reference: int) -> Integers:
    sensors = sensor_indices(stack).astype(int)
    ranked = np.where(sensors == reference, -1, sensors)
    return np.unique(ranked, return_inverse=True)[1].astype(np.int32)


def _extra(stack: xr.Dataset, request: Request, calendar: Integers) -> xr.Dataset:
    extra = xr.Dataset()
    if request.drivers is not None:
        extra = open_drivers(request.drivers, stack, calendar, DRIVERS + WEATHER)
    if "precipitation" in extra and "air_temperature" not in extra:
        raise InputError(
            "The drivers hold precipitation but no air_temperature, which tells snow from rain. "
            "Add it, or leave precipitation out."
        )
    if request.prior is not None and request.land_cover is not None:
        extra = extra.assign(land_cover_extra(request.land_cover, stack))
    return extra


METHOD = Method(
    BayesOptions,
    plan,
    angles="unless normalised",
    takes=frozenset({"prior", "land_cover", "drivers"}),
    by_sensor=True,
)
