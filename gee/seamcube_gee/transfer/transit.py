"""The form in which a pull's values travel: 16 bits where that loses nothing."""

from dataclasses import dataclass

import ee
import numpy as np

from seamcube.io.decode.blocks import Scaling, scaled
from seamcube.model.stack import VEILED_BANDS, Flag
from seamcube_gee.images.masking import TIME, Stored

_INTEGERS = {"flags": (np.uint8, int(Flag.UNUSABLE)), "day_offset": (np.int16, 0)}  # and if masked
_MASKED = {"int16": -32768, "uint16": 65535, "float32": -(2**20)}  # which is no stored value
_CASTS = {"int16": "toInt16", "uint16": "toUint16", "float32": "toFloat"}
_BAND_OF = {veiled: band for band, veiled in VEILED_BANDS.items()}


def dtype_of(variable: Stored) -> np.dtype:
    return np.dtype(_INTEGERS.get(variable.name, [np.float32])[0])


def sixteen_bits(variables: tuple[Stored, ...]) -> tuple[str, int]:
    """The integer type that holds these, and its mark of a gap. Landsat counts from its offset."""
    name = "uint16" if any(each.offset < 0 for each in variables) else "int16"
    return name, _MASKED[name]


def cast(image: ee.Image, dtype: str) -> ee.Image:
    return getattr(image, _CASTS[dtype])()


@dataclass(frozen=True)
class Transit:
    """A band and its veiled layer never both have a value, so they travel as one."""

    wanted: tuple[Stored, ...]

    @property
    def variables(self) -> tuple[Stored, ...]:
        return tuple(each for each in self.wanted if each.name not in _BAND_OF)

    @property
    def dtype(self) -> np.dtype:
        whole = all(each.step == 1 for each in self.wanted)
        return np.dtype(sixteen_bits(self.wanted)[0] if whole else np.float32)

    @property
    def masked(self) -> int:
        return _MASKED[self.dtype.name]

    def sent(self, image: ee.Image) -> ee.Image:
        """`variables`, in one type: xee misreads a mix of types without a word."""
        joined = image
        if veiled := [each.name for each in self.wanted if each.name in _BAND_OF]:
            bands = image.select([_BAND_OF[name] for name in veiled])
            joined = image.addBands(bands.unmask(image.select(veiled), False), None, True)
        chosen = joined.select([each.name for each in self.variables])
        return ee.Image(cast(chosen, self.dtype.name).set(TIME, image.get(TIME)))

    def received(self, values: np.ndarray) -> np.ndarray:
        """Floats with NaN, as xee and tables give them, in `dtype`."""
        return np.where(np.isnan(values), self.masked, values).astype(self.dtype)

    def decoded(self, received: np.ndarray, variable: Stored) -> np.ndarray:
        """One of `wanted`, from an array that has `variables` on its first axis."""
        names = [each.name for each in self.variables]
        stored = received[names.index(_BAND_OF.get(variable.name, variable.name))]
        if variable.name in _INTEGERS:
            dtype, if_masked = _INTEGERS[variable.name]
            return np.where(stored == self.masked, if_masked, stored).astype(dtype)
        limits = (-np.inf, np.inf)
        values = scaled(stored, Scaling(variable.scale, variable.offset, (self.masked,), limits))
        if "flags" in names and variable.name in (*VEILED_BANDS, *_BAND_OF):
            veiled = received[names.index("flags")] & int(Flag.CLOUD | Flag.SHADOW) != 0
            values[veiled != (variable.name in _BAND_OF)] = np.nan
        return values
