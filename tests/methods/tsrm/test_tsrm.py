import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from seamcube import InputError, open_stack, reconstruct, simulate
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.model import qa
from seamcube.model.qa import Source
from seamcube.model.stack import Flag, day_numbers
from tests.methods.tsrm.scenes import dates, disc, fields, raster, sites
from tests.numerics.laplacian import sparse_system


def tsrm(stack, **options):
    return reconstruct(stack, "tsrm", **{"dates": stack.time, "workers": 1} | options)


def sources(cube):
    return qa.source_of(cube["qa"].values)


def test_the_plain_form_is_least_squares_and_a_direct_poisson_solve():
    rng, times = np.random.default_rng(0), dates(60, 6, "2021-01-01")
    values = fields(60, (12, 14)) + rng.normal(0, 0.02, (60, 12, 14))
    values[rng.random(values.shape) < 0.2] = np.nan
    values[30, :7, 3:9] = np.nan
    angle = 2 * np.pi * np.outer(day_numbers(times), np.arange(1, 11)) / 365
    basis, guide = np.c_[np.ones(60), np.cos(angle), np.sin(angle)], np.empty((12, 14))
    for pixel in np.ndindex(12, 14):
        seen = np.isfinite(series := values[:, *pixel])
        normal = basis[seen].T @ basis[seen] + np.diag([0] + [0.5] * 20)
        guide[pixel] = basis[30] @ np.linalg.solve(normal, basis[seen].T @ series[seen])
    matrix, right, gaps = sparse_system((values[30] - guide)[None])
    stack = raster(times, nir=values)
    second, third = (tsrm(stack, plain=True, steps=n)["nir"].values[30] for n in (2, 3))
    np.testing.assert_allclose(second, np.where(gaps, guide, values[30]), atol=1e-5)
    np.testing.assert_allclose(third[gaps], guide[gaps] + spsolve(matrix, right[0]), atol=1e-5)


@pytest.mark.parametrize("centre", [(32, 32), (0, 60)])
def test_a_bright_day_is_carried_into_its_gap(centre):
    truth, gap = fields(21), disc((64, 64), centre, 12)
    truth[10] += 0.05
    values = truth.copy()
    values[10, gap] = np.nan
    before, after = (tsrm(raster(dates(21), nir=values), steps=n) for n in (2, 3))
    assert abs(before["nir"].values - truth)[10, gap].min() > 0.045
    assert abs(after["nir"].values - truth)[10, gap].mean() < 0.01
    np.testing.assert_array_equal(after["qa"].values & qa.NEIGHBOURS != 0, np.isnan(values))
    np.testing.assert_array_equal(sources(after), np.isnan(values) * Source.HANTS)


@pytest.mark.parametrize(("width", "change"), [(1, 0.3), (2, 0.15), (2, -0.12)])
def test_an_undetected_cloud_or_shadow_edge_does_not_bleed(width, change):
    truth, gap = fields(21), disc((64, 64), (32, 32), 12)
    values = truth.copy()
    values[10, disc((64, 64), (32, 32), 12.5 + width)] += change
    values[10, gap] = np.nan
    stack = raster(dates(21), nir=values)
    guarded, plain = (tsrm(stack, plain=each, min_observations=2) for each in (False, True))
    assert abs(plain["nir"].values - truth)[10, 32, 32] > 0.2 * abs(change)
    assert abs(guarded["nir"].values - truth)[10, gap].max() < 0.003


def test_a_dark_day_does_not_drive_a_lake_below_zero():
    values, gap = fields(21), disc((64, 64), (32, 32), 8)
    values[:, 30:35, 30:35] = 0.02
    values[10] *= 0.6
    values[10, gap] = np.nan
    lake = tsrm(raster(dates(21), nir=values))["nir"].values[10, 30:35, 30:35]
    assert ((lake > 0) & (lake < 0.02)).all()


@pytest.mark.parametrize("plain", [False, True])
def test_clouded_days_lone_pixels_and_pixels_that_are_never_valid(plain):
    truth = fields(15, (20, 23))
    values = truth.copy()
    values[[4, 8]] = np.nan
    values[8, 5, 5] = truth[8, 5, 5]
    values[:, :, 10] = np.nan
    values[3, 0, 10] = 0.2
    cube = tsrm(raster(dates(15), nir=values), plain=plain, min_observations=2)
    np.testing.assert_allclose(
        np.delete(cube["nir"].values, 10, 2), np.delete(truth, 10, 2), atol=0.003
    )
    assert not (cube["qa"].values[4] & qa.NEIGHBOURS).any()
    assert np.isnan(cube["nir"].values[:, 1:, 10]).all()
    assert (sources(cube)[:, 1:, 10] == Source.NO_DATA).all()
    assert list(sources(cube)[2:4, 0, 10]) == [Source.TOO_FEW, Source.OBSERVED]


@given(
    shape=st.tuples(st.integers(1, 12), st.integers(1, 11), st.integers(1, 11)),
    every=st.sampled_from([1, 16, 73]),
    cover=st.sampled_from([0, 0.3, 0.9, 1]),
    plain=st.booleans(),
)
def test_true_values_are_kept_and_the_rest_is_physical(shape, every, cover, plain):
    rng = np.random.default_rng(shape)
    extremes = rng.choice([2**-10, 1], (2, *shape))  # zero in every band would be read as a gap
    red, ndvi = np.where(rng.random(extremes.shape) < cover, np.nan, extremes)
    cube = tsrm(raster(dates(shape[0], every), red=red, ndvi=ndvi), plain=plain, min_observations=2)
    for band, values, low, high in (("red", red, 0, 1.6), ("ndvi", ndvi, -1, 1)):
        found, seen = cube[band].values, np.isfinite(values)
        np.testing.assert_array_equal(found[seen], values[seen])
        assert not ((found < np.float32(low)) | (found > np.float32(high))).any()
        assert np.isfinite(found[:, seen.sum(0) == shape[0]]).all()
    empty = np.isnan(cube["red"].values) & np.isnan(cube["ndvi"].values)
    np.testing.assert_array_equal(sources(cube) >= Source.NO_INPUT, empty)


def test_as_published_a_year_needs_26_observations_of_its_own():
    times = dates(73, 10, "2021-01-01")
    values = np.full((73, 1, 2), 0.2)
    values[37 + 25 :, 0, 0], values[37 + 26 :, 0, 1] = np.nan, np.nan
    cube = tsrm(raster(times, nir=values), plain=True, background_years=0)
    assert sources(cube)[-1, 0].tolist() == [Source.TOO_FEW, Source.HANTS]
    np.testing.assert_allclose(cube["nir"][-1, 0], [np.nan, 0.2], atol=1e-6)


def test_as_published_reflectance_is_set_to_0_to_1_and_high_aerosol_is_masked():
    values, flags = fields(40, (3, 3)), np.zeros((40, 3, 3), "u1")
    values[5, 0, 0], values[9, 1, 1], values[20], flags[20] = 1.3, -0.008, 0.9, Flag.DOUBTFUL
    cube = tsrm(raster(dates(40), nir=values, flags=flags), plain=True)
    values[20] = np.nan
    wanted = tsrm(raster(dates(40), nir=values.clip(0, 1)), plain=True)
    np.testing.assert_array_equal(cube["nir"], wanted["nir"])
    assert (cube["nir"].values[5, 0, 0], cube["nir"].values[9, 1, 1]) == (1, 0)


def test_as_published_nothing_is_normalised():
    stack = simulate.scene((4, 4), "2021-05-01", "2021-08-31").stack
    cube, clear = tsrm(stack, plain=True), stack["flags"].values == 0
    assert cube.attrs["geometry"] == "as given"
    np.testing.assert_array_equal(cube["nir"].values[clear], stack["nir"].values[clear])


def test_a_doubtful_observation_weighs_a_tenth():
    values, flags = np.full((2, 1, 1), 0.2), np.zeros((2, 1, 1), "u1")
    values[1], flags[1] = 0.31, Flag.DOUBTFUL
    cube = tsrm(raster(dates(2), nir=values, flags=flags), damping=1e6)
    np.testing.assert_allclose(cube["nir"][1], (0.2 + 0.1 * 0.31) / 1.1, atol=1e-5)


@pytest.mark.parametrize("plain", [False, True])
def test_ringing_beside_snow_is_not_negative_and_is_flagged(plain):
    values = np.tile(np.where(np.arange(365) < 90, 0.9, 0.01)[:, None, None], (1, 2, 2))
    values[1::2] = np.nan
    cube = tsrm(raster(dates(365, 1, "2021-01-01"), blue=values), plain=plain)
    floor = 0 if plain else 0.005
    np.testing.assert_allclose(cube["blue"].min(), floor, atol=1e-7)
    low = cube["blue"].values < floor + 1e-7
    assert (cube["qa"].values[low] & qa.QUALITY_MASK == 3).all()


def test_an_edit_below_zero_is_held_there_and_flagged():
    values = np.full((40, 5, 5), 0.4)
    values[:, 2, 2], values[20], values[20, 2, 2] = 0.02, 0.1, np.nan
    cube = tsrm(raster(dates(40), nir=values), plain=True).isel(time=20, y=2, x=2)
    assert (cube["nir"], cube["qa"] & qa.QUALITY_MASK) == (0, 3)


def test_flagged_values_are_replaced():
    truth, flags = fields(15, (9, 9)), np.zeros((15, 9, 9), "u1")
    flags[5, :3], flags[9, :3] = Flag.UNUSABLE, Flag.DOUBTFUL
    values = truth + 0.5 * (flags == Flag.UNUSABLE) + 0.02 * (flags == Flag.DOUBTFUL)
    cube = tsrm(raster(dates(15), nir=values, flags=flags))
    np.testing.assert_allclose(cube["nir"], truth, atol=0.003)
    np.testing.assert_array_equal(sources(cube) == Source.OBSERVED, flags == 0)


def test_one_year_skips_the_background_and_says_so():
    stack = raster(dates(366, 1, "2020-01-01"), nir=fields(366, (2, 2)))
    assert tsrm(stack).attrs["background"].startswith("skipped: the stack holds no more than one")


@pytest.mark.parametrize("every", [1, 8, 16])
@pytest.mark.parametrize("plain", [False, True])
def test_the_background_finds_the_same_day_across_a_leap_year(every, plain):
    years = [np.arange(f"{y}", f"{y + 1}", every, "datetime64[D]") for y in (2019, 2020, 2021)]
    season = np.random.default_rng(0).uniform(0.1, 0.3, (366, 12, 12))[::every]
    truth = np.concatenate(
        [gain * season[: len(days)] + 0.01 for days, gain in zip(years, (1, 1.3, 0.8), strict=True)]
    )
    values, row = truth.copy(), len(years[0]) + 192 // every
    values[row, :4] = np.nan
    cube = tsrm(raster(np.concatenate(years), nir=values), steps=1, plain=plain)
    np.testing.assert_allclose(cube["nir"], truth, atol=1e-5)
    np.testing.assert_array_equal(sources(cube), np.isnan(values) * Source.BACKGROUND)


def test_leap_days_have_a_background():
    times = np.arange("2019", "2022", dtype="datetime64[D]")
    values = np.full((times.size, 2, 2), 0.2)
    leap = np.isin(times, np.array(["2020-02-29", "2020-12-31"], "datetime64[D]"))
    values[leap] = np.nan
    cube = tsrm(raster(times, nir=values), steps=1)
    np.testing.assert_allclose(cube["nir"], 0.2)
    assert (sources(cube)[leap] == Source.BACKGROUND).all()


@pytest.mark.parametrize(("plain", "weight"), [(False, 0.1), (True, 1)])
def test_the_background_weighs_a_tenth_or_as_published_one(plain, weight):
    times = np.array(
        ["2021-01-01", "2021-07-02", "2022-07-02", "2022-07-04", "2022-12-31"], "datetime64[D]"
    )
    values = np.array([np.nan, 0.4, np.nan, 0.2, np.nan])[:, None, None]
    options = {"damping": 1e6, "min_observations": 1, "steps": 2, "plain": plain}
    found = tsrm(raster(times, nir=values), dates="2022-07-03", **options)["nir"]
    np.testing.assert_allclose(found, (0.2 + weight * 0.4) / (1 + weight), atol=1e-4)


def test_other_years_shape_a_season_that_was_wholly_missed():
    times = dates(1095, 1, "2021-01-01")
    peak = 0.2 + 0.2 * np.exp(-(((np.arange(1095) % 365 - 180) / 25) ** 2))
    stack = raster(times, nir=np.tile(peak[:, None, None], (1, 3, 3)))
    stack = stack.drop_isel(time=np.arange(365 + 120, 365 + 240))
    with_years, without = (
        tsrm(stack, dates=times[365 + 180], background_years=n)["nir"].values for n in (2, 0)
    )
    assert abs(with_years - 0.4).max() < 0.02
    assert abs(without - 0.4).min() > 0.1


def test_angles_and_two_sensors_give_nadir_reflectance():
    scene = simulate.scene((16, 16), "2021-05-01", "2021-08-31", sensors=("terra", "aqua"))
    cube = reconstruct(scene.stack, "tsrm")
    assert cube.attrs["geometry"] == "nadir"
    assert abs(cube["nir"] - scene.truth["nir"]).mean() < 0.012


def test_real_composites_keep_each_value_on_its_true_day(real_data):
    stack = open_stack(real_data / "modis/mod13a2_h09v07_2018.nc")
    stack = stack.isel(y=slice(90, 110), x=slice(90, 110))[["ndvi", "flags", "day_offset"]].load()
    cube, image = reconstruct(stack, "tsrm"), stack.isel(time=7)
    found = cube["ndvi"].sel(time=image.time + image["day_offset"].astype("timedelta64[D]"))
    clear = (image["flags"].values == 0) & np.isfinite(image["ndvi"].values)
    assert clear.sum() > 20
    np.testing.assert_array_equal(found.values[clear], image["ndvi"].values[clear])
    assert np.isfinite(cube["ndvi"].values[:, clear]).all()


def test_real_images_are_filled_better_after_each_step(real_data):
    stack = open_stack(real_data / "cases/mato-grosso/fine.nc")
    hidden = np.zeros(stack["nir"].shape, bool)
    hidden[3::4] = disc(hidden.shape[1:], (13, 20), 7)
    shown = stack.assign({band: stack[band].where(~hidden) for band in stack.data_vars})
    errors = [
        abs(tsrm(shown, **options)["nir"] - stack["nir"]).values[hidden].mean()
        for options in ({"steps": 2, "background_years": 0}, {"steps": 2}, {})
    ]
    assert errors[0] > errors[1] > 1.2 * errors[2]


def test_sites_are_refused_with_the_methods_that_suit():
    with pytest.raises(InputError, match=r"sites has none.*bayes"):
        tsrm(sites(dates(5), nir=fields(5)[:, 0]))


@pytest.mark.parametrize(
    "option",
    [{"reach": 2}, {"steps": 4}, {"background_years": -1}, {"frequencies": 0}, {"damping": -1}],
)
def test_options_out_of_range_are_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        tsrm(raster(dates(5), nir=fields(5, (2, 2))), **option)


@pytest.mark.parametrize("plain", [False, True])
def test_the_work_pickles_without_its_pixels(plain):
    stacks = (raster(dates(50, 16), nir=fields(50, (side, side))) for side in (2, 64))
    small, large = (reconstruction_job(each, "tsrm", plain=plain).compute for each in stacks)
    assert len(pickle.dumps(large)) == len(pickle.dumps(small))
