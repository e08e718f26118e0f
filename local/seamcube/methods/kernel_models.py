"""What RTLSR_MP and the cascade share: their drivers, their observations and a ladder of fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.errors import InputError
from seamcube.methods import observations
from seamcube.methods.base import Request
from seamcube.methods.drivers import open_drivers
from seamcube.methods.hants.filling import reach_days
from seamcube.methods.hants.options import HantsOptions
from seamcube.methods.observations import Mask, Words
from seamcube.methods.strip import Floats, Geometry, Strip
from seamcube.model import qa
from seamcube.model.cube import Output, standard_outputs
from seamcube.model.stack import REFLECTANCE, Flag, band_names, day_numbers
from seamcube.numerics import inversion
from seamcube.numerics.hants import smooth
from seamcube.numerics.indices import INDICES
from seamcube.numerics.inversion import PARAMETERS, UNSERVED, Conditions, Results
from seamcube.numerics.nearest import REACH_DAYS

Model = Literal["rtlsr_mp", "bf", "rtlsr"]

# In order of preference: each one's number in the engine, and its name in `qa`.
MODELS: dict[Model, tuple[int, qa.Source]] = {
    "rtlsr_mp": (inversion.RTLSR_MP, qa.Source.RTLSR_MP),
    "bf": (inversion.BF, qa.Source.BF),
    "rtlsr": (inversion.RTLSR, qa.Source.RTLSR),
}
LEAST_PIVOT = 1e-3
MOST_LEVERAGE = 2.0
INDEX_FIT = HantsOptions(tolerance=0.1)
_GRAZING_SUN = 85  # the solar zenith beyond which an observation is not used
_LEAST_OBSERVATIONS = 5  # as many as the unknowns
_SHORTEST_WINDOW_DAYS, _LONGEST_WINDOW_DAYS = 5, 36_600
_LONG_NAMES = {
    "iso": "isotropic kernel weight",
    "vol": "RossThick kernel weight",
    "geo": "LiSparse-Reciprocal kernel weight",
}


@dataclass(frozen=True)
class KernelOptions:
    index: Literal["ndvi", "evi", "lai"] = "evi"
    snow: Literal["internal", "ndvi"] = "internal"
    min_observations: int = 10
    kernel_weights: bool = False
    coefficients: bool = False

    def __post_init__(self) -> None:
        if self.min_observations < _LEAST_OBSERVATIONS:
            raise InputError(
                f"Option min_observations must be at least {_LEAST_OBSERVATIONS}, the number of "
                f"unknowns, not {self.min_observations}."
            )

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those to output beside each band."""
        return PARAMETERS[: 7 if self.coefficients else 3 if self.kernel_weights else 0]


class Rung(NamedTuple):
    """One fit to try on the values that earlier ones left."""

    model: Model
    window_days: int
    rank: int = 0  # of its window, for `qa`
    inwards: bool = False  # whether a window that overhangs the record moves to keep its length

    @property
    def word(self) -> int:
        return qa.word(MODELS[self.model][1], 0) | self.rank << qa.WINDOW_SHIFT


class Setup(NamedTuple):
    """What every strip needs to know."""

    bands: tuple[str, ...]
    driver_days: NDArray[np.int32]  # consecutive, and holding the stack's days and the target's
    index_source: Literal["drivers", "variable", "bands", "none"]
    index: str  # its variable, or its formula in `INDICES`
    models: tuple[Model, ...]
    options: KernelOptions

    def outputs(self) -> dict[str, Output]:
        outputs = standard_outputs(self.bands)
        for band in self.bands:
            for name in self.options.parameters:
                text = f"{_LONG_NAMES.get(name, f'model coefficient {name}')} of {band}"
                outputs[f"{band}_{name}"] = Output({"long_name": text})
        return outputs

    def attrs(self) -> dict[str, Any]:
        origins = {
            "drivers": "from the drivers",
            "variable": "by HANTS from the stack's own variable",
            "bands": "by HANTS from the stack's bands",
        }
        origin = origins.get(self.index_source)
        return {
            "models": ", ".join(self.models),
            "index": f"{self.index} {origin}" if origin else "not used",
            "soil_moisture": "from the drivers" if "rtlsr_mp" in self.models else "none",
        } | (
            {"comment": "No soil moisture, so the adjusted BF model stands in for RTLSR_MP."}
            if self.models[0] == "bf"
            else {}
        )

    def reach_days(self, window_days: int) -> int:
        """An observation moves the index around it, and that moves the windows that hold it."""
        own_index = reach_days(INDEX_FIT) if self.index_source in ("variable", "bands") else 0
        return max(window_days + own_index, REACH_DAYS) + observations.LONGEST_COMPOSITE_DAYS


def set_up(
    stack: xr.Dataset, request: Request, options: KernelOptions, first: Model = "rtlsr_mp"
) -> tuple[Setup, xr.Dataset]:
    """Check the stack and open the drivers, for models from `first` downwards."""
    bands = tuple(band for band in band_names(stack) if band in REFLECTANCE)
    _check_bands(bands, options)
    ends = np.r_[day_numbers(stack.time)[[0, -1]], request.target.days[[0, -1]]]
    days = np.arange(ends.min(), ends.max() + 1, dtype=np.int32)
    models = list(MODELS)[list(MODELS).index(first) :]
    names = (options.index, "soil_moisture")[: len(models) - 1]
    drivers = xr.Dataset()
    if request.drivers is not None and names:
        drivers = open_drivers(request.drivers, stack, days, names)
    if "soil_moisture" not in drivers and "rtlsr_mp" in models:
        models.remove("rtlsr_mp")
    index = _index_source(stack, drivers, options.index) if names else ("none", "")
    return Setup(bands, days, *index, tuple(models), options), drivers


def _check_bands(bands: tuple[str, ...], options: KernelOptions) -> None:
    if not bands:
        raise InputError(
            f"BRDF models describe reflectance, and the stack has none of {', '.join(REFLECTANCE)}. "
            "Use hants for other variables."
        )
    if options.snow == "ndvi" and not {"red", "nir"} <= set(bands):
        raise InputError('snow="ndvi" needs red and nir. Include them, or use snow="internal".')


def _index_source(stack: xr.Dataset, drivers: xr.Dataset, index: str) -> tuple[Any, str]:
    if index in drivers:
        return "drivers", index
    if index != "lai" and set(INDICES[index][1]) <= set(stack):
        return "bands", index
    if index in band_names(stack):
        return "variable", index
    if index == "evi" and set(INDICES["evi2"][1]) <= set(stack):
        return "bands", "evi2"
    if index == "lai":
        raise InputError(
            'index="lai" needs LAI, which cannot be worked out from the bands. Give MCD15A3H or '
            'daily `lai` as drivers= (--drivers), or use index="evi".'
        )
    raise InputError(
        f"The BRDF models need {index}, and the stack lacks red or nir to work it out. "
        f"Include both, or give MOD13 or daily `{index}` as drivers= (--drivers)."
    )


class Problem(NamedTuple):
    """One strip, ready to fit."""

    strip: Strip  # with reflectance alone
    seen: inversion.Observations
    wanted: Conditions
    usable: Mask  # (observation, pixel)
    snowy: Mask
    undriven: Mask  # (day, pixel): the drivers that were given have no index


def pose(setup: Setup, strip: Strip) -> Problem:
    count, geometry = len(setup.bands), strip.seen_geometry()
    reflectance = replace(strip, bands=setup.bands, values=strip.values[:count])
    usable = observations.usable(reflectance) & (geometry.sza <= _GRAZING_SUN)
    usable &= np.isfinite(geometry.k_vol)
    removed = observations.flagged(strip, Flag.SNOW)
    if setup.options.snow == "ndvi":
        removed = strip.values[strip.bands.index("nir")] < strip.values[strip.bands.index("red")]
    snowy = removed | observations.flagged(strip, Flag.SNOW)
    doubtful = observations.flagged(strip, Flag.DOUBTFUL)
    weights = observations.observation_weights(usable & ~removed, doubtful)
    index = _daily_index(setup, strip, geometry, weights)
    drivers = index, strip.extra.get("soil_moisture", index)  # unread unless RTLSR_MP is in use
    target, first = strip.target_geometry(geometry), setup.driver_days[0]
    seen_drivers = (_on_true_days(each, strip, first) for each in drivers)
    seen = Conditions(geometry.k_vol, geometry.k_geo, *seen_drivers)
    wanted = Conditions(
        target.k_vol, target.k_geo, *(each[strip.target.days - first] for each in drivers)
    )
    undriven = np.isnan(wanted.greenness) & (setup.index_source == "drivers")
    return Problem(
        reflectance,
        inversion.Observations(reflectance.values, weights, seen),
        wanted,
        usable,
        snowy,
        undriven,
    )


def _daily_index(setup: Setup, strip: Strip, geometry: Geometry, weights: Floats) -> Floats:
    if setup.index_source == "none":
        return np.zeros((setup.driver_days.size, strip.lat.size), np.float32)
    if setup.index_source == "drivers":
        return strip.extra[setup.index]
    if setup.index_source == "variable":
        values = strip.values[strip.bands.index(setup.index)]
    else:
        formula, bands = INDICES[setup.index]
        factors = observations.shape_factor(bands, geometry)
        rows = (strip.values[strip.bands.index(band)] for band in bands)
        values = formula(*map(np.divide, rows, factors))
    settings = INDEX_FIT.settings(setup.options.index)
    return smooth(values, weights, strip.days, strip.day_offset, setup.driver_days, settings).values


def _on_true_days(daily: Floats, strip: Strip, first: int) -> Floats:
    if strip.day_offset is None:
        return daily[strip.days - first]
    rows = observations.true_days(strip) - first
    inside = (rows >= 0) & (rows < len(daily))
    return np.where(inside, observations.picked(daily, rows * inside), np.nan)


def climb(
    problem: Problem, ladder: Sequence[Rung], options: KernelOptions, parameters: int
) -> Results:
    """Try each rung in turn. The first `parameters` of `PARAMETERS` are kept."""
    models = np.array([MODELS[rung.model][0] for rung in ladder], np.int64)
    rows = np.stack([_window_rows(problem.strip, rung) for rung in ladder], axis=1)
    limits = float(options.min_observations), LEAST_PIVOT, MOST_LEVERAGE
    rungs = inversion.Ladder(models, rows[0].copy(), rows[1].copy(), *limits)
    return inversion.invert(problem.seen, problem.wanted, rungs, parameters)


def _window_rows(strip: Strip, rung: Rung) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    first = strip.target.days - rung.window_days // 2
    if rung.inwards:
        first = np.maximum(np.minimum(first, strip.days[-1] - rung.window_days + 1), strip.days[0])
    return np.searchsorted(strip.days, first), np.searchsorted(strip.days, first + rung.window_days)


def quality_words(
    problem: Problem,
    served: NDArray[np.uint8],
    sources: Sequence[int],
    widest: Rung,
    options: KernelOptions,
) -> tuple[Words, Mask]:
    """`qa` from the labels' `sources`, and the days under snow. The last rung of any band counts."""
    fitted = problem.seen.weights > 0
    words, snow = observations.day_context(problem.strip, fitted, problem.usable, problem.snowy)
    last = served.max(axis=0)
    words |= np.array([0, *sources], np.uint16).take(last)
    if not served.all():
        words |= observations.worst_quality(served.min(axis=0) == UNSERVED)
        words |= (last == UNSERVED) * _why_empty(problem, fitted, widest, options)
    return words, snow


def _why_empty(problem: Problem, fitted: Mask, widest: Rung, options: KernelOptions) -> Words:
    starts, stops = _window_rows(problem.strip, widest)
    counts = np.zeros((len(fitted) + 1, fitted.shape[1]), np.int32)
    np.cumsum(fitted, axis=0, out=counts[1:])
    reasons = {
        qa.Source.NO_DATA: ~problem.usable.any(axis=0),
        qa.Source.NO_INPUT: problem.undriven,
        qa.Source.TOO_FEW: counts[stops] - counts[starts] < options.min_observations,
    }
    source = np.select(list(reasons.values()), list(reasons), qa.Source.OUTSIDE_MODEL)
    return source.astype(np.uint16) << qa.SOURCE_SHIFT


def named_results(setup: Setup, strip: Strip, results: Results) -> Arrays:
    arrays = strip.by_band(results.values)
    for name, planes in zip(setup.options.parameters, results.parameters, strict=False):
        arrays |= strip.by_band(planes, f"_{name}")
    return arrays


def check_windows(lengths: Sequence[int]) -> None:
    if not all(_SHORTEST_WINDOW_DAYS <= each <= _LONGEST_WINDOW_DAYS for each in lengths):
        raise InputError(
            f"Option window_days must be from {_SHORTEST_WINDOW_DAYS} to {_LONGEST_WINDOW_DAYS}, "
            f"not {', '.join(map(str, lengths))}."
        )
