"""What the server computes: a series of images with the same variables, in stored units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import ee
import numpy as np

from seamcube.errors import InputError, require_choice
from seamcube.model.stack import Flag
from seamcube.products.schema import Layer, Product
from seamcube.storage.packing import scale_of
from seamcube_gee.images.archive import Archive, Time, milliseconds
from seamcube_gee.images.masking import DAY, TIME, Stored, decoded, lacks, variables
from seamcube_gee.places.grids import Grid

INDEX_PRODUCTS = {
    "ndvi": ("MOD13Q1", "MYD13Q1"),
    "evi": ("MOD13Q1", "MYD13Q1"),
    "lai": ("MCD15A3H",),
}
_WEATHER_STEPS = {"air_temperature": 0.01, "precipitation": 2e-5}  # in kelvin and metres
_GAP = -1e9  # stands for a masked value while scenes are merged


@dataclass(frozen=True, eq=False)
class Series(ABC):
    """It holds no `ee` object, so it pickles; `images` builds the graph when it is needed."""

    name: str
    times: np.ndarray  # sorted milliseconds since 1970
    variables: tuple[Stored, ...]
    pixel_size: float  # metres, nominal

    @abstractmethod
    def images(self, times: np.ndarray) -> ee.ImageCollection:
        """The images of a run of `self.times`, in that order, each with its time."""

    @abstractmethod
    def lattice(self) -> Grid:
        """The grid on which it must be computed."""

    @abstractmethod
    def identity(self) -> list[str]:
        """The collections that it reads."""

    def revision(self, times: np.ndarray) -> Any:
        """What changes, besides `times`, when new images change the values at those times."""
        return None

    @property
    def is_fitted(self) -> bool:
        """Whether a few of its days cost the server as much as many."""
        return False

    @property
    def sensor(self) -> str | None:
        return None

    @property
    def attrs(self) -> dict[str, str]:
        return {}


@dataclass(frozen=True, eq=False)
class Observed(Series):
    """A product's own images. Scenes and images of one day become one."""

    archive: Archive
    layers: tuple[Layer, ...]
    image_times: np.ndarray
    unlinked_times: np.ndarray  # of the images whose cloud score or angles may yet arrive

    def images(self, times: np.ndarray) -> ee.ImageCollection:
        if _is_merged(self.archive):
            names, flagged = [it.name for it in self.layers], bool(self.archive.product.rules)
            best = partial(_best_scene, names, flagged)
            return self._by_day(times, best if self.archive.has_scenes else ee.ImageCollection.mean)
        return self.decoded(int(times[0]), int(times[-1]) + 1)

    def decoded(self, start: Time, end: Time) -> ee.ImageCollection:
        images = self.archive.images(start, end)
        return images.map(lambda image: decoded(image, self.archive.product, self.layers))

    def lattice(self) -> Grid:
        return self.archive.lattice()

    def identity(self) -> list[str]:
        return [each.identity for each in (self.archive.source, self.archive.linked) if each]

    def revision(self, times: np.ndarray) -> Any:
        images, unlinked = (
            int(np.isin(each // DAY, times // DAY).sum())
            for each in (self.image_times, self.unlinked_times)
        )
        return [images, unlinked] if unlinked else images

    @property
    def sensor(self) -> str | None:
        return self.archive.product.sensor

    @property
    def attrs(self) -> dict[str, str]:
        geometry = self.archive.product.geometry
        return {"geometry": geometry} if geometry else {}

    def _by_day(
        self, times: np.ndarray, merge: Callable[[ee.ImageCollection], ee.Image]
    ) -> ee.ImageCollection:
        def one_day(time: ee.ComputedObject) -> ee.Image:
            start = ee.Number(time)
            merged = merge(self.decoded(start, start.add(DAY)))
            return ee.Image(merged.select([each.name for each in self.variables]).set(TIME, start))

        return ee.ImageCollection.fromImages(ee.List(times.tolist()).map(one_day))


def observed(
    archive: Archive, start: np.datetime64, end: np.datetime64, bands: Sequence[str] | None
) -> Observed:
    """The product's series from `start` to `end`, which may be empty."""
    chosen_layers(archive.product, bands)  # refused before any request
    if archive.product.period_days >= 365:  # a yearly map is dated 1 January
        start = start.astype("datetime64[Y]")
    times = image_times = archive.times(milliseconds(start), milliseconds(end) + DAY - 1)
    unlinked = times
    if times.size:
        span = int(times[0]), int(times[-1])
        archive, unlinked = archive.inspected(*span), archive.unlinked(*span)
        if unlinked.size == times.size:
            archive.warn_of_no_links()
    product, layers = archive.product, chosen_layers(archive.product, bands)
    unused = {layer.ee_name for layer in product.layers_of("band") if layer not in layers}
    archive = replace(archive, physical=archive.physical - unused)
    if _is_merged(archive):
        times = np.unique(times // DAY) * DAY
    elif (repeated := times[1:][np.diff(times) == 0]).size:
        raise InputError(
            f"{archive.source} has several images of {np.datetime64(int(repeated[0]), 'ms')}. "
            "Use a collection with one image for each time."
        )
    stored = variables(product, layers)
    if layers[0].dtype == "float32":  # it has no stored unit, so give it one that an export holds
        stored = tuple(replace(each, step=packing_step(each.name)) for each in stored)
    size = product.pixel_size
    return Observed(product.name, times, stored, size, archive, layers, image_times, unlinked)


def chosen_layers(product: Product, bands: Sequence[str] | None) -> tuple[Layer, ...]:
    """The layers of these bands: "red" also means MCD43A1's "red_iso" and "red_quality"."""
    layers = product.layers_of("band", "class")
    if bands is None:
        return layers

    def names(layer: Layer) -> tuple[str, ...]:
        return (
            (layer.name, layer.name.split("_")[0]) if product.name[:5] == "MCD43" else (layer.name,)
        )

    for band in bands or [""]:
        require_choice(
            f"{product.name} band", band, dict.fromkeys(names(each)[-1] for each in layers)
        )
    return tuple(layer for layer in layers if set(names(layer)) & set(bands))


def packing_step(name: str) -> float:
    return _WEATHER_STEPS.get(name) or scale_of(name, np.float32) or 1.0


def _is_merged(archive: Archive) -> bool:
    return archive.has_scenes or archive.product.period_days < 1


def _best_scene(bands: list[str], flagged: bool, scenes: ee.ImageCollection) -> ee.Image:
    """At each pixel the clearest scene, with reflectance, angles and flags all from that one."""

    def ranked(scene: ee.Image) -> ee.Image:
        flags = scene.select(["flags"]) if flagged else ee.Image(0)
        whole = reduce(ee.Image.And, (scene.select([band]).mask().gt(0) for band in bands))
        seen = flags.neq(int(Flag.UNUSABLE))
        merits = [
            seen,
            lacks(flags, Flag.UNUSABLE),
            whole.unmask(0, False),
            lacks(flags, Flag.DOUBTFUL),
        ]
        rank = reduce(lambda rank, merit: rank.multiply(2).add(merit), merits).rename("rank")
        # With nothing masked, no band can show through from a worse scene.
        return scene.addBands(rank).unmask(_GAP, False).toDouble()

    best = scenes.map(ranked).qualityMosaic("rank")
    return best.updateMask(best.neq(_GAP))
