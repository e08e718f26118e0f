"""Where a product's images come from: a stored collection, or a user's own `ee.ImageCollection`."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import ee
import numpy as np

from seamcube.errors import InputError
from seamcube.products.schema import Layer, Product
from seamcube.products.table import PRODUCTS, get_product
from seamcube_gee.images.masking import TIME
from seamcube_gee.service.faults import fetch

ANGLES_SUFFIX = "_TOA"  # after a Landsat's name, the key of the collection that has its angles
CLOUD_SCORE, SNOW_FLAGS = "CLOUD_SCORE_PLUS", "MCD43A2"
_UNHARMONISED = "COPERNICUS/S2_SR"
_PARENTS = ("collection", "collection1", "collection2", "primary")  # arguments, as of a filter
_INDEX = "system:index"
_MERGE_PREFIX = "^([12]_)+"  # `merge` puts one before each index

WEATHER = replace(
    PRODUCTS["ERA5-Land"],
    name="weather",
    layers=(
        Layer("air_temperature", ("temperature_2m",), 1, -273.15, (), (150, 350), dtype="float32"),
        # A dry day's sum can be a little below 0.
        Layer("precipitation", ("total_precipitation_sum",), 1000, 0, (), (-1, 2), dtype="float32"),
    ),
)
SERVED = PRODUCTS | {WEATHER.name: WEATHER}

Collections = Mapping[str, Any] | None  # as users give them


@dataclass(frozen=True)
class Source:
    """It holds no `ee` object, so it pickles."""

    id: str  # of the stored collection; of several, or none, that `graph` starts from
    graph: str | None = None

    @classmethod
    def of(cls, given: Any) -> "Source":
        if isinstance(given, Source):
            return given
        if isinstance(given, ee.ImageCollection):
            loaded = _call(given) == "ImageCollection.load"
            return cls(", ".join(_origins(given)), None if loaded else given.serialize())
        if isinstance(given, ee.FeatureCollection):
            raise InputError(
                "This is an ee.FeatureCollection, as joins and `distinct` return. If it holds "
                "images, give `ee.ImageCollection(...)` of it."
            )
        if not isinstance(given, str):
            raise InputError(
                f"A collection is an id or an ee.ImageCollection, not a {type(given).__name__}."
            )
        return cls(given)

    def __str__(self) -> str:
        return f"your collection from {self.id or 'images'}" if self.graph else self.id

    @property
    def identity(self) -> str:
        return f"{self.id}#{digest(self.graph)}" if self.graph else self.id

    @property
    def is_merged(self) -> bool:
        return 'Collection.merge"' in (self.graph or "")

    def images(self) -> ee.ImageCollection:
        return ee.ImageCollection(
            ee.deserializer.fromCloudApiJSON(self.graph) if self.graph else self.id
        )


Sources = Mapping[str, Source]


def served(name: str) -> Product:
    return get_product(name, SERVED)


def parse_collections(given: Collections) -> dict[str, Source]:
    """The user's collections, by the table's product names or the keys of those linked to them."""
    sources = {_key(key): Source.of(value) for key, value in (given or {}).items()}
    for source in sources.values():
        _require_harmonised(source)
    return sources


def product_of(source: Source) -> Product:
    """The product that a user's collection is made from."""
    _require_harmonised(source)
    known = {each.ee_id: each for each in PRODUCTS.values()}
    if source.id in known:
        return known[source.id]
    if all(each in known for each in source.id.split(", ")):
        raise InputError(
            f"The collection merges {source.id}, which are different products or sensors. "
            "Give a list with a collection for each."
        )
    raise InputError(
        f"Nothing shows which product {source} is. Name the product whose bands it has, and give "
        "it as `collections={name: collection}`."
    )


def _key(key: str) -> str:
    if key.upper() in (CLOUD_SCORE, SNOW_FLAGS):
        return key.upper()
    suffix = ANGLES_SUFFIX if key.upper().endswith(ANGLES_SUFFIX) else ""
    return served(key[: len(key) - len(suffix)]).name + suffix


def _require_harmonised(source: Source) -> None:
    if _UNHARMONISED in source.id.split(", "):
        raise InputError(
            f"{_UNHARMONISED} is 0.1 too bright in scenes from baseline 04.00, and right in the "
            f"others. Start from {_UNHARMONISED}_HARMONIZED."
        )


def _call(value: Any) -> str:
    function = getattr(value, "func", None)
    return function.getSignature().get("name", "") if isinstance(function, ee.Function) else ""


def _origins(value: Any) -> list[str]:
    """The stored collections whose images these are; not those that only mask them."""
    arguments = getattr(value, "args", None) or {}
    if _call(value) == "ImageCollection.load":
        return [arguments["id"]] if isinstance(arguments["id"], str) else []
    parents = (arguments[name] for name in _PARENTS if name in arguments)
    return sorted({each for parent in parents for each in _origins(parent)})


def digest(parts: Any) -> str:
    """A short name that changes when what it stands for does."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def with_linked(
    image: ee.Image, source: Source, others: ee.ImageCollection, bands: Sequence[str]
) -> ee.Image:
    """An image of `source` with these bands of its scene in `others`, masked if it has none."""
    if source.is_merged:
        index = ee.String(image.get(_INDEX)).replace(_MERGE_PREFIX, "")
        image = ee.Image(image.set(_INDEX, index))
    return image.linkCollection(others, list(bands))


def unmatched_times(
    images: ee.ImageCollection, source: Source, others: ee.ImageCollection
) -> np.ndarray:
    """The times of those `images` of `source` for which `with_linked` finds no match."""
    columns = (images, TIME), (images, _INDEX), (others, _INDEX)
    query = ee.List([collection.aggregate_array(name) for collection, name in columns])
    times, indices, known = fetch(query, f"list what belongs to {source}")
    if source.is_merged:
        indices = [re.sub(_MERGE_PREFIX, "", each) for each in indices]
    known = set(known)
    return np.array([at for at, it in zip(times, indices, strict=True) if it not in known], "i8")
