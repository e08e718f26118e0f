import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seamcube.methods.tsrm.background import background
from seamcube.numerics.local_sums import at_pixels, corner_sums


def estimate(target, *others, local=False):
    images = np.array([target, *others], "f4")[:, None]
    return background(images, 0, np.arange(1, len(images)), local)[0]


def as_published(target, others):
    """Yang et al. (2018), eq. 1 to 6, with masked arrays."""
    target, adjusted, weights, apart = np.ma.masked_invalid(target), [], [], []
    for other in map(np.ma.masked_invalid, others):
        both = ~target.mask & ~other.mask
        if both.any():
            a, b = target[both].data, other[both].data
            adjusted.append((other - b.mean()) * a.std() / b.std() + a.mean())
            weights.append(np.corrcoef(a, b)[0, 1])
        else:
            apart.append(other)
    cases = [np.ma.average(np.ma.stack(adjusted), 0, weights)] if adjusted else []
    cases += [np.ma.stack(apart).mean(0)] if apart else []
    return np.where(target.mask, np.ma.stack(cases).mean(0).filled(np.nan), np.nan)


@given(overlaps=st.lists(st.booleans(), min_size=1, max_size=4), seed=st.integers(0, 99))
def test_the_three_cases_are_as_published(overlaps, seed):
    rng = np.random.default_rng(seed)
    scene, gaps = rng.uniform(0.1, 0.4, (16, 24)), rng.random((16, 24)) < 0.5
    others = [
        np.where(
            (rng.random(gaps.shape) < 0.6) & (gaps | overlap),
            rng.uniform(0.6, 1.4) * scene + rng.normal(0.05, rng.uniform(0, 0.08), gaps.shape),
            np.nan,
        )
        for overlap in overlaps
    ]
    target = np.where(gaps, np.nan, scene)
    np.testing.assert_allclose(estimate(target, *others), as_published(target, others), atol=1e-5)


@pytest.mark.parametrize("local", [False, True])
def test_a_negative_correlation_has_no_weight(local):
    scene = np.random.default_rng(0).uniform(0.1, 0.4, (16, 16))
    target = np.where(np.arange(16) < 4, np.nan, scene)
    found = estimate(target, 0.5 - scene, 2 * scene, local=local)
    np.testing.assert_allclose(found[:, :4], scene[:, :4], atol=1e-5)
    assert np.isnan(estimate(target, 0.5 - scene, local=local)).all()


@pytest.mark.parametrize("local", [False, True])
def test_a_flat_overlap_is_matched_by_its_mean(local):
    gap = np.tile(np.arange(16) < 4, (16, 1))
    found = estimate(np.where(gap, np.nan, 0.3), np.where(gap, 0.25, 0.2), local=local)
    np.testing.assert_allclose(found[gap], 0.35, atol=1e-5)


def test_local_moments_follow_each_region():
    other = np.random.default_rng(1).uniform(0.1, 0.3, (16, 160))
    truth = other * np.where(np.arange(160) < 80, 1.5, 0.7)
    gap = np.isin(np.arange(160), [10, 11, 150, 151])
    found = estimate(np.where(gap, np.nan, truth), other, local=True)
    np.testing.assert_allclose(found[:, gap], truth[:, gap], atol=1e-5)


def test_local_means_of_a_ramp_lie_on_the_ramp():
    y, x = np.indices((80, 96))
    ramp = 0.3 * y + x
    cells = ramp.reshape(10, 8, 12, 8).mean((1, 3))
    means = corner_sums(cells, 3) / corner_sums(np.ones_like(cells), 3)
    inner = np.s_[24:-24, 24:-24]
    np.testing.assert_allclose(at_pixels(means, 8, ramp.shape)[inner], ramp[inner], atol=1e-4)
