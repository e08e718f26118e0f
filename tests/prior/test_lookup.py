import numpy as np
import pandas as pd
import pytest
import xarray as xr

from seamcube import InputError
from seamcube.model.stack import day_numbers
from seamcube.numerics.seasons import year_position
from seamcube.prior.layout import SLOT_DAYS
from seamcube.prior.lookup import land_cover_extra, look_up
from tests.methods.sdc500.cases import dates, run, site
from tests.prior.cases import prior_at

YEAR = dates()


def bump(days, peak):
    return 0.2 + 0.2 * np.exp(-(((np.asarray(days) - peak) / 40) ** 2))


PEAKS = {1: 120, 5: 180, 12: 240}
PRIOR = prior_at(45, 10, {number: bump(SLOT_DAYS, peak) for number, peak in PEAKS.items()})


def chosen(nir, mapped=None):
    stack = site(YEAR, nir=nir)
    cover = mapped and xr.Dataset(
        {"land_cover": ("site", [mapped])}, stack.drop_dims("time").coords
    )
    return int(run(stack, prior=PRIOR, land_cover=cover, prior_class=True).prior_class)


@pytest.mark.parametrize("number", PEAKS)
def test_correlation_chooses_the_class_whatever_the_level(number):
    assert chosen(0.3 * bump(YEAR.day_of_year, PEAKS[number]) + 0.4) == number


def test_land_cover_limits_the_candidates():
    crop = bump(YEAR.day_of_year, PEAKS[12])
    assert chosen(crop, mapped=1) == 5  # mixed forest is an alternative, and cropland is not
    assert chosen(crop, mapped=17) == 12  # the prior has neither water nor its alternative


def test_with_little_to_correlate_the_mapped_class_or_the_nearest_level_wins():
    once = np.where(YEAR.day_of_year == 180, 0.4, np.nan)
    assert chosen(once, mapped=1) == 1
    assert chosen(once) == 5


def test_a_composite_is_matched_on_its_true_day():
    starts, close = YEAR[::16], {1: bump(SLOT_DAYS, 165), 5: bump(SLOT_DAYS, 180)}
    stack = site(starts, nir=bump(starts.day_of_year + 15, 180), day_offset=15)
    assert run(stack, prior=prior_at(45, 10, close), prior_class=True).prior_class == 5


def test_curves_serve_any_day_of_any_year():
    table = look_up(PRIOR, None, site(YEAR, red=0.1, nir=0.3), plain=True)
    time = pd.date_range("2000-01-01", "2040-12-31", freq="17D")
    curve = table.curves[table.curve_of[0, 4]]
    f_iso = np.interp(year_position(day_numbers(time)), np.arange(93), curve[:, 0, 1])
    np.testing.assert_allclose(f_iso, bump(time.day_of_year, 180), atol=0.005)
    np.testing.assert_allclose(curve[:, 1, 1], 0.5, rtol=1e-6)
    assert np.isnan(curve[..., 0]).all()  # the prior lacks red
    assert np.isnan(table.curves[-1]).all()


def test_land_cover_is_that_of_the_middle_year():
    years = pd.to_datetime(["2019-01-01", "2020-01-01", "2021-01-01"])
    cover, stack = (
        site(years, land_cover=[4, 10, 12]),
        site(dates("2019-06-01", "2021-12-31"), nir=0.3),
    )
    assert land_cover_extra(cover, stack).land_cover.item() == 10


def test_a_prior_for_another_place_or_other_bands_is_refused():
    with pytest.raises(InputError, match="covers 0 of"):
        look_up(PRIOR, None, site(YEAR, lat=-45, nir=0.3))
    with pytest.raises(InputError, match="no band is in both"):
        look_up(PRIOR, None, site(YEAR, ndvi=0.3))
    with pytest.raises(InputError, match="no position"):
        look_up(PRIOR, None, site(YEAR, nir=0.3).drop_vars(["lat", "lon"]))
