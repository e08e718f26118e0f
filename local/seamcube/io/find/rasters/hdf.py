"""The two containers of NASA's granules, HDF4 and HDF5, behind one small interface."""

import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from seamcube.errors import InputError
from seamcube.io.find.rasters.grids import Window
from seamcube.io.find.rasters.images import naming_damage

_HDF4_SIGNATURE = b"\x0e\x03\x13\x01"
_HDF4_TYPES = {
    3: "u1",
    5: "f4",
    6: "f8",
    20: "i1",
    21: "u1",
    22: "i2",
    23: "u2",
    24: "i4",
    25: "u4",
}
_HDF4_HEADER_TAGS = (1962, 1965)  # of tables and of groups
_HDF4_LOCK = threading.Lock()  # the HDF4 library keeps global state


@dataclass(frozen=True, slots=True)
class Granule:
    """A source whose keys are (grid, field, plane); only 3-D fields have a plane."""

    path: Path

    def read(self, keys: Sequence[tuple[str, str, int | None]], window: Window) -> list[NDArray]:
        with open_container(self.path) as container:
            fields = dict.fromkeys((grid, name) for grid, name, _ in keys)
            values = {field: container.read(*field, window) for field in fields}
        return [
            values[grid, name] if plane is None else values[grid, name][..., plane]
            for grid, name, plane in keys
        ]


class Hdf4:
    def __init__(self, file: Any) -> None:
        self._file = file

    def text(self, name: str) -> str:
        """A global attribute; empty if absent."""
        return str(_hdf4_attribute(self._file, name) or "")

    def describe(self, grid: str, name: str) -> tuple[tuple[int, ...], np.dtype]:
        with self._field(name) as field:
            _, _, shape, kind, _ = field.info()
        return tuple(np.atleast_1d(shape).tolist()), np.dtype(_HDF4_TYPES[kind])

    def attributes(self, grid: str, name: str, wanted: Sequence[str]) -> dict[str, Any]:
        # Not `field.attributes()`, which copies pages of QA description a letter at a time.
        with self._field(name) as field:
            return {each: _hdf4_attribute(field, each) for each in wanted}

    def read(self, grid: str, name: str, window: Window) -> NDArray:
        with self._field(name) as field:
            return field[window]

    @contextmanager
    def _field(self, name: str) -> Iterator[Any]:
        field = self._file.select(name)
        try:
            yield field
        finally:
            field.endaccess()


class Hdf5:
    def __init__(self, file: Any) -> None:
        self._file = file

    def text(self, name: str) -> str:
        """A metadata block or a global attribute; empty if absent."""
        block = self._file.get(f"HDFEOS INFORMATION/{name}")
        value = np.ravel(self._file.attrs.get(name, "") if block is None else block[()])[0]
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def describe(self, grid: str, name: str) -> tuple[tuple[int, ...], np.dtype]:
        field = self._field(grid, name)
        return field.shape, field.dtype.newbyteorder("=")

    def attributes(self, grid: str, name: str, wanted: Sequence[str]) -> dict[str, Any]:
        stated = self._field(grid, name).attrs
        return {each: stated.get(each) for each in wanted}

    def read(self, grid: str, name: str, window: Window) -> NDArray:
        return self._field(grid, name)[window]

    def _field(self, grid: str, name: str) -> Any:
        return self._file[f"HDFEOS/GRIDS/{grid}/Data Fields/{name}"]


@contextmanager
def open_container(path: Path) -> Iterator[Hdf4 | Hdf5]:
    """Open by content, whatever the suffix. Faults inside the block name the file."""
    with naming_damage(path, KeyError, IndexError, RuntimeError):
        with path.open("rb") as file:
            is_hdf4 = file.read(4) == _HDF4_SIGNATURE
        with _open_hdf4(path) if is_hdf4 else _open_hdf5(path) as container:
            yield container


@contextmanager
def _open_hdf4(path: Path) -> Iterator[Hdf4]:
    try:
        from pyhdf.SD import SD, HDF4Error
    except ImportError as error:
        raise InputError(
            f"{path} is an HDF4 file, and its reader pyhdf cannot be loaded ({error}). pyhdf has "
            "no wheel for some platforms, such as Linux on ARM. Run `conda install -c conda-forge "
            "pyhdf`, or install HDF4's headers (libhdf4-dev on Debian) and run `pip install pyhdf`."
        ) from None

    with _HDF4_LOCK, naming_damage(path, HDF4Error, struct.error):
        _require_whole_hdf4(path)
        file = SD(str(path))
        try:
            yield Hdf4(file)
        finally:
            file.end()


@contextmanager
def _open_hdf5(path: Path) -> Iterator[Hdf5]:
    import h5py

    with h5py.File(path, "r", locking="best-effort") as file:
        yield Hdf5(file)


def _require_whole_hdf4(path: Path) -> None:
    """The HDF4 library ends the process on some damage, such as a half-filled download's zeros."""
    size = path.stat().st_size
    with path.open("rb") as file:
        for tag, offset, length in _hdf4_elements(file):
            if offset + length > size:
                raise ValueError(f"it ends after {size:,} of at least {offset + length:,} bytes")
            if tag in _HDF4_HEADER_TAGS:  # each ends with its version, 2 to 4, and three bytes
                file.seek(max(0, offset + length - 5))
                if not 2 <= int.from_bytes(file.read(2)) <= 4:
                    raise ValueError("a header inside it is blank or damaged")


def _hdf4_elements(file: BinaryIO) -> Iterator[tuple[int, int, int]]:
    """The tag, offset and length of each stored element, from the chain of index blocks."""
    position, seen = len(_HDF4_SIGNATURE), set()
    while position:
        file.seek(position)
        count, following = struct.unpack(">HI", file.read(6))
        if not count or position in seen:
            raise ValueError("its index is damaged")
        seen.add(position)
        entries = struct.iter_unpack(">HHIi", file.read(12 * count))
        yield from ((tag, at, length) for tag, _, at, length in entries if tag != 1 and length > 0)
        position = following


def _hdf4_attribute(owner: Any, name: str) -> Any:
    from pyhdf.SD import HDF4Error

    with suppress(HDF4Error):
        return owner.attr(owner.attr(name).index()).get()
    return None
