import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seamcube.numerics.brdf import fixed_shapes, kernel_lanes, kernels
from tests.numerics.reference import plain_kernels

# sza, vza, raa, RossThick, LiSparse, and the c-factors of red and NIR, from sen2nbar.
REFERENCE = [
    (0, 0, 0, 0.0, 0.0, 1, 1),
    (45, 0, 0, -0.045862, -1.106819, 1, 1),
    (30, 30, 0, 0.121502, 0.178633, 0.840672, 0.843002),
    (30, 25, 10, 0.094984, -0.050684, 0.873307, 0.873450),
    (30, 30, 180, -0.134248, -1.309401, 1.150298, 1.146444),
    (45, 20, 90, -0.038351, -1.184710, 1.009556, 1.005363),
    (60, 55, 135, 0.167648, -2.374558, 1.066595, 0.992138),
    (70, 60, 0, 1.053868, 2.086061, 0.450364, 0.454032),
    (75, 45, 60, 0.395864, -1.112853, 0.695956, 0.703596),
    (80, 65, 180, 1.495304, -6.892818, 0.984641, 0.674406),
]
zeniths = st.floats(0, 80)


@pytest.mark.parametrize(("sza", "vza", "raa", "k_vol", "k_geo", "red", "nir"), REFERENCE)
def test_reference_values(sza, vza, raa, k_vol, k_geo, red, nir):
    seen, nadir = np.array(kernels(sza, vza, raa)), np.array(kernels(sza, 0, 0))
    np.testing.assert_allclose(seen, [k_vol, k_geo], atol=5e-6)
    shapes = fixed_shapes(("red", "nir"))
    np.testing.assert_allclose((1 + shapes @ nadir) / (1 + shapes @ seen), [red, nir], atol=5e-6)


def test_compiled_and_uncompiled_agree_with_the_printed_equations():
    angles = np.random.default_rng(0).uniform([0, 0, -400], [80, 80, 400], (20_001, 3))
    angles = angles.astype(np.float32).T
    for found in (kernels(*angles), kernel_lanes(*angles)):
        np.testing.assert_allclose(found, plain_kernels(*angles), rtol=2e-5, atol=2e-5)


@given(zeniths, st.sampled_from([0, 1e-8, 1e-5]))
def test_hot_spot_has_its_closed_form(zenith, nudge):
    secant = 1 / np.cos(np.radians(zenith))
    expected = np.pi / 4 * (secant - 1), secant**2 - secant
    np.testing.assert_allclose(kernels(zenith, zenith + nudge, 0), expected, rtol=1e-4, atol=1e-5)


@given(zeniths, zeniths, st.floats(-180, 180))
def test_reciprocity(sza, vza, raa):
    np.testing.assert_allclose(kernels(sza, vza, raa), kernels(vza, sza, -raa), atol=2e-5)


def test_white_sky_integrals():
    nodes, weights = np.polynomial.legendre.leggauss(96)
    zenith = (nodes + 1) * 45
    weight = weights * np.sin(np.radians(2 * zenith)) * np.pi / 4
    grid = plain_kernels(zenith[:, None, None], zenith[:, None], (nodes + 1) * 90)
    integrals = np.einsum("kabc,a,b,c->k", np.array(grid), weight, weight, weights / 2)
    np.testing.assert_allclose(integrals, [0.189184, -1.377622], atol=1e-4)


def test_missing_angles_and_low_sun():
    assert np.isnan(kernels([np.nan, 9, 9], [9, np.nan, 9], [9, 9, np.nan])).all()
    np.testing.assert_array_equal(kernels(95, 10, 20), kernels(80, 10, 20))
    assert kernels([], [], [])[0].shape == (0,)
