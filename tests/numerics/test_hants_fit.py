import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from seamcube.numerics.hants import Settings, daily_coefficients, smooth, windows
from tests.numerics.hants_reference import design, fit

FIRST = 18628  # 2021-01-01
YEAR = np.arange(FIRST, FIRST + 365, dtype=np.int32)
SETTINGS = Settings(365.25, (0.1, 0.4, 0.9), "low", (-1.0, 1.0), 0.05, 3, 5)


def cloudy(rng, true_days, share=0.5):
    shape = (len(true_days), 32)
    season = 0.4 + 0.25 * np.sin(2 * np.pi * true_days / 365 + rng.uniform(0, 6, 32))
    values = (
        season + rng.normal(0, 0.02, shape) + rng.normal(0, 0.4, shape) * (rng.random(shape) < 0.2)
    )
    values[rng.random(shape) < share] = np.nan
    return values.astype(np.float32), rng.choice(np.float32([0, 0.2, 1, 1, 1]), shape)


@given(
    seed=st.integers(0, 999),
    suppress=st.sampled_from(["low", "high", "both", "none"]),
    frequencies=st.integers(1, 10),
    overdeterminedness=st.integers(0, 60),
    composite=st.booleans(),
)
def test_one_year_equals_plain_least_squares(
    seed, suppress, frequencies, overdeterminedness, composite
):
    rng = np.random.default_rng(seed)
    days = YEAR[::16] if composite else np.sort(rng.choice(YEAR, 200))
    offset = rng.integers(0, 20, (days.size, 32), np.int16) if composite else None
    true_days = days[:, None] + (offset if composite else np.zeros(32, int))
    values, weights = cloudy(rng, true_days, 0.1 if composite else 0.5)
    settings = SETTINGS._replace(
        suppress=suppress,
        damping=tuple(rng.uniform(0.05, 1, frequencies)),
        overdeterminedness=overdeterminedness // (20 if composite else 1),
    )
    curve = smooth(values, weights, days, offset, YEAR, settings)
    for pixel in range(0, 32, 5):
        wanted, kept = fit(true_days[:, pixel], values[:, pixel], weights[:, pixel], settings)
        assert_allclose(curve.values[:, pixel], design(YEAR, settings) @ wanted, atol=2e-6)
        assert_array_equal(curve.kept[:, pixel], kept)


def test_many_years_blend_plain_fits_of_the_windows_that_have_one():
    days = np.arange(FIRST, FIRST + 1500, 3, dtype=np.int32)
    values, weights = cloudy(np.random.default_rng(0), days[:, None])
    values[150:330] = np.nan
    curve = smooth(values, weights, days, None, days, SETTINGS)
    fits = []
    for first, last in zip(curve.windows.first, curve.windows.last, strict=True):
        rows = (days >= first) & (days <= last)
        coefficients, _ = fit(days[rows], values[rows, 7], weights[rows, 7], SETTINGS)
        fits.append(design(days, SETTINGS) @ coefficients)
    assert np.isnan(fits).any()
    wanted = np.ma.average(np.ma.masked_invalid(fits), axis=0, weights=curve.windows.weights)
    assert_allclose(curve.values[:, 7], wanted.filled(np.nan), atol=2e-6)
    from_terms = (design(days, SETTINGS).T * daily_coefficients(curve)[..., 7]).sum(0)
    assert_allclose(from_terms, curve.values[:, 7], atol=2e-6)


@given(st.integers(-5000, 20000), st.integers(0, 3000), st.floats(4, 800))
def test_windows_cover_every_day_once(first, length, period):
    days = np.arange(first - 100, first + length + 100)
    found = windows(first, first + length, days, period)
    assert_allclose(found.weights.sum(0), 1)
    assert (found.first[0], found.last[-1]) == (first, first + length)
    assert (found.last - found.first <= period).all()


def test_windows_follow_the_calendar_not_the_first_day():
    day = np.array([FIRST + 800])
    early, late = (windows(FIRST + shift, FIRST + 2000, day, 365.25) for shift in (0, 77))
    for one, other in zip(early, late, strict=True):
        assert_array_equal(one, other)


def test_a_pixel_ignores_its_neighbours():
    values, weights = cloudy(np.random.default_rng(1), YEAR[:, None])
    alone = [np.repeat(each[:, 20:21], 16, axis=1) for each in (values, weights)]
    together = smooth(values, weights, YEAR, None, YEAR, SETTINGS).values
    assert_array_equal(smooth(*alone, YEAR, None, YEAR, SETTINGS).values[:, 0], together[:, 20])


@pytest.mark.parametrize("count", [0, 1, 9])
def test_an_undamped_singular_fit_is_nan(count):
    values = np.full((365, 16), np.nan, np.float32)
    values[100 : 100 + count] = 0.3 + 0.01 * np.sin(np.arange(count))[:, None]
    settings = SETTINGS._replace(damping=(0.0,) * 3, min_observations=1)
    assert np.isnan(smooth(values, np.ones_like(values), YEAR, None, YEAR, settings).values).all()
