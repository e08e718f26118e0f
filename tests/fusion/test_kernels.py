import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates
from scipy.optimize import nnls

from seamcube.fusion.kernels import grids, timeline
from seamcube.fusion.kernels.kriging import krige
from seamcube.fusion.kernels.lasso import solve_lassos
from seamcube.fusion.kernels.products import cell_products
from seamcube.fusion.kernels.regression import regress
from seamcube.fusion.kernels.sampling import bilinear, bridged_image
from seamcube.fusion.kernels.spreading import spread_to_similar
from seamcube.fusion.series import Cadence
from tests.fusion import reference
from tests.fusion.reference import on_pixels

seeds = st.integers(0, 10_000)


def random_series(seed, count=6):
    rng = np.random.default_rng(seed)
    images, coarse = rng.random((count, 2, 32, 32), "f4"), rng.random((count, 2, 8, 8), "f4")
    days = np.cumsum(rng.integers(2, 20, count))
    return images, rng.random((count, 32, 32)) < 0.4, days, coarse


def test_points_are_interpolated_bilinearly():
    points, image = np.random.default_rng(0).random((2, 8, 16), "f4"), np.ones((2, 32, 64), "f4")
    grids.apply_points(image, points, True)
    np.testing.assert_allclose(image, on_pixels(points), atol=1e-6)


@pytest.mark.parametrize("side", [4, 8, 16, 32])
def test_blending_interpolates_the_weights_between_nodes(side):
    rng = np.random.default_rng(side)
    images = rng.random((5, 2, 2 * side, 3 * side), "f4")
    weights = rng.random((2, 3, 4, 5), "f4") * (rng.random((2, 3, 4, 5)) < 0.4)
    at = (np.indices(images.shape[2:]) + 0.5) / side
    expected = [
        sum(map_coordinates(weights[band, ..., n], at, order=1) * images[n, band] for n in range(5))
        for band in range(2)
    ]
    np.testing.assert_allclose(grids.blend(images, weights), expected, atol=1e-5)


@pytest.mark.parametrize(("side", "same"), [(4, True), (8, False), (16, True), (32, False)])
def test_cell_products_equal_einsum(side, same):
    rng = np.random.default_rng(0)
    left, weight = rng.random((7, 3, 32, 64), "f4"), rng.random((32, 64), "f4")
    right = left if same else rng.random((5, 3, 32, 64), "f4")
    cells = [
        each.reshape(*each.shape[:2], 32 // side, side, -1, side).astype(float)
        for each in (left * weight, right)
    ]
    expected = np.einsum("ibrycx,jbrycx->rcij", *cells)
    np.testing.assert_allclose(cell_products(left, right, weight, side, same), expected, rtol=1e-6)


@given(seeds, st.integers(1, 30), st.sampled_from([0, 1e-5, 1e-3, 10]))
def test_the_lasso_reaches_scikit_learns_objective(seed, size, sparsity):
    rng = np.random.default_rng(seed)
    design = 0.3 + 0.05 * rng.standard_normal((200, 3)) @ rng.random((3, size))
    design += 0.003 * rng.standard_normal(design.shape)
    design[:, -1] = design[:, 0]  # the same scene twice
    target = design @ rng.dirichlet(np.ones(size)) + 0.01 * rng.standard_normal(200)
    linear = design.T @ target - 200 * sparsity / 2
    [ours] = solve_lassos((design.T @ design)[None], linear[None], np.ones((1, size), bool))
    if sparsity:
        theirs = reference.lasso(design, target, sparsity, 200, tol=1e-10, max_iter=200_000)
    else:
        theirs = nnls(design, target)[0]
    objectives = [np.mean((target - design @ a) ** 2) + sparsity * a.sum() for a in (ours, theirs)]
    assert ours.min() >= 0
    assert objectives[0] <= objectives[1] * (1 + 1e-6)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-3)


def test_a_lasso_with_nothing_to_choose_from_is_zero():
    assert not solve_lassos(np.ones((1, 2, 2)), np.ones((1, 2)), np.zeros((1, 2), bool)).any()
    assert not solve_lassos(np.zeros((1, 2, 2)), np.zeros((1, 2)), np.ones((1, 2), bool)).any()
    assert solve_lassos(np.ones((1, 0, 0)), np.ones((1, 0)), np.ones((1, 0), bool)).size == 0


@given(seeds, st.integers(1, 6))
def test_gaps_are_joined_as_numpy_interpolates(seed, count):
    images, clear, days, coarse = random_series(seed, count)
    out, guide = np.empty_like(images), on_pixels(coarse)
    timeline.join_in_time(images, clear, days, coarse, np.arange(count), out, (0, 0))
    for y, x in np.random.default_rng(seed).integers(0, 32, (20, 2)):
        seen, own = clear[:, y, x], guide[:, 1, y, x]
        difference = (images[:, 1, y, x] - own)[seen]
        expected = own + np.interp(days, days[seen], difference) if seen.any() else 0
        np.testing.assert_allclose(out[:, 1, y, x], expected, atol=1e-5)


@given(seeds, st.integers(-5, 90))
def test_f_interp_follows_equations_10_and_11(seed, day):
    images, clear, days, coarse = random_series(seed)
    today, out = coarse.mean(0), np.empty_like(images[0])
    timeline.weighted_neighbours(images, clear, days, coarse, day, today, out, 0.005)
    fine = np.where(clear[:, None] & (days != day).reshape(-1, 1, 1, 1), images, np.nan)
    expected = reference.interpolated(fine, on_pixels(coarse), days, day, on_pixels(today))
    np.testing.assert_allclose(out, expected, atol=1e-4)


def test_f_interp_is_linear_in_time_where_the_coarse_values_agree():
    images, coarse = np.ones((2, 1, 32, 32), "f4"), np.ones((2, 1, 8, 8), "f4")
    images[0], out = 0, np.empty((1, 32, 32), "f4")
    clear = np.ones((2, 32, 32), bool)
    timeline.weighted_neighbours(images, clear, np.array([0, 8]), coarse, 2, coarse[0], out, 0.005)
    np.testing.assert_allclose(out, 0.25, atol=1e-5)


def test_bilinear_sampling_equals_scipy_and_ends_a_cell_beyond_the_edge():
    rng = np.random.default_rng(0)
    image, at = rng.random((1, 5, 7), "f4"), rng.uniform(-2, 8, (2, 20, 20))
    inside = (at > -1.5).all(0) & (at[0] < 5.5) & (at[1] < 7.5)
    expected = np.where(inside, map_coordinates(image[0], at, order=1, mode="nearest"), np.nan)
    np.testing.assert_allclose(bilinear(image, *at)[0], expected, atol=1e-6)


@pytest.mark.parametrize(("day", "value"), [(0, 0), (1, 1), (4, 4), (12, 4), (13, np.nan), (-3, 0)])
def test_coarse_gaps_are_bridged_for_eight_days(day, value):
    values = np.array([0, 9, 4], "f4").reshape(3, 1, 1, 1)
    apart, offsets = np.array([0, 1, 4]) - day, np.zeros((3, 1, 1), np.int16)
    image, ends = bridged_image(values, values[:, 0] < 9, apart, offsets, Cadence().bridge)
    np.testing.assert_equal(image.item(), value)
    assert Cadence().serves(*ends).item() == (day in (0, 4))


def kriged(offsets, noise):
    count = len(offsets)
    flat, nodes = np.zeros((count, 1, 8, 8), "f4"), np.ones((2, 2, count, 1), "f4")
    present, seen, gains = nodes[..., 0] > 0, np.ones((8, 8), "f4"), np.ones((2, 2, 2), "f4")
    noise = nodes * np.array(noise, "f4").reshape(-1, 1)
    return krige(flat, flat[0], seen, np.array(offsets), present, noise, nodes, gains)[0][0, 0, 0]


def test_kriging_a_random_walk_is_linear_interpolation():
    np.testing.assert_allclose(kriged([-30, -10, 30, 45], 0), [0, 0.75, 0.25, 0], atol=1e-5)


def test_kriging_with_noise_equals_the_textbook_system():
    offsets, noise = np.array([-40, -15, 12, 30, 50]), np.array([3, 20, 1, 5, 2.0])
    system = np.ones((6, 6)) - np.diag([0] * 5 + [1])
    system[:5, :5] = np.diag(noise) - abs(offsets[:, None] - offsets) / 2
    expected = np.linalg.solve(system, [*(-abs(offsets) / 2), 1])[:5]
    np.testing.assert_allclose(kriged(offsets, noise), expected, atol=1e-5)


def test_kriging_passes_through_even_a_noisy_image():
    np.testing.assert_allclose(kriged([-1, 0, 1, 9], [5, 1e4, 5, 5]), [0, 1, 0, 0], atol=1e-5)


def gap_arguments(guess, error, other):
    clear = np.ones(guess.shape[1:], "f4")
    clear[24:40, 24:40] = 0
    masks, every = np.stack([np.ones_like(clear), clear]), np.arange(len(guess))
    neighbours, wanted = np.zeros((3, 3, 1), np.int64), np.ones((3, 3), bool)
    return guess, error * clear, other[None], neighbours, masks, every, wanted


def test_the_regression_recovers_a_mix_of_bands_a_shift_and_another_day():
    guess, other = np.random.default_rng(0).uniform(0.1, 0.4, (2, 2, 64, 64)).astype("f4")
    truth = 0.6 * np.roll(guess, 1, 2) + 0.3 * other + 0.2 * guess[::-1] + 0.02
    fitted, left = regress(*gap_arguments(guess, truth - guess, other))
    assert abs(guess + fitted - truth)[:, 24:40, 24:40].mean() < 0.1 * abs(guess - truth).mean()
    assert left[1, 1] < 0.1


def test_an_error_spreads_within_its_own_field():
    guess = np.full((1, 64, 64), 0.1, "f4")
    guess[..., 32:] = 0.4
    error = np.where(guess > 0.2, 0.05, -0.02).astype("f4")
    spread, support = spread_to_similar(*gap_arguments(guess, error, guess))
    np.testing.assert_allclose(spread[:, 24:40, 24:40], error[:, 24:40, 24:40], rtol=0.1)
    assert support[24:40, 24:40].min() > 0.9
    assert not support[:24].any()
