"""How a rerun tells whether its options and inputs are those of an earlier run.

The observations are judged by their values, as each tile was given them. A `stamp` only spares
reading them again: where it is the same, so are they.
"""

import hashlib
import json
import os
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import google_crc32c
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks

from seamcube._version import __version__
from seamcube.batch.job import SOURCE, Arrays, Job, Tile
from seamcube.batch.stages import Layer, Stage, nothing, same_steps
from seamcube.batch.tiles import Window
from seamcube.model.cube import TIME_BOUNDS
from seamcube.model.grid import crs_of
from seamcube.model.stack import day_numbers, is_lazy, space_dims
from seamcube.storage.guarding import sources_of, untouched_files
from seamcube.storage.kernels import CELL, add_checksums
from seamcube.storage.metadata import plain
from seamcube.storage.place import Place

GIVEN = "input checksums"  # the layer that carries them from stage to stage

_SETTINGS = ("method", "geometry", "solar_time", "reference_sensor")
_WISHES = ("region", "index", "every", "resolution")  # attributes that only some cubes have
# Attributes that tell where a stack came from, and that no method reads.
_DESCRIPTIVE = ("reading", "source", "title", "history", "Conventions", "featureType", "seamcube_")
_BLOCK_BYTES = 64_000_000
_MOST_BYTES_COMPARED = 256_000_000  # larger priors and drivers are judged by size and time


def settings_of(job: Job, packed: bool) -> dict[str, str]:
    """What must be the same for two runs to write one cube, by the name that users know."""
    crs = crs_of(job.frame)
    places = [
        job.frame[name].values.tolist() for name in (*job.space, "lat", "lon") if name in job.frame
    ]
    options = json.loads(job.frame.attrs["options"])
    return {
        # An option that names an input is judged by its fingerprint instead.
        **{name: json.dumps(each) for name, each in options.items() if name not in job.origins},
        **{name: str(job.frame.attrs.get(name)) for name in _SETTINGS},
        **{name: str(job.frame.attrs.get(name, "")) for name in _WISHES},
        "variables": " ".join(sorted(job.outputs)),
        "grid": _digest([*places, crs and crs.to_cf().get("grid_mapping_name")]),
        "packing": str(packed),
    }


def days_of(job: Job) -> list[int]:
    """Of a period its first day, which stays as the record grows."""
    frame = job.frame
    return day_numbers(frame[TIME_BOUNDS][:, 0] if TIME_BOUNDS in frame else frame.time).tolist()


def models_of(job: Job) -> dict[str, int]:
    """The version of each model that the values come from."""
    names = {"method_version", "seams_version"} & set(job.frame.attrs)
    return {name: int(job.frame.attrs[name]) for name in sorted(names)}


def fingerprints(job: Job) -> dict[str, str]:
    """Of all of a prior or of drivers, and of the observations all but their values."""
    found = {}
    if TIME_BOUNDS in job.frame:  # the last period may have grown
        found["dates"] = str(day_numbers(job.frame[TIME_BOUNDS]).max())
    for name, origin in (job.origins or job.all_inputs).items():
        if (given := job.all_inputs.get(name)) is None:
            found[name] = _fingerprint(origin)
            continue
        found[name] = _digest([_content(given.coords.variables), sorted(map(str, given))])
        found[f"{name} attributes"] = _attributes(given, deep=False)
        found[f"{name} crs"] = _crs_text(given) if name in job.coarse_inputs else ""
    return found


def only_attributes(changes: list[str]) -> bool:
    """Whether these fingerprints are all of attributes, which a method may or may not read."""
    return all(name.endswith(" attributes") for name in changes)


def observed_inputs(job: Job) -> list[str]:
    """The inputs that the user gave, without those that were worked out from others."""
    return [name for name in job.all_inputs if name in (job.origins or job.all_inputs)]


def stamp(job: Job) -> str:
    """Differs whenever the observations could. Empty where that cannot be told cheaply."""
    parts: list[Any] = [__version__]
    for name in observed_inputs(job):
        given = job.all_inputs[name]
        if not all(each.chunks or each._in_memory for each in given.data_vars.variables.values()):
            return ""
        held = {key: each for key, each in given.variables.items() if not each.chunks}
        parts += [_content(held), str(given.attrs.get("reading"))]
        if is_lazy(given):
            origin = job.origins.get(name, given)
            files, options = untouched_files(origin)
            if not files or not all(Place.of(each).can_list for each in files):
                return ""
            listings = [sorted(Place.of(each).stamps(follow_links=True).items()) for each in files]
            parts += [files, options, listings, _attributes(origin)]
    return _digest(parts)


def digest_of_values(dataset: xr.Dataset) -> str:
    """Of a tile's input, which is in memory."""
    ordered = dataset.transpose("time", ..., *space_dims(dataset), missing_dims="ignore")
    return _content(ordered.data_vars.variables)[:16]


def observation_keys(stack: xr.Dataset) -> list[str]:
    """A name for each time step that stays the same when others are added."""
    sensors = stack["sensor"].values if "sensor" in stack.coords else ""
    seen: Counter[str] = Counter()
    keys = []
    for time, sensor in np.broadcast(np.datetime_as_string(stack.time.values, "s"), sensors):
        seen[key := f"{time} {sensor}"] += 1
        keys.append(f"{key} {seen[key]}")
    return keys


def checksums_tell_all(job: Job) -> bool:
    """Whether `checksums` covers every value that the cube depends on."""
    stack, dims = job.observations, {"time", *job.space}
    alone = len(job.origins or job.all_inputs) == 1 and bool(job.inputs)
    return alone and all(set(each.dims) == dims for each in stack.data_vars.values())


def checksums(stack: xr.Dataset, window: Window, shape: tuple[int, ...]) -> np.ndarray:
    """Of each time step of `stack`, which is `window` of a grid of this shape. Tiles add up."""
    return _cell_checksums(stack, window, shape).sum(axis=(1, 2), dtype=np.uint32)


def _cell_checksums(stack: xr.Dataset, window: Window, shape: tuple[int, ...]) -> np.ndarray:
    """(time step, y, x) over small squares; sites count as one row."""
    dims = ("time", *space_dims(stack))
    pixels = np.atleast_2d(np.ravel_multi_index(np.mgrid[window], shape)).astype(np.uint32)
    (height, width), steps = pixels.shape, stack.sizes["time"]
    sums = np.zeros((steps, -(-height // CELL), width), np.uint32)
    for name, variable in stack.data_vars.items():
        if set(variable.dims) == set(dims):
            weights = (pixels + np.uint32(zlib.crc32(str(name).encode()))) * np.uint32(0x9E3779B1)
            values = np.ascontiguousarray(variable.transpose(*dims).values, np.float32)
            values = values.reshape(steps, height, width)
            values.flags.writeable = False  # one array type, so one compilation
            add_checksums(values, (weights ^ weights >> 13) | np.uint32(1), sums)
    return np.add.reduceat(sums, range(0, width, CELL), axis=2, dtype=np.uint32)


def with_checksums(job: Job) -> list[Stage]:
    """The job's stages, of which one also writes `GIVEN`: if it can, one that reads all anyway."""
    stages = list(job.stages)
    if not job.inputs:
        return stages
    name, steps = next(iter(job.inputs)), job.observations.sizes["time"]
    layer = {GIVEN: Layer((steps,), "uint32", shrink=CELL)}
    able = (
        at
        for at, stage in enumerate(stages[:-1])
        if stage.inputs.get(name, ()) is None and not stage.steps and not stage.margin
    )
    if (at := next(able, None)) is None:
        own = Stage("checksums", nothing, {}, (), {name: None}, steps, same_steps(name))
        at, stages = 0, [replace(own, share=0.05 * sum(each.share for each in stages)), *stages]
    stage = stages[at]
    compute = partial(_with_checksums, stage.compute, name, job.shape)
    stages[at] = replace(stage, compute=compute, writes={**stage.writes, **layer})
    return stages


def _with_checksums(
    compute: Callable[[Tile], Arrays], name: str, shape: tuple[int, ...], tile: Tile
) -> Arrays:
    sizes = (tile.frame.sizes[dim] for dim in space_dims(tile.frame))
    window = tuple(slice(at, at + size) for at, size in zip(tile.origin, sizes, strict=True))
    return {GIVEN: _cell_checksums(tile.inputs[name], window, shape)} | compute(tile)


def vouched(job: Job, given: Arrays) -> tuple[np.ndarray, dict[str, str]]:
    """A tile's checksums and digest, from its part of `GIVEN`."""
    if not given:  # the observations have a grid of their own
        return np.zeros(job.observations.sizes["time"], np.uint32), {}
    digest = f"{google_crc32c.value(given[GIVEN].reshape(-1).view(np.uint8)):08x}"
    return given[GIVEN].sum(axis=(1, 2), dtype=np.uint32), {next(iter(job.inputs)): digest}


def whole_digests(job: Job) -> dict[str, str]:
    """Of the observations that `GIVEN` does not cover."""
    first, dims, digests = next(iter(job.inputs), None), {"time", *job.space}, {}
    for name in observed_inputs(job):
        variables = job.all_inputs[name].data_vars.variables
        if SOURCE in job.all_inputs:  # the whole stack, which may be far larger than the memory
            digests[name] = _digest(sorted((str(k), _hash(it)) for k, it in variables.items()))[:16]
            continue
        if name != first:
            digests[name] = _content(variables)[:16]
            continue
        for key, each in variables.items():
            if set(each.dims) != dims:
                digests[f"{name} {key}"] = _content({key: each})[:16]
    return digests


def _fingerprint(origin: Any) -> str:
    if isinstance(origin, list | tuple):
        return _digest([_fingerprint(each) for each in origin])
    if isinstance(origin, str | os.PathLike):
        return _digest([_files(Place.of(each)) for each in sources_of(origin)])
    if isinstance(origin, xr.DataArray):
        origin = origin.to_dataset(name=origin.name or "values")
    if hasattr(origin, "to_xarray"):  # a pandas table
        origin = origin.reset_index().to_xarray()
    if not isinstance(origin, xr.Dataset):
        return _digest(origin)
    return _digest([_content(origin.variables), _attributes(origin)])


def _attributes(dataset: xr.Dataset, deep: bool = True) -> str:
    holders: dict[Any, Any] = {"": dataset, **(dataset.variables if deep else {})}
    attrs = {
        f"{name}/{key}": value
        for name, each in holders.items()
        for key, value in each.attrs.items()
        if not str(key).startswith(_DESCRIPTIVE)
    }
    return _digest(json.dumps(plain(attrs), sort_keys=True))


def _files(place: Place) -> list[Any]:
    found = place.stamps(follow_links=True) if place.can_list else {}
    stamps = sorted(each for each in found.items() if ".partial/" not in each[0])  # a run's own
    if not place.is_local or sum(each[0] for _, each in stamps) > _MOST_BYTES_COMPARED:
        return [place.url, *stamps]
    read = {name: place / name if name else place for name, _ in stamps}
    files = {name: each for name, each in read.items() if os.path.isfile(each.url)}  # noqa: PTH113
    return [(each.name, name, google_crc32c.value(each.read())) for name, each in files.items()]


def _content(variables: Mapping[Any, xr.Variable]) -> str:
    parts = []
    for name, variable in sorted(variables.items(), key=lambda item: str(item[0])):
        checksum = 0
        for values in _blocks(variable):
            if values.dtype.kind in "OTU":
                values = np.frombuffer(repr(values.ravel().tolist()).encode(), np.uint8)
            elif values.dtype.kind == "M":
                values = values.astype("datetime64[ms]")
            flat = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
            checksum = google_crc32c.extend(checksum, flat)
        parts.append((str(name), variable.dims, variable.shape, checksum))
    return _digest(parts)


def _hash(variable: xr.Variable) -> int | str:
    """Reads each chunk once and alone. Their sums add up, however the variable is chunked."""
    if variable.dtype.kind not in "biuf" or not variable.ndim:
        return _content({"": variable})
    weights = [
        np.frombuffer(hashlib.shake_128(str(dim).encode()).digest(8 * size), "<u8") | np.uint64(1)
        for dim, size in variable.sizes.items()
    ]
    total = 0
    for window in slices_from_chunks(variable.chunks or [(size,) for size in variable.shape]):
        values = variable[window].compute(scheduler="synchronous").values
        sums = values.view(f"u{values.itemsize}")
        for each, span in reversed(list(zip(weights, window, strict=True))):
            sums = np.einsum("...i,i", sums, each[span], dtype=np.uint64)
        total += int(sums)
    return total % 2**64


def _blocks(variable: xr.Variable) -> Iterator[np.ndarray]:
    if variable.nbytes <= _BLOCK_BYTES or variable.dtype.kind in "OTU":
        yield variable.values
        return
    step = max(_BLOCK_BYTES * len(variable) // variable.nbytes, 1)
    for first in range(0, len(variable), step):
        yield variable[first : first + step].values


def _crs_text(dataset: xr.Dataset) -> str:
    crs = crs_of(dataset)
    return _digest(crs and crs.to_wkt())


def _digest(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
