"""Decoding of plain arrays. Work goes in slices that stay in the processor's cache."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seamcube.errors import InputError
from seamcube.io.identify.reading import Scaling
from seamcube.io.identify.samples import restored
from seamcube.model.stack import Flag
from seamcube.products.flags import flag_table, flags_at_fill, is_faulty
from seamcube.products.schema import Fault, Layer, Product

_SLICE = 1 << 16
_LONGEST_COMPOSITE = 32  # days


def scaled(stored: NDArray, scaling: Scaling) -> NDArray[np.float32]:
    if (short := _shortened(stored)) is not None:
        return _look_up(_value_table(scaling, short.dtype.str, stored.dtype.str), short)
    return _by_slices(lambda part: _physical(part, scaling), np.float32, stored)


def flags_of(
    stored: NDArray, product: Product, layer: str, fills: tuple[float, ...], missing: float | None
) -> NDArray[np.uint8]:
    """The flags of one QA layer. `missing` is the word that NaN stands for, if any."""
    if (short := _shortened(stored)) is not None:
        table = _flag_table(product, layer, fills, short.dtype.str, stored.dtype.str)
        return _look_up(table, short)
    if _are_long_words(stored, product.layer(layer)):
        found = _look_up(flag_table(product, layer), stored.astype(np.uint16))
        absent = is_fill(stored, (*fills, -9999))
        absent |= is_fill(stored.view(product.layer(layer).dtype), product.layer(layer).fill)
        np.copyto(found, flags_at_fill(product, layer), where=absent)
        return found
    return _by_slices(lambda part: _flags(part, product, layer, fills, missing), np.uint8, stored)


def with_rim(flags: NDArray[np.uint8], cells: int) -> NDArray[np.uint8]:
    """Doubtful within so many rows and columns of a cloud or its shadow."""
    from scipy.ndimage import maximum_filter

    near = maximum_filter(flags & np.uint8(Flag.CLOUD | Flag.SHADOW), 2 * cells + 1, axes=(-2, -1))
    return flags | ((near != 0) & (flags & Flag.UNUSABLE == 0)) * np.uint8(Flag.DOUBTFUL)


def relative_azimuth(one: NDArray, other: NDArray | float = 0.0) -> NDArray[np.float32]:
    """The angle between two azimuths, from 0 (backscatter) to 180 degrees."""

    def between(first: NDArray, second: NDArray) -> NDArray:
        difference = first - second
        return np.abs(difference - np.float32(360) * np.rint(difference / np.float32(360)))

    return _by_slices(between, np.float32, one, np.broadcast_to(np.float32(other), one.shape))


def day_offsets(day_of_year: NDArray, start: NDArray, year_length: NDArray) -> NDArray[np.int16]:
    """Days from a composite's `start` day of the year to each pixel's own; 0 where unknown."""
    offset = day_of_year - start
    offset = np.where(offset < -_LONGEST_COMPOSITE, offset + year_length, offset)
    return np.where(np.abs(offset) <= _LONGEST_COMPOSITE, offset, 0).astype(np.int16)


def all_zero(*layers: NDArray, zeros: tuple[float, ...]) -> NDArray[np.bool_]:
    """Where each layer holds what a stored 0 is decoded to."""
    found = layers[0] == np.float32(zeros[0])
    for layer, zero in zip(layers[1:], zeros[1:], strict=True):
        if found.any():
            found &= layer == np.float32(zero)
    return found


def blanked(values: NDArray, gaps: NDArray[np.bool_]) -> NDArray:
    """Values without the gaps: NaN there, or unusable if they are flags."""
    if not gaps.any():
        return values
    blank = np.uint8(Flag.UNUSABLE) if values.dtype == np.uint8 else np.float32(np.nan)
    return np.where(gaps, blank, values)


def without_faults(values: NDArray, words: NDArray, product: Product, fault: Fault) -> NDArray:
    """A band without the values that its own QA code condemns."""
    layer, bits = product.layer(fault.layer), fault.bits
    if _are_long_words(words, layer) and layer.fill and values.dtype == np.float32:
        from seamcube.io.decode.passes import without_codes

        codes = np.isin(range(2**bits.width), bits.values)
        return without_codes(values, words.view(np.uint32), bits.bit, codes, layer.fill)
    return blanked(values, _by_slices(lambda part: is_faulty(part, product, fault), bool, words))


def whole(stored: NDArray, fills: tuple[float, ...], blank: int, dtype: Any) -> NDArray:
    """Words such as `flags` as integers again, after a format that has only floats."""
    with np.errstate(invalid="ignore"):
        held = (stored >= np.iinfo(dtype).min) & ~is_fill(stored, fills)
        return np.where(held & np.isfinite(stored), stored, blank).round().astype(dtype)


def is_fill(stored: NDArray, fills: tuple[float, ...]) -> NDArray[np.bool_]:
    found = np.zeros(stored.shape, bool)
    with np.errstate(over="ignore"):
        for fill in fills:
            found |= stored == (stored.dtype.type(fill) if stored.dtype.kind == "f" else fill)
    return found


def _physical(given: NDArray, scaling: Scaling) -> NDArray[np.float32]:
    stored = restored(given, scaling.restore)
    with np.errstate(over="ignore", invalid="ignore"):
        if (scaling.scale, scaling.offset) == (1, 0):
            values = stored.astype(np.float32)
        else:
            values = (stored * np.float64(scaling.scale) + scaling.offset).astype(np.float32)
    low, high = np.clip(scaling.limits, -1e30, 1e30).astype(np.float32)
    values[is_fill(stored, scaling.fills) | (values < low) | (values > high)] = np.nan
    if stored is not given:
        values[is_fill(given, tuple(filter(None, scaling.fills)))] = np.nan
    return values


def _flags(
    stored: NDArray, product: Product, name: str, fills: tuple[float, ...], missing: float | None
) -> NDArray[np.uint8]:
    layer, absent = product.layer(name), is_fill(stored, fills)
    if stored.itemsize > 2:  # in 16 bits, it may be a word that was stored as signed
        absent |= is_fill(stored, (-9999,))
    if stored.dtype.kind == "f":
        stored = stored if missing is None else np.nan_to_num(stored, nan=missing)
        absent |= ~(np.abs(stored) < 2.0**32)
        blended = ~absent & (stored != np.rint(stored))
        if blended.any() and name in product.cloud_layers:
            raise InputError(
                f"{layer.ee_name} holds fractions such as {stored[blended][0]:g}, so its bits were "
                "averaged or interpolated. Extract it again with the nearest value or the mode."
            )
        absent |= blended
        stored = np.where(absent, 0, stored).astype(np.int64)
    words = stored.astype(layer.dtype)  # unsigned words are often stored as signed ones
    flags = flag_table(product, name).take(words.astype(np.uint16))
    flags[absent | is_fill(words, layer.fill)] = flags_at_fill(product, name)
    return flags


def _shortened(stored: NDArray) -> NDArray | None:
    """A large block of integers in 16 bits or fewer, if they fit: a table can then decode them."""
    if stored.dtype.kind not in "iu" or stored.size <= _SLICE:
        return None
    if stored.itemsize <= 2:
        return stored
    low, high = stored.min(), stored.max()
    if low >= 0 and 2**15 <= high < 2**16:
        return stored.astype(np.uint16)
    return stored.astype(np.int16) if low >= -(2**15) and high < 2**15 else None


def _are_long_words(stored: NDArray, layer: Layer) -> bool:
    """Whether this is a large block of a layer's 32-bit words, as they are stored."""
    plain = stored.dtype.kind in "iu" and stored.dtype.isnative and stored.size > _SLICE
    return plain and stored.itemsize == np.dtype(layer.dtype).itemsize == 4


def _every_value(dtype: str) -> NDArray:
    size = np.dtype(dtype).itemsize
    return np.arange(256**size, dtype=f"u{size}").view(dtype)


@lru_cache(64)
def _value_table(scaling: Scaling, short: str, stored: str) -> NDArray[np.float32]:
    return _physical(_every_value(short).astype(stored), scaling)


@lru_cache(64)
def _flag_table(
    product: Product, layer: str, fills: tuple[float, ...], short: str, stored: str
) -> NDArray:
    return _flags(_every_value(short).astype(stored), product, layer, fills, None)


def _look_up(table: NDArray, stored: NDArray) -> NDArray:
    from seamcube.io.decode.passes import looked_up  # numba is slow to import

    return looked_up(table, stored)


def _by_slices(function: Callable[..., NDArray], dtype: Any, *arrays: NDArray) -> NDArray:
    flat = [array.reshape(-1) for array in arrays]
    out = np.empty(flat[0].size, dtype)
    for first in range(0, out.size, _SLICE):
        out[first : first + _SLICE] = function(*(each[first : first + _SLICE] for each in flat))
    return out.reshape(arrays[0].shape)
