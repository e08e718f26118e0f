"""`plain=True` beside the paper's own equations."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from seamcube import qa
from seamcube.model.stack import Flag, day_numbers
from seamcube.numerics.sun import nadir_geometry
from seamcube.prior.lookup import look_up
from tests.methods.sdc500.cases import dates, run, site
from tests.methods.sdc500.reference import SLOTS, YEAR, brdf_factor
from tests.numerics.reference import plain_kernels
from tests.prior.cases import prior_at


def least_squares(columns, at, y, predicted=None):
    """Of a constant and the columns. Predicted days weigh a tenth."""
    design = np.column_stack([np.ones(len(columns[0])), *columns])
    rows, values = design[at], y
    if predicted is not None:
        rows, values = np.vstack([rows, 0.1**0.5 * design]), np.append(y, 0.1**0.5 * predicted)
    return design @ np.linalg.lstsq(rows, values)[0]


@pytest.mark.parametrize("amplitude", [0.15, -0.05])
def test_eq_3_to_6_and_the_filter(amplitude):
    """Between four knots there are six B-splines, and one a0, a1 and a7 as in the paper."""
    rng, time = np.random.default_rng(0), np.arange(183)
    days = 307 * 61 + time
    shapes = rng.uniform(0, [1, 0.2], (92, 1, 2))
    prior = prior_at(45, 10, {10: 0.3 + 0.03 * np.tanh(np.arange(92) - 45)}, shape=shapes)
    at = np.sort(rng.choice(time[16:-16], 60, replace=False))
    seen = 0.3 + amplitude * np.tanh((at - 75) / 9) + rng.normal(0, 0.01, 60)
    seen[[9, 40]] += 0.25
    sza, vza, raa = rng.uniform(0, [[50], [60], [180]], (3, 60))
    stack = site(pd.to_datetime(days[at], unit="D"), nir=seen, sza=sza, vza=vza, raa=raa)
    stored = look_up(prior, None, stack, plain=True).curves[0, ..., 0].T
    f_iso, w1, w2 = (np.interp(days / YEAR % 1 * SLOTS, np.arange(SLOTS + 1), it) for it in stored)

    nadir = plain_kernels(nadir_geometry(days, 45, 10, 10.5)[0, :, 0], 0, 0)
    y = (
        seen
        * brdf_factor(w1, w2, nadir)[at]
        / brdf_factor(w1[at], w2[at], plain_kernels(sza, vza, raa))
    )
    splines = BSpline.design_matrix(time + 0.5, np.arange(-3, 7) * 61.0, 3).toarray().T
    error = abs(y - least_squares(splines, at, y, least_squares([f_iso], at, y))[at])
    kept = error <= 2.5 * error.mean()
    y1 = least_squares([f_iso], at[kept], y[kept])
    y2 = least_squares(splines, at[kept], y[kept], y1)
    series, weights = least_squares([*splines, f_iso], at[kept], y[kept], y2), np.full(183, 0.3)
    series[at[kept]], weights[at[kept]] = y[kept], 1
    offsets = np.arange(-14, 15)
    expected = [
        np.polyfit(offsets, series[day + offsets], 2, w=weights[day + offsets] ** 0.5)[-1]
        for day in range(at[0], at[-1] + 1)
    ]

    cube = run(stack, prior=prior, plain=True, outlier_rounds=1)
    np.testing.assert_allclose(cube.nir, expected, atol=5e-5)
    np.testing.assert_array_equal(
        day_numbers(cube.time[cube.qa & qa.REJECTED > 0]), days[at[~kept]]
    )


def test_the_snow_season_is_a_12_day_median_of_the_flag_as_it_stands():
    time, day = dates(), np.arange(365)
    short, long = (day >= 50) & (day < 55), (day >= 200) & (day < 207)
    flags = short * Flag.SNOW + long * (Flag.SNOW | Flag.DOUBTFUL)
    stack = site(time, lat=20, green=0.1 + 0.5 * short, swir16=0.2, flags=flags)
    np.testing.assert_array_equal(run(stack, plain=True).qa & qa.SNOW > 0, long)
    np.testing.assert_array_equal(run(stack).qa & qa.SNOW > 0, short)
