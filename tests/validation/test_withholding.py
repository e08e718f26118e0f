import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from seamcube import simulate
from seamcube.model.stack import ANGLES, REFLECTANCE, Flag
from seamcube.validation import withholding
from seamcube.validation.baseline import linear
from seamcube.validation.filling import scorable
from tests.methods.tsrm.scenes import dates, fields, raster, sites


def trial_of(stack, scheme, seed=0):
    [trial] = withholding.trials(stack, scorable(stack), [scheme], np.random.default_rng(seed))
    return trial


@given(count=st.integers(1, 30), cover=st.floats(0, 1), seed=st.integers(0, 99))
def test_the_baseline_is_numpys_interpolation(count, cover, seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.integers(1, 9, count))
    values, flags = rng.random((count, 3), "f4"), (rng.random((count, 3)) < cover).astype("u1")
    found = linear(sites(days.astype("datetime64[D]"), red=values, flags=flags))["red"]
    for series, clear, line in zip(values.T, flags.T == 0, found.T, strict=True):
        expected = np.interp(days, days[clear], series[clear]) if clear.any() else np.nan
        np.testing.assert_allclose(line, expected, atol=1e-6)


def test_a_withheld_day_goes_for_every_sensor_with_its_snow_and_keeps_its_angles():
    stack = simulate.scene((4, 4), sensors=("terra", "aqua")).stack
    trial = trial_of(stack, "snow")
    shown = withholding.withhold(stack, trial.hidden)
    days = np.isin(stack.time, stack.time[trial.scored["snow"].any((1, 2))])
    assert all(np.isnan(shown[band][days]).all() for band in REFLECTANCE)
    assert (stack["flags"][days] & Flag.SNOW).any()
    assert not (shown["flags"][days] & Flag.SNOW).any()
    assert set(stack["sensor"].values[trial.scored["snow"].any((1, 2))]) == {"terra"}
    xr.testing.assert_identical(shown[list(ANGLES)], stack[list(ANGLES)])


def test_days_are_a_fifth_of_each_sites_clear_days():
    values = np.ones((100, 3), "f4")
    values[50:, 1], values[1:, 2] = np.nan, np.nan
    assert list(trial_of(sites(dates(100), red=values), "days").hidden.sum(0)) == [20, 10, 0]


def test_gaps_are_two_blocks_of_45_days_a_year():
    hidden = trial_of(sites(dates(364, 1), red=np.ones((364, 20), "f4")), "gaps").hidden
    assert (hidden.sum(0) == 90).all()
    assert (np.diff(hidden.astype(int), axis=0, prepend=0).clip(0).sum(0) == 2).all()


def test_the_snow_season_reaches_30_days_from_clear_snow_in_every_year():
    flags = np.zeros((500, 2), "u1")
    flags[100] = Flag.SNOW, Flag.SNOW | Flag.UNUSABLE
    season = withholding.snow_season(sites(dates(500, 1), red=np.ones((500, 2)), flags=flags))
    assert list(np.flatnonzero(season[:, 0])) == [*range(70, 131), *range(435, 496)]
    assert not season[:, 1].any()


def test_discs_cover_about_a_third_of_a_fifth_of_the_images():
    shares = trial_of(raster(dates(20), nir=fields(20, (150, 150))), "discs").hidden.mean((1, 2))
    assert np.count_nonzero(shares) == 4
    assert shares.sum() / 4 == pytest.approx(1 / 3, abs=0.05)


def test_an_observation_in_two_composites_is_withheld_from_both():
    times = ["2020-12-02", "2020-12-18", "2021-01-01", "2021-01-17"]
    offset = np.tile(np.array([[3], [15], [1], [3]], "i2"), (1, 50))
    stack = sites(times, ndvi=np.ones((4, 50), "f4"), day_offset=offset)
    hidden = trial_of(stack, "days").hidden
    assert hidden[1].any()
    np.testing.assert_array_equal(hidden[1], hidden[2])
