import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from seamcube.numerics.sun import nadir_geometry, sun_position
from tests.numerics.reference import plain_kernels


def test_the_worked_example_of_the_nrel_solar_position_algorithm():
    moment = np.datetime64("2003-10-17T19:30:30").astype(float) / 86400
    zenith, azimuth = sun_position(moment, 39.742476, -105.1786)
    # Its zenith includes 0.016 degrees of refraction.
    np.testing.assert_allclose([zenith, azimuth], [50.11162 + 0.016, 194.34024], atol=0.015)


@given(st.integers(11_000, 22_000), st.floats(-85, 85), st.floats(-179, 179))
def test_the_noon_sun_is_the_highest_of_the_day(day, lat, lon):
    around_noon = day + 0.5 - lon / 360 + np.linspace(-0.02, 0.02, 4001)
    sza, k_vol, k_geo = nadir_geometry([day], lat, lon, 12)[:, 0, 0]
    assert abs(sza - sun_position(around_noon, lat, lon)[0].min()) < 0.04
    np.testing.assert_allclose([k_vol, k_geo], plain_kernels(min(sza, 80), 0, 0), atol=1e-4)


def test_half_past_ten_at_the_equinox_on_the_equator():
    equinox = np.datetime64("2021-03-20").astype(int)
    np.testing.assert_allclose(nadir_geometry([equinox], 0, 0, 10.5)[0], 22.5, atol=0.01)
