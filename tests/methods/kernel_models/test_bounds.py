"""No fit passes off an impossible value as data."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import seamcube
from seamcube import qa
from seamcube.model.stack import REFLECTANCE
from tests.methods.kernel_reference import BANDS, predict, sites
from tests.numerics.reference import plain_kernels


def white_sky(cube, band):
    """Not by `derived.albedo`, which would hide a negative one."""
    return cube[f"{band}_iso"] + 0.189184 * cube[f"{band}_vol"] - 1.377622 * cube[f"{band}_geo"]


def run(stack, drivers, method="rtlsr_mp", **options):
    return seamcube.reconstruct(
        stack, method, geometry="observed", drivers=drivers, kernel_weights=True, **options
    )


def with_nir(iso, vol, geo):
    stack, drivers, _ = sites("bf", count=20)
    k_vol, k_geo = plain_kernels(stack.sza, stack.vza, stack.raa)
    stack["nir"][:, 17] = (iso + vol * k_vol + geo * k_geo)[:, 17]
    return stack, drivers[["evi"]], k_geo[:, 17]


@pytest.mark.parametrize(("darkest", "negative"), [(0.05, True), (0.12, False)])
def test_a_day_that_the_model_makes_too_dark_gets_the_hants_curve(darkest, negative):
    stack, drivers, k_geo = with_nir(0.3, 0, (0.3 - darkest) / 1.45)
    day = np.argmin(abs(k_geo + 2.0))
    stack["flags"][k_geo < -1.45, 17] = 1
    fitted = predict(stack, drivers.assign(soil_moisture=0), "bf", "nir", 17, day, range(365))
    assert (fitted < 0, fitted < darkest / 2) == (negative, True)
    cube = run(stack, drivers).isel(time=day, site=17)
    curve = seamcube.reconstruct(stack, "hants", geometry="observed").isel(time=day, site=17)
    assert_allclose(cube.nir, curve.nir, rtol=1e-5)
    assert_allclose(
        [cube.nir_vol, cube.nir_geo], [cube.nir_iso * 0.4963, cube.nir_iso * 0.1067], 1e-3
    )
    assert qa.source_of(cube.qa) == qa.Source.HANTS
    plain = run(stack, drivers, model="bf", plain=True).isel(time=day, site=17)
    assert_allclose(plain.nir, np.nan if negative else fitted, atol=1e-5)
    assert (plain.qa & qa.QUALITY_MASK == 3) == negative


def test_weights_that_imply_a_negative_albedo_are_passed_over():
    stack, drivers, _ = with_nir(0.05, -0.4, 0)
    stack["flags"].values[stack.nir.values < 0.04] = 1
    assert (white_sky(run(stack, drivers, model="bf", plain=True), "nir")[:, 17] < 0).any()
    assert white_sky(run(stack, drivers), "nir")[:, 17].min() > 0


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from(["rtlsr_mp", "cascade"]), st.sampled_from([0.02, 1.5]))
def test_whatever_is_observed_modelled_values_are_possible(seed, method, brightest):
    stack, drivers, _ = sites(cloud=0.85, seed=seed)
    for band in BANDS:
        stack[band][:] = np.random.default_rng(seed).uniform(-0.01, brightest, stack[band].shape)
    cube = run(stack, drivers, method)
    source = qa.source_of(cube.qa)
    modelled = cube.where(source != qa.Source.OBSERVED)
    for band in BANDS:
        assert not (modelled[band] < 0).any()
        assert not (white_sky(cube, band) < 0).any()
        assert_array_equal(cube[band].isnull(), source >= qa.Source.NO_INPUT)
        edge = (modelled[band] == 0) | (cube[band] == np.float32(1.6))
        assert (cube.qa.values[edge] & qa.QUALITY_MASK == 3).all()


@pytest.mark.parametrize("method", ["rtlsr_mp", "cascade", "hants"])
def test_nineteen_years_of_real_winters_are_never_black(real_data, method):
    stack = seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc")
    stack = stack.sel(site=["DE-Hai", "SE-St1", "CA-Oas", "RU-SkP", "FI-Jok", "RU-Cok"]).load()
    cube = seamcube.reconstruct(
        stack, method, **{"kernel_weights": True} if method != "hants" else {}
    )
    modelled = cube.where(qa.source_of(cube.qa) != qa.Source.OBSERVED)
    assert modelled.nir.min() > 0.01
    assert cube.nir.notnull().where(cube.qa & qa.SNOW == 0).mean() > 0.95
    for band in REFLECTANCE if method != "hants" else ():
        assert white_sky(cube, band).min() >= 0
