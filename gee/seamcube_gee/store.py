"""A pull kept in a Zarr store, tile by tile, so that it resumes and can grow.

Time is cut into blocks, each named by a digest of its images. The store's attributes list the
finished blocks, and a folder beside it holds a mark for each finished tile of the others.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr

from seamcube._version import __version__
from seamcube.batch.lock import locked
from seamcube.batch.resources import for_each
from seamcube.errors import InputError
from seamcube.io.cubes import UNFINISHED
from seamcube.io.packing import encoded
from seamcube.io.place import Place
from seamcube.io.saved import zarr_store
from seamcube.io.staging import check_place, writing
from seamcube.model.stack import STACK_FORMAT_VERSION
from seamcube.progress import progress
from seamcube_gee.fetching import Fetcher, Window
from seamcube_gee.orders import Order

_RECORD = "seamcube_pull"


@contextmanager
def workspace(output: Place) -> Iterator[Place]:
    """A folder for the finished parts of `output`, which no other run may use meanwhile."""
    folder, lock = Place(f"{output}.partial"), Place(f"{output}.lock")
    with writing(output, "repeat the command to finish"), locked(lock, output):
        try:
            yield folder
            folder.remove()
        finally:
            if lock.is_local:
                with suppress(OSError):  # Windows keeps a held file
                    lock.remove()


def fill_store(place: Place, stack: xr.Dataset, fetcher: Fetcher, overwrite: bool) -> None:
    """Fetch what the store lacks of `stack`, which is the fetcher's lazy one."""
    order, length = fetcher.order, fetcher.chunks[0]
    blocks = [order.content(slice(at, at + length)) for at in range(0, order.shape[0], length)]
    with workspace(place) as marks:
        earlier = _earlier_record(place, order, overwrite)
        if earlier is not None and earlier["blocks"] == blocks and earlier["finished"]:
            return
        if earlier is None:
            place.remove()
            marks.remove()
        whole = [name for name in blocks if earlier and name in earlier["blocks"]]
        stack = stack.assign_attrs(_attributes(order, whole)).assign_attrs({UNFINISHED: 1})
        _lay_out(place, stack, fetcher.chunks, marks / "layout.zarr")
        named = {_mark(blocks[tile[0].start // length], tile): tile for tile in fetcher.tiles()}
        done = set(marks.files())
        missing = {
            mark: tile
            for mark, tile in named.items()
            if mark not in done and mark.split("-")[0] not in whole
        }
        try:
            _fetch_tiles(place, fetcher, missing, marks)
        except BaseException:
            if earlier is None and not marks.files():  # nothing worth resuming
                place.remove()
                marks.remove()
            raise
        finished = {key: value for key, value in stack.attrs.items() if key != UNFINISHED}
        zarr_store.set_attributes(place, finished | _attributes(order, blocks))


def _fetch_tiles(place: Place, fetcher: Fetcher, tiles: dict[str, Window], marks: Place) -> None:
    with progress(f"Pulling {fetcher.order.name}", len(tiles)) as advance:

        def fetch(mark: str) -> None:
            for variable in fetcher.order.variables:
                values = fetcher.read(variable, tiles[mark])
                zarr_store.write_region(place, variable.name, tiles[mark], values)
            (marks / mark).write(b"")
            advance(1)

        for_each(fetch, tiles, fetcher.workers)


def _mark(block: str, tile: Window) -> str:
    return "-".join([block, *(str(each.start) for each in tile[1:])])


def _attributes(order: Order, blocks: list[str]) -> dict[str, Any]:
    collections = {each.name: each.identity() for each in order.series}
    return {
        "Conventions": "CF-1.10",
        "seamcube_format": "stack",
        "seamcube_format_version": STACK_FORMAT_VERSION,
        "seamcube_version": __version__,
        _RECORD: json.dumps({**order.identity(), "collections": collections, "blocks": blocks}),
    }


def _earlier_record(place: Place, order: Order, overwrite: bool) -> dict[str, Any] | None:
    """The record of a store that this order continues; None if there is none, or it is to go."""
    stored = zarr_store.read(place) if (place / ".zmetadata").exists() else xr.Dataset()
    if _RECORD not in stored.attrs:
        check_place(place, overwrite)
        return None
    record = json.loads(stored.attrs[_RECORD]) | {"finished": UNFINISHED not in stored.attrs}
    difference = _difference(stored, record, order)
    if difference and not overwrite:
        raise InputError(
            f"{place} holds a pull with {difference}. "
            "Choose another name, or pass overwrite=True (--overwrite)."
        )
    return None if difference else record


def _difference(stored: xr.Dataset, record: dict[str, Any], order: Order) -> str | None:
    if stored.attrs["seamcube_format_version"] != STACK_FORMAT_VERSION:
        return "another version of the format"
    if not record["collections"].items() <= {s.name: s.identity() for s in order.series}.items():
        return "other products or collections"
    for key, value in order.identity().items():
        if record[key] != value:
            return {"region": "another region", "bands": "other bands"}[key]
    times = stored["time"].values.astype("datetime64[ms]").astype(int)
    return None if np.isin(times, order.steps[:, 0]).all() else "dates that this one lacks"


def _lay_out(place: Place, stack: xr.Dataset, chunks: tuple[int, ...], scratch: Place) -> None:
    """Write the store's metadata and coordinates, over any that it has, and keep its tiles."""
    sizes = dict(zip(next(iter(stack.values())).dims, chunks, strict=True))
    zarr_store.write(encoded(stack, packed=False), scratch, sizes, values=False)
    # The root's files go first, since they mark the store as unfinished.
    for name in sorted(scratch.files(), key=lambda name: "/" in name):
        (place / name).write((scratch / name).read())
    scratch.remove()
