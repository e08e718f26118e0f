"""A user's request made exact: which series, on which pixels, at which times."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import ee
import numpy as np
import xarray as xr

from seamcube.errors import InputError, InputWarning, require_choice
from seamcube.io.dates import parse_day
from seamcube.io.limits import check_dates
from seamcube.io.regions import Region
from seamcube.model.stack import VEILED_BANDS
from seamcube_gee.images.archive import Archive
from seamcube_gee.images.masking import Stored
from seamcube_gee.images.series import INDEX_PRODUCTS, Series, observed
from seamcube_gee.images.sources import (
    SERVED,
    Collections,
    Source,
    Sources,
    digest,
    parse_collections,
    product_of,
    served,
)
from seamcube_gee.places.geometry import parse_region
from seamcube_gee.places.grids import Grid, are_neighbours, modis_lattice
from seamcube_gee.service.connection import current_login
from seamcube_gee.service.faults import fetch

# Members of a group that have no image on the dates are left out without a word.
GROUPS = {
    "modis": ("MOD09GA", "MYD09GA"),
    "landsat": ("LT05", "LE07", "LC08", "LC09"),
    "hls": ("HLSL30", "HLSS30"),
}
MOST_PIXELS = 250_000_000  # 43 MODIS tiles, or 18 Landsat scenes of 3661 x 3661
_WIDEST_UTM_DEGREES = 12


class NoImagesError(InputError):
    pass


@dataclass(frozen=True, eq=False)
class Order:
    series: tuple[Series, ...]
    region: Region
    grids: tuple[Grid, ...]  # one raster, or a cell for each site
    grids_digest: str | None = None  # as earlier work knows them

    def __str__(self) -> str:
        space = " x ".join(f"{side:,}" for side in self.shape[1:])
        unit = "sites" if self.region.names else "pixels"
        return f"{self.name}: {self.shape[0]:,} images of {space} {unit}"

    @property
    def name(self) -> str:
        return ",".join(each.name for each in self.series)

    @property
    def variables(self) -> tuple[Stored, ...]:
        return self.series[0].variables

    @property
    def dims(self) -> tuple[str, ...]:
        return ("time", "site") if self.region.names else ("time", "y", "x")

    @property
    def shape(self) -> tuple[int, ...]:
        space = (len(self.grids),) if self.region.names else self.grids[0].shape
        return (len(self.steps), *space)

    @cached_property
    def steps(self) -> np.ndarray:
        """A row for each time step, in order: its milliseconds and the number of its series."""
        rows = [(time, n) for n, each in enumerate(self.series) for time in each.times.tolist()]
        return np.array(sorted(rows))

    def frame(self) -> xr.Dataset:
        """The stack's coordinates and attributes."""
        times, members = self.steps.T
        coords: dict[str, Any] = {"time": times.astype("datetime64[ms]").astype("datetime64[ns]")}
        if self.series[0].sensor:
            coords["sensor"] = ("time", np.array([each.sensor for each in self.series])[members])
        if self.region.names:
            lon, lat = self.region.outline()
            coords |= {"site": list(self.region.names), "lat": ("site", lat), "lon": ("site", lon)}
        else:
            coords |= self.grids[0].coords()
        return xr.Dataset(coords=coords, attrs={"product": self.name, **self.series[0].attrs})

    def identity(self) -> dict[str, str]:
        """What must stay the same, besides the dates, for earlier work to be of use."""
        places = [(each.crs, each.transform, each.shape) for each in self.grids]
        return {
            "region": self.grids_digest or digest([places, self.region.names]),
            "bands": " ".join(each.name for each in self.variables),
        }

    def continuing(self, identity: Mapping[str, Any], grid: Grid | None) -> "Order":
        """This order in the form of earlier work on that grid, where it can be of the same request.

        Older work has no veiled layers, and may lie in a neighbouring UTM zone.
        """
        order = self
        plain = tuple(each for each in self.variables if each.name not in VEILED_BANDS.values())
        if identity.get("bands") == " ".join(each.name for each in plain):
            order = replace(self, series=tuple(replace(it, variables=plain) for it in self.series))
        if grid is None or self.region.names:
            return order
        own = self.grids[0]
        alike = are_neighbours(own.crs, grid.crs) and own.transform[0] == grid.transform[0]
        if alike and own.crs != grid.crs:
            own = grid.around(self.region)
        same = own.is_same(grid)
        return replace(order, grids=(own,), grids_digest=identity.get("region")) if same else order

    def content(self, steps: slice) -> str:
        """A name for these time steps, which changes when their values may have."""
        times, members = self.steps[steps].T
        own = ((self.series[n], times[members == n]) for n in np.unique(members))
        parts = [(series.identity(), at.tolist(), series.revision(at)) for series, at in own]
        return digest([steps.start, parts])


def place_order(
    product: Any,
    region: Any,
    start: Any,
    end: Any,
    bands: str | Sequence[str] | None = None,
    collections: Collections = None,
) -> Order:
    """Check a request and ask the server which images it has for it. No pixel is fetched."""
    region, dates = parse_region(region), parse_dates(start, end)
    names, sources = requested_products(product, collections)
    current_login()
    series, absences = [], []
    for name, required in names.items():
        try:
            series.append(_series(name, region, dates, split_names(bands), sources))
        except NoImagesError as absence:
            absences.append((required, str(absence)))
    if not series:
        raise NoImagesError(" ".join(message for _, message in absences))
    for message in (message for required, message in absences if required):
        warnings.warn(message, InputWarning, stacklevel=3)
    return order_of(series, region)


def order_of(series: list[Series], region: Region) -> Order:
    _require_alike(series)
    return Order(tuple(series), region, _grids(series[0], region))


def parse_dates(start: Any, end: Any) -> tuple[np.datetime64, np.datetime64]:
    first, last = parse_day(_evaluated(start), "start"), parse_day(_evaluated(end), "end")
    if first is None or last is None or last < first:
        raise InputError(f"Give `start` and `end` in order, not {first} and {last}.")
    for day in (first, last):
        check_dates([day], "The request")
    return first, last


def split_names(given: str | Sequence[str] | None) -> list[str] | None:
    """Names from a list, or from text with commas."""
    if given is None:
        return None
    if isinstance(given, ee.ComputedObject):
        given = fetch(given, "compute the names")
    texts = [given] if isinstance(given, str) else given
    return [name.strip() for text in texts for name in str(text).split(",")]


def requested_products(given: Any, collections: Collections) -> tuple[dict[str, bool], Sources]:
    """Each product's name with whether it was named itself, not its group; and the collections."""
    names: dict[str, bool] = {}
    sources = parse_collections(collections)
    for each in given if isinstance(given, Sequence) and not isinstance(given, str) else [given]:
        if isinstance(each, ee.ComputedObject):
            source = Source.of(each)
            name = product_of(source).name
            if name in names:
                raise InputError(f"{name} is given twice. Merge its collections into one.")
            names[name], sources[name] = True, source
        else:
            names |= _product_names(each)
    return names or _product_names(""), sources


def _product_names(text: str) -> dict[str, bool]:
    names: dict[str, bool] = {}
    for name in split_names(str(text)) or ():
        if name.lower() in GROUPS:
            names |= dict.fromkeys(GROUPS[name.lower()], False)
        elif name.lower() in INDEX_PRODUCTS:
            names[name.lower()] = True
        else:
            try:
                names[served(name).name] = True
            except InputError:
                known = (each.name for each in SERVED.values() if each.ee_id)
                require_choice("product", name, [*GROUPS, *INDEX_PRODUCTS, *known])
    return names


def _evaluated(date: Any) -> Any:
    """The text of an `ee` object is its graph, in which any date would pass for its value."""
    if isinstance(date, ee.Date):
        return np.datetime64(int(fetch(date.millis(), "compute the date")), "ms")
    return fetch(date, "compute the date") if isinstance(date, ee.ComputedObject) else date


def _series(
    name: str,
    region: Region,
    dates: tuple[np.datetime64, np.datetime64],
    bands: Sequence[str] | None,
    sources: Sources,
) -> Series:
    archive = Archive.of(INDEX_PRODUCTS.get(name, [name])[0], region, sources)
    if not archive.lived_during(*dates):
        life = f"{archive.product.start} to {archive.product.end or 'now'}"
        raise NoImagesError(
            f"{archive.product.name} runs from {life}, so it has nothing from {dates[0]} to "
            f"{dates[1]}. Choose other dates or another product."
        )
    if archive.product.pixel_size <= 1000:
        _require_size(archive, region)
    if name in INDEX_PRODUCTS:
        from seamcube_gee.images.indices import smoothed  # which loads the local HANTS

        series: Series = smoothed(name, region, *dates, sources)
    else:
        series = observed(archive, *dates, bands)
    if not series.times.size:
        raise NoImagesError(
            f"{archive.source} has no image of this region from {dates[0]} to {dates[1]}. "
            "Widen the dates, or check that the region is longitude before latitude."
        )
    return series


def _require_size(archive: Archive, region: Region) -> None:
    if region.names:
        return
    west, south, east, north = region.shape.bounds
    size = archive.product.pixel_size
    pixels = math.prod(modis_lattice(size).around(region).shape)
    if archive.has_scenes:  # a UTM rectangle has none of the sinusoidal one's shear
        squeeze = math.cos(math.radians(south + north) / 2)
        pixels = round((east - west) * squeeze * (north - south) * (111_320 / size) ** 2)
    if pixels > MOST_PIXELS or (archive.has_scenes and east - west > _WIDEST_UTM_DEGREES):
        raise InputError(
            f"The region is too large for one grid of {archive.product.name}: about {pixels:,} "
            f"pixels over {east - west:g} degrees of longitude. Split it into parts of at most "
            f"{MOST_PIXELS:,} pixels, and for scenes at most {_WIDEST_UTM_DEGREES} degrees wide."
        )


def _require_alike(series: list[Series]) -> None:
    layout = attrgetter("variables", "attrs", "pixel_size")
    if other := next((each for each in series if layout(each) != layout(series[0])), None):
        raise InputError(
            f"{series[0].name} and {other.name} differ in their variables or grids, so they make "
            "no one stack. Ask for each by itself."
        )


def _grids(series: Series, region: Region) -> tuple[Grid, ...]:
    lattice = series.lattice()
    if region.names:
        return lattice.at_sites(region)
    if series.pixel_size > 1000:  # a driver must reach the corners of the stack's rectangle
        region = modis_lattice().around(region).footprint()
    return (lattice.around(region),)
