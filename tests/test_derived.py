import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import seamcube
from seamcube import InputError, derived, qa, simulate
from seamcube.model.qa import word
from seamcube.model.stack import REFLECTANCE
from tests.numerics.reference import plain_kernels


@pytest.fixture(scope="module")
def cube():
    stack = simulate.scene((4, 5), lat=35).stack
    return seamcube.reconstruct(stack, "rtlsr_mp", kernel_weights=True)


def site(date="2021-06-21", lat=53.44, **values):
    variables = {name: (("time", "site"), np.float32([[each]])) for name, each in values.items()}
    coords = {"time": [np.datetime64(date, "ns")], "lat": ("site", [lat]), "lon": ("site", [0.0])}
    return xr.Dataset(variables, coords)


def test_indices_by_hand():
    found = derived.indices(site(red=0.05, nir=0.4, blue=0.03, swir22=0.1))
    wanted = {"ndvi": 7 / 9, "evi": 0.875 / 1.475, "nbr": 0.6, "nirv": 0.4 * 7 / 9}
    assert {name: each.item() for name, each in found.items()} == pytest.approx(wanted)
    assert set(derived.indices(site(red=0.05, nir=0.4))) == {"ndvi", "nirv"}


def test_further_indices_by_hand():
    cube = site(red=0.05, nir=0.4, green=0.1, swir16=0.2, rededge1=0.15)
    wanted = {"evi2": 0.875 / 1.52, "savi": 0.525 / 0.95, "kndvi": 0.540551, "ndwi": -0.6}
    wanted |= {"ndmi": 1 / 3, "ndsi": -1 / 3, "ndre": 5 / 11}
    found = derived.indices(cube, wanted)
    assert {name: each.item() for name, each in found.items()} == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(("red", "nir"), [(0, 0), (-0.005, 0.006), (-0.005, -0.004), (np.nan, 0.3)])
def test_a_meaningless_index_is_nan(red, nir):
    assert derived.indices(site(red=red, nir=nir), "ndvi").ndvi.isnull().all()


def test_shortwave_is_gaos_table_4():
    bands = dict(zip(REFLECTANCE, (0.05, 0.4, 0.03, 0.06, 0.35, 0.2, 0.1), strict=True))
    assert derived.shortwave(site(**bands)).shortwave.item() == pytest.approx(0.173482, abs=1e-6)


def test_albedo_is_the_kernels_integrated_over_the_sky():
    nodes, weights = np.polynomial.legendre.leggauss(48)
    zenith, azimuth = 45 * (nodes + 1), 90 * (nodes + 1)
    shares = weights * np.sin(np.radians(2 * zenith)) * np.pi / 4

    def black_sky(sza):
        k_vol, k_geo = plain_kernels(sza, zenith[:, None], azimuth)
        return shares @ (0.3 + 0.15 * k_vol + 0.04 * k_geo) @ weights / 2

    found = derived.albedo(
        site(nir_iso=0.3, nir_vol=0.15, nir_geo=0.04)
    )  # the sun is at 30 degrees
    assert_allclose(found.nir_bsa, black_sky(30), atol=0.003)  # MODIS's polynomial is a fit
    assert_allclose(found.nir_wsa, shares @ [black_sky(each) for each in zenith], atol=1e-4)


def test_an_impossible_albedo_or_shortwave_sum_is_nan_with_the_worst_quality():
    for iso, possible in ((0.05, False), (0.3, True), (1.2, False)):
        weights = site(nir_iso=iso, nir_vol=0.0, nir_geo=0.1)
        found = derived.albedo(weights.assign(qa=xr.full_like(weights.nir_iso, 20, "u2")))
        assert (found.nir_bsa.notnull(), found.nir_wsa.notnull()) == (possible, possible)
        assert found.qa == (20 if possible else 23)
    green = dict.fromkeys(("red", "nir", "blue", "swir12", "swir16", "swir22"), 0.01)
    assert derived.shortwave(site(**green, green=0.2)).shortwave.isnull()


def test_the_albedo_of_the_ground_under_observed_snow_has_the_worst_quality():
    weights = site(nir_iso=0.3, nir_vol=0.1, nir_geo=0.03).assign_attrs(method="cascade")
    for snow, quality in ((0, 1), (qa.SNOW, 3)):
        words = xr.full_like(weights.nir_iso, word(qa.Source.OBSERVED, 1) | snow, "u2")
        assert derived.albedo(weights.assign(qa=words)).qa & qa.QUALITY_MASK == quality


def test_no_black_sky_albedo_in_the_polar_night():
    found = derived.albedo(site("2021-12-21", 75, nir_iso=0.3, nir_vol=0.15, nir_geo=0.04))
    assert (found.nir_bsa.isnull().item(), found.nir_wsa.isnull().item()) == (True, False)


@pytest.mark.parametrize("function", [derived.indices, derived.shortwave, derived.albedo])
def test_lazy_cubes_and_selections_give_the_same(cube, function):
    whole, lazy = function(cube), function(cube.chunk(time=100, y=3))
    assert all(each.chunks for each in lazy.values())
    xr.testing.assert_identical(lazy.load(), whole)
    assert {each.dtype.name for each in whole.values()} == {"float32", "uint16"}
    for part in ({"time": 180}, {"y": 1, "x": 2}, {"x": 2}):
        xr.testing.assert_allclose(function(cube.isel(part)), whole.isel(part))
    xr.testing.assert_allclose(
        function(cube.transpose("x", "time", "y")).transpose(*whole.qa.dims), whole
    )


def test_albedo_saves_like_a_cube(cube, tmp_path):
    found = derived.albedo(cube)
    seamcube.save(found, tmp_path / "albedo.nc")
    assert_allclose(
        seamcube.open_cube(tmp_path / "albedo.nc").shortwave_wsa, found.shortwave_wsa, atol=1e-4
    )


def test_refusals(cube):
    with pytest.raises(InputError, match="kernel_weights=True"):
        derived.albedo(cube[["red"]])
    with pytest.raises(InputError, match="needs swir12"):
        derived.shortwave(cube.drop_vars("swir12"))
    with pytest.raises(InputError, match="ndvi needs nir"):
        derived.indices(cube[["red"]])
    with pytest.raises(InputError, match="Did you mean 'ndvi'"):
        derived.indices(cube, ["NDVI"])
    with pytest.raises(InputError, match="in hours"):
        derived.albedo(cube, solar_time=1200)
    with pytest.raises(InputError, match="open_cube"):
        derived.indices("cube.zarr")


def test_a_coordinate_may_have_chunks_of_its_own(cube):
    lazy = cube.chunk(time=100, y=3)
    lazy = lazy.assign_coords(row=cube.y.variable.to_base_variable().chunk(y=-1))
    assert_allclose(derived.albedo(lazy).nir_bsa, derived.albedo(cube).nir_bsa)
    plain = cube.assign_attrs(method="cascade")
    seasons = derived.phenology(lazy.assign_attrs(plain.attrs)).drop_vars("row", errors="ignore")
    xr.testing.assert_equal(seasons.compute(), derived.phenology(plain))
