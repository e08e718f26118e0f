"""Zarr stores, in format 2: more readers know it, GDAL among them."""

import json
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Blosc
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

from seamcube.errors import InputWarning
from seamcube.storage.contents import (
    Contents,
    DamageError,
    Index,
    chunk_key,
    is_whole_blosc,
    read_json,
    stamp_of,
)
from seamcube.storage.guarding import Complaint, guarded
from seamcube.storage.metadata import plain
from seamcube.storage.place import Place

# While a store behind a URL is replaced, this attribute says where its successor lies whole.
SUCCESSOR = "seamcube_successor"
# The fastest setting of a compressor that every Zarr reader has.
_COMPRESSOR = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)

Stamps = dict[Index, tuple[int, int]]


def write(stored: xr.Dataset, place: Place, chunks: Mapping[str, int]) -> None:
    _to_zarr(stored, _store(place), chunks, values=True)
    list_contents(place)


def layout_files(stored: xr.Dataset, chunks: Mapping[str, int]) -> dict[str, bytes]:
    """The metadata and coordinates of a lazy dataset's store, by key. The root's come first."""
    files: dict[str, Any] = {}
    _to_zarr(stored, MemoryStore(files), chunks, values=False)
    return {key: files[key].to_bytes() for key in sorted(files, key=lambda key: "/" in key)}


def with_attributes(files: Mapping[str, bytes], attrs: Mapping[str, str]) -> dict[str, bytes]:
    """`layout_files`, with these among the root's attributes."""
    root, listed = json.loads(files[".zattrs"]) | dict(attrs), json.loads(files[".zmetadata"])
    listed["metadata"][".zattrs"] = root
    changed = {".zattrs": root, ".zmetadata": listed}
    return dict(files) | {key: json.dumps(each, indent=2).encode() for key, each in changed.items()}


def layout_contents(files: Mapping[str, bytes]) -> Contents:
    """With the stamps of those chunks that are among `files`."""
    contents = Contents.laid_out(json.loads(files[".zmetadata"])["metadata"])
    for name in {key.partition("/")[0] for key in files if key[-1].isdigit()}:
        for index, key in contents.chunks(name):
            contents.stamps[name][index] = stamp_of(files[key])
    return contents


def list_contents(place: Place) -> None:
    """Give a whole store its list of chunks."""
    contents = Contents.laid_out(read_json(place / ".zmetadata")["metadata"])
    for name, stamps in contents.stamps.items():
        for index, key in contents.chunks(name):
            if fault := contents.fault(key, data := (place / key).read_if_there()):
                raise DamageError(place, fault)
            stamps[index] = stamp_of(data)
    contents.write(place)


def write_chunks(
    place: Place, name: str, first: Sequence[int], values: np.ndarray, chunk: Sequence[int]
) -> Stamps:
    """Store `values`, which begin at the corner `first` of a chunk. Returns the chunks' stamps."""
    assert not np.remainder(first, chunk).any()
    stamps, counts = {}, -(-np.array(values.shape) // chunk)
    for local in np.ndindex(*counts):
        part = values[
            tuple(slice(at * n, (at + 1) * n) for at, n in zip(local, chunk, strict=True))
        ]
        if part.shape != tuple(chunk):  # Zarr stores edge chunks whole
            part = np.pad(part, [(0, n - size) for n, size in zip(chunk, part.shape, strict=True)])
        data = _COMPRESSOR.encode(np.ascontiguousarray(part))
        index = tuple((np.floor_divide(first, chunk) + local).tolist())
        (place / chunk_key(name, index)).write(data, make_parent=False)
        stamps[index] = stamp_of(data)
    return stamps


def write_region(place: Place, name: str, region: tuple[slice, ...], values: np.ndarray) -> None:
    array = zarr.open_array(_store(place / name), mode="r+", zarr_format=2)
    array.with_config({"write_empty_chunks": True})[region] = values


def set_attributes(place: Place, attrs: Mapping[str, Any]) -> None:
    zarr.open_group(_store(place), mode="r+", zarr_format=2).attrs.put(plain(attrs))
    zarr.consolidate_metadata(_store(place), zarr_format=2)


def successor(place: Place) -> Place | None:
    """The whole store that is being copied over this one."""
    attrs = {}
    if not place.is_local:
        with suppress(DamageError):
            attrs = read_json(place / ".zattrs")
    return Place(f"{place}.partial/{attrs[SUCCESSOR]}") if SUCCESSOR in attrs else None


def opened(place: Place, complaint: Complaint = DamageError, **options: Any) -> xr.Dataset:
    """Any Zarr store, with `options` for xarray. One of ours is checked now and as it is read."""
    whole = successor(place) or place
    try:
        contents = Contents.read(whole)
        edited = contents.check(whole) if contents else []
        store = _CheckedStore(_store(whole, read_only=True), whole, contents)
        # What a tool adds to a store may be missing from the consolidated metadata.
        listed = whole.is_local or (whole.can_list and not (whole / ".zmetadata").exists())
        consolidated = not listed and _is_consolidated(store)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a user's notes
            dataset = xr.open_dataset(store, engine="zarr", consolidated=consolidated, **options)  # type: ignore[arg-type]
    except DamageError as error:
        raise complaint(error.path, error.cause) from error
    if edited:
        message = (
            f"Another tool has changed {', '.join(edited)} in {place} since seamcube wrote it."
        )
        warnings.warn(f"{message} Those values cannot be checked.", InputWarning, stacklevel=2)
    if contents and "seamcube_format" not in dataset.attrs:  # xarray drops them as it appends
        dataset.attrs = contents.metadata[".zattrs"] | dataset.attrs
    store.blosc = {str(name) for name, each in dataset.variables.items() if _is_blosc(each)}
    # Zarr lists arrays in the order in which their metadata happens to arrive.
    ordered = dataset[[*sorted(dataset, key=str), *sorted(dataset.coords, key=str)]]
    return guarded(ordered, place, complaint)


def _store(place: Place, read_only: bool = False) -> Store:
    """Given a path as text, Zarr would take `::` in it for a chain of URLs."""
    if place.is_local:
        return LocalStore(Path(place.path), read_only=read_only)
    return FsspecStore.from_url(place.url, place.chunk_options or None, read_only=read_only)


def _to_zarr(stored: xr.Dataset, store: Store, chunks: Mapping[str, int], values: bool) -> None:
    stored, encoding = stored.copy(), {}
    for name, variable in stored.variables.items():
        variable.attrs = plain(variable.attrs) | {
            key: each for key, each in variable.attrs.items() if key == "_FillValue"
        }
        if name in stored.data_vars:
            fill = variable.attrs.pop("_FillValue", np.nan if variable.dtype.kind == "f" else None)
            shape = tuple(chunks[str(dim)] for dim in variable.dims)
            encoding[name] = {"chunks": shape, "compressors": [_COMPRESSOR], "_FillValue": fill}
        elif name in stored.dims:
            encoding[name] = {"_FillValue": None}  # CF allows an axis none
    stored.attrs = plain(stored.attrs)
    stored.to_zarr(  # type: ignore[call-overload]
        store,
        mode="w",
        zarr_format=2,
        consolidated=True,
        encoding=encoding,
        compute=values,
        align_chunks=values,
        safe_chunks=values,
        write_empty_chunks=True,
    )


def _is_consolidated(store: Store) -> bool:
    return zarr.open_group(store, mode="r").metadata.consolidated_metadata is not None


def _is_blosc(variable: xr.Variable) -> bool:
    last = (variable.encoding.get("compressors") or [None])[-1]
    return type(last).__name__.startswith("Blosc") and not variable.encoding.get("shards")


class _CheckedStore(WrapperStore):
    def __init__(self, store: Store, place: Place, contents: Contents | None) -> None:
        super().__init__(store)
        self._place, self._contents = place, contents
        self.blosc: set[str] = set()  # the arrays so compressed

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        found = await self._store.get(key, prototype, byte_range)
        data = None if found is None else found.as_numpy_array()
        if self._contents and (fault := self._contents.fault(key, data)):
            raise DamageError(self._place, fault)
        is_chunk = data is not None and key[-1].isdigit() and key.partition("/")[0] in self.blosc
        if is_chunk and not is_whole_blosc(data):
            raise DamageError(self._place, f"its chunk {key} is cut short or overwritten")
        return found
