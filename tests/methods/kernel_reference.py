"""Simulated sites that obey a kernel-driven model, and those models by plain least squares."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.numerics.reference import plain_kernels

BANDS = ("red", "nir", "swir16")
# f_iso, a0, a1, a2, a3 of each band.
COEFFICIENTS = np.array(
    [
        [0.12, 0.05, -0.02, 0.02, 0.03],
        [0.30, 0.10, 0.25, 0.04, -0.05],
        [0.25, 0.08, 0.04, 0.06, 0.01],
    ]
)


def design(stack, drivers, model):
    """(time, site, term), at the stack's own angles."""
    k_vol, k_geo = plain_kernels(stack.sza, stack.vza, stack.raa)
    drivers = drivers.sel(time=stack.time)
    u = drivers.soil_moisture.values if model == "rtlsr_mp" else 1
    v = 0 if model == "rtlsr" else drivers.evi.values
    return np.stack([np.ones_like(k_vol), k_vol * u, k_vol * v, k_geo * u, k_geo * v], -1)


def sites(model="rtlsr_mp", days=365, count=3, noise=0.0, cloud=0.5, seed=0):
    """The cloudy stack, its drivers, and what it would hold with no cloud or noise."""
    rng, shape, dims = np.random.default_rng(seed), (days, count), ("time", "site")
    coords = {
        "time": pd.date_range("2021-01-01", periods=days),
        "site": [f"site{each}" for each in range(count)],
        "lat": ("site", 30.0 + np.arange(count)),
        "lon": ("site", np.zeros(count)),
    }
    turn = 2 * np.pi * np.arange(days)[:, None] / 365
    fields = {
        "evi": 0.4 - 0.25 * np.cos(turn + rng.uniform(0, 2, count)),
        "soil_moisture": 0.25 + 0.1 * np.sin(9 * turn + rng.uniform(0, 6, count)),
        "sza": 38 + 18 * np.cos(turn) + rng.uniform(-5, 5, shape),
        "vza": rng.uniform(0, 60, shape),
        "raa": rng.choice([45, 135], shape) + rng.uniform(-20, 20, shape),
    }
    both = xr.Dataset({name: (dims, np.float32(each)) for name, each in fields.items()}, coords)
    drivers, truth = both[["evi", "soil_moisture"]], both[["sza", "vza", "raa"]]
    values = np.moveaxis(design(truth, drivers, model) @ COEFFICIENTS.T, -1, 0)
    truth = truth.assign({band: (dims, each) for band, each in zip(BANDS, values, strict=True)})
    stack = truth.assign(flags=(dims, np.uint8(rng.random(shape) < cloud)))
    for band in BANDS:
        seen = truth[band] + rng.normal(0, noise, shape)
        stack[band] = seen.where(stack["flags"] == 0, 0.7).astype(np.float32)
    return stack.copy(deep=True).assign_attrs(geometry="observed"), drivers, truth


def predict(stack, drivers, model, band, site, day, window, doubtful_weight=0.1):
    """One value from the observations in a `window` of days, both given as places in the stack."""
    terms, values = design(stack, drivers, model)[:, site], stack[band].values[:, site]
    flags = stack["flags"].values[:, site]
    used = np.isin(flags, [0, 2]) & np.isfinite(values) & np.isin(np.arange(len(flags)), window)
    root = np.sqrt(np.where(flags == 2, doubtful_weight, 1))[used]
    return terms[day] @ np.linalg.lstsq(root[:, None] * terms[used], root * values[used])[0]
