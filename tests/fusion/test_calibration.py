import json

import numpy as np
import pytest

from seamcube.errors import InputError
from seamcube.fusion.calibration import Calibration, as_calibration, fit_calibration
from seamcube.fusion.chain import fuse
from seamcube.model.stack import Flag
from tests.fusion.scenes import INTERCEPT, SLOPE, dates, landsat


def last_day(fine, coarse, **options):
    return fuse(fine, coarse, dates=dates(20), **options).isel(time=0)


def test_a_local_fit_brings_tm_to_oli():
    fine, coarse, truth = landsat()
    cube = last_day(fine, coarse)
    np.testing.assert_allclose(cube.nir, truth, atol=1e-5)
    assert cube.attrs["step_calibrate"] == "applied: local fit on 2304 pixels"
    line = json.loads(cube.attrs["options"])["calibration"]["nir"]
    assert line == pytest.approx([SLOPE, INTERCEPT], abs=1e-5)


@pytest.mark.parametrize(
    ("days", "options", "said"),
    [((0, 2, 20), {}, "too few"), ((0, 1, 20), {"calibrate": False}, "switched off")],
)
def test_without_a_fit_nothing_is_applied(days, options, said):
    fine, coarse, _ = landsat(days)
    cube = last_day(fine, coarse, **options)
    np.testing.assert_array_equal(cube.nir, fine.nir[-1])
    assert said in cube.attrs["step_calibrate"]


def test_snow_and_missed_cloud_stay_out_of_the_fit():
    fine, _, _ = landsat()
    flags = np.zeros(fine.nir.shape, np.uint8)
    flags[0, :8] = Flag.SNOW
    fine["nir"][0, :8] += 0.05
    fine["nir"][1, 8:16] += 0.3
    fit = fit_calibration(fine.assign(flags=(fine.nir.dims, flags)))
    assert fit.pixels == 32 * 48
    assert fit.coefficients["nir"] == pytest.approx((SLOPE, INTERCEPT), abs=1e-5)


def test_neighbouring_tiles_pool_their_pixels():
    small = landsat(shape=(16, 48))[0]
    with pytest.raises(InputError, match="needs 1000 pixels"):
        fit_calibration(small)
    assert fit_calibration(small, small.chunk()).pixels == 2 * 16 * 48


def test_a_large_raster_is_sampled():
    assert fit_calibration(landsat(shape=(16, 1600))[0].chunk()).pixels == 16 * 1024


def test_a_saved_fit_serves_earlier_years(tmp_path):
    fit_calibration(landsat()[0]).save(tmp_path / "fit.json")
    fine, coarse, truth = landsat((0, 20), ("landsat5", "landsat5"))
    cube = last_day(fine, coarse, calibration=tmp_path / "fit.json")
    np.testing.assert_allclose(cube.nir, truth, atol=1e-5)
    with pytest.raises(InputError, match="already exists"):
        fit_calibration(landsat()[0]).save(tmp_path / "fit.json")


def test_published_coefficients_give_the_published_value_and_spare_oli():
    fine, coarse, _ = landsat((0, 20), ("landsat8", "landsat7"))
    fine["nir"][:] = 0.30
    cube = fuse(fine, coarse, dates=dates([0, 20]), calibration={"nir": (0.8462, 0.0412)})
    np.testing.assert_allclose(cube.nir[:, 0, 0], [0.30, 0.29506], atol=1e-6)
    assert cube.attrs["step_calibrate"] == "applied: given coefficients, for nir"


def test_a_file_of_the_first_format_opens(tmp_path):
    (path := tmp_path / "fit.json").write_text(
        '{"seamcube_format": "calibration", "seamcube_format_version": 1, "pixels": 5000,'
        ' "coefficients": {"red": [0.97, 0.0015]}}'
    )
    assert as_calibration(path) == Calibration({"red": (0.97, 0.0015)}, 5000)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "not a saved calibration"),
        ("[" * 50_000, "not a saved calibration"),
        ('{"seamcube_format": "calibration", "seamcube_format_version": 2}', "Upgrade"),
        ('{"seamcube_format": "calibration", "seamcube_format_version": 1}', "slope, intercept"),
    ],
    ids=["empty", "nested", "newer", "bare"],
)
def test_bad_files_are_refused(tmp_path, text, said):
    (tmp_path / "fit.json").write_text(text)
    with pytest.raises(InputError, match=said):
        as_calibration(tmp_path / "fit.json")


@pytest.mark.parametrize(
    "given",
    [
        {"nir": (0.0412, 0.8462)},  # swapped
        {"nir": (0.8462, 412)},  # for scaled integers
        {"nir": (np.nan, 0)},
        {"nir": 0.9},
        {"NIR": (1, 0)},
        {},
        "absent.json",
        3,
    ],
)
def test_bad_coefficients_are_refused(given):
    with pytest.raises(InputError, match="calibration"):
        as_calibration(given)
