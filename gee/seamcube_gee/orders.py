"""A user's request made exact: which series, on which pixels, at which times."""

import hashlib
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import xarray as xr

from seamcube.errors import InputError, InputWarning, require_choice
from seamcube.io.dates import parse_day
from seamcube.io.limits import check_dates
from seamcube.products.table import PRODUCTS, get_product
from seamcube_gee.archive import Archive, parse_collections
from seamcube_gee.connection import current_login
from seamcube_gee.grids import Grid, modis_lattice
from seamcube_gee.masking import Stored
from seamcube_gee.regions import Region, parse_region
from seamcube_gee.series import INDEX_PRODUCTS, Series, observed

# Members of a group that have no image on the dates are left out without a word.
GROUPS = {
    "modis": ("MOD09GA", "MYD09GA"),
    "landsat": ("LT05", "LE07", "LC08", "LC09"),
    "hls": ("HLSL30", "HLSS30"),
}
MOST_PIXELS = 250_000_000  # 43 MODIS tiles, or 18 Landsat scenes of 3661 x 3661
_WIDEST_UTM_DEGREES = 12


@dataclass(frozen=True, eq=False)
class Order:
    series: tuple[Series, ...]
    region: Region
    grids: tuple[Grid, ...]  # one raster, or a cell for each site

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
            "region": digest([places, self.region.names]),
            "bands": " ".join(each.name for each in self.variables),
        }

    def content(self, steps: slice) -> str:
        """A name for these time steps, which changes when their values may have."""
        times, members = self.steps[steps].T
        own = ((self.series[n], times[members == n]) for n in np.unique(members))
        parts = [(series.identity(), at.tolist(), series.revision(at)) for series, at in own]
        return digest([steps.start, parts])


def digest(parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def place_order(
    product: str | Sequence[str],
    region: Any,
    start: Any,
    end: Any,
    bands: str | Sequence[str] | None = None,
    collections: Mapping[str, str] | None = None,
) -> Order:
    """Check a request and ask the server which images it has for it. No pixel is fetched."""
    region, dates = parse_region(region), parse_dates(start, end)
    names, ids = _product_names(product), parse_collections(collections)
    current_login()
    series, absences = [], []
    for name, required in names.items():
        try:
            series.append(_series(name, region, dates, split_names(bands), ids))
        except _NoImages as absence:
            absences.append((required, str(absence)))
    if not series:
        raise InputError(" ".join(message for _, message in absences))
    for message in (message for required, message in absences if required):
        warnings.warn(message, InputWarning, stacklevel=3)
    _require_alike(series)
    return Order(tuple(series), region, _grids(max(series, key=lambda s: s.times.size), region))


def parse_dates(start: Any, end: Any) -> tuple[np.datetime64, np.datetime64]:
    first, last = parse_day(start, "start"), parse_day(end, "end")
    if first is None or last is None or last < first:
        raise InputError(f"Give `start` and `end` in order, not {start} and {end}.")
    for day in (first, last):
        check_dates([day], "The request")
    return first, last


def split_names(given: str | Sequence[str] | None) -> list[str] | None:
    """Names from a list, or from text with commas."""
    if given is None:
        return None
    texts = [given] if isinstance(given, str) else given
    return [name.strip() for text in texts for name in str(text).split(",")]


class _NoImages(Exception):
    pass


def _product_names(given: str | Sequence[str]) -> dict[str, bool]:
    """Each product's own name, and whether the user named it rather than its group."""
    names: dict[str, bool] = {}
    for name in split_names(given) or [""]:
        if name.lower() in GROUPS:
            names |= dict.fromkeys(GROUPS[name.lower()], False)
        elif name.lower() in INDEX_PRODUCTS:
            names[name.lower()] = True
        else:
            try:
                names[get_product(name).name] = True
            except InputError:
                served = (each.name for each in PRODUCTS.values() if each.ee_id)
                require_choice("product", name, [*GROUPS, *INDEX_PRODUCTS, *served])
    return names


def _series(
    name: str,
    region: Region,
    dates: tuple[np.datetime64, np.datetime64],
    bands: Sequence[str] | None,
    ids: Mapping[str, str],
) -> Series:
    archive = Archive.of(INDEX_PRODUCTS.get(name, [name])[0], region, ids)
    if not archive.lived_during(*dates):
        life = f"{archive.product.start} to {archive.product.end or 'now'}"
        raise _NoImages(
            f"{archive.product.name} runs from {life}, so it has nothing from {dates[0]} to "
            f"{dates[1]}. Choose other dates or another product."
        )
    if archive.product.pixel_size <= 1000:
        _require_size(archive, region)
    if name in INDEX_PRODUCTS:
        from seamcube_gee.indices import smoothed  # which loads the local HANTS

        series: Series = smoothed(name, region, *dates, ids)
    else:
        series = observed(archive, *dates, bands)
    if not series.times.size:
        raise _NoImages(
            f"{archive.id} has no image of this region from {dates[0]} to {dates[1]}. "
            "Widen the dates, or check that the region is longitude before latitude."
        )
    return series


def _require_size(archive: Archive, region: Region) -> None:
    if region.names:
        return
    west, south, east, north = region.shape.bounds
    pixels = math.prod(modis_lattice(archive.product.pixel_size).around(region).shape)
    if archive.has_scenes:  # a UTM rectangle has none of the sinusoidal one's shear
        squeeze = math.cos(math.radians(south + north) / 2)
        pixels = round((east - west) * squeeze * (north - south) * (111_320 / 30) ** 2)
    if pixels > MOST_PIXELS or (archive.has_scenes and east - west > _WIDEST_UTM_DEGREES):
        raise InputError(
            f"The region is too large for one grid of {archive.product.name}: about {pixels:,} "
            f"pixels over {east - west:g} degrees of longitude. Split it into parts of at most "
            f"{MOST_PIXELS:,} pixels, and for 30 m at most {_WIDEST_UTM_DEGREES} degrees wide."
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
