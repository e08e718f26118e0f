import numpy as np
import pandas as pd
import pytest
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import seamcube
from seamcube import InputError, InputWarning, simulate
from seamcube.methods.drivers import open_drivers
from seamcube.methods.drivers.daily import daily_values
from seamcube.model.grid import grid_coords, positions
from seamcube.model.stack import day_dates, day_numbers
from tests.methods.kernel_reference import sites

NAMES = ("evi", "soil_moisture")


@pytest.fixture
def case():
    return sites()[:2]


def opened(source, stack, names=NAMES):
    return open_drivers(source, stack, day_numbers(stack.time), names)


def test_sites_and_days_match_by_coordinates_not_by_order(case):
    stack, drivers = case
    found = opened(drivers.isel(site=[2, 0, 1]), stack.isel(time=slice(40, 90)))
    xr.testing.assert_equal(found, drivers.isel(time=slice(40, 90)))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_coarse_geographic_grid_serves_a_sinusoidal_stack(lazy):
    stack = simulate.scene((30, 30), end="2021-01-10").stack
    coords = grid_coords(4326, Affine(0.1, 0, 10, 0, -0.1, 51.5), (10, 10))
    cells = np.broadcast_to(np.arange(100).reshape(10, 10) / 100, (10, 10, 10))
    soil = xr.Dataset(
        {"soil_moisture": (("time", "y", "x"), cells)}, coords | {"time": stack.time.values}
    )
    found = opened(soil, stack.chunk(y=7) if lazy else stack).soil_moisture
    lat, lon = positions(stack)
    assert bool(found.chunks) == lazy
    assert_allclose(found[3], ((51.5 - lat) // 0.1 * 10 + (lon - 10) // 0.1) / 100, atol=1e-6)


@pytest.mark.parametrize("lazy", [False, True])
def test_terras_and_aquas_composites_share_one_fit(case, lazy):
    stack, drivers = case
    noisy = drivers[["evi"]] + np.float32(0.02) * np.sin(stack.vza)
    halves = [noisy.isel(time=slice(first, None, 16)) for first in (0, 8)]
    wanted = seamcube.reconstruct(noisy.thin(time=8), "hants", dates=stack.time.values).evi
    assert_array_equal(opened(halves, stack.chunk(site=2) if lazy else stack).evi, wanted)
    assert_allclose(wanted, drivers.evi, atol=0.03)


def test_composites_are_not_carried_into_another_season(case):
    stack, drivers = case
    with pytest.warns(InputWarning, match=r"evi covers 61.6%"):
        found = opened(drivers[["evi"]].isel(time=slice(0, 193, 16)), stack)
    assert np.flatnonzero(found.evi[:, 0].notnull())[-1] == 192 + 32


def test_a_finer_and_wider_source_with_qa_is_cut_first():
    scene = simulate.scene((6, 6), lat=30)
    source = scene.drivers[["lai"]].assign(flags=scene.stack["flags"].variable).thin(time=4)
    part = {"y": slice(2, 4), "x": slice(1, 3)}
    whole = seamcube.reconstruct(source, "hants", dates=scene.stack.time.values).lai
    assert_array_equal(opened(source, scene.stack.isel(part), ["lai"]).lai, whole.isel(part))


def test_a_saved_cube_is_used_as_it_is(case, tmp_path):
    stack, drivers = case
    cube = seamcube.reconstruct(
        drivers[["evi"]] + 0.1 * np.sin(stack.vza), "hants", keep_observed=True
    )
    seamcube.save(cube, tmp_path / "evi.nc")
    assert_allclose(opened(tmp_path / "evi.nc", stack).evi, cube.evi, atol=6e-5)


def test_hours_are_averaged_to_days(case):
    stack, drivers = case
    soil = drivers[["soil_moisture"]]
    later = (soil + 0.02).assign_coords(time=soil.time + np.timedelta64(15, "h"))
    assert_allclose(
        opened([soil, later], stack).soil_moisture, soil.soil_moisture + 0.01, atol=1e-6
    )


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.integers(0, 12))
def test_only_short_gaps_are_bridged(known, gap):
    known = np.array([*known[:20], *[False] * gap, *known[20:]])
    values = np.where(known, np.cos(np.arange(known.size)) ** 2, np.nan)
    time = pd.date_range("2021", periods=known.size)
    record = xr.Dataset({"soil_moisture": (("time", "site"), values[:, None])}, {"time": time})
    series = pd.Series(values)
    lengths = series.isna().groupby(known.cumsum()).transform("sum")
    wanted = series.interpolate(limit_area="inside").where(known | (lengths < 8))
    assert_allclose(
        daily_values(record, "soil_moisture", day_numbers(time))[:, 0], wanted, atol=1e-6
    )


def test_a_table_for_each_site(case, tmp_path):
    stack, drivers = case
    table = drivers.soil_moisture.reset_coords(drop=True).to_dataframe().reset_index()
    for site, rows in table.groupby("site"):
        rows.to_csv(tmp_path / f"{site}.csv", index=False)
    for wanted in (stack, stack.isel(site=[1])):
        found = opened(sorted(tmp_path.iterdir()), wanted).soil_moisture
        assert_allclose(found, drivers.soil_moisture.sel(site=wanted.site), atol=1e-6)


def test_percent_is_refused_unless_its_units_say_so(case):
    stack, drivers = case
    percent = drivers[["soil_moisture"]] * 100
    for source in (percent, percent.chunk()):
        with pytest.raises(InputError, match="percent"):
            opened(source, stack)
    percent["soil_moisture"].attrs["units"] = "%"
    assert_allclose(opened(percent, stack).soil_moisture, drivers.soil_moisture, atol=1e-6)


def test_a_scaled_index_is_refused(case):
    stack, drivers = case
    for step in (1, 16):
        with pytest.raises(InputError, match="evi"):
            opened(drivers[["evi"]].thin(time=step) * 10_000, stack)


@pytest.mark.parametrize("lazy", [False, True])
def test_drivers_that_do_not_cover_the_stack(case, lazy):
    stack, drivers = case[0].chunk() if lazy else case[0], case[1][["soil_moisture"]]
    with pytest.raises(InputError, match=r"runs from 2023-.*same period"):
        opened(drivers.assign_coords(time=drivers.time + np.timedelta64(800, "D")), stack)
    with pytest.raises(InputError, match="covers 0 of"):
        opened(drivers.assign_coords(site=list("xyz"), lon=drivers.lon.variable + 9), stack)
    with pytest.raises(InputError, match="hold soil_moisture, but not lai"):
        opened(drivers, stack, ["lai"])
    with pytest.raises(InputError, match="no valid value"):
        opened(drivers.where(drivers.soil_moisture > 9), stack)
    with pytest.warns(InputWarning, match=r"covers 66.6%"):
        found = opened(drivers.isel(site=[0, 2]), stack).soil_moisture
    assert found.isnull().all("time").values.tolist() == [False, True, False]


def test_real_mod13_drives_real_mod09ga(real_data):
    stack = seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc").sel(
        time="2010", site=["ZA-Kru"]
    )
    found = opened(real_data / "modis/mod13a1.csv", stack.load(), ["ndvi"]).ndvi
    seen = ((stack.nir - stack.red) / (stack.nir + stack.red)).where(stack["flags"] == 0)
    assert float(abs(found - seen).mean()) < 0.05


def test_a_lazy_stack_gets_coarse_drivers_in_small_chunks_and_with_the_same_values():
    rng, days = np.random.default_rng(0), np.arange(18_600, 18_850, dtype=np.int32)
    moisture = rng.uniform(0.1, 0.4, (days.size, 4, 5)).astype(np.float32)
    moisture[rng.random(moisture.shape) < 0.7] = np.nan
    dims, kept = ("time", "y", "x"), np.r_[:100, 210 : days.size]
    coarse = grid_coords(32633, Affine(9000, 0, 500_000, 0, -9000, 5_000_000), (4, 5))
    drivers = xr.Dataset({"soil_moisture": (dims, moisture)}, {"time": day_dates(days), **coarse})
    fine = grid_coords(32633, Affine(100, 0, 480_000, 0, -1000, 4_999_000), (30, 700))
    red = np.full((1, 30, 700), 0.1, np.float32)
    stack = xr.Dataset({"red": (dims, red)}, {"time": day_dates(days[:1]), **fine})
    with pytest.warns(InputWarning, match="covers"):
        lazy, loaded = (
            open_drivers(drivers.isel(time=kept), each, days, ["soil_moisture"])
            for each in (stack.chunk(), stack)
        )
    assert lazy["soil_moisture"].data.chunksize == (64, 30, 256)
    xr.testing.assert_identical(lazy.compute(), loaded)
    seen = np.isfinite(moisture[:100, 0, 0])
    found = lazy["soil_moisture"][:100, 0, 200].values
    np.testing.assert_array_equal(found[seen], moisture[:100, 0, 0][seen])


def test_a_run_smooths_a_composite_first_and_gives_the_same_cube(tmp_path, monkeypatch):
    monkeypatch.setattr("seamcube.methods.drivers.daily._TILE_MEMORY", "1MB")
    monkeypatch.setattr("seamcube.batch.lazy._TileTask.__call__", None)  # dask computes no tile
    stack = simulate.scene((48, 80)).stack[["red", "nir", "sza", "vza", "raa", "flags"]]
    stack = stack.isel(time=slice(0, 100))
    noise = np.random.default_rng(0).random((13, 48, 80), np.float32)
    lai = stack.red.isel(time=slice(None, None, 8)).copy(data=2 + noise).drop_attrs(deep=False)
    drivers, options = lai.to_dataset(name="lai"), {"method": "rtlsr_mp", "index": "lai"}
    cube = seamcube.reconstruct(stack.chunk(), drivers=drivers.chunk(time=1), **options)
    seamcube.save(cube, tmp_path / "cube.zarr", memory="6MB", workers=1, packed=False)
    whole = seamcube.reconstruct(stack, drivers=drivers, **options)
    assert_array_equal(seamcube.open_cube(tmp_path / "cube.zarr").nir, whole.nir)
    assert whole.nir.notnull().mean() > 0.9
