"""Small raster files, built as the formats' specifications describe them."""

import h5py
import numpy as np
import rasterio
from affine import Affine
from pyhdf.SD import SD, SDC

from seamcube.model.grid import MODIS_ORIGIN, MODIS_PIXEL, SINUSOIDAL

UTM = Affine(30, 0, 500010, 0, -30, 5000010)
CLEAR_LAND, CLOUD = 8, 9  # MOD09's state_1km
LANDSAT_CLEAR, LANDSAT_CLOUD = 21824, 22280  # QA_PIXEL
_HDF4_TYPES = {"int8": 20, "uint8": 21, "int16": 22, "uint16": 23, "uint32": 25}


def modis_cells(row=9600, column=43200, cell=MODIS_PIXEL):
    left, top = MODIS_ORIGIN[0] + column * MODIS_PIXEL, MODIS_ORIGIN[1] - row * MODIS_PIXEL
    return Affine(cell, 0, left, 0, -cell, top)


def write_tiff(path, bands, *, transform=None, crs=SINUSOIDAL, dtype="int16", **profile):
    """`bands` is one image, a list of unnamed ones, or a mapping from descriptions to images."""
    named = isinstance(bands, dict)
    values = np.array(list(bands.values()) if named else bands).astype(dtype)
    values = values.reshape(-1, *values.shape[-2:])
    scales, tags = profile.pop("scales", None), profile.pop("tags", {})
    count, height, width = values.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    transform = modis_cells() if transform is None else transform
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, dtype, **profile
    ) as file:
        if named:
            file.descriptions = tuple(bands)
        if scales:
            file.scales = scales
        file.update_tags(**tags)
        file.write(values)
    return path


def mod09ga(seed=0, shape=(4, 6)):
    """One clear day in Earth Engine's band names."""
    random = np.random.default_rng(seed)
    angles = {"SolarZenith": 3500, "SensorZenith": 1200, "SolarAzimuth": 15000}
    constant = angles | {"SensorAzimuth": 10000, "state_1km": CLEAR_LAND}
    bands = {f"sur_refl_b0{n}": random.integers(300, 4000, shape) for n in range(1, 8)}
    return bands | {name: np.full(shape, value) for name, value in constant.items()}


def write_landsat(folder, red, qa=LANDSAT_CLEAR, *, row=28, day="20200601", sensor="LC08", **grid):
    """A Level-2 folder whose near infrared is its red plus 5000."""
    name = f"{sensor}_L2SP_190{row:03d}_{day}_20200824_02_T1"
    red, first = np.asarray(red), 4 if sensor in ("LC08", "LC09") else 3
    grid = {"transform": UTM, "crs": "EPSG:32633", "dtype": "uint16"} | grid
    write_tiff(folder / name / f"{name}_SR_B{first}.TIF", red, nodata=0, **grid)
    nir = np.where(red, red + 5000, 0)
    write_tiff(folder / name / f"{name}_SR_B{first + 1}.TIF", nir, nodata=0, **grid)
    write_tiff(folder / name / f"{name}_QA_PIXEL.TIF", np.broadcast_to(qa, red.shape), **grid)
    return folder / name


def tile_corners(h=18, v=4, cells=4):
    """Of a tile shrunk to `cells` on a side, so that neighbours still touch."""
    t = modis_cells(9600 + (v - 4) * cells, 43200 + (h - 18) * cells)
    return t.c, t.f, t.c + cells * t.a, t.f + cells * t.e


def struct_metadata(grids, corners, projection="GCTP_SNSOID"):
    lines = ["GROUP=SwathStructure", "END_GROUP=SwathStructure", "GROUP=GridStructure"]
    for number, (name, fields) in enumerate(grids.items(), 1):
        rows, columns = next(iter(fields.values()))[0].shape[:2]
        lines += [f"\tGROUP=GRID_{number}", f'\t\tGridName="{name}"']
        lines += [f"\t\tXDim={columns}", f"\t\tYDim={rows}", f"\t\tProjection={projection}"]
        lines += [
            "\t\tUpperLeftPointMtrs=({:f},{:f})\n\t\tLowerRightMtrs=({:f},{:f})".format(*corners)
        ]
        if "SNSOID" in projection:
            lines += ["\t\tProjParams=(6371007.181000,0,0,0,0,0,0,0,0,0,0,0,0)"]
        lines += [f'\t\t\t\tDataFieldName="{each}"' for each in fields]
        lines += [f"\tEND_GROUP=GRID_{number}"]
    return "\n".join([*lines, "END_GROUP=GridStructure", "END", ""])


def write_hdf4(path, grids, structure=None, **attributes):
    """`grids` maps each grid's name to its fields, as (values, fill, scale)."""
    file = SD(str(path), SDC.WRITE | SDC.CREATE | SDC.TRUNC)
    structure = struct_metadata(grids, tile_corners()) if structure is None else structure
    for name, text in {"StructMetadata.0": structure, **attributes}.items():
        file.attr(name).set(SDC.CHAR8, text)
    for name, (values, fill, scale) in (it for each in grids.values() for it in each.items()):
        field = file.create(name, _HDF4_TYPES[values.dtype.name], values.shape)
        field.setfillvalue(fill)
        if scale:
            field.scale_factor = float(scale)
        field[:] = values
        field.endaccess()
    file.end()
    return path


def write_hdf5(path, grids, scale_name="scale_factor"):
    with h5py.File(path, "w") as file:
        structure = struct_metadata(grids, tile_corners(), "HE5_GCTP_SNSOID")
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(structure)
        for grid, fields in grids.items():
            for name, (values, fill, scale) in fields.items():
                field = file.create_dataset(f"HDFEOS/GRIDS/{grid}/Data Fields/{name}", data=values)
                field.attrs["_FillValue"] = np.bytes_("N/A") if fill is None else np.array([fill])
                if scale:
                    field.attrs[scale_name] = np.array([scale], np.float32)
    return path


def mod09ga_grids(red=2415, state=CLEAR_LAND, view_azimuth=10000, scale=10000, quality=1 << 30):
    def layer(values, side, dtype, fill, scale=None):
        return np.broadcast_to(values, (side, side)).astype(dtype), fill, scale

    angles = {"SolarZenith": 3000, "SensorZenith": 1000, "SolarAzimuth": 14000}
    coarse = {
        f"{name}_1": layer(value, 2, "int16", -32767, 0.01)
        for name, value in (angles | {"SensorAzimuth": view_azimuth}).items()
    }
    return {
        "MODIS_Grid_1km_2D": coarse | {"state_1km_1": layer(state, 2, "uint16", 65535)},
        "MODIS_Grid_500m_2D": {
            "sur_refl_b01_1": layer(red, 4, "int16", -28672, scale),
            "QC_500m_1": layer(quality, 4, "uint32", 787410671),
        },
    }
