"""One pixel's observations with the effect of their angles taken out, to be drawn by its curve."""

import numpy as np
import xarray as xr

from seamcube.errors import InputError
from seamcube.methods.reconstruction import reconstruct
from seamcube.methods.strip import sensor_indices
from seamcube.model.stack import ALL_REFLECTANCE, SENSORS, day_dates, has_angles
from seamcube.validation.filling import on_rows
from seamcube.validation.withholding import true_days


def at_nadir(stack: xr.Dataset, cube: xr.Dataset) -> xr.Dataset:
    """Each observation, less what its angles and its sensor add by the default method's fit.

    NaN where that is not known: with an angle missing, or on a sensor's second look of a day.
    """
    if not has_angles(stack) or cube.attrs.get("geometry") != "nadir":
        raise InputError(
            "nadir=True (--nadir) needs observations with angles, and a cube at nadir. "
            "Leave it out."
        )
    stack = stack.transpose("time", ...).compute()
    days, sensors = true_days(stack), sensor_indices(stack)
    dates, reference = day_dates(np.unique(days)), cube.attrs.get("reference_sensor")
    reference = reference if reference in [SENSORS[each] for each in sensors] else None
    solar_time = float(cube.attrs.get("solar_time", 10.5))
    nadir = on_rows(reconstruct(stack, dates=dates, sensor=reference, solar_time=solar_time), stack)
    moved = {band: stack[band] * np.nan for band in ALL_REFLECTANCE if band in stack}
    angled = np.isfinite((stack["sza"] + stack["vza"] + stack["raa"]).values.ravel())
    for sensor in np.unique(sensors[angled]):
        fit = reconstruct(stack, dates=dates, sensor=SENSORS[sensor], geometry="observed")
        seen, rows = on_rows(fit, stack), np.flatnonzero(angled & (sensors == sensor))
        rows = rows[np.unique(days[rows], return_index=True)[1]]
        for band, values in moved.items():
            values.values[rows] = (stack[band].values - seen[band] + nadir[band])[rows]
    return stack.assign(moved)
