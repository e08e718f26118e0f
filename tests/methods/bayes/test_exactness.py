"""The compiled solvers against dense linear algebra."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import uniform_filter

from seamcube.methods import bayes
from seamcube.methods.base import Request
from seamcube.methods.bayes import slow, snow
from seamcube.methods.bayes.arrays import to_halves
from seamcube.methods.bayes.borrowing import Evidence, Schedule, borrow
from seamcube.methods.bayes.matrices import multiply, multiply_wide, transpose, transposed
from seamcube.methods.bayes.patches import pool_excess
from seamcube.methods.bayes.pixels import fit_strip
from seamcube.methods.bayes.spreading import LINE_PARTS, spread
from seamcube.methods.bayes.tables import build_tables
from seamcube.methods.strip import Scene, Target
from seamcube.model.stack import Flag, day_numbers
from seamcube.numerics.sun import nadir_geometry
from tests.methods.bayes import dense
from tests.methods.bayes.series import DAY, START, reconstruct_with, sites, unreviewed


def uneven(length, sensors=1):
    rng = np.random.default_rng(length)
    days = np.repeat(np.flatnonzero(rng.random(length) < 0.7), sensors)
    stack = sites(days[(days < 200) | (days > 290)], count=2, angles=True, noise=0.05)
    stack["flags"] |= (rng.random(stack["flags"].shape) < 0.2) * np.uint8(Flag.DOUBTFUL)
    if sensors == 2:
        stack = stack.assign_coords(sensor=("time", ["terra", "aqua"] * (stack.time.size // 2)))
        stack["swir16"].values[1::2] = np.nan
    return stack


@pytest.mark.parametrize(("length", "sensors"), [(12, 1), (365, 1), (1200, 1), (400, 2)])
def test_mean_and_sigma_are_those_of_the_gaussian_process(length, sensors):
    stack, model = uneven(length, sensors), unreviewed()
    dates = slice(START - 20 * DAY, START + (length + 40) * DAY, 3)
    cube = reconstruct_with(model, stack, dates=dates).isel(site=1)
    days = day_numbers(cube.time)
    sza = nadir_geometry(days, [40.0], [0.1], 10.5)[0, :, 0].astype(float)
    for band in ("red", "nir", "swir16"):
        mean, sigma = dense.Fit(model, stack.isel(site=1), band).predict(days.astype(float), sza)
        assert_allclose(cube[band], mean, atol=1e-4)
        assert_allclose(cube[f"{band}_sigma"], sigma, rtol=5e-3)


def test_residuals_lent_to_neighbours_leave_their_own_observation_out():
    stack, model = uneven(365), unreviewed()
    request, lent = Request(Target(day_numbers(stack.time), "observed")), []
    with patch.object(bayes, "MODEL", model):
        setup = bayes.plan(stack, request, bayes.BayesOptions()).fill_strip.args[0]
    Scene(stack, request.target).map_strips(
        lambda strip: lent.append(fit_strip(setup, strip, lends=True).lent) or {}
    )
    own, found = (
        whole(each[:, :, 1]).swapaxes(0, 1).reshape(each.shape[1], -1) for each in lent[0][:2]
    )
    fit = dense.Fit(model, stack.isel(site=1), "nir")
    residuals, leverage = fit.left_out()
    # They are kept to eight bits.
    assert_allclose(found[1, fit.rows], residuals, atol=2e-4, rtol=2**-8)
    assert_allclose(own[1, fit.rows], 1 / fit.noise, rtol=2**-8)
    assert_allclose(own[2, fit.rows], leverage, atol=1e-3, rtol=2**-8)
    assert not np.delete(np.concatenate([own, found]), fit.rows, axis=1).any()


def whole(halves):
    return (halves.astype(np.uint32) << 16).view(np.float32)


def test_the_snow_chain_is_the_forward_backward_algorithm():
    rng, days, first = np.random.default_rng(0), 9, 0.3
    odds, onset, melt = rng.normal(0, 2, days), *rng.uniform(0.05, 0.6, (2, days))
    daily = np.zeros((days, 8, 16), np.float32)
    daily[:, [0, 6, 7]] = np.transpose([odds, onset, melt])[..., None]
    snow.run_chain(np.full(16, first, np.float32), daily)
    paths = np.arange(2 ** (days + 1))[:, None] >> np.arange(days + 1) & 1
    before, after = paths[:, :-1], paths[:, 1:]
    change = np.where(before, melt, onset)
    moves = np.where(before == after, 1 - change, change) * np.exp(odds * after)
    weights = np.where(paths[:, 0], first, 1 - first) * moves.prod(1)
    found = daily[:, 0, 0]
    assert_allclose(found / (1 + found), weights @ after / weights.sum(), rtol=1e-3)


def test_slow_change_is_the_gaussian_process_of_its_random_walks():
    rng, ground = np.random.default_rng(0), bayes.MODEL.ground
    days = np.cumsum(rng.integers(30, 90, 25), dtype=np.int32)  # so that each is a node
    calendar, rule = np.arange(days[-1] + 1, dtype=np.int32), ground.rules.slow
    tables = build_tables(ground, 45.0, ("nir",), calendar, (0, days[-1]), 1, False, ())
    state = slow.Slow.allocate(tables.slow_waves, tables.slow_variances, tables.decays, 25)
    state.jumps[12] = 1
    values, weights = rng.normal(0, 0.2, (25, 8)), rng.uniform(100, 400, 25)
    seen = slow.Residuals(days, np.float32(values), np.float32(weights))
    slow.follow_slow_change(seen, 25, np.ones(8, np.float32), 0, True, rule, state)
    lags, decades = days[:, None] - days, (days - days[-1] / 2) / 3652.425
    walked, jumped = np.minimum.outer(days, days) - days[0], np.outer(*[days >= days[12]] * 2)
    walks = [a**2 + b**2 * walked / 365.2425 + c**2 * jumped
             for a, b, c in zip(rule.start, rule.drift, rule.jump, strict=True)]  # fmt: skip
    trends = [each**2 * np.outer(decades, decades) for each in rule.trend]
    waves = [np.cos(2 * np.pi * k * lags / 365.2425) for k in range(3)]
    covariance = sum((a + b) * c for a, b, c in zip(walks, trends, waves, strict=True))
    covariance += ground.rules.departure**2 * np.exp(-abs(lags) / ground.memory_days)
    solved = np.linalg.solve(covariance + np.diag(1 / weights), values)
    # The level's trend and each coefficient's mean are left to the fixed terms.
    parts = walks[0], walks[1] + trends[1], walks[2] + trends[2]
    wanted = sum((part - part.mean(0)) * wave for part, wave in zip(parts, waves, strict=True))
    assert_allclose(state.curve[days], wanted @ solved, atol=2e-4)


def test_excess_is_pooled_over_a_square():
    rng, rule = np.random.default_rng(0), bayes.MODEL.neighbours.patches._replace(radius=2)
    clear = rng.random((7, 9)) < 0.7
    steps = rng.integers(0, 100, (7, 9)) * clear
    sums, counts = (
        25 * uniform_filter(np.float64(each), 5, mode="constant") for each in (steps, clear)
    )
    image = np.uint8(steps + clear)
    pool_excess(image, rule, 0.01)
    assert_allclose(image / 100, rule.gain * rule.largest / 254 * sums / (counts + 2), atol=0.0051)


def test_spreading_weights_each_other_pixel_by_the_links_on_its_path():
    rng, shape = np.random.default_rng(0), (4, 5)
    values, weights = to_halves(rng.random((2, *shape, 16)))
    links = rng.uniform(0.3, 0.9, (2, *shape, 2)).astype(np.float32)
    kernel = np.zeros((*shape, *shape))
    for y, x, from_y, from_x in np.ndindex(kernel.shape):
        along = links[1, from_y, min(x, from_x) : max(x, from_x)].prod(0)
        kernel[y, x, from_y, from_x] = (
            along * links[0, min(y, from_y) : max(y, from_y), x].prod(0) @ [1, 0.2]
        )
    kernel = kernel.reshape(20, 20) * (1 - np.eye(20))
    wanted = (kernel @ (whole(values) * whole(weights)).reshape(20, 16)).reshape(values.shape)
    line, sums = np.empty((5, LINE_PARTS, 16), np.float32), np.empty(values.shape, np.float32)
    spread(values, weights, links, 0.2, line, sums, sums[:0], values[:0])
    assert_allclose(sums, wanted, rtol=1e-4)
    means = np.empty_like(values)
    spread(values, weights, links, 0.2, line, sums, np.full_like(sums, 4), means)
    assert_allclose(whole(means), wanted / 4, rtol=2**-8)


def test_borrowing_smooths_what_neighbours_saw_against_the_pixels_own_days():
    rng, rows, pixels = np.random.default_rng(0), np.array([0, 3, 3, 4, 9, 15]), 19
    told, sure = whole(to_halves([rng.normal(0, 0.1, (6, pixels)), rng.random((6, pixels))]))
    clear, layers = rng.random((6, pixels)) < 0.5, np.zeros((1, 5, pixels, 16), np.uint16)
    layers[0, ..., :6] = to_halves([clear, 300 * clear, sure, 0 * sure + 400, told]).swapaxes(1, 2)
    evidence = Evidence(layers[:, :2], layers[:, 2:], np.full(pixels, 0.01, np.float32))
    days = np.arange(17, dtype=np.int32)
    first_rows = np.searchsorted(rows, np.arange(18)).astype(np.int32)
    work = np.empty((5, 17, 16), np.float32), np.empty((18, 2, 2, 16), np.float32)
    means = np.zeros((2, 17, 32), np.float32)
    borrow(evidence, Schedule(first_rows, days, 0 * days - 1, 0.95), 0, *work, means)
    prior, picks = 0.01 * 0.95 ** abs(days[:, None] - days), np.eye(17)[rows]
    for pixel in range(pixels):
        lent = 400 * sure[:, pixel] * ~clear[:, pixel]
        precision = np.linalg.inv(prior) + np.diag((lent + 300 * clear[:, pixel]) @ picks)
        wanted = np.linalg.solve(precision, (lent * sure[:, pixel] * told[:, pixel]) @ picks)
        assert_allclose(means[0, :, pixel], wanted, atol=1e-5)


def test_tiles_uncompiled():
    left, right = np.random.default_rng(0).random((2, 16, 16), np.float32)
    assert_allclose(transposed(tuple(left[:8, :8])), left[:8, :8].T)
    assert_allclose(multiply(left, 8, right, 0, 11), left[8:, :11] @ right[:11, :8], rtol=1e-5)
    assert_allclose(multiply_wide(left, 0, right, 0, 16), left.T[:8] @ right, rtol=1e-5)
    transpose(left, 0, 0, right, 0, 0)
    assert_allclose(right, left.T)
