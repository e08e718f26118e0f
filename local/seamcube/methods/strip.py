"""What methods compute on: a tile in memory (`Scene`), cut into cache-sized `Strip`s of pixels."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from mmap import PAGESIZE
from threading import get_ident
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.resources import for_each
from seamcube.model import grid
from seamcube.model.stack import (
    ANGLES,
    SENSORS,
    band_names,
    day_numbers,
    has_angles,
    require_physical,
    space_dims,
    valid_range,
)
from seamcube.numerics.brdf import kernels
from seamcube.numerics.lanes import WIDTH
from seamcube.numerics.memory import Scratch, aligned
from seamcube.numerics.nearest import place_by_day
from seamcube.numerics.sun import nadir_geometry
from seamcube.progress import Advance, ignore

_PIXEL_DAYS_A_STRIP = 200_000  # narrower strips leave threads waiting for the GIL
_LONG_DAYS = 8_000  # from which even three cache lines of pixels take too much memory

Floats = NDArray[np.float32]


@dataclass(frozen=True)
class Target:
    """The days and the geometry to reconstruct."""

    days: NDArray[np.int32]  # since 1970; sorted, not always consecutive or within the stack's
    geometry: Literal["nadir", "observed"] = "nadir"
    solar_time: float = 10.5
    sensor: int = 0  # the reference sensor, as an index into `SENSORS`


class Geometry(NamedTuple):
    """Zeniths in degrees and BRDF kernels, each (time, pixel). Kernels hold zeniths at 80."""

    sza: Floats
    vza: Floats
    k_vol: Floats
    k_geo: Floats


@dataclass(frozen=True)
class Strip:
    """A few hundred pixels' whole series, as writable C-contiguous copies.

    The number of pixels is a multiple of `lanes.WIDTH`; the last one is repeated to fill it.
    A value is missing if it is NaN or flagged unusable. Each band has gaps of its own.
    """

    bands: tuple[str, ...]
    values: Floats  # (band, observation, pixel)
    flags: NDArray[np.uint8]  # (observation, pixel)
    angles: Floats | None  # (3, observation, pixel): sza, vza, raa; may be NaN anywhere
    days: NDArray[np.int32]  # (observation,) since 1970; sorted, uneven, perhaps repeated
    day_offset: NDArray[np.int16] | None  # (observation, pixel); true days may be out of order
    sensors: NDArray[np.uint8]  # (observation,) indices into `SENSORS`
    lat: NDArray[np.float64]  # (pixel,); NaN off the globe, or in a stack with no position
    lon: NDArray[np.float64]
    target: Target
    extra: Arrays  # `Plan.extra`, each (..., pixel)
    # `scratch(*shape, dtype=float32)` gives an empty array that is fast for lanes. Like the
    # strip's own arrays and geometry, it is reused for the next strip: keep none of them.
    scratch: Callable[..., np.ndarray] = aligned

    def seen_geometry(self) -> Geometry:
        """Of each observation. All zero without angles, where no BRDF model changes anything."""
        if self.angles is None:
            return Geometry(*np.zeros((4, *self.flags.shape), np.float32))
        sza, vza, raa = self.angles
        return Geometry(sza, vza, *kernels(sza, vza, raa, self.scratch))

    def nadir_geometry(self, days: NDArray[np.int32]) -> Geometry:
        """A nadir view under the sun at the target's solar time. All zero without angles."""
        if self.angles is None:
            return Geometry(*np.zeros((4, days.size, self.lat.size), np.float32))
        sza, k_vol, k_geo = nadir_geometry(
            days, self.lat, self.lon, self.target.solar_time, self.scratch
        )
        vza = self.scratch(*sza.shape)
        vza[:] = 0
        return Geometry(sza, vza, k_vol, k_geo)

    def target_geometry(self, seen: Geometry) -> Geometry:
        """Of each output day, given `seen_geometry()`."""
        wanted = self.nadir_geometry(self.target.days)
        if self.target.geometry == "nadir" or self.angles is None:
            return wanted
        first = int(self.target.days[0])
        slots = np.full(self.target.days[-1] - first + 1, -1, np.int32)
        slots[self.target.days - first] = np.arange(self.target.days.size)
        known = np.isfinite(seen.k_vol) & (self.sensors == self.target.sensor)[:, None]
        days = self.days[:, None] - first + (0 if self.day_offset is None else self.day_offset)
        for into, observed in zip(wanted, seen, strict=True):
            place_by_day(observed, known, days, slots, into)
        return wanted

    def by_band(self, array: np.ndarray, suffix: str = "") -> Arrays:
        """Name the rows of a (band, day, pixel) result."""
        return {band + suffix: row for band, row in zip(self.bands, array, strict=False)}


@dataclass(frozen=True)
class Scene:
    """One tile of a stack, in memory, with time first."""

    stack: xr.Dataset
    target: Target
    extra: xr.Dataset | None = None
    workers: int = 1  # threads that a method may use, through `for_each`
    advance: Advance = ignore
    allocate: Callable[..., np.ndarray] = aligned  # what `map_strips` joins into

    @classmethod
    def of(cls, tile: Tile, target: Target) -> "Scene":
        stack, extra = tile.inputs["stack"], tile.inputs.get("extra")
        require_physical(stack)
        return cls(stack, target, extra, tile.workers, tile.advance, tile.allocate)

    def map_strips(self, fill: Callable[[Strip], Arrays], share: float = 1.0) -> Arrays:
        """Run `fill` on every strip and join what it returns, as (..., y, x) or (..., site).

        `share` is the part of the tile's work that this is, for the progress bar.
        """
        shape = tuple(self.stack.sizes[dim] for dim in space_dims(self.stack))
        cut, size = self._cutter(), int(np.prod(shape))
        width = strip_width(max(self.stack.sizes["time"], self.target.days.size))
        bands = band_names(self.stack)
        joined: Arrays = {}
        scratches: dict[int, Scratch] = defaultdict(Scratch)  # one for each thread

        def run(start: int) -> None:
            stop, scratch = min(start + width, size), scratches[get_ident()]
            scratch.reset()
            parts = fill(cut(start, stop, scratch))
            if start == 0:
                joined.update(self._allocated(parts, size))
            for name, part in parts.items():
                part = part[..., : stop - start]
                if name in bands and part.dtype.kind == "f":
                    part.clip(*valid_range(name), out=joined[name][..., start:stop])
                else:
                    joined[name][..., start:stop] = part
            self.advance(share * (stop - start) / size)

        run(0)  # alone, since it compiles and allocates
        for_each(run, range(width, size, width), self.workers)
        return {name: each.reshape(*each.shape[:-1], *shape) for name, each in joined.items()}

    def _allocated(self, parts: Arrays, size: int) -> Arrays:
        """Whole arrays for these parts, with their pages mapped by all threads.

        The first strip crosses every huge page, and would otherwise wait for them all alone.
        """
        arrays = {
            name: self.allocate(*part.shape[:-1], size, dtype=part.dtype)
            for name, part in parts.items()
        }
        pages = [each.reshape(-1)[:: PAGESIZE // each.itemsize] for each in arrays.values()]
        for_each(lambda each: np.copyto(each, False), pages, self.workers)
        return arrays

    def _cutter(self) -> Callable[[int, int, Scratch], Strip]:
        stack, dims = self.stack, space_dims(self.stack)

        def flat(array: xr.DataArray) -> np.ndarray:
            values = array.variable.transpose(..., *dims).values
            return values.reshape(*values.shape[: -len(dims)], -1)

        bands, days, sensors = band_names(stack), day_numbers(stack.time), sensor_indices(stack)
        values = [flat(stack[band]) for band in bands]
        angles = [flat(stack[angle]) for angle in ANGLES] if has_angles(stack) else None
        flags = flat(stack["flags"]) if "flags" in stack else np.broadcast_to(0, values[0].shape)
        offset = flat(stack["day_offset"]) if "day_offset" in stack else None
        extra = {str(name): flat(each) for name, each in (self.extra or {}).items()}
        nowhere = np.full((2, flags.shape[1]), np.nan)
        lat, lon = map(np.ravel, grid.positions(stack) if grid.has_position(stack) else nowhere)

        def cut(start: int, stop: int, scratch: Scratch) -> Strip:
            def take(arrays: list[np.ndarray], dtype: type | np.dtype) -> np.ndarray:
                return _padded_copy(arrays, start, stop, dtype, scratch)

            return Strip(
                bands=bands,
                values=take(values, np.float32),
                flags=take([flags], np.uint8)[0],
                angles=None if angles is None else take(angles, np.float32),
                days=days,
                day_offset=None if offset is None else take([offset], np.int16)[0],
                sensors=sensors,
                lat=take([lat], np.float64)[0],
                lon=take([lon], np.float64)[0],
                target=self.target,
                extra={name: take([each], each.dtype)[0] for name, each in extra.items()},
                scratch=scratch,
            )

        return cut


def sensor_indices(stack: xr.Dataset) -> NDArray[np.uint8]:
    """Each observation's index into `SENSORS`. An unnamed sensor counts as the first."""
    names = stack["sensor"].values if "sensor" in stack.coords else ""
    indices = {name: index for index, name in enumerate(SENSORS)}
    names = np.broadcast_to(names, stack.sizes["time"])
    return np.array([indices.get(name, 0) for name in names], np.uint8)


def strip_width(length: int) -> int:
    # An odd number of cache lines a row keeps a pixel's series from crowding into few cache sets.
    lines = min(_PIXEL_DAYS_A_STRIP // (WIDTH * length), 128)
    return WIDTH * (max(lines, 3 if length < _LONG_DAYS else 1) | 1)


def _padded_copy(
    arrays: list[np.ndarray], start: int, stop: int, dtype: type | np.dtype, scratch: Scratch
) -> np.ndarray:
    count = stop - start
    copy = scratch(len(arrays), *arrays[0].shape[:-1], count + -count % WIDTH, dtype=dtype)
    for into, array in zip(copy, arrays, strict=True):
        into[..., :count] = array[..., start:stop]
    if count % WIDTH:
        copy[..., count:] = copy[..., count - 1 : count]
    return copy
