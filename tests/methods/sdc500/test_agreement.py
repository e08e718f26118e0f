"""The compiled method beside the plain version."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seamcube
from seamcube import qa, simulate
from seamcube.model.grid import positions
from seamcube.model.stack import ANGLES, Flag, day_numbers
from seamcube.numerics.brdf import FIXED_WEIGHTS
from seamcube.numerics.sun import nadir_geometry
from seamcube.prior.build import build_prior
from seamcube.prior.layout import PARAMETERS, SLOT_DAYS
from tests.methods.sdc500.cases import dates, run, season, site
from tests.methods.sdc500.reference import SLOTS, YEAR, Plain, brdf_factor
from tests.numerics.reference import plain_kernels


def plain_band(plain, pixel, band, lat, lon, curves=None):
    """One band of one pixel at nadir and 10:30, and its snow season, on the stack's days."""
    days, flags = day_numbers(pixel.time), pixel["flags"].values
    calendar = plain.calendar(days)
    seen = (flags & Flag.UNUSABLE == 0) & np.isfinite(pixel[band].values) & ~(pixel.sza.values > 85)
    snow, doubtful = flags & Flag.SNOW > 0, flags & Flag.DOUBTFUL > 0
    in_snow = plain.snow_season(calendar, days[seen], snow[seen], doubtful[seen])
    sza, vza, raa = (pixel[angle].values for angle in ANGLES)
    noon = nadir_geometry(calendar, lat, lon, 10.5)[0, :, 0]
    iso, vol, geo = FIXED_WEIGHTS[band]
    result = np.full(calendar.size, np.nan)
    for white in np.unique(in_snow):
        use = seen & (snow == white)
        fixed = np.outer([vol / iso, geo / iso], np.full(calendar.size, not white))
        f_iso, *shape = (None, *fixed) if curves is None else curves(calendar)
        kernels = plain_kernels(sza[use].clip(max=80), vza[use], raa[use])
        y = pixel[band].values[use] / brdf_factor(
            *np.take(shape, days[use] - calendar[0], 1), kernels
        )
        own = replace(plain, filter_fill_weight=plain.filter_fill_weight / (3 if white else 1))
        series, _ = own.series(calendar, days[use], y, plain.weights(vza, doubtful)[use], f_iso)
        series *= brdf_factor(*shape, plain_kernels(noon.clip(max=80), 0, 0))
        result[in_snow == white] = series[in_snow == white]
    return result[days - calendar[0]].clip(-0.01, 1.6), in_snow[days - calendar[0]]


@pytest.mark.parametrize("name", ["DE-Hai", "FI-Lom", "AU-How", "US-SRM"])
def test_real_sites(real_data, name):
    stack = seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc")
    stack = stack.sel(site=[name], time=slice("2005", "2007")).load()
    cube, pixel = run(stack), stack.isel(site=0)
    for band in ("red", "nir"):
        expected, snow = plain_band(Plain(), pixel, band, float(pixel.lat), float(pixel.lon))
        np.testing.assert_array_equal(cube.qa & qa.SNOW > 0, snow)
        np.testing.assert_allclose(cube[band], expected, atol=5e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"knot_days": 20, "window_days": 9, "outlier_rounds": 0, "snow_window_days": 1},
        {"knot_days": 122, "window_days": 61, "outlier_rounds": 4, "outlier_factor": 1.5},
        {"fill_weight": 1.0, "filter_fill_weight": 0.05, "doubtful_weight": 1.0},
        {"knot_days": 183, "window_days": 5, "fill_weight": 0.01, "filter_fill_weight": 10},
    ],
)
def test_options_on_a_simulated_scene_with_snow(options):
    stack = simulate.scene((2, 9), "2020-09-01", "2021-12-31", lat=58, seed=1).stack
    cube, (lat, lon) = run(stack, **options), positions(stack)
    assert (cube.qa & qa.SNOW).any()
    for at in ((0, 0), (1, 8)):
        pixel = stack.isel(y=at[0], x=at[1])
        expected, _ = plain_band(Plain(**options), pixel, "swir16", lat[at], lon[at])
        np.testing.assert_allclose(cube.swir16[:, *at], expected, atol=5e-5)


def test_with_a_prior():
    scene = simulate.scene((3, 3), lat=20, seed=2)
    prior = build_prior(scene.brdf, scene.land_cover)
    cube, (lat, lon) = run(scene.stack, prior=prior, prior_class=True), positions(scene.stack)
    stored = prior.sel(land_cover=int(cube.prior_class[1, 1]), band="nir").isel(cell=0)

    def curves(days):
        even = np.arange(SLOTS) * YEAR / SLOTS
        for name in PARAMETERS:
            year = np.interp(even, np.array(SLOT_DAYS) - 1, stored[name], period=YEAR)
            yield np.interp(days % YEAR, even, year, period=YEAR)

    pixel = scene.stack.isel(y=1, x=1)
    expected, _ = plain_band(Plain(), pixel, "nir", lat[1, 1], lon[1, 1], curves)
    np.testing.assert_allclose(cube.nir[:, 1, 1], expected, atol=5e-5)


@given(st.integers(0, 10**6), st.integers(2, 700), st.floats(0.02, 1), st.floats(0, 0.6))
def test_any_pattern_of_cloud_snow_and_doubt(seed, length, clear, snowy):
    rng, time = np.random.default_rng(seed), dates("2019-11-03", "2022")[:length]
    snow, doubtful, seen = rng.random((3, length)) < [[snowy], [0.3], [clear]]
    seen[0] = True
    red = season(time) + 0.4 * snow + 0.02 * rng.standard_normal(length)
    flags = snow * Flag.SNOW + doubtful * Flag.DOUBTFUL + ~seen * Flag.UNUSABLE
    angles = dict(zip(ANGLES, rng.random((3, length)) * [[70], [65], [180]], strict=True))
    stack = site(time, red=red, flags=flags, **angles)
    expected, in_snow = plain_band(Plain(), stack.isel(site=0), "red", 45, 10)
    cube = run(stack)
    np.testing.assert_array_equal(cube.qa & qa.SNOW > 0, in_snow)
    np.testing.assert_allclose(cube.red, expected, atol=1e-4)


def test_the_combined_fit_is_the_least_squares_of_eq_6_for_its_a7():
    rng, plain, days = np.random.default_rng(0), Plain(), np.arange(183)
    curve, at = np.tanh((days - 90) / 5), np.sort(rng.choice(183, 60, replace=False))
    y, weights = curve[at] + 0.01 * rng.standard_normal(60), rng.uniform(0.3, 1, 60)
    predicted, a7 = plain.spline(at, y, weights, curve), 0.5  # held at a1
    rest = plain.spline(at, y - a7 * curve[at], weights, predicted - a7 * curve)
    found = plain.combined(curve, at, y, weights, predicted, np.full(4, a7))
    np.testing.assert_allclose(found, rest + a7 * curve, atol=1e-10)
