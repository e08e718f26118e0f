"""What the default method promises of a single pixel, on simulated series."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import seamcube
from seamcube.methods.bayes import observations
from seamcube.model import qa
from seamcube.model.stack import REFLECTANCE, REFLECTANCE_RANGE, Flag
from seamcube.prior.build import build_prior
from seamcube.simulate import scene
from tests.methods.bayes.series import DAY, START, has, sites, truth

DAYS = np.arange(365)


def run(stack, **arguments):
    return seamcube.reconstruct(stack, "bayes", **arguments)


def test_the_kernel_reads_the_stacks_own_flags():
    for name in ("UNUSABLE", "DOUBTFUL", "SNOW", "INTERNAL_SNOW"):
        assert getattr(observations, name) == Flag[name]
    assert observations.CLOUD_OR_SHADOW == Flag.CLOUD | Flag.SHADOW


def test_sigma_at_the_observed_geometry_covers_new_observations():
    stack = sites(count=32, noise=0.05, angles=True)
    cube, hidden = run(stack, geometry="observed"), stack["flags"].values != 0
    scores = ((cube["nir"] - stack["nir"]) / cube["nir_sigma"]).values[hidden]
    assert 0.93 < np.mean(abs(scores) < 2) < 0.995
    assert (run(stack)["nir_sigma"] < cube["nir_sigma"]).mean() > 0.95


def test_sigma_grows_in_a_gap_and_more_in_a_season_never_seen():
    stack = sites(1096, count=2, noise=0.05)
    stack["flags"][500:600] = Flag.UNUSABLE
    for start in (135, 865):
        stack["flags"][start : start + 100, 1] = Flag.UNUSABLE
    cube = run(stack)
    relative = (cube["nir_sigma"] / cube["nir"]).values
    assert relative[550, 1] > 1.2 * relative[550, 0] > 1.2 * 1.2 * np.median(relative[:, 0])
    assert qa.source_of(cube["qa"].values[550, 0]) == qa.Source.PRIOR


@pytest.mark.parametrize("factor", [0.6, 1.6])
def test_a_confirmed_change_stays_a_step(factor):
    stack = sites()
    stack["flags"][199:201] = 0
    for band in ("nir", "swir12", "swir16"):
        stack[band][200:] *= factor
    cube = run(stack)
    assert_array_equal(np.nonzero(has(cube, qa.ABRUPT_CHANGE))[0], [200] * 4)
    assert_allclose(cube["nir"][200] / cube["nir"][199], factor, rtol=0.06)


def test_a_fire_between_two_overpasses_of_one_day_is_found():
    stack = sites(np.arange(730) // 2, cloud=0).assign_coords(
        sensor=("time", ["terra", "aqua"] * 365)
    )
    for band in ("nir", "swir12", "swir16"):
        stack[band][401:] *= 0.6
    assert has(run(stack), qa.ABRUPT_CHANGE)[200:202].any(axis=0).all()


def test_two_missed_clouds_in_a_row_are_no_change():
    stack = sites(cloud=0)
    for band in REFLECTANCE:
        stack[band][200:202] += 0.2
    cube = run(stack)
    assert not has(cube, qa.ABRUPT_CHANGE).any()
    assert_allclose(cube["red"][200], truth("red", 200), atol=0.004)


@pytest.mark.parametrize("day", [0, 200, 364])
@pytest.mark.parametrize(("gain", "offset"), [(0.4, 0), (1, 0.25)], ids=["shadow", "cloud"])
def test_one_missed_cloud_or_shadow_is_rejected(day, gain, offset):
    stack = sites()
    stack["flags"][day] = 0
    for band in REFLECTANCE:
        stack[band][day] = gain * stack[band][day] + offset
    cube = run(stack)
    assert not has(cube, qa.ABRUPT_CHANGE).any()
    assert has(cube, qa.REJECTED)[day].all()
    assert_allclose(cube["red"][day], truth("red", day), atol=0.004)


def test_a_handover_to_a_sensor_with_other_bands_leaves_no_step():
    terra, viirs = sites(730, angles=True), sites(np.arange(365, 1460), seed=1, angles=True)
    viirs = viirs.assign({band: viirs[band] * np.float32(1.05) for band in REFLECTANCE})
    parts = terra.assign_coords(sensor="terra"), viirs.assign_coords(sensor="snpp")
    cube = run(xr.concat(parts, "time", coords=["sensor"]).sortby("time"))
    assert not has(cube, qa.ABRUPT_CHANGE).any()
    for band in REFLECTANCE:
        assert abs(cube[band][1095:].mean() / cube[band][:365].mean() - 1) < 0.01


def test_a_band_with_gaps_of_its_own_costs_the_others_nothing():
    stack = sites()
    whole = run(stack)
    stack["swir16"].values[np.random.default_rng(0).random((365, 4)) < 0.7] = np.nan
    stack["blue"][:, 0] = np.nan
    cube = run(stack)
    assert_allclose(cube["nir"], whole["nir"], atol=0.003)
    assert_allclose(cube["swir16"], whole["swir16"], atol=0.015)
    assert cube["blue"].isnull().all("time").values.tolist() == [True, False, False, False]
    assert (cube["qa"][:, 0] & qa.QUALITY_MASK == 3).all()


def test_bands_that_never_meet_are_each_screened():
    stack = sites(cloud=0, bands=("red", "nir"))
    stack["red"][::2], stack["nir"][1::2] = np.nan, np.nan
    stack["red"][101], stack["nir"][200] = 0.6, 0.9
    cube = run(stack)
    for band in ("red", "nir"):
        assert_allclose(cube[band][:, 0], truth(band, DAYS), rtol=0.05)


def test_composites_count_on_their_true_days():
    true_days = np.arange(0, 730, 16) + np.random.default_rng(0).integers(0, 22, 46)
    order = np.argsort(true_days, kind="stable")
    daily = sites(true_days[order], count=1, cloud=0, angles=True).drop_duplicates("time")
    composites = daily.sel(time=START + true_days * DAY).assign_coords(
        time=START + np.arange(0, 730, 16) * DAY
    )
    composites["day_offset"] = (
        ("time", "site"),
        np.int16(true_days - np.arange(0, 730, 16))[:, None],
    )
    dates = slice("2020-02-01", "2021-12-01")
    assert_allclose(run(composites, dates=dates)["nir"], run(daily, dates=dates)["nir"], atol=1e-6)


def test_other_variables_follow_their_own_units():
    stack = sites()
    index = (stack["nir"] - stack["red"]) / (stack["nir"] + stack["red"])
    cube = run(
        stack.assign(ndvi=index, small=stack["nir"], large=stack["nir"] * 1e4, lai=index * 5)
    )
    assert_allclose(cube["ndvi"], 0.23 / 0.37, atol=0.02)
    assert_allclose(cube["small"][:, 0], truth("nir", DAYS), rtol=0.03)
    assert_allclose(cube["large"], cube["small"] * 1e4, rtol=0.01)
    assert_allclose(cube["large_sigma"].mean(), cube["small_sigma"].mean() * 1e4, rtol=0.3)


def test_a_driver_fills_what_the_season_cannot():
    stack, rng = sites(), np.random.default_rng(0)
    wetness = stack["red"].copy(data=rng.uniform(0.1, 0.4, (365, 4)).astype(np.float32))
    stack = stack.assign({band: stack[band] * (1.25 - wetness) for band in REFLECTANCE})
    wanted = truth("nir", DAYS)[:, None] * (1.25 - wetness)
    drivers = wetness.to_dataset(name="soil_moisture")
    errors = [abs(run(stack, drivers=each)["nir"] - wanted).mean() for each in (None, drivers)]
    assert errors[1] < 0.3 * errors[0]


def test_a_prior_fills_a_season_never_seen():
    simulated = scene((8, 8), lat=38.0)
    stack, summer = simulated.stack, slice(100, 260)
    stack["flags"][summer] = Flag.UNUSABLE
    given = {"prior": build_prior(simulated.brdf, simulated.land_cover)}
    errors = [
        abs(run(stack, **each)["nir"] - simulated.truth["nir"])[summer].mean()
        for each in ({}, given | {"land_cover": simulated.land_cover})
    ]
    assert errors[1] < 0.6 * errors[0]


def test_one_observation_and_none():
    stack = sites(30, count=2, cloud=1)
    stack["flags"][10, 0] = 0
    cube = run(stack)
    assert_allclose(cube["nir"][:, 0], stack["nir"][10, 0], atol=1e-5)
    assert cube["nir_sigma"][29, 0] > cube["nir_sigma"][10, 0] > 0
    assert cube["nir"][:, 1].isnull().all()
    assert (cube["qa"][:, 1] == qa.word(qa.Source.NO_DATA)).all()


@given(st.integers(1, 900), st.floats(0, 1), st.sampled_from([0, 0.05, 0.6]), st.integers(0, 99))
def test_any_series_gives_values_in_range_whatever_its_place_in_the_stack(days, cloud, noise, seed):
    stack, rng = sites(days, 19, cloud, noise, seed, angles=True), np.random.default_rng(seed)
    stack["flags"] |= rng.choice(np.uint8([0, 0, 0, 2, 4, 36]), stack["flags"].shape)
    stack["sza"] *= np.float32(1.3)
    for name in ("red", "swir16", "vza"):
        stack[name].values[rng.random(stack[name].shape) < 0.1 * (seed % 4)] = np.nan
    stack = seamcube.open_stack(stack)
    cube = run(stack, geometry="observed")
    for band in REFLECTANCE:
        seen = stack[band].notnull() & (stack["flags"] & 1 == 0) & stack["vza"].notnull()
        filled = cube[band].notnull() & (cube[f"{band}_sigma"] > 0) & (cube[f"{band}_sigma"] < 50)
        assert (filled == seen.any("time")).all()
        assert_array_equal(cube[band], cube[band].clip(*np.float32(REFLECTANCE_RANGE)))
    backwards = run(stack.isel(site=slice(None, None, -1)), geometry="observed")
    xr.testing.assert_equal(backwards.sortby("site"), cube)


@pytest.mark.parametrize("neighbours", [False, True])
def test_dark_water_is_never_negative(neighbours):
    stack = scene((8, 8)).stack
    noise = np.random.default_rng(0).normal(0.001, 0.004, stack.nir.shape).astype(np.float32)
    stack["nir"] = stack.nir.copy(data=noise.clip(-0.01))
    nir = seamcube.reconstruct(stack, neighbours=neighbours).nir
    assert nir.min() == 0
    assert abs(nir.mean() - 0.001) < 0.0005
