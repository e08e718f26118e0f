"""An order's values in few requests: pixels through xee, and sites as tables.

A request holds every variable of its time steps, so that the server decodes each image once.
"""

import math
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from numbers import Integral
from operator import ge

import ee
import numpy as np
import xarray as xr
from cachetools import LRUCache

from seamcube.errors import InputError
from seamcube_gee.images.masking import TIME
from seamcube_gee.places.geometry import table_at, table_values
from seamcube_gee.service import connection
from seamcube_gee.service.faults import EarthEngineError, Gate, ask, fetch
from seamcube_gee.transfer.orders import Order
from seamcube_gee.transfer.transit import Transit

DEFAULT_WORKERS = 8
_MOST_WORKERS = 40  # a project's usual quota of requests at once
_SIDE, _SITES = 128, 256
_VALUES_A_TILE = 128 * _SIDE**2  # of one variable
_MOST_STEPS = 366
_BYTES_A_REQUEST = 24 * 2**20  # half of what is allowed, which leaves the server memory
_BANDS_IN_A_TABLE = 1024
_BANDS_OF_PIXELS = 480  # the client reads no reply whose list of bands passes 10,000 characters
_SMALLEST_SIDE = 16
_BYTES_IN_A_TABLE = 16  # a number as text, with its name

Window = tuple[slice, ...]


def request_limit(workers: int | None, default: int = DEFAULT_WORKERS) -> int:
    if workers is None:
        return default
    if not isinstance(workers, Integral) or not 1 <= workers <= _MOST_WORKERS:
        raise InputError(
            f"workers must be a whole number from 1 to {_MOST_WORKERS}, not {workers!r}."
        )
    return int(workers)


@dataclass
class _Opening:
    """Some steps in xee. All their tiles share it, and only the first opens it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    layer: xr.Variable | None = None


class _TooManySteps(Exception):
    pass


class Fetcher:
    """Reads an order's windows. Threads share it, and it pickles for other processes."""

    def __init__(self, order: Order, workers: int | None) -> None:
        self.order, self.workers = order, request_limit(workers)
        self.transit = Transit(order.variables)
        self._login = connection.current_login()
        self._gate = Gate(self.workers)
        self._refused: list[list[int]] = []  # shapes too large for the server, so not tried again
        self._most_opened = _MOST_STEPS  # likewise, of the steps that xee opens at once
        self._opened: LRUCache[tuple[int, int], _Opening] = LRUCache(256)
        self._looking = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_opened": LRUCache(256), "_looking": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _looking=threading.Lock())

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of a tile. It ignores the number of steps, so that a store can grow."""
        side = _SITES if self.order.region.names else _SIDE
        space = tuple(min(size, side) for size in self.order.shape[1:])
        return (min(_VALUES_A_TILE // math.prod(space), _MOST_STEPS), *space)

    def tiles(self) -> Iterator[Window]:
        return product(*map(_runs, self.order.shape, self.chunks))

    def cost(self, tiles: list[Window]) -> tuple[int, int]:
        """The requests that these tiles take, and the bytes of the replies, if none is refused."""
        runs = [(it.start, it.stop) for tile in tiles for it in self._requests(tile[0])]
        values = len(self.transit.variables) * sum(math.prod(_sizes(tile)) for tile in tiles)
        if self.order.region.names:
            return len(runs), values * _BYTES_IN_A_TABLE
        return len(runs) + len(set(runs)), values * self.transit.dtype.itemsize

    def read(self, tile: Window) -> np.ndarray:
        """One of `tiles` as (variable, time, ...), for `transit.decoded`."""
        connection.resume(self._login)
        return np.concatenate([self._fetch((it, *tile[1:])) for it in self._requests(tile[0])], 1)

    def _requests(self, steps: slice) -> list[slice]:
        # The service counts one more byte for each value's mask.
        band_bytes = math.prod(self.chunks[1:]) * (self.transit.dtype.itemsize + 1)
        most = _BANDS_IN_A_TABLE if self.order.region.names else _BANDS_OF_PIXELS
        bands = min(_BYTES_A_REQUEST // band_bytes, most)
        count = math.ceil((steps.stop - steps.start) / (bands // len(self.transit.variables)))
        edges = np.linspace(steps.start, steps.stop, count + 1).round().astype(int).tolist()
        return list(map(slice, edges, edges[1:]))

    def _fetch(self, window: Window) -> np.ndarray:
        sizes = _sizes(window)
        axis = self._axis_to_split(sizes)
        if sizes[0] > self._most_opened:
            axis = 0
        elif axis is None or not any(all(map(ge, sizes, shape)) for shape in self._refused):
            try:
                return self._send(window)
            except _TooManySteps:
                self._most_opened, axis = min(self._most_opened, sizes[0] - 1), 0
            except EarthEngineError as error:
                if axis is None or not error.may_pass_in_parts:
                    raise
                self._refused.append(sizes)
        return np.concatenate([self._fetch(half) for half in _halves(window, axis)], axis + 1)

    def _axis_to_split(self, sizes: list[int]) -> int | None:
        """None once nothing smaller is worth a request."""
        smallest = 1 if self.order.region.names else _SMALLEST_SIDE
        space = [axis for axis in range(1, len(sizes)) if sizes[axis] > smallest]
        time = [0] if sizes[0] > 1 else []
        if self.order.series[0].is_fitted:  # each part of the time would repeat the whole fit
            axes = space or time
        else:  # a table's memory goes with its bands
            axes = (time or space) if self.order.region.names else space + time
        return max(axes, key=sizes.__getitem__, default=None)

    def _send(self, window: Window) -> np.ndarray:
        steps, count = self.order.steps[window[0]], len(self.transit.variables)
        by_series = np.argsort(steps[:, 1], kind="stable")
        what = f"send {self._describe(window)}"
        if self.order.region.names:
            values = self._table(steps[by_series], window[1], what)
        else:
            layer = self._open(window[0], steps[by_series])
            values = ask(layer[:, window[1], window[2]].to_numpy, what, self._gate)
        values = self.transit.received(values).reshape(len(steps), count, *values.shape[1:])
        return values[np.argsort(by_series)].swapaxes(0, 1)

    def _images(self, steps: np.ndarray) -> ee.ImageCollection:
        """`steps` are sorted by their series."""
        times, members = steps.T
        parts = (self.order.series[n].images(times[members == n]) for n in np.unique(members))
        return reduce(ee.ImageCollection.merge, parts).map(self.transit.sent)

    def _table(self, steps: np.ndarray, sites: slice, what: str) -> np.ndarray:
        images, bands = self._images(steps), len(steps) * len(self.transit.variables)
        points = np.column_stack(self.order.region.outline())[sites].tolist()
        lattice = self.order.grids[0].lattice_of_sites()
        table = table_at(images.limit(len(steps)).toBands(), bands, points, lattice)
        times, features = fetch(ee.List([images.aggregate_array(TIME), table]), what, self._gate)
        self._require_same(times, steps[:, 0])
        return table_values(features, bands)

    def _open(self, run: slice, steps: np.ndarray) -> xr.Variable:
        with self._looking:
            opening = self._opened.setdefault((run.start, run.stop), _Opening())
        with opening.lock:
            if len(steps) > self._most_opened:
                raise _TooManySteps
            if opening.layer is None:
                what = f"open {self.order.name}"
                try:
                    dataset = ask(lambda: self._through_xee(steps), what, self._gate)
                except EarthEngineError as error:
                    if len(steps) > 1 and error.may_pass_in_parts:
                        raise _TooManySteps from error
                    raise
                times = dataset["time"].values.astype("datetime64[ms]").astype(int).tolist()
                self._require_same(times, steps[:, 0].repeat(len(self.transit.variables)))
                opening.layer = dataset["v"].variable
            return opening.layer

    def _through_xee(self, steps: np.ndarray) -> xr.Dataset:
        """xee sends one band a request, so each variable of each step is an image of that band."""

        def apart(element: ee.ComputedObject) -> ee.List:
            image = ee.Image(element)
            bands = (image.select([it.name], ["v"]) for it in self.transit.variables)
            return ee.List([band.set(TIME, image.get(TIME)) for band in bands])

        images = self._images(steps).toList(len(steps) + 1).map(apart).flatten()
        grid = self.order.grids[0]
        return xr.open_dataset(
            ee.ImageCollection.fromImages(images),
            engine="ee",
            crs=grid.crs,
            crs_transform=grid.transform,
            shape_2d=grid.shape[::-1],
            ee_mask_value=self.transit.masked,
            io_chunks=-1,  # one request for each read, and no thread pool of xee's own
            getitem_kwargs={"max_retries": 0},  # it would repeat lasting faults too
            cache=False,
        )

    def _require_same(self, found: list[int], expected: np.ndarray) -> None:
        if found != expected.tolist():
            raise InputError(f"{self.order.name} gained or lost images during the pull. Repeat it.")

    def _describe(self, window: Window) -> str:
        days = self.order.steps[window[0], 0].astype("datetime64[ms]").astype("datetime64[D]")
        if names := self.order.region.names[window[1]]:
            place = f"site {names[0]!r}" + f" and the next {len(names) - 1}" * (len(names) > 1)
        else:
            place = "rows {}, columns {}".format(*(f"{s.start}-{s.stop - 1}" for s in window[1:]))
        return f"{self.order.name} for {days[0]} to {days[-1]}, {place}"


def _sizes(window: Window) -> list[int]:
    return [each.stop - each.start for each in window]


def _runs(size: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def _halves(window: Window, axis: int) -> list[Window]:
    start, stop = window[axis].start, window[axis].stop
    middle = (start + stop) // 2
    return [
        (*window[:axis], half, *window[axis + 1 :])
        for half in (slice(start, middle), slice(middle, stop))
    ]
