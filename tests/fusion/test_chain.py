import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Transformer

from seamcube.errors import InputError, InputWarning
from seamcube.fusion.chain import fuse
from seamcube.fusion.coarse import harmonisation, line_sums
from seamcube.model import qa
from seamcube.model.grid import SINUSOIDAL
from seamcube.model.qa import Source
from seamcube.model.stack import Flag
from tests.fusion.scenes import dates, observed, raster, sources, still_land


def test_advice_on_reading_says_where_its_options_go(farmland):
    unnamed = farmland[0][["nir"]].rename(nir="band1").drop_attrs(deep=False)
    with pytest.raises(InputError, match=r"--band.*not reach the fine input.*open_stack"):
        fuse(unnamed, farmland[1])


def test_clear_pixels_are_kept_and_the_rest_is_labelled(farmland, season, method):
    fine, on_days = farmland[0], season.sel(time=farmland[0].time)
    kept = sources(on_days) == Source.OBSERVED
    np.testing.assert_array_equal(on_days.nir.values[kept], fine.nir.values[kept])
    passed = fine["flags"].values & Flag.UNUSABLE == 0
    np.testing.assert_array_equal(kept | (on_days.qa.values & qa.REJECTED != 0), passed)
    assert set(np.unique(sources(season))) == {Source.OBSERVED, Source[method.upper()]}
    assert season.to_dataarray().notnull().all()
    assert ("nir_sigma" in season) == (method == "urobot_plus")


def test_fusion_beats_interpolation_in_time(farmland, season):
    fine, _, truth = farmland
    clear = fine.nir.where(fine["flags"] == 0).interpolate_na("time")
    linear = abs(clear.interp(time=truth.time) - truth.nir)
    assert abs(season.nir - truth.nir).where(linear.notnull()).mean() < 0.9 * linear.mean()


def test_days_neither_flicker_nor_jump_at_fine_images(farmland, season):
    steps = abs((season.nir - farmland[2].nir).diff("time")).mean(("y", "x")).values
    by_phase = [steps[phase::8].mean() for phase in range(8)]
    assert max(by_phase[0], by_phase[7]) < 1.6 * np.mean(by_phase[2:6])
    coarse_noise = 0.002 * 2 / np.sqrt(np.pi)  # its mean step from day to day
    assert steps.mean() < 1.2 * coarse_noise


def test_no_stripes_patch_edges_or_coarse_blocks(farmland, season):
    error = (season.nir - farmland[2].nir).values
    rows, columns = np.indices(error.shape[1:])
    stripes = (rows + columns // 6) % 32 < 4
    seen = sources(season)[8::16] == Source.OBSERVED
    rims = np.diff(stripes.astype(int), axis=0) * (seen[:, 1:] | seen[:, :-1])
    into_stripes = (np.diff(error[8::16], axis=1) * rims).sum((1, 2))
    assert abs(into_stripes).sum() / abs(rims).sum() < 0.0025  # half a pixel's own noise
    across = abs(np.diff(error[4::8])).mean((0, 1))
    assert across[15::16].mean() < 1.1 * across.mean()


def test_sigma_covers_the_error_of_withheld_images(farmland):
    fine, coarse, _ = farmland
    hidden = fine.isel(time=slice(2, None, 4))
    cube = fuse(fine.drop_sel(time=hidden.time), coarse, dates=hidden.time.values)
    scores = (abs(cube.nir - hidden.nir) / cube.nir_sigma).values[hidden["flags"].values == 0]
    assert 0.6 < np.mean(scores < 1) < 0.85
    assert 0.88 < np.mean(scores < 2) < 0.99


def test_sigma_and_quality_grow_away_from_the_images():
    fine, coarse = observed(still_land(121), [0, 10])
    fine["nir"] += np.random.default_rng(0).normal(0, 0.005, fine.nir.shape).astype("f4")
    cube = fuse(fine, coarse, dates=dates([10, 15, 40, 120]))
    assert (cube.nir_sigma.diff("time") >= 0).all()
    assert (cube.nir_sigma[-1] > 2 * cube.nir_sigma[0]).all()
    assert (cube.qa[:, 0, 0] & qa.QUALITY_MASK).values.tolist() == [0, 1, 2, 3]


def test_a_fit_between_clouds_is_not_stretched_to_other_land():
    rng, truth = np.random.default_rng(0), still_land(21, (64, 64))
    truth["nir"][:, :, 36:] *= 0.05  # a lake
    fine, coarse = observed(truth, [0, 10, 20])
    fine["nir"][1] += 0.2 * (fine.nir[1] - 0.35)  # more contrast on land
    fine["nir"][1, :, 28:] = np.nan
    fine["nir"] += rng.normal(0, 0.003, fine.nir.shape).astype("f4")
    cube = fuse(fine, coarse, dates=dates(10))
    assert abs(cube.nir[0, :, 36:44] - truth["nir"][10, :, 36:44]).mean() < 0.015  # else 0.06


def test_a_bad_image_does_not_spoil_its_neighbours():
    truth = still_land(81)
    fine, coarse = observed(truth, np.arange(0, 81, 16))
    fine["nir"][3] *= 1.4
    cube = fuse(fine, coarse, dates=dates(40), hampel=False)
    assert abs(cube.nir - truth["nir"][40]).mean() < 0.005  # interpolation is 0.07 out


def test_a_flood_between_images_comes_from_the_coarse_series(method):
    truth = still_land(41)
    truth["nir"][18:23] = 0.05
    cube = fuse(*observed(truth, [0, 10, 30, 40]), dates=dates(20), method=method)
    assert cube.nir.mean() == pytest.approx(0.05, abs=0.02)


def test_a_single_fine_image_follows_the_coarse_series(method):
    truth = still_land(21)
    truth["nir"][10:] += 0.15
    cube = fuse(*observed(truth, [0]), method=method)
    assert abs(cube.nir[:10] - truth["nir"][:10]).max() < 0.002
    assert abs(cube.nir[10:] - truth["nir"][10:]).mean() < 0.025


def test_harmonisation_recovers_a_local_bandpass():
    fine = np.random.default_rng(0).uniform(0, 0.6, (4, 1, 8, 64)).astype("f4")
    slopes = np.where(np.arange(64) < 32, 0.8, 1.2)
    sums = sum(line_sums(each, (each - 0.02) / slopes, np.ones((8, 64))) for each in fine)
    slope, intercept = harmonisation(sums)
    for side in (slice(16), slice(48, None)):
        np.testing.assert_allclose(slope[0, 0, side], slopes[side], atol=0.01)
        np.testing.assert_allclose(intercept[0, 0, side], 0.02, atol=0.003)


def test_the_coarse_series_is_matched_by_coordinates_and_names():
    """A ramp in metres east, on the MODIS grid, with its bands in another order."""
    fine = raster({name: np.full((1, 48, 48), 0.2, "f4") for name in ("red", "nir")}, [0])
    x, y = Transformer.from_crs(32615, SINUSOIDAL, always_xy=True).transform(570_720, 4_319_280)
    layers = {name: np.full((2, 20, 20), 0.2, "f4") for name in ("blue", "nir", "red")}
    coarse = raster(layers, [0, 1], 463.3, (x - 4633, y + 4633), SINUSOIDAL)
    back = Transformer.from_crs(SINUSOIDAL, 32615, always_xy=True)
    coarse["nir"][1] += 1e-4 * (back.transform(*np.meshgrid(coarse.x, coarse.y))[0] - 570_720)
    with pytest.warns(InputWarning, match="outside its range"):  # the ramp's far end
        cube = fuse(fine, coarse, dates=dates(1), method="urobot", harmonise=False)
    assert set(cube) == {"red", "nir", "qa"}
    expected = 0.2 + 1e-4 * (fine.x.values - 570_720)
    np.testing.assert_allclose(cube.nir[0, :, 2:-2], np.tile(expected[2:-2], (48, 1)), atol=2e-5)
    np.testing.assert_allclose(cube.red, 0.2, atol=1e-6)


@pytest.mark.parametrize(
    ("geometry", "options", "red", "nir", "said"),
    [
        ("near-nadir", {}, 0.873307, 0.873450, "nadir"),  # sen2nbar's c-factors
        ("near-nadir", {"nadir": False}, 1, 1, "as given"),
        ("nadir", {}, 1, 1, "nadir"),
    ],
)
def test_landsat_goes_to_nadir_and_hls_stays(geometry, options, red, nir, said):
    fine, coarse = observed(still_land(1), [0])
    angles = {"sza": 30, "vza": 25, "raa": 10}
    fine = fine.assign({name: xr.full_like(fine.nir, value) for name, value in angles.items()})
    cube = fuse(fine.assign_attrs(geometry=geometry), coarse, **options)
    np.testing.assert_allclose(cube.red / fine.red, red, rtol=1e-5)
    np.testing.assert_allclose(cube.nir / fine.nir, nir, rtol=1e-5)
    assert cube.attrs["geometry"] == said


def test_of_two_scenes_a_day_each_pixel_takes_the_preferred_clear_one():
    fine, coarse = observed(still_land(1), [0, 0])
    fine["nir"][0] += 0.01
    fine["red"][1, :10] = np.nan
    cube = fuse(fine.assign_coords(sensor=("time", ["sentinel2", "landsat8"])), coarse)
    np.testing.assert_array_equal(cube.nir[0], np.vstack([fine.nir[0, :10], fine.nir[1, 10:]]))


def test_days_before_the_first_image_are_predicted_if_the_coarse_series_has_them(method):
    fine, coarse = observed(still_land(94), [77, 93])
    coarse = coarse.isel(time=slice(68, None)).drop_sel(time=dates([80]))
    cube = fuse(fine, coarse, dates=dates([65, 70, 80, 85]), method=method)
    made = Source[method.upper()]
    assert sources(cube)[:, 0, 0].tolist() == [Source.NO_INPUT, made, Source.NO_INPUT, made]
    assert cube.nir.notnull().mean(("y", "x")).values.tolist() == [0, 1, 0, 1]


def test_what_cannot_be_predicted_says_why(method):
    truth = still_land(61, (48, 96))
    fine, coarse = observed(truth, [0, 10])
    fine["nir"][:, :40, :40] = np.nan
    coarse["nir"][5, 1, 3] = np.nan
    cube = fuse(
        fine, coarse.isel(x=slice(4)), dates=dates([5, 10, 60]), window_days=30, method=method
    )
    found = sources(cube)
    assert (found[:, :40, :40] == Source.NO_DATA).all()
    assert (found[0, :, 80:] == Source.NO_INPUT).all()
    assert (found[1, :, 40:] == Source.OBSERVED).all()
    assert (found[2, :, 40:80] == Source.TOO_FEW).all()
    np.testing.assert_array_equal(cube.nir.isnull(), found >= Source.NO_INPUT)
    np.testing.assert_allclose(cube.nir[0, :, 40:80], truth["nir"][5, :, 40:80], atol=0.003)


def test_the_rim_of_a_scene_is_as_good_as_its_middle(method):
    truth = still_land(21, (48, 96))
    fine, coarse = observed(truth, [0, 20])
    fine["nir"][..., 32:] = np.nan
    cube = fuse(fine, coarse, dates=dates(10), method=method)
    np.testing.assert_allclose(cube.nir[0, :, :32], truth["nir"][10, :, :32], atol=2e-4)


def test_fine_images_long_before_the_coarse_series_still_help(method):
    truth = still_land(61)
    fine, coarse = observed(truth, [0, 50])
    fine["nir"][1, 10:30] = np.nan
    cube = fuse(fine, coarse.isel(time=slice(45, None)), method=method)
    np.testing.assert_allclose(cube.nir, truth["nir"][45:], atol=0.01)


@settings(max_examples=15)
@given(
    st.integers(0, 999), st.integers(2, 40), st.integers(1, 5), st.sampled_from([0, 0.5, 0.99, 1])
)
def test_any_gaps_give_values_or_a_reason(method, seed, width, count, cloud):
    rng = np.random.default_rng(seed)
    values = rng.uniform(-0.05, 1, (count, 3, width)).astype("f4")
    values[rng.random(values.shape) < cloud] = np.nan
    rough = rng.uniform(0, 1, (40, 2, 3)).astype("f4")
    rough[rng.random(rough.shape) < rng.choice([0, 0.5, 1])] = np.nan
    fine = raster({"nir": values}, np.sort(rng.choice(40, count, replace=False)))
    cube = fuse(fine, raster({"nir": rough}, range(40), 480.0), method=method, window_days=12)
    for name in set(cube) - {"qa"}:
        np.testing.assert_array_equal(np.isfinite(cube[name]), sources(cube) < Source.NO_INPUT)


def test_results_do_not_depend_on_dates_threads_laziness_or_empty_scenes(farmland, season, method):
    fine, coarse, _ = farmland
    empty = fine.isel(time=[3]).assign_coords(time=fine.time[[3]] + np.timedelta64(2, "D"))
    empty["nir"] = empty.nir * np.nan
    fine = xr.concat([fine, empty], "time").isel(time=slice(None, None, -1))
    expected = season.isel(time=[0, 24, 26, 101])
    cube = fuse(fine.chunk(), coarse, dates=expected.time.values, method=method, workers=1)
    assert cube.chunks
    xr.testing.assert_allclose(cube.compute(), expected, atol=1e-5)


def test_a_long_record_is_taken_a_window_at_a_time(method):
    truth = still_land(900, (16, 16))
    truth["nir"] += 0.1 * np.sin(np.arange(900, dtype="f4") / 58)[:, None, None]
    fine, coarse = observed(truth, np.arange(0, 900, 30))
    fine["nir"][::2, :5] = np.nan
    cube = fuse(fine, coarse, dates=dates(range(0, 900, 7)), window_days=70, method=method)
    np.testing.assert_allclose(cube.nir, truth["nir"][::7], atol=0.012)
    alone = fuse(fine, coarse, dates=dates(434), window_days=70, method=method)
    xr.testing.assert_allclose(alone, cube.sel(time=alone.time), atol=1e-5)


def test_raw_coarse_observations_draw_a_warning():
    fine, coarse = observed(still_land(2), [0])
    with pytest.warns(InputWarning, match="reconstruct"):
        fuse(fine, coarse.assign_attrs(geometry="observed"))


@pytest.mark.parametrize(
    ("change", "options", "said"),
    [
        (lambda c: c.assign_coords(x=c.x + 1e5), {}, "do not overlap in space"),
        (lambda c: c.assign_coords(time=dates([400, 401, 402])), {}, "do not overlap in time"),
        (lambda c: c[["nir"]].rename(nir="swir22"), {}, "share no band"),
        (lambda c: c, {"dates": "2022-01-01"}, "no coarse image for 2022-01-01"),
        (lambda c: c, {"method": "urobot+"}, "Did you mean"),
        (lambda c: c, {"harmonize": False}, "Did you mean 'harmonise'"),
        (lambda c: c, {"sparsity": 1.0}, "Unknown option"),
        (lambda c: c, {"method": "urobot", "fidelity": -1}, "zero or more"),
        (lambda c: c, {"method": "urobot", "patch_size": 30}, "32 or 64"),
        (lambda c: c, {"plain": True}, "--method urobot"),
        (lambda c: c, {"window_days": 0}, "window_days"),
        (lambda c: c, {"calibrate": False, "calibration": {"nir": (1, 0)}}, "calibrate is off"),
        (
            lambda c: xr.Dataset({"nir": (("time", "site"), [[0.3]])}, {"time": dates([0])}),
            {},
            "sites",
        ),
    ],
)
def test_bad_input_is_refused(change, options, said):
    fine, coarse = observed(still_land(3), [0, 2])
    with pytest.raises(InputError, match=said):
        fuse(fine, change(coarse), **options)


def greening(days):
    truth = still_land(days)
    truth["nir"] += np.interp(range(days), [0, 32, 48, 96], [0, 0, 0.2, 0.2]).astype("f4")[
        :, None, None
    ]
    return truth


def test_a_coarse_series_of_composites_is_filled_first(method):
    fine, coarse = observed(greening(97), [5, 70, 90])
    daily, sparse = (
        fuse(fine, it, method=method) for it in (coarse, coarse.isel(time=slice(0, None, 16)))
    )
    xr.testing.assert_allclose(sparse, daily, atol=1e-4)
    assert "16 days apart" in sparse.attrs["coarse_filled"]
    assert "coarse_filled" not in daily.attrs
    alone = fuse(fine, coarse.isel(time=[0, 16, 32, 48, 80, 96]), dates=dates(61), method=method)
    xr.testing.assert_allclose(alone, daily.sel(time=alone.time), atol=1e-4)


def test_composites_count_on_their_true_days():
    fine, coarse = observed(greening(97), [5, 70, 90])
    late = coarse.isel(time=slice(0, None, 16)).assign_coords(time=dates(range(-12, 85, 16)))
    late["day_offset"] = xr.full_like(late.nir, 12, np.int16)
    cube, daily = (fuse(fine, it, dates=dates([30, 40])) for it in (late, coarse))
    np.testing.assert_allclose(cube.nir, daily.nir, atol=1e-4)


@pytest.mark.parametrize("kept", [[0, 1, 2, 3, 40, 41], [0, 40, 80]])
def test_a_day_that_the_coarse_series_lacks_is_refused_with_the_nearest(kept):
    fine, coarse = observed(still_land(81), [0, 40])
    with pytest.raises(InputError, match="for 2021-01-31: the nearest is of 2021-02-10"):
        fuse(fine, coarse.isel(time=kept), dates=dates(30))


def test_a_coarse_raster_cropped_to_whole_cells_serves_the_rim(method):
    truth = greening(97)
    fine, coarse = observed(truth, [0, 96])
    cube = fuse(fine, coarse.isel(y=slice(2), x=slice(2)), dates=dates(48), method=method)
    assert abs(cube.nir[0] - truth["nir"][48])[32:].values.mean() < 0.02  # lines are 0.1 out


def test_no_impossible_value_is_returned(method):
    truth = still_land(21)
    truth["nir"][:, :8] = 0.01  # a lake, too small for the coarse cells
    fine, coarse = observed(truth, [0, 20])
    coarse["nir"][10] = 0.02
    fine["nir"][0, 0, :2] = [-0.15, 1.9]
    cube = fuse(fine, coarse, dates=dates([0, 10]), method=method)
    np.testing.assert_allclose(cube.nir[0, 0, :2], [-0.01, 1.6])
    assert cube.nir[1].min() == 0
    assert cube.nir[1].max() <= 1.6


def test_a_gap_beyond_the_reach_of_other_images_admits_its_doubt():
    truth = still_land(400, (32, 160))
    truth["nir"] += np.random.default_rng(0).normal(0, 0.01, truth["nir"].shape).astype("f4")
    fine, coarse = observed(truth, np.arange(0, 400, 8))
    fine["nir"][5:25, :, :128] = fine["nir"][26:45, :, :128] = fine["nir"][25, 16:] = np.nan
    cube = fuse(fine, coarse, dates=dates(200)).isel(time=0, y=slice(16, None), x=slice(64))
    error = abs(cube.nir - truth["nir"][200, 16:, :64])
    assert error.mean() < 0.015
    assert (error < 2 * cube.nir_sigma).mean() > 0.9


def test_a_field_that_alone_has_changed_is_continued_under_a_cloud():
    """Other fields look the same, so only its own clear pixels can tell."""
    truth = still_land(21, (64, 64))
    truth["nir"][10, 20:36, 20:36] += 0.06
    fine, coarse = observed(truth, [0, 10, 20])
    fine["nir"][1, 26:30, 26:30] = np.nan
    cube = fuse(fine, coarse, dates=dates(10), hampel=False).isel(time=0)
    assert abs(cube.nir - truth["nir"][10])[26:30, 26:30].mean() < 0.01
    np.testing.assert_array_equal(cube.qa & qa.NEIGHBOURS != 0, fine.nir[1].isnull())


def test_brighter_pixels_take_more_of_a_change():
    truth = still_land(21)
    truth["nir"][10] *= 1.3
    cube = fuse(*observed(truth, [0, 20]), dates=dates(10))
    assert 1.1 < np.polyfit(truth["nir"][0].ravel(), cube.nir.values.ravel(), 1)[0] < 1.3


def test_a_hole_in_a_coarse_image_is_bridged_only_near_its_rim():
    fine, coarse = observed(still_land(3, (16, 160)), [0, 2])
    coarse["nir"][1, :, 2:] = np.nan
    found = sources(fuse(fine, coarse, dates=dates(1)))[0]
    assert (found[:, :80] == Source.UROBOT_PLUS).all()
    assert (found[:, 96:] == Source.NO_INPUT).all()
