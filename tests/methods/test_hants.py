import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import seamcube
from seamcube import InputError
from seamcube.methods.hants import HantsOptions
from seamcube.model import qa
from seamcube.model.qa import Source
from seamcube.model.stack import Flag, day_numbers
from tests.methods.kernel_reference import sites
from tests.numerics.hants_reference import design, fit

DAYS = np.arange(365)


def sine(days):
    return 0.5 + 0.3 * np.sin(2 * np.pi * days / 365.25 - 1)


def series(days, values, name="ndvi", **more):
    time = pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D")
    layers = {name: np.float32(values)} | more
    variables = {key: (("time", "site"), each[:, None]) for key, each in layers.items()}
    return xr.Dataset(variables, {"time": time, "site": ["a"]})


def run(stack, **options):
    return seamcube.reconstruct(stack, "hants", **options).isel(site=0)


def test_a_long_gap_keeps_the_phase_and_is_flagged():
    days = np.delete(DAYS, slice(100, 210))
    cube = run(series(days, sine(days)))
    assert_allclose(cube.ndvi, sine(DAYS), atol=0.01)
    assert (qa.source_of(cube.qa) == Source.HANTS).all()
    assert (cube.qa.values[[99, 100, 120, 155]] & qa.QUALITY_MASK).tolist() == [0, 1, 2, 3]
    assert_allclose(
        run(series(days, sine(days)), frequencies=3, damping=0).ndvi, sine(DAYS), atol=1e-6
    )


@pytest.mark.parametrize(("step", "tolerance"), [(1, 0.003), (8, 0.01), (16, 0.015)])
def test_the_defaults_shed_missed_clouds_from_days_and_composites(step, tolerance):
    days = DAYS[::step]
    cloudy = np.arange(days.size) % 6 == 3
    cube = run(series(days, sine(days) - 0.3 * cloudy))
    assert_allclose(cube.ndvi, sine(DAYS[: days[-1] + 1]), atol=tolerance)
    assert_array_equal(np.flatnonzero(cube.qa & qa.REJECTED), days[cloudy])


@pytest.mark.parametrize(
    ("suppress", "rejected"), [("low", [100]), ("high", [200]), ("both", [100, 200]), ("none", [])]
)
def test_suppression(suppress, rejected):
    values = sine(DAYS) + 0.15 * (1.0 * (DAYS == 200) - (DAYS == 100))
    cube = run(series(DAYS, values), suppress=suppress)
    assert np.flatnonzero(cube.qa & qa.REJECTED).tolist() == rejected


def test_values_outside_the_valid_range_have_no_effect():
    values = np.where(DAYS % 9 == 0, 0.95, sine(DAYS))
    options = {"valid_range": (0.1, 0.9), "suppress": "none", "keep_observed": True}
    assert_allclose(run(series(DAYS, values), **options).ndvi, sine(DAYS), atol=1e-3)


def test_a_doubtful_observation_weighs_a_tenth():
    stack = series(DAYS[:6], [0.2, 0.31] * 3, flags=np.uint8([0, Flag.DOUBTFUL] * 3))
    assert_allclose(run(stack, damping=1e6, suppress="none").ndvi, 0.231 / 1.1, atol=1e-5)


def test_true_values_are_kept_on_request():
    values = np.where(DAYS % 2, np.nan, sine(DAYS) + 0.02 * np.sin(DAYS))
    cube = run(series(DAYS, values), keep_observed=True)
    assert_array_equal(cube.ndvi[::2], np.float32(values[::2]))
    assert_allclose(cube.ndvi[1::2], sine(DAYS[1::2]), atol=0.003)
    assert qa.source_of(cube.qa.values[:2]).tolist() == [Source.OBSERVED, Source.HANTS]


def test_unlike_years_join_with_no_step():
    days = np.arange(4 * 365)
    values = sine(days) * (1 - 0.2 * (days // 365 % 2)) + 0.03 * (days // 365)
    curve = run(series(days[::16], values[::16])).ndvi.values
    assert abs(np.diff(curve, 2)).max() < 4e-4
    assert abs(curve - values[: curve.size])[180::365].max() < 0.01


def test_amplitudes_and_phases_count_from_new_year():
    days = np.arange(364 * 3)
    turn = 2 * np.pi * (days - 365) / 365.25
    values = 0.4 + 0.2 * np.cos(turn - np.radians(200)) + 0.05 * np.cos(2 * turn - np.radians(30))
    cube = run(series(days, values), frequencies=2, damping=0, harmonics=True, dates="2022-07-01")
    names = ["mean", "amplitude_1", "phase_1", "amplitude_2", "phase_2"]
    assert_allclose(
        [cube[f"ndvi_{name}"][0] for name in names], [0.4, 0.2, 200, 0.05, 30], rtol=1e-4
    )


def test_any_variable_and_any_period():
    values = 290 + 8 * np.sin(2 * np.pi * DAYS / 30)
    options = {"period_days": 30, "frequencies": 1, "damping": 0}
    assert_allclose(run(series(DAYS, values, "lst"), **options).lst, values, atol=1e-3)
    cooled = series(DAYS, values - 20 * (DAYS % 11 == 0), "lst")
    assert_allclose(run(cooled, suppress="low", tolerance=2, **options).lst, values, atol=1e-3)
    with pytest.raises(InputError, match="tolerance= in the units of lst"):
        run(cooled, suppress="low")


@pytest.mark.parametrize("snow", ["remove", "keep"])
def test_snow(snow):
    white = DAYS < 90
    stack = series(DAYS, np.where(white, 0.8, 0.1), "red", flags=np.uint8(white * Flag.SNOW))
    cube = run(stack, snow=snow)
    assert_array_equal(cube.qa & qa.SNOW != 0, white)
    assert_allclose(cube.red[45], 0.1 if snow == "remove" else 0.8, atol=0.05)
    assert cube.qa[45] & qa.QUALITY_MASK == (3 if snow == "remove" else 0)


@pytest.mark.parametrize(
    ("count", "source"), [(0, Source.NO_DATA), (1, Source.TOO_FEW), (4, Source.TOO_FEW)]
)
def test_too_few_observations(count, source):
    cube = run(series(DAYS, np.where(count > DAYS, 0.5, np.nan)))
    assert cube.ndvi.isnull().all()
    assert (cube.qa == qa.word(source)).all()


def test_nine_consecutive_days_give_a_calm_flagged_curve():
    values = np.where(abs(DAYS - 100) < 5, 0.5 + 0.02 * np.sin(DAYS), np.nan)
    cube = run(series(DAYS, values), frequencies=3)
    assert_allclose(cube.ndvi, 0.5, atol=0.1)
    assert (cube.qa[160:] & qa.QUALITY_MASK == 3).all()


def test_the_settings_of_each_variable_are_recorded():
    stack = series(DAYS, sine(DAYS), lai=np.float32(sine(DAYS)), other=np.float32(DAYS))
    recorded = json.loads(run(stack).attrs["hants_settings"])
    assert [recorded[name]["suppress"] for name in ("ndvi", "lai", "other")] == [
        "low",
        "low",
        "none",
    ]
    assert recorded["lai"]["tolerance"] == 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"period_days": 0},
        {"frequencies": 0},
        {"frequencies": 8, "period_days": 16},
        {"valid_range": (1, 0)},
        {"tolerance": 0},
        {"overdeterminedness": -1},
        {"damping": -0.1},
        {"damping": (0.1, 0.2)},
        {"min_observations": 0},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError, match=f"Option {next(iter(options))} must be"):
        run(series(DAYS, sine(DAYS)), **options)


@pytest.mark.parametrize("place", range(7))
def test_one_missed_cloud_among_a_summers_few_images_is_rejected(place):
    days = 150 + 16 * np.arange(7)
    ground = {"red": 0.06 - 0.03 * sine(days), "nir": 0.4 * sine(days)}
    red, nir = (np.where(np.arange(7) == place, 0.8, each) for each in ground.values())
    cube = run(series(days, red, "red", nir=np.float32(nir)))
    assert_allclose(cube.red[days - 150], ground["red"], atol=0.003)
    assert_allclose(cube.nir[days - 150], ground["nir"], atol=0.03)
    assert np.flatnonzero(cube.qa & qa.REJECTED).tolist() == [16 * place]


def test_lasting_brightness_and_flagged_snow_are_not_taken_for_cloud():
    days, flags = 16 * np.arange(8), np.uint8((np.arange(8) == 1) * Flag.SNOW)
    stack = series(days, [0.05, 0.8, 0.05, 0.05, 0.05, 0.3, 0.3, 0.3], "red", flags=flags)
    assert not (run(stack, snow="keep").qa & qa.REJECTED).any()


def test_a_real_landsat_cloud_leaves_no_trace(real_data):
    stack = seamcube.open_stack(real_data / "landsat/pixel-series/yatsm_p013r030_row50.npz")
    stack = stack.isel(site=[150]).sel(time=slice("1985", "1987"))
    assert stack.blue.sel(time="1986-06-16") > 0.5
    assert run(stack).blue.sel(time=slice("1986-05", "1986-07")).max() < 0.07


def test_a_short_summer_does_not_run_into_a_black_winter():
    days = np.arange(150, 260, 3)
    stack = series(days, 0.3 - 0.2 * ((days - 205) / 55) ** 2, "nir")
    stack = stack.reindex(time=series(DAYS, DAYS).time)
    free = HantsOptions().settings("nir")
    found = fit(day_numbers(stack.time), stack.nir.values[:, 0], np.ones(365), free)[0]
    assert (design(day_numbers(stack.time), free) @ found).min() < 0
    cube = run(stack)
    assert cube.nir.min() > 0.051  # above half the darkest, so not merely held there
    assert_allclose(cube.nir[days], stack.nir[days, 0], atol=0.04)


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from(["nir", "lai"]), st.booleans())
def test_a_value_on_the_edge_of_the_possible_has_the_worst_quality(seed, name, plain):
    rng, most = np.random.default_rng(seed), {"nir": 1.6, "lai": 10}[name]
    days = np.sort(rng.choice(200, 30, replace=False))
    values = most * np.where(days < rng.integers(200), 0.002, 0.99)
    cube = run(series(days, values, name), plain=plain, suppress="none")
    found, most = cube[name].values, np.float32(most)
    assert ((found >= 0) & (found <= most)).all()
    assert (cube.qa.values[(found == 0) | (found == most)] & qa.QUALITY_MASK == 3).all()


def published_hants(days, values, frequencies=4, tolerance=0.05, spare=5, delta=0.5):
    """Roerink's loop for one period, suppressing low values."""
    turns = 2 * np.pi * np.outer(days, np.arange(1, frequencies + 1)) / 365.25
    terms, kept = np.c_[np.ones(days.size), np.cos(turns), np.sin(turns)], np.ones(days.size, bool)
    while True:
        normal = terms[kept].T @ terms[kept] + np.diag([0] + [delta] * 2 * frequencies)
        curve = terms @ np.linalg.solve(normal, terms[kept].T @ values[kept])
        errors, allowed = kept * (curve - values), kept.sum() - terms.shape[1] - spare
        if errors.max() <= tolerance or allowed == 0:
            return curve
        worst = np.argsort(-errors)[:allowed]
        kept[worst[errors[worst] > errors.max() / 2]] = False


@pytest.mark.parametrize("step", [1, 16])
def test_as_published_each_year_is_roerinks_loop(step):
    rng, days = np.random.default_rng(step), np.arange(0, 730, step)
    values = np.float32(sine(days) - 0.1 * (days >= 365) - rng.exponential(0.1, days.size))
    doubt = np.uint8(rng.integers(0, 2, days.size) * Flag.DOUBTFUL)
    cube = run(series(days, values, flags=doubt), plain=True)
    for year in (days < 365, days >= 365):
        assert_allclose(cube.ndvi[days[year]], published_hants(days[year], values[year]), atol=1e-5)


def test_as_published_it_needs_five_more_observations_than_terms_and_normalises_nothing():
    for count, source in ((13, Source.TOO_FEW), (14, Source.HANTS)):
        cube = run(series(20 * np.arange(count), np.full(count, 0.5)), plain=True)
        assert (qa.source_of(cube.qa) == source).all()
    stack = sites()[0]
    cube = run(stack, plain=True)
    assert cube.attrs["geometry"] == "as given"
    assert_array_equal(cube.nir, run(stack.drop_vars(["sza", "vza", "raa"]), plain=True).nir)


def test_real_composites_are_fitted_on_their_true_days(real_data):
    stack = seamcube.open_stack(real_data / "modis/mod13a1.csv").sel(time="2010")[
        ["evi", "flags", "day_offset"]
    ]
    cube = seamcube.reconstruct(stack, "hants")
    usual = HantsOptions().settings("evi")
    for site in range(stack.sizes["site"]):
        one = stack.isel(site=site)
        flags, days = one["flags"].values, day_numbers(one.time) + one.day_offset.values
        weights = np.select([flags & 5 != 0, flags & 2 != 0], [0, 0.1], 1)
        wanted = (
            design(day_numbers(cube.time), usual) @ fit(days, one.evi.values, weights, usual)[0]
        )
        assert_allclose(cube.evi[:, site], wanted, atol=1e-5)


def test_a_site_with_no_latitude_is_not_called_observed():
    stack = sites()[0].assign_coords(lat=("site", [np.nan, 31, 32]))
    cube = seamcube.reconstruct(stack, "hants", keep_observed=True)
    assert_array_equal(cube.nir.isnull(), qa.source_of(cube.qa) >= Source.NO_INPUT)
    assert cube.nir.isnull().all("time").values.tolist() == [True, False, False]
