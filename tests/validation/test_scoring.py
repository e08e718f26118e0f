import dask.array
import numpy as np
import pandas as pd
import pytest

from seamcube import InputError, build_prior, open_stack, simulate, validate
from seamcube.methods import METHODS
from seamcube.validation import filling, fusing
from seamcube.validation.verdict import best_method, verdict
from tests.fusion.scenes import observed, still_land
from tests.methods.tsrm.scenes import dates, fields, raster


@pytest.fixture(scope="module")
def scene():
    return simulate.scene((8, 8), "2021-01-01", "2021-08-31")


def noise(shape=(40, 24, 24)):
    return raster(dates(shape[0]), nir=np.random.default_rng(0).normal(0.3, 0.02, shape))


def test_all_methods_run_by_default_and_beat_the_baseline(scene):
    table = validate(scene.stack)
    assert list(table["scheme"].unique()) == ["days", "gaps", "snow", "discs"]
    assert list(table["method"].unique()) == ["linear", "whittaker", *METHODS]
    assert len(table) == 4 * (len(METHODS) + 2) * 7
    nir = table.query("scheme == 'days' and band == 'nir'").set_index("method")
    assert (nir["ratio_to_linear"].drop("linear") < 0.8).all()
    assert 0.8 < nir.loc["bayes", "within_2_sigma"] <= 1
    assert np.isnan(nir.loc["hants", "within_2_sigma"])
    assert best_method(table) in METHODS


def test_nothing_leaks_so_white_noise_cannot_be_predicted():
    table = validate(noise(), seams=True)
    assert set(table.attrs["skipped"]) == {"rtlsr_mp", "cascade"}
    assert (table["rmse"] > 0.019).all()
    days = table.query("scheme == 'days' and method == 'linear'")
    assert 1.15 * 0.02 < days["rmse"].item() < 2**0.5 * 0.02


def test_inputs_and_options_go_only_to_the_methods_that_take_them(scene, monkeypatch):
    given, reconstruct = {}, filling.reconstruct

    def spy(stack, method, **arguments):
        given[method] = set(arguments) - {"geometry", "dates", "workers"}
        return reconstruct(stack, method, **arguments)

    monkeypatch.setattr(filling, "reconstruct", spy)
    validate(scene.stack, ["hants", "cascade"], schemes="days", brdf=scene.brdf, frequencies=3)
    assert given == {"hants": {"frequencies"}, "cascade": {"brdf"}}


def test_a_seed_repeats_and_a_scheme_does_not_depend_on_the_others():
    both = validate(noise(), "hants", schemes=["gaps", "discs"])
    alone = validate(noise(), "hants", schemes="discs")
    pd.testing.assert_frame_equal(both[2:].reset_index(drop=True), alone)
    assert not alone.equals(validate(noise(), "hants", schemes="discs", seed=1))


def test_only_a_sample_of_a_large_lazy_stack_is_read_and_it_avoids_the_sea():
    read = []

    def block(block_id=None):
        read.append(block_id)
        land = np.random.default_rng(block_id).random((1, 64, 64), "f4")
        return land if block_id[2] == 5 else land * np.nan

    values = dask.array.map_blocks(
        block, chunks=((1,) * 100, (64,) * 2, (64,) * 8), meta=np.empty((0, 0, 0), "f4")
    )
    table = validate(raster(dates(100), nir=values), "hants", schemes="days", pixels=2048)
    assert table.attrs["pixels_scored"] == 2048
    assert (table["count"] == 20 * 2048).all()
    assert len(read) < 100 * 16 / 3


def test_real_sites_are_sampled_and_tsrm_is_skipped(real_data):
    stack = open_stack(real_data / "modis/fluxnet-mod09ga.nc", start="2006-01-01", end="2006-12-31")
    table = validate(stack, pixels=16, schemes="days")
    assert "neighbouring pixels" in table.attrs["skipped"]["tsrm"]
    assert table.attrs["pixels_scored"] == 16
    assert (table.query("method != 'linear' and band == 'nir'")["ratio_to_linear"] < 0.9).all()


def test_composites_are_predicted_on_their_true_days():
    offset = np.random.default_rng(0).integers(0, 16, (23, 4, 4)).astype("i2")
    true_days = 16 * np.arange(23)[:, None, None] + offset
    ndvi = 0.5 + 0.3 * np.sin(2 * np.pi * true_days / 365.25)
    table = validate(raster(dates(23, 16), ndvi=ndvi, day_offset=offset), "hants", schemes="days")
    assert table.query("method == 'hants'")["rmse"].item() < 0.005


def test_an_observation_is_predicted_in_the_bands_of_its_own_sensor():
    sensors = np.resize(["landsat8", "sentinel2", "sentinel2"], 120)
    values = np.random.default_rng(0).normal(0.3, 0.003, (120, 4, 4))
    values[sensors == "sentinel2"] -= 0.03
    stack = raster(dates(120), nir=values).assign_coords(sensor=("time", sensors))
    scores = validate(stack, "bayes", schemes="days").set_index("method").loc["bayes"]
    assert abs(scores["bias"]) < 0.002
    assert scores["rmse"] < 0.005  # the noise is 0.003, and the sensors lie 0.03 apart


def test_the_verdict_names_a_prior_as_a_possible_leak(scene):
    prior = build_prior(scene.brdf, scene.land_cover)
    table = validate(scene.stack, "sdc500", schemes="days", prior=prior)
    assert "Nothing was withheld from prior" in " ".join(verdict(table))


def test_fusion_leaves_one_image_out(monkeypatch):
    scene = simulate.fusion_scene((48, 48), "2021-04-01", "2021-07-31")
    monkeypatch.setattr(fusing, "_MOST_IMAGES", 2)
    table = validate(scene.fine, ["urobot", "urobot_plus", "tsrm"], coarse=scene.coarse)
    assert list(table["scheme"].unique()) == ["images", "discs"]
    nir = table.query("scheme == 'images' and band == 'nir'").set_index("method")
    assert (nir["rmse"] > 0.002).all()  # the simulated noise, which only a leak would beat
    assert (nir["correlation"] > 0.8).all()
    assert (nir["edge"].abs() < 0.3).all()
    assert list(nir["within_2_sigma"].notna()) == [False, False, False, True, False]
    assert "the fairer baseline change" in verdict(table)[1]


def test_the_change_baseline_is_exact_where_the_coarse_series_shows_all_change():
    truth = still_land(41)
    truth["nir"] += np.random.default_rng(0).uniform(0, 0.1, (41, 1, 1)).astype("f4")
    fine, coarse = observed(truth, [3, 11, 19, 37])
    table = validate(fine[["nir"]], "change", coarse=coarse, schemes="images")
    assert list(table["method"]) == ["linear", "change"]
    assert table["mae"][0] > 0.01
    assert table["mae"][1] < 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["hant"]}, "Did you mean 'hants'"),
        ({"methods": "urobot"}, "coarse="),
        ({"methods": "whittaker", "coarse": noise((10, 4, 4))}, "no baseline for fusion"),
        ({"methods": "cascade"}, "needs sun and view angles"),
        ({"methods": "hants", "prior": "prior.nc"}, "None of these methods makes use of prior"),
        ({"methods": "hants", "frequences": 3}, "Did you mean 'frequencies'"),
        ({"methods": "hants", "frequencies": 0}, "frequencies must be"),
        ({"schemes": "images"}, "Unknown scheme"),
        ({"methods": "hants", "schemes": ["days", "snow"]}, "scheme 'snow'"),
        ({"pixels": 0}, "pixels must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_requests_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        validate(noise((10, 4, 4)), **arguments)


@pytest.mark.parametrize("values", [fields(1, (4, 4)), fields(9, (4, 4)) * np.nan])
def test_a_stack_with_nothing_to_withhold_is_refused(values):
    with pytest.raises(InputError, match="nothing to withhold"):
        validate(raster(dates(len(values)), nir=values), "hants")
