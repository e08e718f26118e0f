"""Curves for snow-free ground, which format 2 adds."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import seamcube
from seamcube import InputError
from seamcube.prior.describe import describe_prior
from seamcube.prior.lookup import look_up
from tests.prior.cases import on_modis_grid

CORNER = (9400, 44800)
DAYS = pd.date_range("2021-01-01", "2021-12-31", freq="4D")
WINTER = np.isin(DAYS.month, [12, 1, 2])


def snowy_inputs():
    """Simulated: ground of 0.05, and snow of 0.6 on three pixels of four, and on all in January."""
    snowy = np.zeros((DAYS.size, 2, 2), bool)
    snowy[WINTER] = [[True, True], [True, False]]
    snowy[DAYS.month == 1] = True
    f_iso = np.where(snowy, 0.6, 0.05)
    return {
        "brdf": on_modis_grid(*CORNER, DAYS, red_iso=f_iso, red_vol=f_iso * 0, red_geo=f_iso * 0),
        "land_cover": on_modis_grid(*CORNER, DAYS[:1], land_cover=np.full((1, 2, 2), 12)),
        "snow": on_modis_grid(*CORNER, DAYS, Snow_BRDF_Albedo=snowy).astype("u1"),
    }


def assert_both_curves(prior):
    crops = prior.isel(cell=0, band=0).sel(land_cover=12)
    np.testing.assert_allclose(crops["f_iso"], np.where(WINTER, 0.6, 0.05), rtol=1e-6)
    np.testing.assert_allclose(crops["f_iso_snow_free"], 0.05, rtol=1e-6)
    counts = np.select([DAYS.month == 1, WINTER], [0, 1], 4)
    np.testing.assert_array_equal(crops["count_snow_free"], counts)


def test_snow_is_left_out_and_the_season_with_no_bare_pixel_is_bridged():
    prior = seamcube.build_prior(**snowy_inputs())
    assert_both_curves(prior)
    assert "Snow    screened out" in describe_prior(prior)
    with pytest.raises(InputError, match="lacks"):
        seamcube.open_prior(prior.drop_vars("w_geo_snow_free"))


@pytest.mark.parametrize("name", ["prior.nc", "prior.zarr"])
def test_the_samples_of_format_2_open(tmp_path, name):
    shutil.unpack_archive(Path(__file__).parents[1] / "samples/more/priors-2.zip", tmp_path)
    with seamcube.open_prior(tmp_path / name) as prior:
        assert_both_curves(prior)


def test_a_snow_flag_of_other_days_is_refused():
    inputs = snowy_inputs()
    inputs["snow"]["time"] = DAYS + pd.Timedelta(days=1)
    with pytest.raises(InputError, match="none of MCD43A1's days"):
        seamcube.build_prior(**inputs)


def test_ground_that_is_seen_only_in_summer_gets_no_snow_from_the_prior():
    prior = seamcube.build_prior(**snowy_inputs())
    seen = pd.date_range("2021-03-06", "2021-11-26")
    stack = on_modis_grid(*CORNER, seen, red=np.full((seen.size, 1, 1), 0.05))
    cube = seamcube.reconstruct(
        stack, "sdc500", prior=prior, dates=slice("2021-01-30", "2021-03-01")
    )
    np.testing.assert_allclose(cube["red"], 0.05, atol=0.002)


def test_a_cell_that_was_never_free_of_snow_keeps_its_other_curves():
    inputs = snowy_inputs()
    inputs["snow"]["Snow_BRDF_Albedo"].values[:] = 1
    stack = seamcube.open_stack(on_modis_grid(*CORNER, DAYS, red=np.full((DAYS.size, 1, 1), 0.6)))
    table = look_up(seamcube.build_prior(**inputs), None, stack)
    assert table.classes(table.curve_of[0]).max() == 12


def test_the_flag_screens_snow_that_the_bands_cannot_tell():
    inputs = snowy_inputs()
    inputs["brdf"] = inputs["brdf"].rename({f"red_{k}": f"nir_{k}" for k in ("iso", "vol", "geo")})
    stack = seamcube.open_stack(on_modis_grid(*CORNER, DAYS, nir=np.full((DAYS.size, 1, 1), 0.05)))
    table = look_up(seamcube.build_prior(**inputs), None, stack)
    np.testing.assert_allclose(table.curves[table.curve_of[0, 11], :, 0, 0], 0.05, rtol=1e-4)
