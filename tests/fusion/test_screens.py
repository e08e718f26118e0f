import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import distance_transform_edt

from seamcube.fusion.chain import fuse
from seamcube.fusion.screens import dilated, too_bright
from seamcube.model import qa
from seamcube.model.stack import Flag
from tests.fusion.scenes import dates, observed, rejected, still_land

DAYS = np.arange(0, 81, 8)
FIELD = np.s_[8:20, 8:20]


def middle_day(fine, coarse, **options):
    return fuse(fine, coarse, dates=dates(40), **options).isel(time=0)


def with_flags(fine):
    return fine.assign(flags=(fine.nir.dims, np.zeros(fine.nir.shape, np.uint8)))


@given(st.integers(0, 999), st.integers(1, 30), st.sampled_from([(5, 5), (2.1, 7.3), (0.4, 0.4)]))
def test_dilation_equals_a_distance_transform(seed, height, radii):
    mask = np.random.default_rng(seed).random((height, 25)) < 0.01
    mask[0, seed % 25] = True
    expected = distance_transform_edt(~mask, 1 / np.array(radii)) <= 1 + 1e-9
    np.testing.assert_array_equal(dilated(mask, radii), expected)


@pytest.mark.parametrize(("flag", "count"), [(Flag.CLOUD, 80), (Flag.SHADOW, 80), (0, 0)])
def test_only_cloud_and_shadow_grow_by_150_metres(flag, count):
    fine, coarse = observed(still_land(81), DAYS)
    fine = with_flags(fine)
    fine["flags"][5, 24, 24] = Flag.UNUSABLE | flag
    assert rejected(middle_day(fine, coarse)).sum() == count
    assert not rejected(middle_day(fine, coarse, dilate=False)).any()


def test_a_missed_cloud_takes_its_whole_patch_and_is_replaced():
    truth = still_land(81)
    fine, coarse = observed(truth, DAYS)
    for band in fine:
        fine[band][5, 20:32, 20:40] += 0.4
    cube, expected = middle_day(fine, coarse, hampel=False), np.zeros((48, 48), bool)
    expected[20:40, 20:40] = True
    np.testing.assert_array_equal(rejected(cube), expected)
    np.testing.assert_allclose(cube.nir, truth["nir"][40], atol=0.002)
    assert not rejected(middle_day(fine, coarse, hampel=False, brightness=False)).any()


def test_brightness_patches_are_anchored_to_the_whole_grid():
    fine, coarse = np.full((64, 64), 0.1, "f4"), np.full((16, 16), 0.1, "f4")
    fine[8:28, 16:36] = 0.5
    found = too_bright(fine, coarse, fine > 0, (32, 64))
    np.testing.assert_array_equal(found, fine > 0.2)


def test_noise_over_dark_water_is_not_cloud():
    fine, coarse = np.full((32, 32), 0.03, "f4"), np.full((8, 8), 0.002, "f4")
    assert not too_bright(fine, coarse, fine > 0, (0, 0)).any()


def test_flagged_snow_passes_the_screens():
    fine, coarse = observed(still_land(81), DAYS)
    fine = with_flags(fine)
    fine["flags"][5] = Flag.SNOW
    for band in coarse:
        fine[band][5] = 0.8
    assert (middle_day(fine, coarse).qa == qa.SNOW).all()


def test_haze_is_a_spike_but_a_lone_pixel_is_not():
    fine, coarse = observed(still_land(81), DAYS)
    fine["red"][(5, *FIELD)] += 0.08
    fine["red"][5, 40, 40] += 0.08
    found = rejected(middle_day(fine, coarse))
    assert found[FIELD].sum() == found.sum() == 12 * 12 - 4  # corners lack a majority
    assert not rejected(middle_day(fine, coarse, hampel=False)).any()


def test_fewer_than_three_samples_in_the_window_filter_nothing():
    fine, coarse = observed(still_land(81), [0, 24, 40, 56, 80])
    fine["red"][(2, *FIELD)] += 0.08
    assert not rejected(middle_day(fine, coarse)).any()


@pytest.mark.parametrize(
    ("days", "place", "red", "nir"),
    [
        (slice(38, None), FIELD, 0.2, 0.27),  # a harvest
        (slice(78, None), FIELD, 0.2, 0.27),  # seen only in the last image
        (slice(38, 43), FIELD, 0.05, 0.02),  # a small flood, seen once
        (slice(38, 43), np.s_[:, :], 0.12, 0.13),  # a muddy one that the coarse sensor sees too
    ],
)
def test_real_change_survives(days, place, red, nir):
    truth = still_land(81)
    truth["red"][(days, *place)], truth["nir"][(days, *place)] = red, nir
    fine, coarse = observed(truth, DAYS)
    cube = fuse(fine, coarse, dates=fine.time.values)
    assert not rejected(cube).any()
    np.testing.assert_array_equal(cube.nir, fine.nir)


def test_the_attributes_say_which_screens_ran():
    fine, coarse = observed(still_land(81), DAYS)
    attrs = middle_day(fine[["nir"]], coarse).attrs
    assert attrs["step_hampel"] == "skipped: it needs red and nir"
    assert attrs["step_brightness"] == "skipped: no visible band"
    assert attrs["step_dilate"] == "skipped: no cloud flags"
    attrs = middle_day(with_flags(fine), coarse, hampel=False).attrs
    assert attrs["step_hampel"] == "skipped: switched off"
    assert attrs["step_brightness"] == attrs["step_dilate"] == "applied"


def test_a_shore_in_a_coarse_cell_of_water_is_not_cloud():
    fine, coarse = np.full((20, 40), 0.25, "f4"), np.full((5, 10), 0.25, "f4")
    coarse[:, :4] = 0.07
    assert not too_bright(fine, coarse, fine > 0, (0, 0)).any()
    assert too_bright(fine, coarse, fine > 0, (0, 0), plain=True)[:, :20].all()
