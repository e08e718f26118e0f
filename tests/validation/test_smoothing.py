import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from seamcube import simulate
from seamcube.validation import smoothing
from seamcube.validation.smoothing import whittaker
from tests.methods.tsrm.scenes import dates, raster


def least_squares(days, values):
    """Eilers's sum of squares as one dense problem."""
    seen = np.isfinite(values)
    if not seen.any():
        return values
    first, last = days[seen].min(), days[seen].max()
    unit = np.eye(last - first + 1)
    rows = np.vstack([unit[days[seen] - first], 1000**0.5 * np.diff(unit, 2, axis=0)])
    curve = np.linalg.lstsq(rows, np.pad(values[seen], (0, len(rows) - seen.sum())))[0]
    return curve[days.clip(first, last) - first].clip(np.nanmin(values), np.nanmax(values))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.integers(1, 12), st.floats(0, 1), st.sampled_from([1, 10**6]))
def test_it_minimises_the_penalised_sum_of_squares_on_each_pixels_own_days(
    seed, count, cloud, at_once
):
    rng, shape = np.random.default_rng(seed), (count, 2, 3)
    nir = np.where(rng.random(shape) < cloud, np.nan, rng.random(shape)).astype("f4")
    offset = rng.integers(0, 8, shape).astype("i2")  # so that some days hold two observations
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(smoothing, "_DAYS_AT_ONCE", at_once)
        found = whittaker(raster(dates(count, 4), nir=nir, day_offset=offset))["nir"]
    for y, x in np.ndindex(2, 3):
        days = 4 * np.arange(count) + offset[:, y, x]
        assert_allclose(found[:, y, x], least_squares(days, nir[:, y, x]), atol=1e-6)


def test_a_surface_of_roys_shape_is_predicted_at_any_angle_and_clouds_are_left_out():
    stack = simulate.scene((1, 1), "2021-06-01", "2021-06-30").stack[["nir", "sza", "vza", "raa"]]
    hot = np.arange(30).reshape(-1, 1, 1) % 2
    stack["sza"][:] = stack["vza"][:] = 60 * hot
    stack["raa"][:] = 0
    # Both kernels are 0 under an overhead sun; at a hot spot of 60 degrees they are pi/4 and 2.
    truth = 0.3093 + hot * (0.1535 * np.pi / 4 + 0.0330 * 2)
    flags = np.isin(np.arange(30), (7, 8, 9)).astype("u1").reshape(-1, 1, 1)
    stack = stack.assign(nir=(stack.nir.dims, truth + flags), flags=(stack.nir.dims, flags))
    assert_allclose(whittaker(stack)["nir"], truth, atol=1e-5)
    assert_allclose(whittaker(stack, (np.zeros(1), np.zeros(1)))["nir"], 0.3093, atol=1e-5)
    assert np.ptp(whittaker(stack.assign_attrs(geometry="nadir"))["nir"][5:25]) < 0.02
