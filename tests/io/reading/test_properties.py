"""What must never change a result, and what must never raise anything but InputError."""

import contextlib
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import seamcube
from seamcube import InputError, InputWarning, open_stack, simulate
from seamcube.io.dates import date_in_name, parse_dates
from seamcube.model.grid import crs_of, transform_of
from seamcube.model.stack import Flag
from tests.io.reading.samples import assert_same, assert_values, raster, sites, table, written

seeds = st.integers(0, 2**16)
SCRAPS = [*',;"\t\n -./:eE0#\0{}[]()%\\\u2212\xff', "NA", "1e999", "99999999999", "date", "red"]
scraps = st.lists(st.sampled_from(SCRAPS) | st.characters(codec="utf-8"), max_size=4).map("".join)


def examples(count):
    """Each example opens files, so shrinking a failure would take minutes."""
    return settings(max_examples=count, phases=[Phase.generate])


@contextlib.contextmanager
def nothing_but_input_errors():
    with warnings.catch_warnings(), contextlib.suppress(InputError):
        warnings.simplefilter("ignore", InputWarning)
        yield


@examples(8)
@given(seeds, st.permutations(["time", "y", "x"]), st.sets(st.sampled_from("yx")), st.booleans())
def test_the_order_of_dimensions_axes_bands_and_times(seed, dims, flipped, lazy):
    rng, raw = np.random.default_rng(seed), raster(seed=seed)
    mixed = raw[list(rng.permutation(list(raw)))].isel(time=rng.permutation(6)).transpose(*dims)
    mixed = mixed.isel({axis: slice(None, None, -1) for axis in flipped})
    found, expected = open_stack(mixed.chunk(time=4) if lazy else mixed), open_stack(raw)
    assert_same(found.compute(), expected)
    assert list(found) == list(expected)
    assert transform_of(found).almost_equals(transform_of(expected))


@examples(4)
@given(seeds, st.integers(1, 4))
def test_the_order_of_rows_columns_and_files(tmp_path_factory, seed, count):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("rows")
    rows = table(seed=seed).sample(frac=1, random_state=seed)
    paths = [
        written(folder, rows[n::count][rng.permutation(rows.columns)].to_csv(), f"{name}.csv")
        for n, name in enumerate(rng.permutation(count))
    ]
    assert_same(open_stack(paths), open_stack(sites(seed=seed)))


@examples(4)
@given(seeds, st.permutations([slice(0, 2), slice(1, 5), slice(5, 6)]))
def test_overlapping_files_of_a_raster_in_any_order(tmp_path_factory, seed, periods):
    folder, raw = tmp_path_factory.mktemp("periods"), raster(seed=seed)
    for n, period in enumerate(periods):
        raw.isel(time=period).to_netcdf(folder / f"{n}.nc")
    assert_same(open_stack(folder), open_stack(raw))


@pytest.fixture(scope="module")
def scene():
    return simulate.scene((2, 3), "2021-03-01", "2021-08-31").stack[["red", "nir", "flags"]]


@examples(4)
@given(seeds)
def test_dropping_empty_days(scene, seed):
    kept = xr.DataArray(np.random.default_rng(seed).random(scene.sizes["time"]) < 0.7, dims="time")
    kept[[0, -1]] = True
    blanked = scene.where(kept).assign(flags=scene.flags.where(kept, Flag.UNUSABLE.value))
    cubes = [seamcube.reconstruct(each, "hants") for each in (blanked, scene.isel(time=kept))]
    xr.testing.assert_allclose(*cubes, atol=1e-6)


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.csv", "sites.nc", "sites.zarr", "folder"])
@examples(2)
@given(seed=seeds)
def test_a_trip_through_each_output_format(tmp_path_factory, name, seed):
    make = sites if name.startswith("sites") or name.endswith("csv") else raster
    terra, aqua = make(2, seed=seed), make(2, seed=seed + 1).assign_attrs(product="MYD09GA")
    terra.sur_refl_b01.values.flat[:3] = [0, -50, -28672]
    stack, path = open_stack([terra, aqua]), tmp_path_factory.mktemp("trip") / name
    seamcube.save(stack, path)
    again = open_stack(path)
    assert_same(again, stack)
    assert_values(again.red.sel(time=again.sensor == "terra").values.flat[:3], [0, -0.005, np.nan])
    assert crs_of(again) == crs_of(stack)
    assert again.attrs["geometry"] == "observed"
    if name.endswith("csv"):  # also when it is sent on without its description
        path.with_suffix(".csv.json").unlink()
        assert_same(open_stack(path), stack)


@pytest.mark.parametrize("name", ["cube.nc", "cube.zarr", "cube"])
def test_a_saved_cube_opens_as_a_stack(tmp_path, scene, name):
    cube = seamcube.reconstruct(scene, "hants", dates=["2021-04-01", "2021-04-02"])
    cube.qa[0] |= 1 << 6
    seamcube.save(cube, tmp_path / name)
    stack = open_stack(tmp_path / name)
    np.testing.assert_allclose(stack.nir, cube.nir, atol=5.1e-5)
    assert (stack.flags & Flag.SNOW != 0).any(("y", "x")).values.tolist() == [True, False]


TABLES = [
    table(2).to_csv(index=False),
    "YY;MM;DD;id;.geo;red\n2020;1;13;a;POINT(1 2);0,1\n2020;1;14;a;POINT(1 2);0,2\n",
    "BRDF 2 1 648\n181 1 65.4 -84.4 44.1 20.0 0.11\n182 0 0 0 0 0 0\n",
    "site,time,value,kernel,band\na,1,0.05,0,band1\na,1,0.02,1,band1\n",
    "date,sensor,red,flags\n13 Jan 2020 10:30,terra,0.1,0\n14 Jan 2020 13:30,aqua,0.2,9\n",
]


@examples(60)
@given(
    st.sampled_from(TABLES),
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), scraps), min_size=1, max_size=3),
)
def test_damaged_tables(tmp_path_factory, text, damage):
    for where, lost, scrap in damage:
        at = int(where * len(text))
        text = text[:at] + scrap + text[at + lost :]
    with nothing_but_input_errors():
        assert open_stack(written(tmp_path_factory.getbasetemp(), text), year=2020).data_vars


@examples(25)
@given(
    st.sampled_from([b"", b"PK\x03\x04", b"\x1f\x8b", b"\x89HDF", b"CDF\x01", b"\xff\xfe"]),
    st.binary(max_size=60),
    st.sampled_from(["csv", "nc", "xlsx", "npz"]),
)
def test_files_of_junk(tmp_path_factory, start, rest, suffix):
    with pytest.raises(InputError):
        open_stack(written(tmp_path_factory.getbasetemp(), start + rest, f"junk.{suffix}"))


@examples(200)
@given(st.lists(scraps | st.sampled_from(["2020", "13", "01", "366", "doy", "Jan", "T"])))
def test_damaged_names_and_dates(parts):
    day = date_in_name("".join(parts))
    assert day is None or 1900 <= day.item().year <= 2100
    with nothing_but_input_errors():
        assert not np.isnat(parse_dates(["".join(parts)])).any()


@examples(50)
@given(
    st.sampled_from([None, "sur_refl_b01", "state_1km", "time", "spatial_ref", "y"]),
    st.sampled_from(
        [
            *("scale_factor", "add_offset", "_FillValue", "units", "calendar", "axis", "crs_wkt"),
            *("GeoTransform", "grid_mapping", "product", "title", "source", "geometry", "crs"),
            *("seamcube_format", "seamcube_format_version", "epsg_code", "grid_mapping_name"),
        ]
    ),
    scraps | st.floats() | st.lists(st.integers(-9, 9), max_size=2).map(np.array),
)
def test_damaged_metadata(variable, name, value):
    raw = raster(2).isel(y=[2, 1, 0])
    raw = raw.assign_coords(time=("time", [0, 1], {"units": "days since 2020-01-01"}))
    (raw[variable] if variable else raw).attrs[name] = value
    with nothing_but_input_errors():
        assert open_stack(raw).red.dtype == np.float32
