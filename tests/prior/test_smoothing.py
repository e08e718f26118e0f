"""What `look_up` makes of a prior's medians."""

import numpy as np
import pytest

from seamcube.prior.lookup import look_up
from seamcube.prior.smoothing import smoothed
from tests.methods.sdc500.cases import dates, site
from tests.prior.cases import prior_at

WINTER = abs(np.arange(92) - 46) > 32


def curves(prior, plain=False, band="green"):
    """(slot, parameter) for the ground and for snow."""
    table = look_up(prior, None, site(dates(), **{band: 0.1}), plain)
    return [table.curves[of[0].max(), ..., 0] for of in (table.curve_of, table.snowy_curve_of)]


def with_winter(green, swir16):
    """Of format 1, with no snow-free curves."""
    prior = prior_at(45, 10, {12: 0.3}, ["nir", "green", "swir16"])
    prior["f_iso"].loc[{"land_cover": 12, "band": "green"}] = np.where(WINTER, green, 0.05)
    prior["f_iso"].loc[{"land_cover": 12, "band": "swir16"}] = np.where(WINTER, swir16, 0.2)
    prior["f_iso"].loc[{"land_cover": 12, "band": "nir"}] = np.where(WINTER, 0.7, 0.3)
    return prior.assign_attrs(seamcube_format_version=1)


@pytest.mark.parametrize("white", [0.12, 0.7])
def test_snow_leaves_the_ground_and_makes_a_curve_of_its_own(white):
    ground, snow = curves(with_winter(white, 0.08))
    np.testing.assert_allclose(ground[:, 0], 0.05, rtol=1e-4)
    np.testing.assert_allclose(snow[:, 0], white, rtol=1e-4)
    assert curves(with_winter(white, 0.08), plain=True)[0][0, 0] == pytest.approx(white)


def test_snow_is_found_in_bands_that_the_stack_lacks():
    np.testing.assert_allclose(curves(with_winter(0.7, 0.08), band="nir")[0][:, 0], 0.3, rtol=1e-4)


def test_bright_soil_is_no_snow():
    ground, snow = curves(with_winter(0.2, 0.4))
    assert ground[0, 0] == pytest.approx(0.2, abs=0.01)
    assert np.isnan(snow).all()


def test_an_ice_sheet_has_a_curve_for_snow():
    _, snow = curves(prior_at(45, 10, {15: 0.9}, ["green"]))
    np.testing.assert_allclose(snow[:, 0], 0.9, rtol=1e-4)


def test_a_failed_inversion_does_not_spread():
    shapes = np.tile([0.45, 0.135], (92, 1, 1))
    shapes[40, 0, 0] = 3000
    ground, _ = curves(prior_at(45, 10, {12: 0.1}, ["green"], shapes))
    np.testing.assert_allclose(ground[:, 1], 0.45, atol=0.005)


def test_the_curve_is_the_least_squares_of_a_random_walk_weighted_by_the_counts():
    rng, usual = np.random.default_rng(0), np.array([[0.5, 0.1]], np.float32)
    medians = rng.uniform(0, 0.4, (1, 92, 3, 1)).astype(np.float32)
    counts = rng.choice([0, 1, 5, 5000], (1, 92, 1))
    found = smoothed(medians, counts, ~WINTER[None], usual)[0, ..., 0]
    seen = np.where(counts > 0, 30 * counts / (30 + counts), 0.02).ravel() * ~WINTER
    steps = np.eye(92) - np.roll(np.eye(92), 1, 0)
    for which, (drift, pull, towards) in enumerate(
        [(0.05, 0, 0), (0.03, 0.05, 0.5), (0.03, 0.05, 0.1)]
    ):
        normal = np.diag(seen + pull) + steps.T @ steps / drift
        expected = np.linalg.solve(normal, seen * medians[0, :, which, 0] + pull * towards)
        np.testing.assert_allclose(found[:, which], expected, atol=1e-5)


def test_the_steps_beside_snow_are_left_out_too():
    f_iso = np.select([WINTER, abs(np.arange(92) - 46) > 30], [0.6, 0.12], 0.05)
    ground, _ = curves(prior_at(45, 10, {12: f_iso}, ["green"]))
    np.testing.assert_allclose(ground[:, 0], 0.05, rtol=1e-4)
