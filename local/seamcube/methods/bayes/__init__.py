"""The default method: one Gaussian-process model of angles, season, departures, clouds and snow."""

from dataclasses import dataclass
from functools import partial

import xarray as xr

from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.bayes.model import MODEL, Model
from seamcube.methods.bayes.pixels import Setup, fill_strip
from seamcube.methods.bayes.surface import Tables
from seamcube.methods.bayes.timeline import Timeline
from seamcube.methods.strip import sensor_indices
from seamcube.model.cube import Output, standard_outputs
from seamcube.model.stack import REFLECTANCE, band_names, day_numbers, has_angles
from seamcube.numerics.bayes.observations import FEATURES


@dataclass(frozen=True)
class BayesOptions:
    neighbours: bool = True
    snow_probability: bool = False


def plan(stack: xr.Dataset, request: Request, options: BayesOptions, model: Model = MODEL) -> Plan:
    bands, target = band_names(stack), request.target
    days, sensors = day_numbers(stack.time), sensor_indices(stack)
    timeline = Timeline.build(days, sensors, "day_offset" in stack, target.days)
    angular = has_angles(stack) and bool(set(bands) & set(REFLECTANCE))
    features = [name if angular or name == "one" else None for name in FEATURES]
    ground, snow = (
        Tables.build(each, timeline, features, target.sensor) for each in (model.ground, model.snow)
    )
    setup = Setup(model, timeline, ground, snow, angular, (), options.snow_probability)
    outputs = standard_outputs(bands, sigma=True)
    if options.snow_probability:
        outputs["snow"] = Output({"long_name": "probability of snow", "units": "1"})
    return Plan(outputs, partial(fill_strip, setup))


METHOD = Method(
    BayesOptions,
    plan,
    angles="unless normalised",
    takes=frozenset({"prior", "land_cover", "drivers"}),
)
