"""Nineteen real years at 91 sites."""

import pytest

from seamcube import qa
from seamcube.model.stack import REFLECTANCE
from tests.methods.sdc500.cases import run


@pytest.fixture(scope="module")
def cube(flux_sites):
    return run(flux_sites)


def snow_by_month(cube, name):
    return (cube.qa.sel(site=name) & qa.SNOW > 0).groupby("time.month").mean()


def test_every_value_is_there_and_possible(cube):
    for band in REFLECTANCE:
        assert ((cube[band] > 0) & (cube[band] < 1)).all()


@pytest.mark.parametrize("name", ["GF-Guy", "PA-SPn"])
def test_the_tropics_have_no_snow(cube, name):
    assert not snow_by_month(cube, name).any()


def test_a_german_field_has_snow_in_winter_alone(cube):
    snow = snow_by_month(cube, "DE-Geb")
    assert not snow.sel(month=slice(5, 9)).any()
    assert snow.sel(month=1) > 0.1


def test_svalbard_is_white_in_the_dark_season(cube):
    snow = snow_by_month(cube, "NO-Adv")
    assert (snow.sel(month=[11, 12, 1, 2]) == 1).all()
    assert not snow.sel(month=[7, 8]).any()
