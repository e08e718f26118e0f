"""`plain=True` against the paper's equations in numpy, where the default departs from them."""

import numpy as np
import pytest

from seamcube.errors import InputError
from seamcube.fusion.calibration import fit_calibration
from seamcube.fusion.chain import fuse
from seamcube.fusion.kernels.hampel import hampel_outliers
from seamcube.model.stack import Flag
from tests.fusion.scenes import dates, landsat, observed, raster, rejected, still_land

DAYS = np.arange(0, 81, 8)


def both(fine, coarse, **options):
    return [fuse(fine, coarse, method="urobot", plain=it, **options) for it in (True, False)]


@pytest.mark.parametrize("seed", range(3))
def test_the_hampel_filter_is_equations_3_and_4(seed):
    rng = np.random.default_rng(seed)
    days, index = np.cumsum(rng.integers(1, 20, 30)), rng.lognormal(1, 0.5, (30, 4, 8)).astype("f4")
    index[rng.random(index.shape) < 0.3] = np.nan
    expected = np.zeros(index.shape, bool)
    for at, y, x in np.ndindex(index.shape):
        others = index[(abs(days - days[at]) <= 30) & (days != days[at]), y, x]
        if (others := others[np.isfinite(others)]).size >= 3:
            median = np.median(others)
            expected[at, y, x] = abs(index[at, y, x] - median) > 5 * np.median(abs(others - median))
    assert expected.any()
    np.testing.assert_array_equal(
        hampel_outliers(index, index[:, :1, :2].copy(), days, True), expected
    )


@pytest.mark.parametrize(
    ("images", "red", "nir", "flag"),
    [
        (slice(10, None), 0.2, 0.27, 0),  # a harvest in the last image
        (slice(5, 6), 0.05, 0.02, 0),  # a flood
        (slice(5, 6), 0.2, 0.27, Flag.SNOW),
    ],
)
def test_the_hampel_filter_spares_no_real_change(images, red, nir, flag):
    fine, coarse = observed(still_land(81), DAYS)
    fine["red"][images, 8:20, 8:20], fine["nir"][images, 8:20, 8:20] = red, nir
    fine["flags"] = fine.nir.dims, np.full(fine.nir.shape, flag, np.uint8)
    plain, default = both(fine, coarse, dates=fine.time.values[images], brightness=False)
    assert rejected(plain).sum() == 12 * 12 - 4
    assert not rejected(default).any()


@pytest.mark.parametrize(("ratio", "dropped"), [(1.9, 0), (2.1, 400)])
def test_the_brightness_screen_is_equation_1_over_dark_water_too(ratio, dropped):
    fine, coarse = observed(
        {band: np.full((1, 48, 48), 0.02, "f4") for band in ("red", "nir")}, [0]
    )
    for band in fine:
        fine[band][0, 20:31, 20:40] *= ratio
    plain, default = both(fine, coarse)
    assert rejected(plain).sum() == dropped
    assert not rejected(default).any()


def test_harmonisation_is_least_squares_and_the_default_leans_to_one():
    rough = np.array([0.29, 0.31, 0.29, 0.31, 0.4], "f4").reshape(-1, 1, 1)
    fine = raster({"nir": np.tile(0.05 + 0.7 * rough[:4], (1, 32, 32))}, range(4))
    coarse = raster({"nir": np.tile(rough, (1, 2, 2))}, range(5), 480.0)
    # With no weight on any image, eq. 9 gives the harmonised coarse image itself.
    plain, default = both(fine, coarse, dates=dates(4), sparsity=1e3)
    np.testing.assert_allclose(plain.nir, 0.05 + 0.7 * 0.4, atol=1e-4)
    slope = (0.7 * 0.01**2 + 0.02**2) / (0.01**2 + 0.02**2)
    np.testing.assert_allclose(default.nir, 0.26 + slope * 0.1, atol=1e-4)


def test_f_interp_is_equation_11_however_small_the_coarse_differences():
    def flat(values, side):
        return {"nir": np.tile(np.array(values, "f4").reshape(-1, 1, 1), (1, side, side))}

    fine = raster(flat([0.2, 0.4], 32), [0, 10])
    coarse = raster(flat([0.3, 0.3015, 0.302], 2), [0, 1, 10], 480.0)
    plain, default = both(fine, coarse, dates=dates(1), harmonise=False, sparsity=0)
    np.testing.assert_allclose(plain.nir, 0.1 * 0.2 + 0.9 * 0.4, atol=0.002)
    assert default.nir.max() < 0.25  # nearly linear in time


def test_calibration_is_least_squares_on_every_clear_pixel():
    fine = landsat(shape=(16, 1600))[0]
    fine["nir"][0] += np.random.default_rng(0).normal(0, 0.06, (16, 1600)).astype("f4")
    fit = fit_calibration(fine, plain=True)
    expected = np.polyfit(fine.nir[1].values.ravel(), fine.nir[0].values.ravel(), 1)
    assert fit.pixels == 16 * 1600
    assert fit.coefficients["nir"] == pytest.approx(expected, abs=1e-4)
    assert fit_calibration(fine).coefficients["nir"][0] == 1


def test_calibration_takes_the_years_2014_to_2021():
    fine, coarse, truth = landsat((0, 1, 19, 20), ("landsat8", "landsat7") * 2)
    fine["nir"][3] -= 0.05  # as Landsat 7 drifts
    fine, coarse = (
        it.assign_coords(time=it.time + np.timedelta64(355, "D")) for it in (fine, coarse)
    )
    for cube in both(fine, coarse, dates=fine.time.values[1]):
        np.testing.assert_allclose(cube.nir[0], truth, atol=1e-5)
    plain, default = both(fine.isel(time=[2, 3]), coarse, dates=fine.time.values[3])
    assert plain.attrs["step_calibrate"].endswith("one day apart in 2014 to 2021")
    assert default.attrs["step_calibrate"].endswith("2304 pixels, not only of 2014 to 2021")
    with pytest.raises(InputError, match="2014 to 2021"):
        fit_calibration(fine.isel(time=[2, 3]), plain=True)
