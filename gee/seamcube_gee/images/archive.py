"""A product's images over a region: which exist, on which lattice, and in its stored units."""

import warnings
from dataclasses import dataclass, replace

import ee
import numpy as np

from seamcube.errors import InputError, InputWarning
from seamcube.io.regions import Region
from seamcube.products.schema import Product
from seamcube_gee.images import sentinel2
from seamcube_gee.images.inspecting import inspect, require_units
from seamcube_gee.images.masking import DAY, TIME
from seamcube_gee.images.sources import (
    ANGLES_SUFFIX,
    CLOUD_SCORE,
    SERVED,
    Source,
    Sources,
    served,
    unmatched_times,
    with_linked,
)
from seamcube_gee.places.geometry import ee_geometry
from seamcube_gee.places.grids import Grid, modis_lattice, scene_lattice
from seamcube_gee.service.faults import fetch

_LATITUDE_BANDS = "CDEFGHJKLMNPQRSTUVWX"  # of MGRS, 8 degrees each from 80 south
_TILE_REACH_DEGREES = 2  # of latitude, beyond its band

Time = int | ee.Number  # milliseconds since 1970


def milliseconds(day: np.datetime64) -> int:
    return int(day.astype("datetime64[ms]").astype(int))


@dataclass(frozen=True)
class Archive:
    """It holds no `ee` object, so it pickles."""

    product: Product
    source: Source
    region: Region
    physical: frozenset[str]  # the bands that come as physical values, not as stored integers
    linked: Source | None = None  # has `linked_bands`: Landsat's angles, or Cloud Score+
    linked_bands: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, region: Region, sources: Sources) -> "Archive":
        product = served(name)
        source = _source_of(product, sources)
        angles = tuple(layer.ee_name for layer in product.layers_of("angle"))
        if product is sentinel2.SENTINEL_2:
            scores = sources.get(CLOUD_SCORE, Source(sentinel2.SCORES_ID))
            return cls(
                sentinel2.SCORED, source, region, frozenset(angles), scores, (sentinel2.SCORE,)
            )
        if product.ee_id and product.ee_id.startswith("LANDSAT/"):
            usual = Source(product.ee_id.replace("_L2", ANGLES_SUFFIX))
            level_1 = sources.get(product.name + ANGLES_SUFFIX, usual)
            return cls(product, source, region, frozenset(), level_1, angles)
        measured = product.layers_of("band", "angle") if product.ee_scaled else ()
        return cls(product, source, region, frozenset(layer.ee_name for layer in measured))

    @property
    def has_scenes(self) -> bool:
        return self.product.pixel_size < 100

    @property
    def is_the_catalogues(self) -> bool:
        return self.source == Source(str(self.product.ee_id))

    def inspected(self, first: int, last: int) -> "Archive":
        """With the layers and units that its images of these times have; there must be some."""
        if self.is_the_catalogues:
            return self
        images = self._near(self.source).filterDate(first, last + 1)
        added = {*self.linked_bands, sentinel2.GRADE.ee_name}
        product, physical = inspect(images, str(self.source), self.product, self.region, added)
        physical -= set(self.linked_bands)
        if self._is_sentinel_2:
            physical |= {layer.ee_name for layer in product.layers_of("angle")}
        if self.source.id == self.product.ee_id:
            stored = self._around(Source(self.source.id), first, last)
            require_units(images, self.source, product, physical, stored, self.region)
        return replace(self, product=product, physical=physical)

    def unlinked(self, first: int, last: int) -> np.ndarray:
        """The times of the images from `first` to `last` that lack their linked bands so far."""
        if self.linked is None:
            return np.array([], np.int64)
        images = self._near(self.source).filterDate(first, last + 1)
        return unmatched_times(images, self.source, self._around(self.linked, first, last))

    def warn_of_no_links(self) -> None:
        """The catalogue's own scenes lack theirs only for a while."""
        if (
            self.is_the_catalogues
            and self.linked == Archive.of(self.product.name, self.region, {}).linked
        ):
            return
        loss = "are masked by their classes alone" if self._is_sentinel_2 else "have no angles"
        message = f"No scene of {self.source} has its system:index in {self.linked}, so they"
        warnings.warn(f"{message} {loss}. Keep the scenes' indices.", InputWarning, stacklevel=2)

    def raw(self, start: Time, end: Time) -> ee.ImageCollection:
        """The images from `start` until before `end`, in order, with their linked bands."""
        images = self._near(self.source).filterDate(start, end).sort(TIME)
        if self.linked is None:
            return images
        others = self._near(self.linked)
        return images.map(lambda it: with_linked(it, self.source, others, self.linked_bands))

    def images(self, start: Time, end: Time) -> ee.ImageCollection:
        """Those, with a band in stored units for each of the product's layers."""
        images = self.raw(start, end)
        return images.map(self._as_stored) if self.physical or self._is_sentinel_2 else images

    def times(self, first: int, last: int) -> np.ndarray:
        """The sorted times of the images from `first` to `last`."""
        images = self._near(self.source)
        undated = images.filter(ee.Filter.notNull([TIME]).Not()).limit(1)
        dated = images.filterDate(first, last + 1)
        query = ee.List([undated.aggregate_array("system:index"), dated.aggregate_array(TIME)])
        strays, times = fetch(query, f"list {self.source}")
        if strays and self.source.graph:
            raise InputError(
                f"The image {strays[0]} of {self.source} has no {TIME}, which arithmetic drops. "
                "End your mapped function with `.copyProperties(image, image.propertyNames())`."
            )
        if strays:  # a filter by date would drop it without a word
            raise InputError(
                f"The image {self.source}/{strays[0]} has no {TIME}. Set that property, "
                "in milliseconds since 1970, or remove the image."
            )
        return np.sort(np.array(times, np.int64))

    def lattice(self) -> Grid:
        """The product's grid. For scenes it depends on the region alone."""
        if self.has_scenes:
            return scene_lattice(self.product, self.region)
        if self.product.pixel_size <= 1000:
            return modis_lattice(self.product.pixel_size)
        # What a user has computed may have lost its grid.
        stored = Source(self.source.id) if self.source.id == self.product.ee_id else self.source
        image = ee.Image(stored.images().first()).select([0])
        found = fetch(image.projection(), f"find the grid of {stored}")
        if "crs" not in found:
            raise InputError(f"The CRS of {stored} has no EPSG code. Use another collection.")
        width, _, left, _, height, top = found["transform"]
        width, height = abs(width), abs(height)
        return Grid(found["crs"], (width, 0, left % width, 0, -height, top % height))

    def lived_during(self, start: np.datetime64, end: np.datetime64) -> bool:
        """False only where the catalogue rules it out; another collection has its own life."""
        product = self.product
        ended = product.end is not None and start > np.datetime64(product.end)
        return self.source.id != product.ee_id or not (ended or end < np.datetime64(product.start))

    @property
    def _is_sentinel_2(self) -> bool:
        return self.product.name == sentinel2.SENTINEL_2.name

    def _as_stored(self, image: ee.Image) -> ee.Image:
        if self._is_sentinel_2:
            image = sentinel2.with_grade_and_angles(image, self.product)
        if not (layers := [it for it in self.product.layers if it.ee_name in self.physical]):
            return image
        offsets = ee.Image.constant([float(layer.offset) for layer in layers])
        scales = ee.Image.constant([float(layer.scale) for layer in layers])
        values = image.select([layer.ee_name for layer in layers]).toDouble()
        return image.addBands(values.subtract(offsets).divide(scales).round(), None, True)

    def _around(self, source: Source, first: int, last: int) -> ee.ImageCollection:
        """Another collection may time the same scene a little differently."""
        return self._near(source).filterDate(first - DAY, last + DAY)

    def _near(self, source: Source) -> ee.ImageCollection:
        if not self.has_scenes:
            return source.images()
        images = source.images().filterBounds(ee_geometry(self.region))
        is_hls = self.product.name.startswith("HLS")
        return images.filter(_no_strays(self.region)) if is_hls else images


def _source_of(product: Product, sources: Sources) -> Source:
    if product.files_only:
        raise InputError(
            f"{product.name} is not pulled from Earth Engine. Download or export its layers, "
            "and open the files."
        )
    if product.name in sources:
        return sources[product.name]
    if product.ee_id is None:
        known = ", ".join(each.name for each in SERVED.values() if each.ee_id)
        raise InputError(
            f"Earth Engine has no {product.name}. Name a collection of that layout in "
            f"`collections` (--collection), or choose from: {known}."
        )
    return Source(product.ee_id)


def _no_strays(region: Region) -> ee.Filter:
    """HLS's tiles at 180 degrees have inverted footprints, so a search finds them everywhere."""
    lon, lat = region.outline()
    lat = lat[np.abs(lon) > 165]
    near = np.clip([lat - _TILE_REACH_DEGREES, lat + _TILE_REACH_DEGREES], -80, 79)
    own = {_LATITUDE_BANDS[band] for band in ((near.ravel() + 80) // 8).astype(int)}
    tiles = [f"T{zone}{it}" for zone in ("01", "60") for it in _LATITUDE_BANDS if it not in own]
    tests = [ee.Filter.stringContains("system:index", tile) for tile in tiles or ["T00"]]
    return ee.Filter.Or(*tests).Not()
