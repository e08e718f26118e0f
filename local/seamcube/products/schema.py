"""The form of an entry in the product table."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from seamcube.model.stack import Flag

# What AppEEARS, GDAL and the HDF granules put before a layer's own name.
_PREFIXES = re.compile(
    r"^([a-z][a-z0-9]{5,8}[_.]\d{3}_+)?"
    r"((modis|viirs|vnp|mod)_grid_(\d+k?m_2d|500m_surface_reflectance|brdf)_)?"
    r"(x?_*\d+_?k?m_16_days_)?"
)


@lru_cache(4096)
def fold(name: Hashable) -> str:
    """A layer's name without its prefixes, letter case and punctuation."""
    plain = re.sub(r"[\s:]+", "_", str(name).strip().lower())
    return re.sub(r"[\W_]", "", _PREFIXES.sub("", plain))


@dataclass(frozen=True)
class Layer:
    """One stored layer. Its physical value is `stored * scale + offset`.

    `name` is the decoded name. The first of `spellings` is Earth Engine's; where a file holds
    several of them, the earliest is read. `fill` and `valid` are in stored units.
    """

    name: str
    spellings: tuple[str, ...]
    scale: float = 1.0
    offset: float = 0.0
    fill: tuple[float, ...] = ()
    valid: tuple[float, float] = (-float("inf"), float("inf"))
    kind: Literal["band", "angle", "qa", "day", "class"] = "band"
    dtype: str = "int16"

    @property
    def ee_name(self) -> str:
        return self.spellings[0]


@dataclass(frozen=True)
class Bits:
    """Holds where `(stored >> bit) & (2**width - 1)` is one of `values`."""

    bit: int
    width: int = 1
    values: tuple[int, ...] = (1,)


@dataclass(frozen=True)
class Rule:
    """Sets `flags` where all of `when` hold in the QA layer whose decoded name is `layer`."""

    layer: str
    flags: Flag
    when: tuple[Bits, ...]


@dataclass(frozen=True)
class Product:
    """One product. An observation's flags are the union of all the `rules` that hold.

    A raw file must hold one of `cloud_layers`, and is unusable wherever that layer is fill.
    `unread` are layers that only help to recognise the product. `geometry` is the stack's.
    """

    name: str
    ee_id: str | None
    sensor: str | None
    start: str
    pixel_size: float  # metres, nominal
    layers: tuple[Layer, ...]
    rules: tuple[Rule, ...] = ()
    cloud_layers: tuple[str, ...] = ()
    geometry: Literal["observed", "near-nadir", "nadir"] | None = None
    period_days: float = 1
    end: str | None = None
    ee_scaled: bool = False  # Earth Engine serves physical values, not the stored integers
    aliases: tuple[str, ...] = ()
    unread: tuple[str, ...] = ()

    def __hash__(self) -> int:
        return hash(self.name)

    def layer(self, name: str) -> Layer:
        """The layer with this decoded name."""
        return {layer.name: layer for layer in self.layers}[name]

    def layers_of(self, *kinds: str) -> tuple[Layer, ...]:
        return tuple(layer for layer in self.layers if layer.kind in kinds)

    def find(self, spelling: str) -> Layer | None:
        """The layer that a file calls `spelling`, if seamcube reads it."""
        folded = fold(spelling)
        named = (each for each in self.layers if folded in map(fold, each.spellings))
        return next(named, None)
