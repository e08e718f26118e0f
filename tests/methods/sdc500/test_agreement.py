"""The compiled method beside the same in numpy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seamcube import qa, simulate
from seamcube.model.grid import positions
from seamcube.model.stack import ANGLES, Flag, day_numbers
from seamcube.numerics.brdf import FIXED_WEIGHTS
from seamcube.numerics.sun import nadir_geometry
from seamcube.prior.lookup import look_up
from tests.methods.sdc500.cases import dates, run, season, site
from tests.methods.sdc500.reference import SLOTS, YEAR, Reference, brdf_factor, share_of_prior
from tests.numerics.reference import plain_kernels


def reference_band(reference, pixel, band, lat, lon, curves=None):
    """One band of one pixel at nadir and 10:30, and its snow season, on the stack's days."""
    days, flags = day_numbers(pixel.time), pixel["flags"].values
    calendar = reference.calendar(days)
    seen = (flags & Flag.UNUSABLE == 0) & np.isfinite(pixel[band].values) & ~(pixel.sza.values > 85)
    snow, doubtful = flags & Flag.SNOW > 0, flags & Flag.DOUBTFUL > 0
    false = snow & (
        "green" in pixel
        and ((pixel.green - pixel.swir16) / (pixel.green + pixel.swir16) < 0.1).values
    )
    snow, bare, doubtful = snow & ~false, ~snow | false & ~doubtful, doubtful | false
    zenith = nadir_geometry(calendar, lat, lon, 10.5)[0, :, 0]
    in_snow = reference.snow_season(
        calendar, zenith > 82, days[seen], snow[seen], bare[seen], doubtful[seen]
    )
    sza, vza, raa = (pixel[angle].values for angle in ANGLES)
    nadir = plain_kernels(zenith.clip(max=80), 0, 0)
    iso, vol, geo = FIXED_WEIGHTS[band]
    result = np.full(calendar.size, np.nan)
    for white in np.unique(in_snow):
        use = seen & (snow if white else bare)
        at, y, weights = (
            days[use] - calendar[0],
            pixel[band].values[use],
            reference.weights(vza, doubtful)[use],
        )
        kernels = plain_kernels(sza[use].clip(max=80), vza[use], raa[use])
        shape = fixed = np.outer([vol / iso, geo / iso], np.full(calendar.size, not white))
        if curves:
            f_iso, *shape = curves(calendar)
            factors = (brdf_factor(*np.take(each, at, 1), kernels) for each in (fixed, shape))
            shape = fixed + share_of_prior(at, y, weights, *factors) * (shape - fixed)
        first = brdf_factor(*shape, nadir) / brdf_factor(*fixed, nadir)
        y = y * first[at] / brdf_factor(*shape[:, at], kernels)
        own = replace(
            reference, filter_fill_weight=reference.filter_fill_weight / (3 if white else 1)
        )
        series, _ = own.series(calendar, days[use], y, weights, curves and f_iso * first)
        result[in_snow == white] = (series * brdf_factor(*fixed, nadir))[in_snow == white]
    return result[days - calendar[0]].clip(-0.01, 1.6), in_snow[days - calendar[0]]


@pytest.mark.parametrize("name", ["DE-Hai", "DE-Geb", "FI-Lom", "NO-Adv", "AU-How", "US-SRM"])
def test_real_sites(flux_sites, name):
    stack = flux_sites.sel(site=[name], time=slice("2005", "2007"))
    cube, pixel = run(stack), stack.isel(site=0)
    for band in ("red", "nir"):
        expected, snow = reference_band(
            Reference(), pixel, band, float(pixel.lat), float(pixel.lon)
        )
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
        expected, _ = reference_band(Reference(**options), pixel, "swir16", lat[at], lon[at])
        np.testing.assert_allclose(cube.swir16[:, *at], expected, atol=5e-5)


def test_with_a_real_prior(forests):
    stack, prior = forests
    stack = stack.sel(site=["US-MMS"], time=slice("2010", "2011"))
    stack = stack.assign(flags=stack["flags"].where(stack["flags"] & Flag.SNOW == 0, 1))
    cube, pixel, table = run(stack, prior=prior), stack.isel(site=0), look_up(prior, None, stack)
    for lane, band in enumerate(("red", "nir")):

        def curves(days, lane=lane):
            for year in table.curves[table.curve_of[0].max(), ..., lane].T:
                yield np.interp(days / YEAR % 1 * SLOTS, np.arange(SLOTS + 1), year)

        expected, _ = reference_band(Reference(), pixel, band, *positions(stack), curves)
        np.testing.assert_allclose(cube[band], expected, atol=5e-5)


@given(
    st.integers(0, 10**6),
    st.integers(2, 700),
    st.floats(0.02, 1),
    st.floats(0, 0.6),
    st.sampled_from([45, 70]),
)
def test_any_pattern_of_cloud_snow_and_doubt(seed, length, clear, snowy, lat):
    rng, time = np.random.default_rng(seed), dates("2019-11-03", "2022")[:length]
    snow, doubtful, seen = rng.random((3, length)) < [[snowy], [0.3], [clear]]
    seen[0] = True
    red = season(time) + 0.4 * snow + 0.02 * rng.standard_normal(length)
    flags = snow * Flag.SNOW + doubtful * Flag.DOUBTFUL + ~seen * Flag.UNUSABLE
    angles = dict(zip(ANGLES, rng.random((3, length)) * [[70], [65], [180]], strict=True))
    stack = site(time, lat, red=red, flags=flags, **angles)
    expected, in_snow = reference_band(Reference(), stack.isel(site=0), "red", lat, 10)
    cube = run(stack)
    np.testing.assert_array_equal(cube.qa & qa.SNOW > 0, in_snow)
    np.testing.assert_allclose(cube.red, expected, atol=1e-4)
