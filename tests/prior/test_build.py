import numpy as np
import pandas as pd
import pytest
import xarray as xr

from seamcube import InputError, InputWarning, simulate
from seamcube.prior import build
from seamcube.prior.build import build_prior
from seamcube.prior.layout import PARAMETERS, window
from tests.prior.cases import on_modis_grid

# Across a corner of four blocks of cells.
ROW, COLUMN, SHAPE = 84 * 108 + 50, 414 * 108 - 60, (9, 130)
TIME = [f"{year}-01-{day:02}" for year in (2019, 2020, 2021) for day in (1, 2, 5)]


@pytest.fixture(scope="module")
def inputs():
    rng = np.random.default_rng(0)
    iso, vol, geo = rng.uniform(0, 0.4, (3, len(TIME), *SHAPE))
    iso[rng.random(iso.shape) < 0.1] = 0
    vol[rng.random(iso.shape) < 0.1] = np.nan
    quality = rng.choice([0, 0, 1, np.nan], iso.shape)
    brdf = on_modis_grid(
        ROW, COLUMN, TIME, red_iso=iso, red_vol=vol, red_geo=geo, red_quality=quality
    )
    classes = rng.choice([4, 12, np.nan], (2, *SHAPE))
    return brdf, on_modis_grid(ROW, COLUMN, ["2019-01-01", "2020-01-01"], land_cover=classes)


def built(*inputs):
    with pytest.warns(InputWarning, match="only 2 of the year's 92"):
        return build_prior(*inputs)


def test_medians_are_over_a_window_and_then_over_years(inputs):
    brdf, cover = inputs
    prior = built(brdf, cover)
    assert np.unique(prior.row).tolist() == [83, 84, 85]
    assert np.unique(prior.column).tolist() == [412, 413, 414, 415]
    rows, columns = np.indices(SHAPE) + np.reshape([ROW, COLUMN], (2, 1, 1))
    iso, vol, geo, quality = (each.values for each in brdf.values())
    for cell in range(prior.sizes["cell"]):
        down, across = window(int(prior.row[cell])), window(int(prior.column[cell]))
        inside = (down.start <= rows) & (rows < down.stop)
        inside &= (across.start <= columns) & (columns < across.stop)
        medians, count = [], 0
        for date, year in ((2, 0), (5, 1), (8, 1)):
            use = inside & (cover.land_cover.values[year] == 12) & (quality[date] == 0)
            use &= (iso[date] > 0) & np.isfinite(vol[date])
            f, v, g = iso[date][use], vol[date][use], geo[date][use]
            if f.size:
                medians.append(np.median([f, v / f, g / f], 1))
            count += f.size
        found = prior.isel(cell=cell).sel(land_cover=12, day_of_year=5, band="red")
        assert found["count"] == count > 0
        np.testing.assert_allclose(
            [found[name] for name in PARAMETERS], np.median(medians, 0), 1e-6
        )


def test_lazy_input_read_a_date_at_a_time_gives_the_same(inputs, monkeypatch):
    whole = built(*inputs)
    monkeypatch.setattr(build, "_READ_BYTES", 1)
    xr.testing.assert_identical(built(*(each.chunk(time=1) for each in inputs)), whole)


def test_distant_sites_keep_their_own_curves_and_classes():
    time = pd.date_range("2021-01-01", "2021-12-31")
    iso = np.outer(time.day_of_year, [0.001, 0.002]).astype("f4")
    place = {"site": ["a", "b"], "lat": ("site", [50.0, -30.0]), "lon": ("site", [10.0, 140.0])}
    weights = {"nir_iso": iso, "nir_vol": iso / 2, "nir_geo": iso / 10}
    brdf = xr.Dataset(
        {k: (("time", "site"), v) for k, v in weights.items()}, {"time": time, **place}
    )
    prior = build_prior(brdf, xr.Dataset({"land_cover": ("site", [4, 7])}, place)).sel(band="nir")
    south = prior.isel(cell=prior.row > 200)
    np.testing.assert_allclose(south.f_iso.sel(land_cover=7, day_of_year=101), [0.202] * 4, 1e-6)
    np.testing.assert_allclose(south.w_vol.sel(land_cover=7), 0.5)
    assert south.f_iso.sel(land_cover=4).isnull().all()


def test_bad_input(inputs):
    brdf, cover = inputs
    elsewhere = simulate.scene((2, 2), end="2021-01-09", lat=-20)
    with pytest.raises(InputError, match="kernel weights"):
        build_prior(elsewhere.stack, elsewhere.land_cover)
    with pytest.raises(InputError, match="covers 0"):
        build_prior(brdf, elsewhere.land_cover)
    with pytest.raises(InputError, match="full BRDF inversion"):
        build_prior(brdf.assign(red_quality=brdf.red_iso * 0 + 1), cover)
