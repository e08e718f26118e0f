import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.linalg import spsolve

from seamcube.numerics import multigrid, poisson
from seamcube.numerics.poisson import spread
from tests.numerics.laplacian import sparse_system


def clouds(shape, cover, rng, size=4):
    field = ndimage.gaussian_filter(rng.normal(size=shape), size)
    return field <= np.quantile(field, cover)


def direct(values, domain=None, screening=0.0):
    result = values.astype(float)
    for band in result:
        matrix, right, free = sparse_system(band[None], domain, screening)
        if free.any():
            band[free] = spsolve(matrix.tocsc(), right[0])
    return result


@given(
    height=st.integers(1, 40),
    width=st.integers(1, 200),
    cover=st.floats(0, 0.98),
    size=st.sampled_from([0, 1, 5]),
    screening=st.sampled_from([0, 0.01, 5]),
    seed=st.integers(0, 999),
)
def test_agrees_with_a_sparse_direct_solve(height, width, cover, size, screening, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(0.2, 0.1, (3, height, width)).astype(np.float32)
    gaps = clouds((height, width), cover, rng, size)
    gaps[rng.integers(height), rng.integers(width)] = False
    values[:, gaps] = np.nan
    found = spread(values, screening=screening, tolerance=1e-7)
    np.testing.assert_allclose(found, direct(values, None, screening), atol=2e-6)


def test_restores_an_image_whose_guide_is_the_image_plus_a_constant():
    rng = np.random.default_rng(0)
    image = rng.uniform(0, 0.5, (7, 150, 131)).astype(np.float32)
    guide = image + np.linspace(-0.2, 0.3, 7, dtype=np.float32)[:, None, None]
    observed = np.where(clouds(image.shape[1:], 0.8, rng, 10), np.nan, image)
    np.testing.assert_allclose(guide + spread(observed - guide, tolerance=1e-7), image, atol=1e-6)


def test_a_single_value_fills_the_whole_image():
    values = np.full((1, 200, 170), np.nan)
    values[0, 3, 160] = 0.25
    np.testing.assert_allclose(spread(values, tolerance=1e-7), 0.25, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 3000), (1, 3000, 1)])
def test_a_line_is_joined_straight(shape):
    line = np.linspace(0.1, 0.7, 3000)
    values = np.where(np.isin(np.arange(3000), [0, 2999]), line, np.nan).reshape(shape)
    np.testing.assert_allclose(spread(values, tolerance=1e-8).ravel(), line, atol=1e-5)


def test_screening_fades_exponentially():
    values = np.full((1, 5, 200), np.nan)
    values[..., 0] = 1
    rate = np.arccosh(1 + 0.01 / 2)
    found = spread(values, screening=0.01, tolerance=1e-7)
    np.testing.assert_allclose(found[0, 2, :60], np.exp(-rate * np.arange(60)), atol=1e-5)


def test_nothing_crosses_pixels_outside_the_domain():
    values, domain = np.full((1, 20, 30), np.nan), np.ones((20, 30), bool)
    domain[:, [10, 21]] = False
    values[0, 0, 0], values[0, 5, 15], values[0, 7, 21] = 1, 2, 99
    found = spread(values, domain, tolerance=1e-7)[0]
    np.testing.assert_allclose(found[:, :10], 1, atol=1e-4)
    np.testing.assert_allclose(found[:, 11:21], 2, atol=1e-4)
    assert (found[:, 22:] == 0).all()
    np.testing.assert_array_equal(found[~domain], values[0, ~domain])


def test_scattered_invalid_pixels_and_gaps_of_each_band():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(11, 60, 50)).astype(np.float32)
    values[:, clouds((60, 50), 0.6, rng)] = np.nan
    values[4, ::3] = np.nan
    values[9] *= 0
    domain = rng.random((60, 50)) > 0.3
    found = spread(values, domain, screening=1e-3, tolerance=1e-7)
    np.testing.assert_allclose(found, direct(values, domain, 1e-3), atol=2e-5)


def test_a_band_does_not_depend_on_the_others():
    rng = np.random.default_rng(2)
    values = np.where(clouds((40, 40), 0.7, rng), np.nan, rng.normal(size=(3, 40, 40)))
    values[0] = 1e6 + values[0] * 0
    np.testing.assert_array_equal(spread(values)[2], spread(values[2:])[0])


@pytest.mark.parametrize("shape", [(0, 4, 4), (2, 0, 3), (1, 1, 1), (2, 5, 5)])
def test_with_no_value_all_is_zero(shape):
    np.testing.assert_array_equal(spread(np.full(shape, np.nan)), np.zeros(shape))


def test_cycles_do_not_grow_with_the_gap(monkeypatch):
    counts = []

    def counting(*arguments):
        solution, cycles = multigrid.solve(*arguments)
        counts.append(cycles)
        return solution, cycles

    monkeypatch.setattr(poisson, "solve", counting)
    for side in (30, 500):
        values = np.random.default_rng(3).random((1, side, side))
        values[:, 1:-1, 1:] = np.nan
        spread(values)
    assert counts[1] <= counts[0] + 2 <= 10
