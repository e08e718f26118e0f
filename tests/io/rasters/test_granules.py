import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from seamcube.errors import InputError
from seamcube.io.find.rasters import read_rasters
from seamcube.io.find.rasters.hdf import Granule
from seamcube.io.opening import open_stack
from seamcube.io.options import ReadOptions
from seamcube.model.grid import crs_of, transform_of
from seamcube.model.stack import Flag
from tests.io.rasters.files import (
    mod09ga_grids,
    struct_metadata,
    tile_corners,
    write_hdf4,
    write_hdf5,
)

NAME = "MOD09GA.A2020060.h18v04.061.2020062031234.hdf"
RAMP = np.arange(1000, 1016).reshape(4, 4)


def doubled(values):
    return np.kron(values, np.ones((2, 2), int))


@pytest.mark.parametrize("scale", [10000, 0.0001])
def test_the_scale_may_be_a_divisor(tmp_path, scale):
    stack = open_stack(write_hdf4(tmp_path / NAME, mod09ga_grids(scale=scale)))
    assert_allclose(stack.red, 0.2415, rtol=1e-6)
    assert stack.time.values == np.datetime64("2020-02-29")


def test_each_kilometre_covers_its_own_block(tmp_path):
    grids = mod09ga_grids(
        RAMP, [[8, 9], [12, 4104]], view_azimuth=[[10000, -8000], [17900, -17900]]
    )
    stack = open_stack(write_hdf4(tmp_path / NAME, grids)).isel(time=0)
    named = stack.flags & (Flag.CLOUD | Flag.SHADOW | Flag.SNOW)
    assert_array_equal(named, doubled([[0, Flag.CLOUD], [Flag.SHADOW, Flag.SNOW]]))
    assert_allclose(stack.raa, doubled([[40, 140], [39, 41]]), atol=1e-4)
    assert_allclose(stack.red * 1e4, RAMP, rtol=1e-6)


def test_all_32_quality_bits_arrive(tmp_path):
    path = write_hdf4(tmp_path / NAME, mod09ga_grids(quality=1073741827))
    (raw,) = read_rasters([path], ReadOptions())
    assert (raw.QC_500m_1.dtype, int(raw.QC_500m_1[0, 0, 0])) == (np.uint32, 1073741827)
    assert (open_stack(path).flags & Flag.UNUSABLE).all()


def write_tile(folder, h, v, red, day=60, made="2020062031234"):
    grids = mod09ga_grids(red)
    path = folder / f"MOD09GA.A2020{day:03d}.h{h}v{v:02d}.061.{made}.hdf"
    return write_hdf4(path, grids, struct_metadata(grids, tile_corners(h, v)))


def test_neighbouring_tiles_are_mosaicked(tmp_path):
    for h, v, red in ((18, 4, RAMP), (19, 4, RAMP + 100), (18, 5, RAMP + 200)):
        write_tile(tmp_path, h, v, red)
    write_tile(tmp_path, 19, 4, RAMP + 300, day=61)
    stack, gap = open_stack(tmp_path), np.full((4, 4), np.nan)
    assert_allclose(stack.red[0] * 1e4, np.block([[RAMP, RAMP + 100], [RAMP + 200, gap]]), 1e-6)
    assert_allclose(stack.red[1] * 1e4, np.block([[gap, RAMP + 300], [gap, gap]]), 1e-6)
    assert_array_equal(stack.sza.isnull(), stack.red.isnull())
    assert_allclose([transform_of(stack).c, transform_of(stack).f], tile_corners()[:2], atol=1e-3)


def test_the_reprocessed_granule_wins(tmp_path):
    write_tile(tmp_path, 18, 4, 1000)
    write_tile(tmp_path, 18, 4, 2000, made="2021001000000")
    assert_allclose(open_stack(tmp_path).red, np.full((1, 4, 4), 0.2))


def test_a_renamed_granule_is_known_by_its_metadata(tmp_path):
    core = f'OBJECT = LOCALGRANULEID\n NUM_VAL = 1\n VALUE = "{NAME.replace("MOD", "MYD")}"\n'
    path = write_hdf4(tmp_path / "got_2024-05-06.hdf", mod09ga_grids(), **{"CoreMetadata.0": core})
    stack = open_stack(path)
    assert (stack.attrs["product"], stack.time[0]) == ("MYD09GA", np.datetime64("2020-02-29"))


def test_the_climate_grid_is_in_packed_degrees(tmp_path):
    def layer(value, scale=None):
        return np.broadcast_to(value, (2, 4)).astype("int16"), -28672, scale

    fields = {"Surface Reflectance Band 2": layer(RAMP[:2], 1e-4), "State QA": layer(8)}
    fields |= {f"{it} Angle": layer(2000, 0.01) for it in ("Solar Zenith", "View Zenith")}
    fields |= {"Relative Azimuth Angle": layer(-5000, 0.01)}
    grids = {"MOD09CMG": {f"Coarse Resolution {name}": it for name, it in fields.items()}}
    structure = struct_metadata(grids, (-180e6, 90e6, 180e6, -90e6), "GCTP_GEO")
    stack = open_stack(write_hdf4(tmp_path / "MOD09CMG.A2020060.061.1.hdf", grids, structure))
    assert crs_of(stack).to_epsg() == 4326
    assert (stack.x.values.tolist(), stack.y.values.tolist()) == ([-135, -45, 45, 135], [45, -45])
    assert_allclose(stack.nir[0] * 1e4, RAMP[:2], rtol=1e-6)
    assert_allclose(stack.raa, 50)


def test_kernel_weights_are_split(tmp_path):
    weights = np.stack([RAMP - 700, RAMP - 900, RAMP - 1000], axis=-1).astype("int16")
    fields = {
        "BRDF_Albedo_Parameters_Band2": (weights, 32767, 0.001),
        "BRDF_Albedo_Parameters_nir": (weights + 1, 32767, 0.001),
        "BRDF_Albedo_Band_Mandatory_Quality_Band2": (np.eye(4, dtype="uint8"), 255, None),
    }
    path = write_hdf4(tmp_path / NAME.replace("MOD09GA", "MCD43A1"), {"MOD_Grid_BRDF": fields})
    stack = open_stack(path).isel(time=0)
    found = np.stack([stack.nir_iso, stack.nir_vol, stack.nir_geo], axis=-1)
    assert_allclose(found, weights / 1000, rtol=1e-6)
    assert_array_equal(stack.nir_quality, np.eye(4))


@pytest.mark.parametrize(
    ("product", "sensor", "grid", "scale_name"),
    [
        ("VNP09GA", "snpp", "VNP_Grid", "Scale"),
        ("VJ109GA", "noaa20", "VIIRS_Grid", "scale_factor"),
        ("VJ209GA", "noaa21", "VIIRS_Grid", "scale_factor"),
    ],
)
def test_viirs(tmp_path, product, sensor, grid, scale_name):
    def layer(values, scale=1e-4):
        return np.asarray(values, "int16"), -28672, scale

    blue, cloud = RAMP[:2, :2], np.array([[3, 15], [3, 3]], "uint8")
    angles = ("SolarZenith", "SensorZenith", "SolarAzimuth", "SensorAzimuth")
    coarse = {f"{name}_1": layer(np.full((2, 2), 2500), 0.01) for name in angles}
    coarse |= {"SurfReflect_M3_1": layer(blue), "SurfReflect_M5_1": layer(blue + 1)}
    coarse |= {"SurfReflect_QF1_1": (cloud, None, None)}
    grids = {f"{grid}_1km_2D": coarse, f"{grid}_500m_2D": {"SurfReflect_I1_1": layer(RAMP * 2)}}
    path = write_hdf5(tmp_path / f"{product}.A2024060.h18v04.002.1.h5", grids, scale_name)
    stack = open_stack(path).isel(time=0)
    assert stack.sensor == sensor
    assert_allclose([stack.red * 1e4, stack.blue * 1e4], [RAMP * 2, doubled(blue)], rtol=1e-6)
    assert_array_equal(stack.flags & Flag.CLOUD > 0, doubled(cloud) == 15)
    assert_allclose(stack.sza, 25, rtol=1e-6)


def test_threads_may_read_single_cells_at_once(tmp_path):
    source = Granule(write_hdf4(tmp_path / NAME, mod09ga_grids(RAMP, state=4104)))

    def read(cell):
        window = tuple(slice(each, each + 1) for each in divmod(cell % 16, 4))
        red = source.read([("", "sur_refl_b01_1", None)], window)[0]
        return red, source.read([("", "state_1km_1", None)], (slice(1, 2), slice(0, 1)))[0]

    with ThreadPoolExecutor(8) as pool:
        found = np.array(list(pool.map(read, range(64))))
    assert_array_equal(found[:, :, 0, 0], [[1000 + cell % 16, 4104] for cell in range(64)])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("XDim=4", "XDim=4000000000", "claims a grid"),
        ("XDim=4", "XDim=5", "shape"),
        ("XDim=4", "XDim=__import__('os')", "not a number"),
        ("GCTP_SNSOID", "GCTP_LAMAZ", "projection GCTP_LAMAZ"),
        ("6371007.181000", "6378137.0", "projection"),
        ("GROUP=GRID_", "GROUP=SWATH_", "not a swath"),
    ],
)
def test_a_wrong_grid_is_refused(tmp_path, old, new, cause):
    structure = struct_metadata(mod09ga_grids(), tile_corners()).replace(old, new)
    with pytest.raises(InputError, match=f"{NAME}.*{cause}"):
        open_stack(write_hdf4(tmp_path / NAME, mod09ga_grids(), structure))


@pytest.mark.parametrize("given", [NAME, ""], ids=["file", "folder"])
def test_without_pyhdf_the_way_to_get_it_is_named(tmp_path, monkeypatch, given):
    write_hdf4(tmp_path / NAME, mod09ga_grids())
    monkeypatch.setitem(sys.modules, "pyhdf.SD", None)
    with pytest.raises(InputError, match=f"{NAME} is an HDF4 file.*conda-forge pyhdf"):
        open_stack(tmp_path / given)
