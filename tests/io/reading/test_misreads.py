"""Ordinary inputs that are easily misread, each beside the values that it holds."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from numpy import nan

import seamcube
from seamcube import InputError, InputWarning, open_stack
from seamcube.io import limits
from seamcube.io.identify import samples
from seamcube.model.grid import MODIS_PIXEL, SINUSOIDAL, crs_of, grid_coords, transform_of
from seamcube.model.stack import Flag, require_physical
from tests.io.rasters.files import mod09ga, write_tiff
from tests.io.reading.samples import (
    CLEAR,
    CLOUDY,
    TRANSFORM,
    assert_same,
    assert_values,
    raster,
    series,
    sites,
    written,
)

FOREST = np.linspace(0.7, 0.85, 40)


@pytest.fixture(params=["in memory", "lazy", "lazy and large"])
def opened(request, monkeypatch):
    """Opens and computes a dataset, which must come out alike in all three forms."""
    if request.param == "lazy and large":
        monkeypatch.setattr(samples, "WHOLE_CELLS", 0)

    def run(dataset, *arguments, **options):
        steps = 2 if dataset.sizes["time"] < 100 else 40
        given = dataset if request.param == "in memory" else dataset.chunk(time=steps)
        return open_stack(given, *arguments, **options).compute()

    return run


def reading_of(stack):
    return json.loads(stack.attrs["reading"])


def image(side=6, days=8, cell=MODIS_PIXEL, **layers):
    shape = (days, side, side)
    variables = {
        n: (("time", "y", "x"), np.broadcast_to(it, shape).copy()) for n, it in layers.items()
    }
    transform = Affine(cell, 0, TRANSFORM.c, 0, -cell, TRANSFORM.f)
    coords = grid_coords(SINUSOIDAL, transform, shape[1:])
    return xr.Dataset(variables, coords | {"time": pd.date_range("2020-06-01", periods=days)})


@pytest.mark.parametrize(
    ("name", "stored", "options", "physical"),
    [
        ("red", np.uint16([1500]), {"scale": 1e-4, "offset": -0.1}, 0.05),
        ("red", np.float32([1500]), {"scale": 1e-4, "offset": -0.1}, 0.05),
        ("red", np.float32([0.15]), {"offset": -0.1}, 0.05),
        ("ndvi", np.uint8([220]), {"scale": 0.004, "offset": -0.08}, 0.8),
        ("red", np.uint16([10000]), {"scale": 2.75e-5, "offset": -0.2}, 0.075),
    ],
)
def test_an_offset_is_applied_once(opened, name, stored, options, physical):
    once = opened(series(**{name: stored}), **options)
    assert_values(once[name], [physical])
    assert_values(opened(once, **options)[name], [physical])


def test_an_offset_that_is_missing_or_in_doubt_is_named():
    with pytest.raises(InputError, match=r"`scale=`.*`offset=` \(--offset\)"):
        open_stack(series(red=np.uint16([1500])))
    with pytest.warns(InputWarning, match="Landsat's.*offset of -0.2"):
        open_stack(series(red=np.uint16([10000])), scale=2.75e-5)
    with pytest.raises(InputError, match="scaled already"):
        open_stack(series(red=[0.15]), scale=1e-4, offset=-0.1)
    packed = series(red=np.int16([1500]))
    packed.red.attrs = {"scale_factor": 2e-4, "add_offset": -0.1}
    with pytest.raises(InputError, match=r"scale 0.0002 with the offset -0.1.*says 0.0001"):
        open_stack(packed, scale=1e-4)


def test_an_index_does_not_take_the_offset_of_its_bands():
    stack = open_stack(series(red=np.uint16([1500]), ndvi=[0.8]), scale=1e-4, offset=-0.1)
    assert_values([stack.red, stack.ndvi], [0.05, 0.8])


@pytest.mark.parametrize("by_xarray", [False, True])
@pytest.mark.parametrize(
    ("name", "stored", "attrs", "options", "physical"),
    [
        ("SR_B4", [0, 10000], {"scale_factor": 2.75e-5}, {"product": "LC08"}, [nan, 0.075]),
        ("red", [1500, 900], {"scale_factor": 1e-4}, {"offset": -0.1, "nodata": 900}, [0.05, nan]),
        ("red", [1500], {"scale_factor": 1e-4}, {"scale": 1e-4, "offset": -0.1}, [0.05]),
        ("red", [500], {"scale_factor": 1e-3, "add_offset": -0.2}, {"scale": 1e-3}, [0.3]),
        ("Lai_500m", [10, 20, 254], {"scale_factor": 0.1}, {"product": "MCD15A3H"}, [1, 2, nan]),
        ("sur_refl_b01", [2415, -28672], {"scale_factor": 10000.0}, {}, [0.2415, nan]),
    ],
)
def test_unpacking_by_xarray_changes_nothing(
    opened, by_xarray, name, stored, attrs, options, physical
):
    dataset = series(**{name: np.int16(stored)})
    dataset[name].attrs = attrs
    stack = opened(xr.decode_cf(dataset) if by_xarray else dataset, masked=True, **options)
    assert_values(*stack.data_vars.values(), physical)


def test_an_encoding_that_was_never_applied():
    dataset = series(sur_refl_b01=[2415.0, 3000.0])
    dataset.sur_refl_b01.encoding = {"scale_factor": 1e-4, "dtype": "int16"}
    assert_values(open_stack(dataset, masked=True).red, [0.2415, 0.3])


@pytest.mark.parametrize("date", [0, 3, 7])
@pytest.mark.parametrize("mostly_stored", [False, True])
def test_one_date_in_another_scale_is_refused(opened, date, mostly_stored):
    stored = np.random.default_rng(0).integers(2000, 5000, (8, 40, 40)).astype("float32")
    factors = np.full((8, 1, 1), 1.0 if mostly_stored else 1e-4)
    factors[date] = 1e-4 if mostly_stored else 1
    with pytest.raises(InputError, match="wrong scale"):
        opened(image(40, sur_refl_b02=stored * factors), masked=True)


def test_empty_blocks_do_not_decide_the_scale(opened):
    values = np.full((8, 1, 1), nan)
    values[0] = 0.3
    assert_values(opened(image(1, sur_refl_b02=values), masked=True).nir, values)
    assert_values(opened(image(1, sur_refl_b02=values * 1e4), masked=True).nir, values)


def test_percent_in_a_products_names_is_refused(opened):
    percent = np.arange(36, dtype="int16").reshape(6, 6) + 10
    with pytest.raises(InputError, match="too small for a stored integer"):
        opened(image(sur_refl_b02=percent), masked=True)


def test_a_sentinel_put_into_a_lazy_stack_is_refused_by_its_tile():
    stack = open_stack(raster())
    stack.red[0, 0, 0] = -9999
    assert np.isnan(open_stack(stack).red[0, 0, 0])
    with pytest.raises(InputError, match=r"-9999.*nodata="):
        require_physical(open_stack(stack.chunk()).compute())


@pytest.mark.parametrize(
    ("layers", "cause"),
    [
        ({"sur_refl_b01": 900, "state_1km": np.eye(6, dtype="uint16")}, "like a mask"),
        ({"B04": 900, "Fmask": np.uint8([0, 1, 2, 3, 4, 4])}, "like a mask|never writes"),
    ],
)
def test_qa_that_its_product_cannot_write_stops_the_read(opened, layers, cause):
    with pytest.raises(InputError, match=cause):
        opened(image(**layers))


def test_one_impossible_qa_word_anywhere_stops_the_read(opened):
    dataset = image(days=80, NDVI=np.int16(8000), SummaryQA=np.int8(0))
    dataset.SummaryQA[1, 2, 3] = 9
    with pytest.raises(InputError, match="SummaryQA holds 9, which MOD13"):
        opened(dataset, "MOD13A1")


def test_a_nameless_table_is_told_by_its_qa_values(tmp_path):
    text = "date,Lai,FparLai_QC\n2020-06-02,12,0\n2020-06-07,30,157\n"
    assert open_stack(written(tmp_path, text)).product == "MCD15A3H"


def test_a_noisy_detector_blanks_its_band_alone(opened):
    quality = np.uint32([1 << 30, 1 << 30 | 7 << 22])
    bands = {"sur_refl_b01": [900] * 2, "sur_refl_b06": [2000] * 2}
    stack = opened(series(**bands, state_1km=[CLEAR, CLEAR], QC_500m=quality))
    assert_values([stack.red, stack.swir16, stack.flags], [0.09, 0.09, 0.2, nan, 0, 0])


def test_cloudy_observations_keep_their_reflectance():
    stack = open_stack(series(sur_refl_b01=[7000], state_1km=[CLOUDY]))
    assert_values([stack.red, stack.flags], [0.7, Flag.UNUSABLE | Flag.CLOUD])


@pytest.mark.parametrize("attribute", ["product", "ShortName"])
def test_a_name_in_the_metadata_outranks_layers_and_the_option(attribute):
    named = raster().assign_attrs({attribute: "MYD09GA"})
    assert open_stack(named).sensor[0] == "aqua"
    with pytest.raises(InputError, match=rf"MYD09GA, by the attribute `{attribute}`.*MOD09GA"):
        open_stack(named, "MOD09GA")
    with pytest.raises(InputError, match="MOD13A3"):
        open_stack(series(NDVI=[8000], SummaryQA=[0]).assign_attrs({attribute: "MOD13A3"}))


def test_a_files_name_against_the_option_earns_a_warning(tmp_path):
    raster().to_netcdf(tmp_path / "MOD09GA.nc")
    with pytest.warns(InputWarning, match="calls itself MOD09GA, and is read as MYD09GA"):
        assert open_stack(tmp_path, "MYD09GA").sensor[0] == "aqua"


def test_layers_that_are_left_out_are_named():
    raw = raster().assign(gflags=raster().state_1km, my_screen=raster().state_1km > 8)
    with pytest.warns(InputWarning, match="Ignored my_screen\\."):
        stack = open_stack(raw)
    assert reading_of(stack)["inputs"][0]["left_out"] == ["gflags", "my_screen"]


def test_landsats_in_one_dataset_keep_their_own_numbering(opened):
    raw = series(SR_B3=[9000, 8000], SR_B4=[20000, 9000], QA_PIXEL=[5440, 21824])
    stack = opened(raw.assign_coords(sensor=("time", ["landsat7", "landsat8"])))
    assert_values(stack.red, [0.0475, 0.0475])


def test_hls_sensors_that_nothing_tells_apart_are_refused(opened):
    of_sentinel = np.resize([nan, 1], (8, 1, 1))
    both = image(B04=500.0, B05=3000.0, B8A=3000 * of_sentinel, B11=1500.0, Fmask=64.0)
    with pytest.raises(InputError, match=r"no B8A.*`id`"):
        opened(both)


def test_angles_given_once_a_scene(opened):
    angles = {
        name: ("time", np.full(8, it))
        for name, it in {"sza": 35.0, "vza": 5.0, "raa": 60.0}.items()
    }
    stack = opened(image(red=0.1).assign(angles))
    assert stack.sza.dims == stack.red.dims
    assert (stack.vza == 5).all()


def test_the_crs_option_never_moves_a_raster():
    with pytest.raises(InputError, match=r"states the CRS Sinusoidal.*Albers.*--to-crs"):
        open_stack(raster(), crs="EPSG:5070")
    assert_same(open_stack(raster(), crs="SR-ORG:6974"), open_stack(raster()))
    with pytest.raises(InputError, match=r"--lat, --lon.*this is a raster"):
        open_stack(raster(), lat=45, lon=10)


def test_options_that_do_not_suit_sites_are_named():
    with pytest.warns(InputWarning, match="for rasters"):
        open_stack(sites(), crs="EPSG:32633")
    with pytest.warns(InputWarning, match="states the position 48.5, -2.25"):
        assert open_stack(sites().isel(site=[0]), lat=10, lon=20).lat == 10


def test_real_hls_is_not_relabelled(real_data):
    scene = str(real_data / "landsat" / "hls-goodwater" / "20230408*")
    with pytest.raises(InputError, match=r"UTM zone 15N.*Albers"):
        open_stack(scene, crs="EPSG:5070")
    assert crs_of(open_stack(scene, crs="EPSG:32615")).to_epsg() == 32615


@pytest.mark.parametrize(
    "selected",
    [
        lambda stack: stack[["red", "nir"]],
        lambda stack: stack.red,
        lambda stack: stack.drop_vars("flags").chunk(),
        lambda stack: seamcube.derived.indices(stack, "ndvi")[["ndvi"]],
    ],
)
def test_flags_that_went_with_a_selection_are_missed(selected):
    bands = selected(open_stack(raster()))
    with pytest.warns(InputWarning, match="lost their stack's `flags`"):
        open_stack(bands)
    vouched = open_stack(bands, masked=True)
    assert open_stack(vouched) is vouched


def test_reconstruct_misses_the_flags_too():
    stack = seamcube.simulate.scene((1, 1), "2021-01-01", "2021-03-31").stack
    raw = series(sur_refl_b01=np.nan_to_num(stack.red.values.ravel()) * 1e4 + 500)
    raw["state_1km"] = xr.full_like(raw.sur_refl_b01, CLEAR)
    with pytest.warns(InputWarning, match="`flags`"):
        seamcube.reconstruct(open_stack(raw.round())[["red"]], "hants")


def composites(day_layer):
    """Green-up on day 130, seen on a random day of each 16."""
    first = np.arange(1, 366, 16)
    seen = np.minimum(first[:, None] + np.random.default_rng(0).integers(0, 16, (23, 200)), 365)
    ndvi = np.rint(2000 + 6000 / (1 + np.exp((130 - seen) / 10))).astype("int16")
    layers = {"NDVI": ndvi, "SummaryQA": ndvi * 0} | ({"DayOfYear": seen} if day_layer else {})
    times = np.datetime64("2020-12-31", "ns") + first.astype("m8[D]")
    variables = {name: (("time", "site"), each) for name, each in layers.items()}
    return xr.Dataset(variables, {"time": times, "site": np.arange(200)})


@pytest.mark.parametrize("lost_later", [False, True])
def test_composites_with_no_day_layer_lie_mid_period(lost_later):
    stack = open_stack(composites(day_layer=lost_later), "MOD13A1")
    stack = open_stack(stack[["ndvi", "flags"]])
    days = stack.time.dt.dayofyear.values
    assert np.interp(0.5, stack.ndvi.mean("site")[:14], days[:14]) == pytest.approx(130, abs=1)
    assert "day_offset" not in stack
    assert open_stack(stack) is stack
    assert open_stack(stack.drop_attrs(), "MOD13A1").time.equals(stack.time)


def test_dates_that_nothing_calls_a_composites_are_kept():
    raw = composites(day_layer=False)
    assert open_stack((raw.NDVI / 1e4).rename("ndvi")).time.equals(raw.time)
    corrected = raw.assign_coords(
        time=raw.time + np.arange(23).astype("m8[D]") % np.timedelta64(5, "D")
    )
    np.testing.assert_array_equal(open_stack(corrected, "MOD13A1").time, corrected.time)
    landsat = series(SR_B4=[9000], QA_PIXEL=[21824])
    np.testing.assert_array_equal(open_stack(landsat, "LC08").time, landsat.time)


@pytest.mark.parametrize("gaps", [np.s_[::5], np.s_[:, :, 20]], ids=["dates", "seam"])
@pytest.mark.parametrize("fill", [{}, {"_FillValue": -3000.0}])
def test_zeros_in_one_band_are_asked_about(opened, gaps, fill):
    dataset = image(40, ndvi=FOREST)
    dataset.ndvi.values[gaps], dataset.ndvi.attrs = 0, fill
    with pytest.warns(InputWarning, match="nodata=0"):
        opened(dataset)
    assert opened(dataset, nodata=0).ndvi.min() == pytest.approx(0.7)


def test_zeros_among_small_values_are_real(opened):
    assert opened(image(40, ndvi=np.arange(-20, 20) / 100)).ndvi.count() == 8 * 40 * 40


def test_a_seam_of_zeros_in_every_band_is_a_gap(opened):
    dataset = image(red=np.float32(0.04), nir=np.float32(0.4))
    for band in dataset.values():
        band.values[:, :, 2] = 0
    assert opened(dataset).nir.isnull().all(("time", "y")).values.tolist() == [0, 0, 1, 0, 0, 0]


@pytest.mark.parametrize("name", ["timestamp", "acquired"])
def test_any_dimension_of_dates_is_time(tmp_path, name):
    raster().rename(time=name).to_netcdf(tmp_path / "raw.nc")
    assert_same(open_stack(tmp_path), open_stack(raster()))


def test_an_unknown_dimension_is_named():
    with pytest.raises(InputError, match="dimension orbit"):
        open_stack(raster().expand_dims(orbit=2))


@pytest.mark.parametrize("packed", [False, True])
def test_era5_land_in_two_versions_across_greenwich(tmp_path, packed):
    lon = np.float32([0, 0.1, 0.2, 359.8, 359.9])
    moisture = np.broadcast_to([0.3, 0.32, 0.34, 0.26, 0.28], (4, 2, 2, 5)).copy()
    moisture[2:, 0], moisture[:2, 1] = nan, nan
    coords = {"valid_time": pd.date_range("2024-01-01", periods=4), "expver": [1, 5]}
    coords |= {"latitude": [51.5, 51.4], "longitude": lon}
    packing = {"dtype": "int16", "scale_factor": 1e-5, "add_offset": 0.3, "_FillValue": -32767}
    given = xr.Dataset({"swvl1": (tuple(coords), moisture)}, coords)
    given.to_netcdf(tmp_path / "era5.nc", encoding={"swvl1": packing if packed else {}})
    for source in (tmp_path, xr.load_dataset(tmp_path / "era5.nc")):
        stack = open_stack(source)
        np.testing.assert_allclose(stack.x, [-0.2, -0.1, 0, 0.1, 0.2], atol=1e-4)
        assert_values(stack.soil_moisture, np.tile([0.26, 0.28, 0.3, 0.32, 0.34], 8))


def test_a_box_across_the_antimeridian():
    coords = {"lat": [65.1, 65.0], "lon": [-179.9, -179.7, 179.7, 179.9]}
    given = xr.DataArray([[0.3, 0.4, 0.1, 0.2]] * 2, coords, name="ndvi")
    stack = open_stack(given.expand_dims(time=pd.date_range("2020", periods=1)))
    assert_values([stack.x, stack.ndvi[0, 0]], [179.7, 179.9, 180.1, 180.3, 0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("options", [{}, {"product": "MOD09GQ"}])
def test_250_m_bands_take_the_state_and_angles_of_500_m(tmp_path, options):
    coarse = raster(shape=(2, 2))
    red = np.arange(900, 916, dtype="int16").reshape(4, 4)
    fine = image(4, 6, MODIS_PIXEL / 2, sur_refl_b01=red).assign_coords(time=coarse.time)
    fine.to_netcdf(tmp_path / "MOD09GQ.061_250m_aid0001.nc")
    coarse.to_netcdf(tmp_path / "MOD09GA.061_500m_aid0001.nc")
    stack, alone = open_stack(tmp_path, **options), open_stack(coarse)
    assert (stack.product, transform_of(stack).a) == ("MOD09GQ", pytest.approx(MODIS_PIXEL / 2))
    assert_values(stack.red, fine.sur_refl_b01 / 1e4)
    for name in ("vza", "flags"):
        assert_values(stack[name], np.kron(alone[name].values, np.ones((2, 2))))
    assert "sur_refl_b02 are left out" in stack.attrs["reading"]
    with pytest.raises(InputError, match="comes with MOD09GA"):
        open_stack(tmp_path / "MOD09GQ.061_250m_aid0001.nc")


def test_the_reading_holds_no_path_and_does_not_grow_with_the_record(tmp_path, monkeypatch):
    for folder, years in (("short", [2020]), ("long", [2020, 2021, 2022])):
        (tmp_path / folder).mkdir()
        for year in years:
            raster(start=f"{year}-01-01").to_netcdf(tmp_path / folder / f"MYD09GA_{year}.nc")
    text = open_stack(tmp_path / "short").attrs["reading"]
    monkeypatch.setattr(limits, "IN_MEMORY_BYTES", 0)
    assert open_stack(tmp_path / "long").attrs["reading"] == text
    assert not re.search(r"\.nc|/|2020", text)
    (record,) = json.loads(text)["inputs"]
    red = next(each for each in record["layers"] if each["as"] == "red")
    assert record["product"] == {"value": "MYD09GA", "evidence": "the file's name"}
    assert (red["layer"], red["scale"], red["nodata"]) == ("sur_refl_b01", 1e-4, [-28672])


@pytest.mark.parametrize("name", ["stack.nc", "stack.zarr", "folder"])
def test_a_saved_stack_tells_this_reading_from_its_first(tmp_path, name):
    first = open_stack(raster())
    seamcube.save(first[["red", "flags"]], tmp_path / name)
    again = open_stack(tmp_path / name)
    (record,) = reading_of(again)["inputs"]
    assert [(it["as"], it.get("scale")) for it in record["layers"]] == [("flags", None), ("red", 1)]
    assert reading_of(again)["earlier"] == reading_of(first)["inputs"]
    seamcube.save(again, tmp_path / "twice.nc")
    assert reading_of(open_stack(tmp_path / "twice.nc"))["earlier"] == reading_of(first)["inputs"]


@pytest.mark.parametrize("saved", [False, True])
def test_time_bounds_show_a_period(tmp_path, saved):
    edges = np.array(["2021-01-01", "2021-01-17", "2021-02-17"], "datetime64[ns]")
    dataset = series(ndvi=[0.5, 0.6]).assign_coords(time=edges[:2])
    dataset["time_bnds"] = (("time", "nv"), np.column_stack([edges[:2], edges[1:]]))
    dataset.time.attrs["bounds"], dataset.time.encoding["units"] = (
        "time_bnds",
        "hours since 2021-01-01",
    )
    dataset.to_netcdf(tmp_path / "a.nc")
    stack = open_stack(tmp_path if saved else dataset)
    assert stack.time.dt.dayofyear.values.tolist() == [8, 32]
    assert open_stack(stack) is stack


def test_two_names_of_one_band_are_not_merged():
    both = series(NDVI=[0.8], ndvi=[0.3])
    with pytest.raises(InputError, match="both names of one band"):
        open_stack(both)
    assert_values(open_stack(both, bands={"ndvi": "NDVI"}).ndvi, [0.8])


def test_masks_of_true_and_false():
    with pytest.warns(InputWarning, match="Ignored cloud"):
        assert list(open_stack(series(red=[0.1], cloud=[True]))) == ["red"]
    assert open_stack(series(red=[0.1], flags=[True])).flags.item() == Flag.UNUSABLE


def test_bands_as_rioxarray_describes_them(tmp_path):
    path = write_tiff(tmp_path / "2020001.tif", mod09ga(), nodata=-28672)
    with rioxarray.open_rasterio(path) as array:
        stack = open_stack(array.expand_dims(time=pd.date_range("2020", periods=1)))
    assert_same(stack, open_stack(path))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("cell", [MODIS_PIXEL, 500.0, 0.0045])
def test_words_and_days_that_xees_cell_size_took_off_whole_numbers(tmp_path, opened, cell, dtype):
    days = np.arange(1, 367)
    given = series(sur_refl_b01=days, StateQA=days * 101, DayOfYear=days)
    saved = given.astype(dtype)
    for name, layer in saved.items():
        layer.attrs, layer.encoding = {"id": name, "data_type": ""}, {"scale_factor": cell}
    saved.to_netcdf(tmp_path / "xee.nc")
    assert_same(opened(xr.load_dataset(tmp_path / "xee.nc")), open_stack(given))


@pytest.mark.parametrize("factor", [10.0, 1000.0])
def test_a_factor_that_tiny_floats_need_is_no_divisor(tmp_path, opened, factor):
    given = series(ndvi=FOREST)
    given.to_netcdf(tmp_path / "ndvi.nc", encoding={"ndvi": {"scale_factor": factor}})
    assert_values(open_stack(tmp_path / "ndvi.nc").ndvi, FOREST)
    assert_values(opened(xr.load_dataset(tmp_path / "ndvi.nc")).ndvi, FOREST)


def test_a_gap_of_minus_9999_in_a_state_word_is_no_snow(opened):
    assert_values(opened(series(sur_refl_b01=[500, -9999], state_1km=[8, -9999])).flags, [0, 1])


@pytest.mark.parametrize("dates", [slice(None), slice(7, 8)], ids=["every date", "one date"])
def test_a_lazy_stack_of_many_blocks_is_still_checked_for_its_scale(dates):
    nir = np.random.default_rng(0).uniform(0.2, 0.4, (40, 128, 128)).astype("f4")
    nir[dates] = np.rint(nir[dates] * 10_000)
    with pytest.raises(InputError, match="wrong scale"):
        open_stack(image(128, 40, nir=nir).chunk(time=1)).compute()


def test_lai_in_tenths_is_not_read_in_silence_where_most_of_it_fits_the_range():
    lai = np.random.default_rng(0).uniform(0.1, 2, (8, 10, 10)).astype("f4")
    with pytest.warns(InputWarning, match="lai is often outside its range"):
        open_stack(image(10, lai=10 * lai))
    lai[0, 0, :8] = np.arange(248, 256) / 10  # MODIS's codes for water and the like
    assert int(open_stack(image(10, lai=lai)).lai.isnull().sum()) == 8
