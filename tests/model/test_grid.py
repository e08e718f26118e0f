import numpy as np
import pytest
import xarray as xr
from affine import Affine

from seamcube import InputError
from seamcube.model import grid


def raster(crs, transform, shape):
    numbers = np.arange(np.prod(shape), dtype=float).reshape(shape)
    return xr.Dataset({"number": (("y", "x"), numbers)}, grid.grid_coords(crs, transform, shape))


def sites(lat, lon, names=None):
    coords = {"lat": ("site", lat), "lon": ("site", lon), "site": names or range(len(lat))}
    return xr.Dataset({"number": ("site", np.arange(len(lat)))}, coords)


def test_the_sinusoidal_sphere():
    cell = raster(grid.SINUSOIDAL, Affine(2, 0, 786266.75, 0, -2, 5003778.34), (1, 1))
    np.testing.assert_allclose(np.ravel(grid.positions(cell)), [45, 10], atol=1e-6)


@pytest.mark.parametrize(
    ("picked", "expected"),
    [
        ({"y": slice(1, 3)}, Affine(30, 0, 600, 0, -30, 870)),
        ({"y": [2], "x": [3]}, Affine(30, 0, 690, 0, -30, 840)),
        ({"x": slice(0, 4, 2)}, Affine(60, 0, 585, 0, -30, 900)),
    ],
)
def test_the_transform_follows_slicing(picked, expected):
    whole = raster(32632, Affine(30, 0, 600, 0, -30, 900), (4, 4))
    assert grid.transform_of(whole.isel(picked)) == expected


@pytest.mark.parametrize("lazy", [False, True])
def test_sites_take_the_cell_that_they_lie_in_whichever_way_longitudes_run(lazy):
    globe = raster(4326, Affine(90, 0, 0, 0, -90, 90), (2, 4))
    found = grid.align(globe.chunk() if lazy else globe, sites([10.0, -10.0], [10.0, -10.0]), "it")
    assert found.number.values.tolist() == [0, 7]
    assert bool(found.chunks) == lazy


def test_sites_match_by_name_then_by_position_but_never_by_row_number():
    source = sites([1.0, 2.0], [1.0, 2.0], ["a", "b"])
    assert grid.align(
        source, sites([9.0, 1.0], [9.0, 1.0], ["b", "z"]), "it"
    ).number.values.tolist() == [1, 0]
    numbered = grid.align(sites([1.0, 2.0], [1.0, 2.0]), sites([2.0, 1.0], [2.0, 1.0]), "it")
    assert numbered.number.values.tolist() == [1, 0]


def test_a_source_that_covers_only_part_is_named():
    source, like = raster(4326, Affine(1, 0, 0, 0, -1, 1), (1, 1)), sites([0.5, 9.0], [0.5, 9.0])
    with pytest.raises(InputError, match=r"soil\.nc covers 1 of the stack's 2"):
        grid.align(source, like, "soil.nc")
    np.testing.assert_array_equal(grid.align(source, like, "it", "nan").number, [0, np.nan])


def test_a_missing_crs_is_refused():
    with pytest.raises(InputError, match="no position"):
        grid.positions(xr.Dataset(coords={"y": [1.0, 2.0], "x": [1.0, 2.0]}))
