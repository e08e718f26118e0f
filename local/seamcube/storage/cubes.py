"""Cubes and stacks to files and back. The output's name chooses the format."""

import json
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, Literal
from uuid import uuid4

import dask.base
import dask.system
import dask.threaded
import xarray as xr

from seamcube._version import __version__
from seamcube.errors import InputError
from seamcube.model.cube import FORMAT_VERSIONS, UNFINISHED
from seamcube.model.stack import is_raster, space_dims
from seamcube.storage import daily_geotiffs, netcdf, seasons, site_table, zarr_store
from seamcube.storage.contents import DamageError, read_json
from seamcube.storage.guarding import sources_of
from seamcube.storage.metadata import DESCRIPTION, description_path
from seamcube.storage.ownership import check_place, destination
from seamcube.storage.packing import chunk_sizes, decoded, encoded
from seamcube.storage.place import Place
from seamcube.storage.staging import claimed, partial, publish, scratch

Format = Literal["zarr", "netcdf", "csv", "geotiff"]

_FORMATS: dict[str, Format] = {".zarr": "zarr", ".nc": "netcdf", ".nc4": "netcdf", ".csv": "csv"}
_USUAL_MEMORY = 1e9  # more makes an export no faster
_COPIES_OF_AN_IMAGE = 4  # ours, and GDAL's before and after it is compressed


def format_of(place: Place) -> Format:
    suffix = PurePosixPath(place.url).suffix.lower()
    if suffix in _FORMATS:
        return _FORMATS[suffix]
    if suffix[1:].isalpha() and not Path(place.url).is_dir():
        raise InputError(
            f"Cannot tell a format from the name {place}. End it in .zarr, .nc or .csv, "
            "or name a folder, with no suffix, for daily GeoTIFFs."
        )
    return "geotiff"


def check_format(dataset: xr.Dataset, place: Place) -> Format:
    """The format that `place` names, if it can hold this dataset."""
    is_known = PurePosixPath(place.url).suffix.lower() in _FORMATS
    kind = format_of(place) if is_known or not _holds_seasons(dataset) else "geotiff"
    if kind != "zarr" and not place.is_local:
        raise InputError(f"Only Zarr can be written to a URL. End {place} in .zarr.")
    if _holds_seasons(dataset):
        if kind == "geotiff" or (kind == "csv" and is_raster(dataset)):
            raise InputError(f"{place}: save seasons as .nc or .zarr, or those of sites as .csv.")
        return kind
    if kind == "csv" and is_raster(dataset):
        raise InputError(f"{place}: CSV is for sites. Save a raster as .zarr, .nc or a folder.")
    if kind == "geotiff" and not is_raster(dataset):
        raise InputError(f"{place}: GeoTIFFs are for rasters. Save sites as .csv, .nc or .zarr.")
    daily = {"time", *space_dims(dataset)}
    others = [str(name) for name, each in dataset.items() if set(each.dims) != daily]
    if others and kind in ("csv", "geotiff"):
        raise InputError(
            f"{place} can hold only one value a day and pixel, which {others[0]} is not. "
            "Save as .zarr or .nc, or drop that variable."
        )
    return kind


def _holds_seasons(dataset: xr.Dataset) -> bool:
    return dataset.attrs.get("seamcube_format") == "seasons"


def write_dataset(
    dataset: xr.Dataset, output: Place, overwrite: bool = False, packed: bool | None = None
) -> None:
    """Write a cube or a stack in one go. By default a cube is packed, and a stack is not."""
    if not isinstance(dataset, xr.Dataset) or not dataset.data_vars or 0 in dataset.sizes.values():
        raise InputError(f"Nothing to save in {output}: give a cube or a stack that is not empty.")
    # A dataset that was opened and loaded may be saved back; one that is still being read may not.
    loaded = all(each._in_memory for each in dataset.data_vars.variables.values())
    place = destination(
        output, dataset.encoding.get("inputs", ()) if loaded else sources_of(dataset)
    )
    for dim in ("time", *(["site"] if "site" in dataset.coords else ["y", "x"])):
        if dim in dataset.coords and dim not in dataset.dims:  # as after `sel` of one label
            dataset = dataset.expand_dims(dim)
    dataset = dataset.transpose(..., *space_dims(dataset), missing_dims="ignore")
    kind = dataset.attrs.get("seamcube_format", "cube" if "qa" in dataset else "stack")
    stamp = {
        "seamcube_format": kind,
        "seamcube_format_version": FORMAT_VERSIONS.get(kind),
        "seamcube_version": __version__,
    }
    dataset = dataset.assign_attrs(stamp | dataset.attrs)
    stored = encoded(dataset, kind == "cube" if packed is None else packed)
    form, chunks = check_format(stored, output), chunk_sizes(stored.sizes)
    if _holds_seasons(stored):
        stored, chunks = seasons.as_numbers(stored), seasons.chunks_of(stored)
    with claimed(place) as interrupted:
        overwrite = overwrite or interrupted or is_unfinished_table(place)
        check_place(place, overwrite, kind)
        write_stored(stored, place, form, chunks, overwrite)


def write_stored(
    stored: xr.Dataset,
    place: Place,
    form: Format,
    chunks: Mapping[str, int],
    overwrite: bool,
    before_publishing: Callable[[Place], None] = lambda finished: None,
    memory: float = _USUAL_MEMORY,
) -> None:
    """Write values that are already encoded to an output that is claimed."""
    finished = scratch(place)
    path = Path(finished.path)
    threaded = dask.base.get_scheduler() in (None, dask.threaded.get)
    with dask.config.set({"scheduler": _leaving_no_task} if threaded else {}):
        if form == "zarr":
            zarr_store.write(stored, finished, chunks)
        elif form == "netcdf":
            netcdf.write(stored, path, chunks)
        elif form == "geotiff":
            daily_geotiffs.write(stored, path, geotiff_days(stored, memory))
        elif _holds_seasons(stored):
            seasons.write_table(stored, path)
        else:
            site_table.write(stored, path, min(memory, _USUAL_MEMORY))
    check_place(place, overwrite, stored.attrs["seamcube_format"])
    before_publishing(finished)
    if form != "csv":
        return publish(finished, place)
    # Two files cannot be replaced in one step, so in between the description says so.
    description = Place(str(description_path(Path(place.path))))
    mark = {"seamcube_format": stored.attrs["seamcube_format"], UNFINISHED: 1}
    description.write(json.dumps({"attrs": mark}).encode())
    publish(finished, place)
    return publish(Place(str(description_path(path))), description)


def _leaving_no_task(graph: Any, keys: Any, **options: Any) -> Any:
    """dask's threads, which after one task's error would go on writing to a closed file."""
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or dask.system.CPU_COUNT) as pool:
        return dask.threaded.get(graph, keys, **options | {"pool": pool})


def is_unfinished_table(place: Place) -> bool:
    if not place.is_local or not Path(place.path).is_file():
        return False
    with suppress(DamageError):
        description = read_json(Place(str(description_path(Path(place.path)))))
        return UNFINISHED in description.get("attrs", {})
    return False


def geotiff_days(stored: xr.Dataset, memory: float) -> int:
    """How many whole images to hold at once. Joining their chunks takes as much again."""
    spare = min(memory, _USUAL_MEMORY) - geotiff_bytes(stored)
    return max(int(spare / 3 // daily_geotiffs.image_bytes(stored)), 1)


def geotiff_bytes(stored: xr.Dataset) -> int:
    """The memory that writing one image takes."""
    return _COPIES_OF_AN_IMAGE * daily_geotiffs.image_bytes(stored)


def read_dataset(place: Place) -> xr.Dataset:
    """A saved cube or stack, decoded and lazy."""
    if not place.exists():
        stopped = partial(place.resolved()).exists()
        way_out = "Its run has not finished: repeat the command." if stopped else "Check the path."
        raise InputError(f"{place} does not exist. {way_out}")
    try:
        dataset = None if is_unfinished_table(place) else decoded(_read_stored(place))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot open {place} as saved by seamcube: {error}. Open other files with open_stack."
        ) from error
    if dataset is None or UNFINISHED in dataset.attrs:
        raise InputError(f"{place} is unfinished. Repeat the command that was writing it.")
    kind, version = (dataset.attrs.get(f"seamcube_format{end}") for end in ("", "_version"))
    if kind not in FORMAT_VERSIONS or version is None:
        raise InputError(
            f"{place} is no cube or stack saved by seamcube. Read observations with open_stack, "
            "or make a cube of them with `seamcube reconstruct`."
        )
    if version > FORMAT_VERSIONS[kind]:
        raise InputError(f"{place} is in format {version}, too new for this seamcube. Upgrade it.")
    dataset.encoding = {"sources": [place.url]}
    return dataset


def open_cube(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a cube that `save` wrote, in any of its formats. Values are read when needed."""
    cube = read_dataset(Place.of(path))
    if _holds_seasons(cube):
        raise InputError(f"{path} holds season dates, not a cube. Open it with xarray.")
    if cube.attrs["seamcube_format"] != "cube":
        raise InputError(f"{path} is a stack, not a cube. Open it with open_stack.")
    return cube


def _read_stored(place: Place) -> xr.Dataset:
    path = Path(place.resolved().path)
    if place.is_local and description_path(path).is_file() and path.suffix != ".nc":
        if path.is_dir():
            return daily_geotiffs.read(path)
        return seasons.read_table(path) if seasons.is_table(path) else site_table.read(path)
    if place.is_local and path.suffix.lower() == ".csv":
        raise ValueError(f"{description_path(path).name} is not beside it")
    if place.is_local and any(path.glob("*.tif")) and not (path / ".zgroup").exists():
        raise ValueError(f"its {DESCRIPTION} is missing")
    if place.is_local and path.is_file():
        return in_chunks(netcdf.read(path))
    return in_chunks(zarr_store.opened(place, mask_and_scale=False, cache=False))


def in_chunks(stored: xr.Dataset) -> xr.Dataset:
    """Lazy in the file's own chunks."""
    lazy = stored.copy()
    for name, each in stored.data_vars.variables.items():
        # A file may be rewritten at the same path, so each opening gets its own name.
        chunks = each.encoding.get("preferred_chunks") or -1
        lazy[name] = each.chunk(chunks, name=f"read-{name}-{uuid4().hex}")
    for coord in lazy.coords.values():
        coord.attrs.pop("_FillValue", None)
        coord.variable.load()
    lazy.set_close(stored.close)
    return lazy
