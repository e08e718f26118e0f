"""Sentinel-2 in each form: built pixels under real metadata, and the real extracts."""

import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal

import seamcube
from seamcube import InputError, InputWarning, open_stack
from seamcube.model.grid import grid_coords, transform_of
from seamcube.model.stack import Flag, band_names
from tests.io.rasters.files import write_landsat, write_tiff

pytestmark = pytest.mark.filterwarnings("ignore:The stack has no sun and view angles")

BANDS = {
    **{"B04": "red", "B08": "nir", "B02": "blue", "B03": "green", "B11": "swir16"},
    **{"B12": "swir22", "B05": "rededge1", "B06": "rededge2", "B07": "rededge3", "B8A": "nir8a"},
}
LEVELS = {name: 1100 + 100 * n for n, name in enumerate(BANDS)}  # bright: they allow an offset
FINE = Affine(10, 0, 499980, 0, -10, 5000040)


def write_safe(folder, name, added, *, corner=FINE, crs="EPSG:32633", classes=4):
    """24 x 24 pixels. The coarser copies of a band hold nonsense, so that reading them shows."""
    _, _, time, _, _, tile, _ = name.split("_")
    root = folder / f"{name}.SAFE"
    granule = next(root.glob("GRANULE/*"), root / "GRANULE" / "L2A")
    layers = {(it, 10 if it in ("B02", "B03", "B04", "B08") else 20): LEVELS[it] for it in BANDS}
    layers = {key: level + added for key, level in layers.items()}
    for (layer, metres), value in (layers | {("B04", 20): 9000, ("SCL", 20): classes}).items():
        path = granule / "IMG_DATA" / f"R{metres}m" / f"{tile}_{time}_{layer}_{metres}m.jp2"
        path.parent.mkdir(parents=True, exist_ok=True)
        side, dtype = 240 // metres, "uint8" if layer == "SCL" else "uint16"
        grid = (side, side, 1, crs, corner @ Affine.scale(metres / 10), dtype)
        with rasterio.open(path, "w", "JP2OpenJPEG", *grid, quality=100, reversible=True) as file:
            file.write(np.broadcast_to(value, (side, side)).astype(dtype), 1)
    return root


def product(baseline, day="20200305"):
    return f"S2C_MSIL2A_{day}T103021_N{baseline}_R108_T33TWL_20230630T022413"


def assert_levels(stack):
    assert band_names(stack) == tuple(BANDS.values())
    for name, band in BANDS.items():
        assert_allclose(stack[band], LEVELS[name] / 1e4, atol=1e-6)


@pytest.mark.parametrize("position", range(4))
def test_safe_folders_under_real_metadata(real_data, tmp_path, position):
    given = sorted((real_data / "sentinel2" / "metadata").iterdir())[position]
    name = given.stem.removeprefix("esa_")
    shutil.copytree(given, tmp_path / f"{name}.SAFE", copy_function=shutil.copyfile)
    for path in tmp_path.rglob("*"):
        path.chmod(0o755)
    tile = ElementTree.parse(next(given.rglob("MTD_TL.xml")))

    def nodes(parent):
        lists = (parent.findall(f"{it}//VALUES") for it in ("Zenith", "Azimuth"))
        return np.array([[row.text.split() for row in rows] for rows in lists], float)

    views = [nodes(it) for it in tile.findall(".//Viewing_Incidence_Angles_Grids[@bandId='3']")]
    view = max(views, key=lambda each: np.isfinite(each).sum())
    seen = np.argwhere(np.isfinite(view[0]))
    row, column = seen[len(seen) // 2]
    x, y = (float(tile.findtext(f".//{it}")) for it in ("ULX", "ULY"))
    corner = Affine(10, 0, x + 5000 * column, 0, -10, y - 5000 * row)
    added = 1000 * (name.split("_")[3] >= "N0400")
    root = write_safe(
        tmp_path, name, added, corner=corner, crs=tile.findtext(".//HORIZONTAL_CS_CODE")
    )
    stack = open_stack(root.rename(tmp_path / "renamed"))
    assert_levels(stack)
    sun, pixel = nodes(tile.find(".//Sun_Angles_Grid"))[:, row, column], stack.isel(x=0, y=0)
    assert_allclose(pixel.sza, sun[0], atol=0.02)
    assert_allclose(pixel.vza, view[0, row, column], atol=0.5)
    assert_allclose(pixel.raa, abs((sun[1] - view[1, row, column] + 180) % 360 - 180), atol=12)


def test_each_scene_has_its_own_offset_and_counts_once(tmp_path):
    write_safe(tmp_path, product("0214"), 77)  # superseded
    write_safe(tmp_path, product("0500"), 1000)
    zipped = write_safe(tmp_path / "elsewhere", product("0214", "20200310"), 0)
    shutil.make_archive(tmp_path / zipped.name, "zip", zipped.parent)
    shutil.rmtree(zipped.parent)
    stack = open_stack(tmp_path)
    assert stack.sizes == {"time": 2, "y": 24, "x": 24}
    assert_levels(stack)
    coarse = open_stack(tmp_path, resolution=20)
    assert transform_of(coarse) == FINE @ Affine.scale(2)
    assert_levels(coarse)


def test_without_angles_it_says_so(tmp_path):
    with pytest.warns(InputWarning, match="not normalised"):
        stack = open_stack(write_safe(tmp_path, product("0500"), 1000))
    assert "sza" not in stack


def test_level_1c_and_damaged_metadata_are_refused(tmp_path):
    root = write_safe(tmp_path, product("0500"), 1000)
    (root / "MTD_MSIL2A.xml").write_text("<n1:Level-2A_User_Product><PRODUCT_URI>")
    with pytest.raises(InputError, match=r"MTD_MSIL2A\.xml is truncated"):
        open_stack(root)
    band = next(root.rglob("*B04_10m.jp2"))
    with pytest.raises(InputError, match="top-of-atmosphere"):
        open_stack(band.rename(tmp_path / band.name.replace("_10m", "")))


def series(red, days=("2021-06-01", "2023-06-01"), classes=4):
    shape, dims = (len(days), 20, 20), ("time", "y", "x")
    layers = {"B04": np.reshape(red, (-1, 1, 1)), "B08": 4000, "SCL": classes}
    arrays = {name: (dims, np.full(shape, it, "uint16")) for name, it in layers.items()}
    coords = grid_coords("EPSG:32633", FINE, shape[1:]) | {"time": pd.to_datetime(list(days))}
    return xr.Dataset(arrays, coords)


@pytest.mark.parametrize("red", [(1400, 1400), (400, 1400), (1400, 400)])
def test_an_offset_that_nothing_states_is_asked_for(red):
    for given in (series(red), series(red).chunk(time=1)):
        with pytest.raises(InputError, match=r"offset=-0\.1.*offset=0"):
            open_stack(given)
    assert_allclose(open_stack(series(red), offset=0).red[:, 0, 0], np.divide(red, 1e4))


def test_what_else_settles_the_offset():
    assert_allclose(open_stack(series(400)).red, 0.04)
    assert_allclose(open_stack(series(950), offset=-0.1).red, -0.005, atol=1e-7)
    assert_allclose(open_stack(series(1400), "COPERNICUS/S2_SR_HARMONIZED").red, 0.14)
    named = series(1400).assign_attrs(collection="COPERNICUS/S2_SR_HARMONIZED")
    assert_allclose(open_stack(named).red, 0.14)


def test_a_scale_in_a_geotiff_does_not_state_the_offset(tmp_path):
    bands = {"B4": [[1400]], "B8": [[4000]], "SCL": [[4]]}
    path = write_tiff(tmp_path / "2023-06-01.tif", bands, scales=(1e-4, 1e-4, 1))
    with pytest.raises(InputError, match="Nothing states"):
        open_stack(path)


@pytest.mark.parametrize("rescale", [False, True])
def test_stackstac_arrays_go_by_each_items_properties(rescale):
    """The second scene is as Earth Search stores it: with an offset that it has removed."""
    stored = series((400, 400, 1400), ("2020-03-05", "2020-03-10", "2020-03-15")).astype(float)
    if rescale:
        stored["B04"] = stored.B04 / 1e4 + xr.DataArray([0, -0.1, -0.1], dims="time")
    properties = {
        "id": [f"S2A_32TMT_202003{day}_0_L2A" for day in ("05", "10", "15")],
        "s2:processing_baseline": ["02.14", "05.00", "05.00"],
        "earthsearch:boa_offset_applied": [False, True, False],
        "view:incidence_angle": [3.0, 8.0, 3.0],
    }
    fixed = {"view:azimuth": 100.0, "view:sun_azimuth": 160.0, "view:sun_elevation": 35.0}
    given = stored[["B04", "SCL"]].rename(B04="red", SCL="scl").to_dataarray("band")
    given = given.assign_coords({name: ("time", it) for name, it in properties.items()} | fixed)
    stack = open_stack(given.chunk())
    assert_allclose(stack.red, 0.04, atol=1e-6)
    assert_allclose(stack[["sza", "vza", "raa"]].to_dataarray()[:, 1, 0, 0], [55, 8, 60])


def test_clouds_have_a_doubtful_rim_across_chunks():
    classes = np.full((20, 20), 4)
    classes[9, 9] = 9
    wanted = np.zeros((20, 20), np.uint8)
    wanted[3:16, 3:16], wanted[9, 9] = Flag.DOUBTFUL, Flag.UNUSABLE | Flag.CLOUD
    given = series(400, classes=classes)
    for each in (given, given.chunk(x=4, y=10)):
        assert_array_equal(open_stack(each).flags[0], wanted)


def test_earth_engines_bands_of_many_dates(tmp_path):
    ids = [f"202306{day}T103021_202306{day}T103024_T33TWL" for day in ("01", "06")]
    layers = {"B4": 1400, "B8A": 4000, "SCL": 4}
    bands = {f"{scene}_{name}": [[value]] for scene in ids for name, value in layers.items()}
    stack = open_stack(write_tiff(tmp_path / "S2_SR_HARMONIZED.tif", bands))
    assert_allclose(stack[["red", "nir8a"]].to_dataarray().squeeze(), [[0.14] * 2, [0.4] * 2])


@pytest.mark.parametrize(("metres", "band"), [(10, "nir"), (20, "nir8a")])
def test_the_eighth_band_of_sen2r(tmp_path, metres, band):
    name = f"S2A2A_20190723_022_here_{{}}_{metres}.tif"
    write_tiff(tmp_path / "BOA" / name.format("BOA"), [[[100 * n]] for n in range(1, 12)])
    write_tiff(tmp_path / "SCL" / name.format("SCL"), [[4]], dtype="uint8")
    stack = open_stack(tmp_path)
    assert_allclose(stack[["red", band, "swir22"]].to_dataarray().squeeze(), [0.04, 0.08, 0.11])


@pytest.mark.parametrize("lazy", [False, True])
def test_sentinel_2_goes_on_landsats_cells(tmp_path, lazy):
    cells = Affine(30, 0, 499995, 0, -30, 5000025)  # 15 m off Sentinel-2's
    write_landsat(tmp_path, np.full((4, 4), 10000), transform=cells)
    classes = np.full((20, 20), 4)
    classes[4, 4] = 11
    fine = series(400, ["2020-06-02"], classes)
    fine["B04"] += 10 * np.arange(20, dtype="uint16")
    stack = open_stack([tmp_path, fine.chunk(x=10) if lazy else fine])
    assert stack.sensor.values.tolist() == ["landsat8", "sentinel2"]
    part = stack.sel(x=[500010, 500040], y=[5000010, 4999980]).compute()
    assert_allclose(part.red[0], 0.075, atol=1e-6)
    # The first cell holds half of columns 1 and 4, and all of 2 and 3.
    assert_allclose(part.red[1], [[0.0425, 0.0455]] * 2, atol=1e-6)
    assert (part.flags[1] == Flag.SNOW | Flag.INTERNAL_SNOW).all()
    assert stack.flags[1].isin([0, Flag.UNUSABLE]).sum() == stack.flags[1].size - 4
    assert transform_of(open_stack([tmp_path, fine], resolution=10)).a == 10


def test_the_real_extracts_beside_plain_reads(real_data):
    folder = real_data / "sentinel2"
    stack = open_stack(folder / "worldcereal")
    with xr.open_dataset(next(folder.glob("worldcereal/*20m*")), mask_and_scale=False) as plain:
        assert_allclose(stack.nir8a[:, ::2, 1::2], plain.B8A / 1e4, rtol=1e-6)
        assert_allclose(stack.vza[:, 0, 0], plain.viewZenithMean)
        assert_array_equal(stack.flags[:, ::2, ::2] & Flag.CLOUD != 0, plain.SCL.isin([8, 9]))
    meadow = open_stack(folder / "openeo" / "s2_meadow.nc")
    assert_allclose((meadow.nir - meadow.red) / (meadow.nir + meadow.red), meadow.ndvi, atol=1e-5)
    assert "too dark" in json.loads(meadow.reading)["inputs"][0]["layers"][1]["scale_evidence"]
    olives = open_stack(folder / "openeo" / "cdse_2023_openEO_4.nc", masked=True)
    assert olives.red.max() == pytest.approx(0.9672)
    indices = open_stack(folder / "sen2r")
    with rasterio.open(next(folder.glob("sen2r/NDVI/*20200104*"))) as file:
        assert_allclose(indices.ndvi[0], file.read(1) / 1e4, rtol=1e-6)
    assert seamcube.reconstruct(indices, "hants").ndvi.notnull().all()
    with pytest.warns(InputWarning, match="without its SCL"):
        open_stack(folder / "sen2r" / "NDVI")


def test_overlapping_orbits_leave_no_zigzag():
    """Simulated by Walthall's model, which has none of the kernels that the method fits."""
    days = pd.date_range("2021-03-01", "2021-10-31")
    step = np.arange(days.size)
    spell = step // 20 % 4  # clouds hide each orbit in turn for 20 days; else both are seen
    east, west = (step % 5 == 0) & (spell != 1), (step % 5 == 3) & (spell != 3)
    days, spell, east = (each[east | west] for each in (days, spell, east))
    season = np.sin(np.pi * (days.day_of_year.values - 60) / 245)
    sun, view, azimuth = 60 - 30 * season, np.where(east, 9.0, 8.0), np.where(east, 105.0, 285.0)
    nadir = 0.25 + 0.15 * season
    seen = nadir * (1 + 0.5 * np.radians(view) * np.cos(np.radians(160 - azimuth)))
    given = series(400, days).isel(x=slice(2), y=slice(2))
    noise = np.random.default_rng(0).normal(0, 0.002, given.B08.shape)
    given["B08"].values[:] = 1e4 * (seen[:, None, None] + noise)
    angles = {"sunZenithAngles": sun, "viewZenithMean": view, "viewAzimuthMean": azimuth}
    for name, values in (angles | {"sunAzimuthAngles": 160.0}).items():
        given[name] = given.B04.dims, np.zeros(given.B04.shape) + np.reshape(values, (-1, 1, 1))

    def zigzags(stack):
        """From one orbit's days to the other's, and from one orbit's spells to the other's."""
        ratio = seamcube.reconstruct(stack).nir.sel(time=days).mean(["y", "x"]).values / nadir
        pairs = (east, ~east), (spell == 3, spell == 1)
        return np.abs([ratio[one].mean() - ratio[other].mean() for one, other in pairs])

    assert zigzags(given).max() < 0.01
    assert zigzags(given[["B04", "B08", "SCL"]])[1] > 0.04


def test_the_default_method_gives_each_sensor_its_own_offset():
    """Simulated: Sentinel-2 sees a steady field 10% brighter, and alone has a red edge."""
    days = pd.date_range("2021-01-01", "2021-12-31", freq="8D")
    fine = series(550, days + pd.Timedelta(days=3)).isel(x=slice(6), y=slice(6))
    cells = grid_coords("EPSG:32633", FINE @ Affine.scale(3), (2, 2)) | {"time": days}
    stored = {"SR_B4": round(0.25 / 2.75e-5), "QA_PIXEL": 21824}
    layers = {n: (fine.B04.dims, np.full((days.size, 2, 2), it, "u2")) for n, it in stored.items()}
    landsat = xr.Dataset(layers, cells, {"product": "LC08"})
    stack = open_stack([landsat, fine.rename(B08="B06")])
    for sensor, red in (("landsat8", 0.05), ("sentinel2", 0.055)):
        cube = seamcube.reconstruct(stack, sensor=sensor)
        assert_allclose(cube.red, red, rtol=0.02)
        assert_allclose(cube.rededge2, 0.4, rtol=0.02)
