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
from seamcube.batch.resources import for_each
from seamcube.errors import InputError
from seamcube.model import grid
from seamcube.model.cube import UNFINISHED, with_cf_labels
from seamcube.model.stack import STACK_FORMAT_VERSION, is_raster, space_dims
from seamcube.progress import progress
from seamcube.storage import zarr_store
from seamcube.storage.contents import CONTENTS, Contents, DamageError
from seamcube.storage.lock import locked
from seamcube.storage.ownership import check_place
from seamcube.storage.packing import encoded
from seamcube.storage.place import Place
from seamcube.storage.staging import writing
from seamcube_gee.places.grids import stored_grid
from seamcube_gee.transfer.fetching import Fetcher, Window
from seamcube_gee.transfer.orders import Order

_RECORD = "seamcube_pull"


@contextmanager
def alone(lock: Place, output: Place) -> Iterator[None]:
    """Keep other runs from writing `output`, and leave no lock file behind."""
    with writing(output, "repeat the command to finish"), locked(lock, output):
        try:
            yield
        finally:
            with suppress(OSError):  # Windows keeps a file that is held
                lock.remove()


def parts_folder(output: Place) -> Place:
    return Place(f"{output}.gee.partial")


@contextmanager
def workspace(output: Place) -> Iterator[Place]:
    """A folder for the finished parts of `output`, which goes once the block has succeeded."""
    folder = parts_folder(output)
    with alone(Place(f"{output}.lock"), output):
        yield folder
        folder.remove()


def fill_store(place: Place, stack: xr.Dataset, fetcher: Fetcher, overwrite: bool) -> None:
    """Fetch what the store lacks of `stack`, which is the fetcher's lazy one."""
    order, blocks = fetcher.order, _blocks(fetcher)
    with workspace(place) as marks:
        earlier = _earlier_record(place, order, overwrite)
        if earlier and earlier["finished"] and earlier["blocks"] == list(blocks.values()):
            return
        if not earlier:
            check_place(place, overwrite, "stack")
            _discard(place, marks)
        whole = [name for name in blocks.values() if name in earlier.get("blocks", ())]
        unfinished = stack.assign_attrs(_attributes(order, whole) | {UNFINISHED: 1})
        _lay_out(place, unfinished, earlier.get("chunks", fetcher.chunks))
        try:
            _fetch_tiles(place, fetcher, _tiles(fetcher, blocks, whole), marks)
        except BaseException:
            if not (earlier or marks.files()):  # nothing worth resuming
                _discard(place, marks)
            raise
        attrs = with_cf_labels(stack.assign_attrs(_attributes(order, list(blocks.values())))).attrs
        zarr_store.set_attributes(place, attrs)
        zarr_store.list_contents(place)


def continuing(order: Order, place: Place) -> Order:
    """The order in the form of the pull that is kept there, if any."""
    try:
        stored = _stored(place)
    except DamageError:  # which is reported, or overwritten, when the store is filled
        return order
    if _RECORD not in stored.attrs:
        return order
    found = None
    if is_raster(stored):
        shape = stored.sizes["y"], stored.sizes["x"]
        found = stored_grid(grid.crs_of(stored), grid.transform_of(stored)[:6], shape)
    return order.continuing(json.loads(stored.attrs[_RECORD]), found)


def missing_tiles(place: Place, fetcher: Fetcher, overwrite: bool) -> list[Window]:
    """The tiles that `fill_store` would fetch. It changes nothing."""
    earlier = _earlier_record(place, fetcher.order, overwrite)
    if not earlier:
        check_place(place, overwrite, "stack")
    done = set(parts_folder(place).files()) if earlier else set()
    tiles = _tiles(fetcher, _blocks(fetcher), earlier.get("blocks", []))
    return [tile for mark, tile in tiles.items() if mark not in done]


def stored_days(place: Place) -> np.ndarray:
    """The days of the pull that is kept there, finished or not; none if there is no such pull."""
    stored = _stored(place)
    return np.asarray(stored["time"] if _RECORD in stored.attrs else [], "datetime64[D]")


def _stored(place: Place) -> xr.Dataset:
    return zarr_store.opened(place) if (place / ".zmetadata").exists() else xr.Dataset()


def _discard(place: Place, marks: Place) -> None:
    marks.remove()
    place.remove()


def _blocks(fetcher: Fetcher) -> dict[int, str]:
    order, length = fetcher.order, fetcher.chunks[0]
    return {at: order.content(slice(at, at + length)) for at in range(0, order.shape[0], length)}


def _tiles(fetcher: Fetcher, blocks: dict[int, str], whole: list[str]) -> dict[str, Window]:
    """The tiles of the blocks that are not whole, by the names of their marks."""
    wanted = (tile for tile in fetcher.tiles() if blocks[tile[0].start] not in whole)
    return {_mark(blocks[tile[0].start], tile): tile for tile in wanted}


def _fetch_tiles(place: Place, fetcher: Fetcher, tiles: dict[str, Window], marks: Place) -> None:
    done = set(marks.files())
    for stale in done - set(tiles):  # its tile is about to hold other days
        (marks / stale).remove()
    tiles = {mark: tile for mark, tile in tiles.items() if mark not in done}
    with progress(f"Pulling {fetcher.order.name}", len(tiles)) as advance:

        def fetch(mark: str) -> None:
            received = fetcher.read(tiles[mark])
            for variable in fetcher.order.variables:
                values = fetcher.transit.decoded(received, variable)
                zarr_store.write_region(place, variable.name, tiles[mark], values)
            (marks / mark).write(b"")
            advance(1)

        for_each(fetch, tiles, fetcher.workers)


def _mark(block: str, tile: Window) -> str:
    sites = [tile[1].stop] if len(tile) == 2 else []  # older tiles held one site each
    return "-".join(map(str, [block, *(each.start for each in tile[1:]), *sites]))


def _attributes(order: Order, blocks: list[str]) -> dict[str, Any]:
    collections = {each.name: each.identity() for each in order.series}
    return {
        "Conventions": "CF-1.10",
        "seamcube_format": "stack",
        "seamcube_format_version": STACK_FORMAT_VERSION,
        "seamcube_version": __version__,
        _RECORD: json.dumps({**order.identity(), "collections": collections, "blocks": blocks}),
    }


def _earlier_record(place: Place, order: Order, overwrite: bool) -> dict[str, Any]:
    """The record of a store that this order continues; empty if there is none, or it is to go."""
    try:
        stored = _stored(place)
        if _RECORD in stored.attrs and (contents := Contents.read(place)):
            contents.verify(place)
    except DamageError:
        if not overwrite:
            raise
        return {}
    if _RECORD not in stored.attrs:
        return {}
    record = json.loads(stored.attrs[_RECORD]) | {"finished": UNFINISHED not in stored.attrs}
    record["chunks"] = next(iter(stored.values())).encoding["chunks"]
    difference = _difference(stored, record, order)
    if difference and not overwrite:
        raise InputError(
            f"{place} holds a pull with {difference}. "
            "Choose another name, or pass overwrite=True (--overwrite)."
        )
    return {} if difference else record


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


def _lay_out(place: Place, stack: xr.Dataset, chunks: tuple[int, ...]) -> None:
    """Write the store's metadata and coordinates, over any that it has, and keep its tiles."""
    sizes = dict(zip(("time", *space_dims(stack)), chunks, strict=True))
    (place / "time" / CONTENTS).remove()
    # The root's files go first, since they mark the store as unfinished.
    for name, data in zarr_store.layout_files(encoded(stack, packed=False), sizes).items():
        (place / name).write(data)
