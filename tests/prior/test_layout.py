import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seamcube import InputError
from seamcube.model.grid import MODIS_ORIGIN, MODIS_PIXEL
from seamcube.prior import layout


def test_positions_fall_on_the_modis_grid():
    row, column = layout.modis_pixels(45, 10.0)
    assert column == (786267.75 - MODIS_ORIGIN[0]) // MODIS_PIXEL
    assert row == 45 * 240
    rows, columns = layout.modis_pixels([90, -90, 0, 0, 0, np.nan], [0, 0, -180, 180, 350, 0])
    assert rows.tolist() == [0, 43199, 21600, 21600, 21600, -1]
    assert columns.tolist() == [43200, 43200, 0, 86399, 40800, -1]


def test_a_window_is_100_km_around_its_cell():
    assert layout.window(2) == slice(162, 378)


def test_daily_input_is_read_every_fourth_day_of_each_year():
    time = pd.date_range("2020-01-01", "2021-12-31")
    chosen, slots = layout.slot_dates(time)
    assert time[chosen].day_of_year.tolist() == [*range(1, 366, 4)] * 2
    assert slots.tolist() == [*range(92)] * 2


def plain_fill(grid, exists):
    """(row, column, slot) on a full rectangle, with the year as a ring."""
    while True:
        wide = np.pad(grid, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)
        beside = [wide[:-2, 1:-1], wide[2:, 1:-1], wide[1:-1, :-2], wide[1:-1, 2:]]
        beside += [np.roll(grid, 1, 2), np.roll(grid, -1, 2)]
        counts = np.isfinite(beside).sum(0)
        new = np.isnan(grid) & (counts > 0) & exists[..., None]
        if not new.any():
            return grid
        grid = np.where(new, np.nansum(beside, 0) / np.maximum(counts, 1), grid)


@given(st.integers(0, 10**6), st.floats(0.001, 0.5))
def test_the_neighbour_fill_matches_a_plain_one(seed, share):
    rng = np.random.default_rng(seed)
    exists = rng.random((3, 4)) < 0.7
    grid = np.where(rng.random((3, 4, 92)) < share, rng.random((3, 4, 92)), np.nan)
    exists[0, 0], grid[0, 0, 0] = True, 0.5
    grid[~exists] = np.nan
    rows, columns = rng.permutation(np.argwhere(exists)).T
    values = np.full((rows.size, 17, 92, 1, 3), np.nan)
    values[:, 4, :, 0] = grid[rows, columns, :, None] * [1, 2, 3]
    prior = layout.make_prior(rows, columns, values, np.ones(values.shape[:-1]), ["red"])
    mixed, expected = prior.sel(land_cover=5, band="red"), plain_fill(grid, exists)[rows, columns]
    np.testing.assert_allclose(mixed.f_iso, expected, rtol=1e-5)
    np.testing.assert_allclose(mixed.w_geo, 3 * expected, rtol=1e-5)
    np.testing.assert_array_equal(mixed["count"], np.isfinite(grid[rows, columns]))
    assert prior.f_iso.drop_sel(land_cover=5).isnull().all()


def test_an_empty_prior_is_refused():
    with pytest.raises(InputError, match="empty"):
        layout.make_prior([1], [1], np.ones((1, 17, 92, 1, 3)), np.zeros((1, 17, 92, 1)), ["red"])
