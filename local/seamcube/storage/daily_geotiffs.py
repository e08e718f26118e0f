"""A folder of cloud-optimised GeoTIFFs, one a day with a band for each variable."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
import rasterio
import xarray as xr

from seamcube.errors import InputError
from seamcube.model.grid import crs_of, require_position, transform_of
from seamcube.storage.contents import DamageError, stamp_of
from seamcube.storage.kernels import FILL
from seamcube.storage.metadata import DESCRIPTION, flat, read_description, write_description
from seamcube.storage.packing import decoded


def write(stored: xr.Dataset, folder: Path, days_at_once: int) -> None:
    require_position(stored)
    if "GeoTransform" not in stored["spatial_ref"].attrs:
        raise InputError(
            "GeoTIFFs need evenly spaced rows and columns of a known size. Save as .zarr or .nc."
        )
    whole = _is_whole(stored)
    stored = stored if whole else decoded(stored)
    stored = stored.transpose("time", "y", "x", ...)
    names, profile = _file_names(stored), _profile(stored, whole)
    folder.mkdir()
    stamps = {}
    for first in range(0, len(names), days_at_once):
        block = stored.isel(time=slice(first, first + days_at_once)).compute()
        for day, name in enumerate(names[first : first + days_at_once]):
            stamps[name] = _write_day(block.isel(time=day), folder / name, profile)
        del block  # before the next is read
    write_description(stored, folder / DESCRIPTION, files=names, stamps=stamps)


def image_bytes(stored: xr.Dataset) -> int:
    """Of one day, before it is compressed."""
    return len(stored) * stored.sizes["y"] * stored.sizes["x"] * (2 if _is_whole(stored) else 4)


def read(folder: Path) -> xr.Dataset:
    dataset, description = read_description(folder / DESCRIPTION)
    paths = [folder / Path(name).name for name in description["files"]]
    if missing := [path.name for path in paths if not path.exists()]:
        raise ValueError(f"it lacks {len(missing)} of its files, the first being {missing[0]}")
    shape = len(description["variables"]), dataset.sizes["y"], dataset.sizes["x"]
    days = _Days(str(folder), paths, description.get("stamps", {}), (len(paths), *shape))
    images = dask.array.from_array(
        days, (1, *shape), name=f"days-{uuid4().hex}", meta=np.empty((0,) * 4, days.dtype)
    )
    for band, (name, each) in enumerate(description["variables"].items()):
        dataset[name] = ("time", "y", "x"), images[:, band].astype(each["dtype"]), each["attrs"]
    return dataset


def _is_whole(stored: xr.Dataset) -> bool:
    """A file has one type. qa and flags fit int16; anything else needs float32 for all."""
    return all(each.dtype == np.int16 or name in ("qa", "flags") for name, each in stored.items())


def _file_names(stored: xr.Dataset) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for day in np.datetime_as_string(stored.time.values, "D"):
        seen[day] += 1
        names.append(f"{day}.tif" if seen[day] == 1 else f"{day}_{seen[day]}.tif")
    return names


def _profile(stored: xr.Dataset, whole: bool) -> dict[str, Any]:
    side = max(stored.sizes["y"], stored.sizes["x"])
    return {
        "driver": "COG",
        # A small image is padded to a whole block, which is then compressed.
        "blocksize": next((each for each in (128, 256) if side <= each), 512),
        "count": len(stored.data_vars),
        "height": stored.sizes["y"],
        "width": stored.sizes["x"],
        "dtype": "int16" if whole else "float32",
        "nodata": FILL if whole else np.nan,
        "crs": rasterio.CRS.from_user_input(crs_of(stored)),
        "transform": transform_of(stored),
        "compress": "deflate",
        "level": 1,
        "predictor": "yes",
        "overview_resampling": "nearest",  # an average of qa words would mean nothing
        "bigtiff": "if_safer",
    }


def _write_day(image: xr.Dataset, path: Path, profile: dict[str, Any]) -> tuple[int, int]:
    # GDAL only logs a failed write; Python's own raises.
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as file:
            for band, (name, variable) in enumerate(image.data_vars.items(), 1):
                file.write(variable.values.astype(profile["dtype"], copy=False), band)
                file.set_band_description(band, str(name))
            file.scales = [each.attrs.get("scale_factor", 1.0) for each in image.data_vars.values()]
            file.update_tags(**flat(image.attrs), date=path.name[:10])
        path.write_bytes(data := bytes(memory.getbuffer()))
    return stamp_of(data)


@dataclass(frozen=True, eq=False)
class _Days:
    """The files as one array of (day, band, y, x)."""

    source: str
    paths: list[Path]
    stamps: dict[str, list[int]]  # by name; the first release kept none
    shape: tuple[int, ...]
    dtype, ndim = np.dtype(np.float32), 4

    def __getitem__(self, key: tuple) -> np.ndarray:
        paths = np.array(self.paths, object)[key[0]]
        images = np.stack([self._read(path) for path in np.atleast_1d(paths)])
        return images[(slice(None) if np.ndim(paths) else 0, *key[1:])]

    def _read(self, path: Path) -> np.ndarray:
        try:
            size, checksum = self.stamps.get(path.name, (None, None))
            # In another size it has been edited, as with gdaladdo, or GDAL will see it cut short.
            if path.stat().st_size == size and stamp_of(path.read_bytes())[1] != checksum:
                raise DamageError(path, "it is not as it was written")
            with rasterio.open(path) as file:
                return file.read(out_dtype=np.float32)
        except (OSError, rasterio.errors.RasterioError) as error:
            raise DamageError(path, error) from error
