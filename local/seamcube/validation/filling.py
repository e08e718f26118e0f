"""Trials of the methods that fill a stack from itself."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from seamcube.methods import find_method
from seamcube.methods.reconstruction import reconstruct
from seamcube.methods.strip import sensor_indices
from seamcube.model.stack import ANGLES, SENSORS, band_names, day_dates, day_numbers, has_angles
from seamcube.validation import withholding
from seamcube.validation.baseline import BASELINE, linear
from seamcube.validation.contenders import Contenders
from seamcube.validation.measures import Sample
from seamcube.validation.smoothing import FAIR_BASELINE, whittaker
from seamcube.validation.withholding import Mask, Trial

_HIGHEST_ZENITH = 75  # under a lower sun, observations are too poor to judge by


class Result(NamedTuple):
    scheme: str
    method: str
    band: str
    sample: Sample
    edge: float = np.nan


def results(
    piece: xr.Dataset,
    chosen: Contenders,
    schemes: list[str],
    rng: np.random.Generator,
    workers: int | None,
) -> Iterator[Result]:
    for trial in withholding.trials(piece, scorable(piece), schemes, rng):
        shown, dates = withholding.withhold(piece, trial.hidden), scored_dates(piece, trial)
        baseline = linear(shown)
        yield from compared(piece, trial, BASELINE, baseline, baseline)
        for name, options in chosen.items():
            if name == FAIR_BASELINE:
                yield from compared(piece, trial, name, whittaker(shown), baseline)
                continue
            arguments: dict[str, Any] = {"geometry": "observed", "dates": dates, **options}
            found = _predicted(shown, trial, name, workers=workers, **arguments)
            yield from compared(piece, trial, name, found, baseline)


def _predicted(
    shown: xr.Dataset, trial: Trial, method: str, **arguments: Any
) -> dict[str, np.ndarray]:
    """On the stack's rows, each in the bands of its own sensor if the method tells them apart."""
    sensors = sensor_indices(shown)
    if not find_method(method).by_sensor or np.unique(sensors).size == 1:
        return on_rows(reconstruct(shown, method, **arguments).compute(), shown)
    scored = np.logical_or.reduce(list(trial.scored.values())).reshape(sensors.size, -1).any(1)
    found: dict[str, np.ndarray] = {}
    for sensor in np.unique(sensors[scored]):
        cube = reconstruct(shown, method, sensor=SENSORS[sensor], **arguments).compute()
        for name, values in on_rows(cube, shown).items():
            found.setdefault(name, values)[sensors == sensor] = values[sensors == sensor]
    return found


def scorable(stack: xr.Dataset) -> Mask:
    """Clear observations whose angles a cube can have: the reference sensor's first of each day."""
    mask = withholding.clear(stack)
    if not has_angles(stack) or stack.attrs.get("geometry") == "nadir":
        return mask
    sensors = sensor_indices(stack)
    rows = np.flatnonzero(sensors == sensors.min())
    angled = np.logical_and.reduce([np.isfinite(stack[angle].values[rows]) for angle in ANGLES])
    days, first = withholding.true_days(stack)[rows], np.zeros_like(mask)
    first[rows] = angled
    for apart in range(1, 4):
        first[rows[apart:]] &= ~(angled[:-apart] & (days[apart:] == days[:-apart]))
    return mask & first & (stack["sza"].values < _HIGHEST_ZENITH)


def scored_dates(stack: xr.Dataset, trial: Trial) -> np.ndarray:
    scored = np.logical_or.reduce(list(trial.scored.values()))
    return day_dates(np.unique(withholding.true_days(stack)[scored]))


def on_rows(cube: xr.Dataset, stack: xr.Dataset) -> dict[str, np.ndarray]:
    """The cube's bands and sigmas on the day of each observation, where the cube has that day."""
    rows = np.searchsorted(day_numbers(cube.time), withholding.true_days(stack))
    rows = rows.clip(max=cube.sizes["time"] - 1)
    names = [band + suffix for band in band_names(stack) for suffix in ("", "_sigma")]
    return {name: np.take_along_axis(cube[name].values, rows, 0) for name in names if name in cube}


def compared(
    truth: xr.Dataset,
    trial: Trial,
    method: str,
    found: dict[str, np.ndarray],
    baseline: dict[str, np.ndarray],
) -> Iterator[Result]:
    for band in band_names(truth):
        observed = truth[band].values
        nothing = np.broadcast_to(np.float32(np.nan), observed.shape)
        layers = observed, found.get(band, nothing), found.get(f"{band}_sigma", nothing)
        for scheme, scored in trial.scored.items():
            if (where := scored & np.isfinite(observed)).any():
                sample = Sample(*(each[where] for each in (*layers, baseline[band])))
                yield Result(scheme, method, band, sample)
