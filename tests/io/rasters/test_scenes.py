"""Landsat and HLS scenes: one grid, and one observation a day and sensor."""

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer
from rasterio.warp import Resampling, reproject

from seamcube.errors import InputError
from seamcube.io.opening import open_stack
from seamcube.model.grid import crs_of, transform_of
from seamcube.model.stack import Flag
from tests.io.rasters.files import LANDSAT_CLEAR, LANDSAT_CLOUD, UTM, write_landsat, write_tiff

RAMP = np.arange(9000, 9000 + 20 * 30).reshape(20, 30)
ZONE_33 = {"crs": "EPSG:32633", "transform": UTM}


def reflectance(stored):
    return np.where(stored, np.asarray(stored) * 2.75e-5 - 0.2, np.nan)


@pytest.mark.parametrize("sensor", ["LT05", "LE07", "LC08", "LC09"])
def test_each_sensors_numbering_and_decoding_twice(tmp_path, sensor):
    stack = open_stack(write_landsat(tmp_path, [[0, 10000]], sensor=sensor))
    assert_allclose([stack.red[0, 0], stack.nir[0, 0]], [[np.nan, 0.075], [np.nan, 0.2125]], 1e-6)
    assert stack.sensor.values.tolist() == [f"landsat{sensor[-1]}"]
    assert open_stack(stack).identical(stack)


@pytest.mark.parametrize("rows", [(28, 29), (29, 28)])
@pytest.mark.parametrize("nodata", [None, 0])
def test_the_clearer_scene_gives_reflectance_and_qa(tmp_path, rows, nodata):
    clear, cloud = LANDSAT_CLEAR, LANDSAT_CLOUD
    scenes = [
        ([[0, 30000, 11000, 31000, 0]], [[1, cloud, clear, cloud, 1]]),
        ([[10000, 12000, 32000, 0, 0]], [[clear, clear, cloud, 1, 1]]),
    ]
    for row, (red, qa) in zip(rows, scenes, strict=True):
        (path,) = write_landsat(tmp_path, red, row=row).glob("*QA_PIXEL*")
        write_tiff(path, qa, dtype="uint16", nodata=nodata, **ZONE_33)
    stack = open_stack(tmp_path).squeeze()
    assert_allclose(stack.red, reflectance([10000, 12000, 11000, 31000, 0]), rtol=1e-5)
    assert_allclose(stack.nir, reflectance([15000, 17000, 16000, 36000, 0]), rtol=1e-5)
    assert stack.flags.values.tolist() == [0, 0, 0, Flag.CLOUD | Flag.UNUSABLE, Flag.UNUSABLE]


def test_scenes_of_different_extents_and_sensors_share_a_grid(tmp_path):
    write_landsat(tmp_path, RAMP)
    shifted = Affine(30, 0, UTM.c - 60, 0, -30, UTM.f - 90)
    write_landsat(tmp_path, RAMP + 1, sensor="LE07", transform=shifted)
    stack, expected = open_stack(tmp_path), np.zeros((2, 23, 32))
    expected[0, :20, 2:], expected[1, 3:, :30] = RAMP, RAMP + 1
    assert stack.sensor.values.tolist() == ["landsat8", "landsat7"]
    assert_allclose(stack.red, reflectance(expected), rtol=1e-5)


def test_another_zone_is_warped_as_gdal_does_with_no_dark_seam(tmp_path):
    def at_the_zone_edge(epsg):
        x, y = np.round(Transformer.from_crs(4326, epsg, always_xy=True).transform(12, 46))
        return {"crs": f"EPSG:{epsg}", "transform": Affine(30, 0, x, 0, -30, y)}

    for day in ("20200601", "20200617"):
        write_landsat(tmp_path, RAMP, day=day, **at_the_zone_edge(32632))
    other = at_the_zone_edge(32633)
    write_landsat(tmp_path, RAMP, day="20200610", **other)
    stack = open_stack(tmp_path)
    warped = np.zeros(stack.red.shape[1:], "uint16")
    reproject(
        *(RAMP.astype("uint16"), warped, other["transform"]),
        src_crs=other["crs"],
        dst_transform=transform_of(stack),
        dst_crs="EPSG:32632",
        resampling=Resampling.nearest,
    )
    assert crs_of(stack).to_epsg() == 32632
    assert abs(np.count_nonzero(warped) - RAMP.size) < 5
    assert_allclose(stack.red[1], reflectance(warped), rtol=1e-5)
    assert_array_equal(stack.flags[1] & Flag.UNUSABLE, warped == 0)


@pytest.mark.parametrize("crs", ["EPSG:32618", "EPSG:32648", "EPSG:32635"])
def test_scenes_far_apart_are_refused(tmp_path, crs):
    write_landsat(tmp_path, RAMP)
    write_landsat(tmp_path, RAMP, row=60, crs=crs)
    with pytest.raises(InputError, match="too far apart"):
        open_stack(tmp_path)


def test_earth_engine_stack_of_two_sensors(tmp_path):
    layers = {"SR_B3": RAMP, "SR_B4": RAMP + 1000, "QA_PIXEL": RAMP * 0 + LANDSAT_CLEAR}
    ids = (
        "1_LE07_190028_20200609",
        "2_LC08_190028_20200601",
        "LC08_L2SP_190029_20200601_20200824_02_T1",
    )
    bands = {f"{scene}_{name}": values for scene in ids for name, values in layers.items()}
    stack = open_stack(write_tiff(tmp_path / "export.tif", bands, dtype="uint16", **ZONE_33))
    assert stack.sensor.values.tolist() == ["landsat8", "landsat7"]
    assert_allclose(stack.red, reflectance([RAMP + 1000, RAMP]), rtol=1e-5)


def test_level_1_angle_rasters_are_used(tmp_path):
    folder = write_landsat(tmp_path, RAMP)
    for name, value in {"SZA": 3000, "SAA": 14000, "VZA": 500, "VAA": -8000}.items():
        path = folder / f"LC08_L1TP_190028_20200601_20200823_02_T1_{name}.TIF"
        write_tiff(path, np.full(RAMP.shape, value), **ZONE_33)
    stack = open_stack(folder)
    assert_allclose([stack.sza.mean(), stack.vza.mean(), stack.raa.mean()], [30, 5, 140])


@pytest.mark.parametrize(
    ("name", "bands", "cause"),
    [
        ("LC08_L1TP_190028_20200601_20200824_02_T1_B4.TIF", RAMP, "Level-1: top-of-atmosphere"),
        ("LC08_L1TP_190028_20200601_20200608_01_T1_sr_band4.tif", RAMP, "Collection 01"),
        ("LC08_190028_20200601.tif", {"B4": RAMP, "B5": RAMP}, "top-of-atmosphere"),
    ],
)
def test_other_levels_are_refused_with_the_cause(tmp_path, name, bands, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}.*Level-2"):
        open_stack(write_tiff(tmp_path / name, bands, **ZONE_33))


def test_official_hls_names(tmp_path):
    unknown_datum = CRS.from_proj4("+proj=utm +zone=33 +ellps=WGS84").to_wkt()
    for product, crs in (("L30", "EPSG:32633"), ("S30", unknown_datum)):
        layers = {"B05": 2000, "B08": 2500, "B8A": 3000, "B11": 1500, "B06": 1000, "Fmask": 64}
        for layer, value in layers.items():
            path = tmp_path / f"HLS.{product}.T33TWL.2020153T095031.v2.0.{layer}.tif"
            write_tiff(path, np.full((2, 2), value), nodata=-9999, crs=crs, transform=UTM)
    stack = open_stack(tmp_path)
    assert stack.sensor.values.tolist() == ["landsat8", "sentinel2"]
    assert (crs_of(stack).to_epsg(), stack.nir.shape) == (32633, (2, 2, 2))
    assert_allclose([stack.nir[:, 0, 0], stack.swir16[:, 0, 0]], [[0.2, 0.3], [0.1, 0.15]])
    assert (stack.time == np.datetime64("2020-06-01")).all()
