"""The prior's medians as the server computes them, in a few grouped aggregations.

Liang et al. (2024), doi:10.5194/essd-16-177-2024, section 3.1, in the two stages of
`seamcube.prior.build`. A curve is one band over all pixels, or over the snow-free ones. On each
date it is four bands: its three parameters, and the class to group them by. Nothing is masked: a
pixel that must not count gets class 0.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import ee
import numpy as np

from seamcube.errors import InputError, require_choice
from seamcube.io.regions import Region
from seamcube.model.stack import REFLECTANCE
from seamcube.prior import layout
from seamcube.prior.layout import CELL_PIXELS, CLASSES, WINDOW_PIXELS
from seamcube.prior.lookup import nearest_years
from seamcube_gee.images.archive import Archive, milliseconds
from seamcube_gee.images.masking import TIME, stored_values
from seamcube_gee.images.series import chosen_layers
from seamcube_gee.images.sources import SNOW_FLAGS, Collections, Source, digest, parse_collections
from seamcube_gee.places.geometry import parse_region
from seamcube_gee.places.grids import MODIS_CRS, modis_lattice
from seamcube_gee.service.connection import current_login
from seamcube_gee.transfer.orders import parse_dates, split_names

MOST_CELLS = 2500  # about five MODIS tiles
AGGREGATIONS = 4  # in a request; one user met the service's limit with 20 at once
TILE_SCALES = (1, 4, 16)  # larger ones spend more time and less memory
_SNOW_ID = "MODIS/061/MCD43A2"

Cell = tuple[int, int]
Medians = tuple[np.ndarray, np.ndarray]  # (..., class, curve, parameter), and the counts


@dataclass(frozen=True, eq=False)
class PriorPlan:
    brdf: Archive
    cover: Archive
    snow: Source
    bands: tuple[str, ...]
    cells: tuple[Cell, ...]
    # For each slot, a row for each year: the times of its MCD43A1 image and of its land cover.
    dates: Mapping[int, np.ndarray]

    @property
    def curves(self) -> int:
        """All bands over all pixels, then all bands over the snow-free ones."""
        return 2 * len(self.bands)

    def identity(self, *more: Any) -> str:
        sources = (self.brdf.source, self.cover.source, self.snow)
        return digest([[each.identity for each in sources], self.bands, *more])

    def by_date(self, cell: Cell, dates: np.ndarray, tile_scale: int = 1) -> ee.Dictionary:
        """Each date's groups, for `over_years`."""
        names = [name for date in range(len(dates)) for name in self._names(date)]
        return ee.Feature(self._reduced([cell], dates, tile_scale).first()).toDictionary(names)

    def over_years(self, replies: Sequence[tuple[dict[str, Any], int]]) -> Medians:
        """The second stage, from replies to `by_date` that each have so many dates."""
        years = [[it[name] for name in self._names(n)] for it, size in replies for n in range(size)]
        yearly, counts = map(np.array, zip(*map(self.arrays, years), strict=True))
        values, counts = np.full(yearly.shape[1:], np.nan, np.float32), counts.sum(0)
        values[counts > 0] = np.nanmedian(yearly[:, counts > 0], 0)
        return values, counts

    def table(self, cells: Sequence[Cell], dates: np.ndarray, tile_scale: int) -> ee.Collection:
        """Both stages: a row for each cell, whose `medians` are JSON for `arrays`."""
        median = ee.Reducer.median(maxRaw=1000).unweighted().repeat(3)
        reducer = median.combine(ee.Reducer.sum().unweighted()).group(4, "class")

        def as_row(element: ee.ComputedObject) -> ee.List:
            group = ee.Dictionary(element)
            return ee.List(group.get("median")).cat(
                [ee.List(group.get("count")).get(0), group.get("class")]
            )

        def summarised(cell: ee.Feature) -> ee.Feature:
            def over_years(names: ee.ComputedObject) -> ee.ComputedObject:
                groups = ee.List(names).map(lambda name: cell.get(name)).flatten()
                return groups.map(as_row).reduce(reducer)

            by_curve = np.transpose([self._names(date) for date in range(len(dates))]).tolist()
            medians = ee.String.encodeJSON(ee.List(by_curve).map(over_years))
            row = {"row": cell.get("row"), "column": cell.get("column"), "medians": medians}
            return ee.Feature(None, row)

        return self._reduced(cells, dates, tile_scale).map(summarised)

    def arrays(self, curves: Sequence[Sequence[dict[str, Any]]]) -> Medians:
        """From a list of groups for each curve."""
        values = np.full((len(CLASSES), self.curves, 3), np.nan, np.float32)
        counts = np.zeros(values.shape[:-1], np.int32)
        for curve, groups in zip(range(self.curves), curves, strict=True):
            for group in (each for each in groups if each["class"]):
                place = CLASSES.index(group["class"]), curve
                values[place] = group["median"]
                counts[place] = group["sum"] if "sum" in group else group["count"][0]
        return values, counts

    def _names(self, date: int) -> list[str]:
        return [f"d{date}c{curve}" for curve in range(self.curves)]

    def _reduced(self, cells: Sequence[Cell], dates: np.ndarray, tile_scale: int) -> Any:
        # Beyond `maxRaw` inputs a median comes from a histogram.
        median = ee.Reducer.median(maxRaw=WINDOW_PIXELS**2).unweighted()
        grouped = median.combine(ee.Reducer.count(), sharedInputs=True).repeat(3).group(3, "class")
        table = ee.FeatureCollection([_window(cell) for cell in cells])
        for part in np.array_split(range(len(dates)), min(AGGREGATIONS, len(dates))):
            images = ee.List(dates[part].tolist()).map(lambda pair: self._on_date(pair))
            table = (
                ee.ImageCollection.fromImages(images)
                .toBands()
                .reduceRegions(
                    table,
                    grouped.forEach([name for date in part for name in self._names(date)]),
                    crs=MODIS_CRS,
                    crsTransform=list(modis_lattice().transform),
                    tileScale=tile_scale,
                )
            )
        return table

    def _on_date(self, pair: ee.ComputedObject) -> ee.Image:
        time, year = (ee.Number(ee.List(pair).get(position)) for position in range(2))
        flags = self.snow.images().filterDate(time, time.add(1))
        images = self.brdf.images(time, time.add(1))  # a user's own may have other indices
        linked = images.linkCollection(flags, [layout.SNOW_LAYER], matchPropertyName=TIME)
        brdf, cover = linked.first(), self.cover.images(year, year.add(1)).first()
        classes = stored_values(cover, self.cover.product.layers)
        snow_free = brdf.select([layout.SNOW_LAYER]).eq(0)
        parameters = [self._parameters(brdf, band) for band in self.bands]
        parts = (
            values.addBands(kept.multiply(good))
            for kept in (classes, classes.multiply(snow_free))
            for values, good in parameters
        )
        names = [f"b{band}" for band in range(4 * self.curves)]
        return reduce(ee.Image.addBands, parts).rename(names).unmask(0, False).toFloat()

    def _parameters(self, image: ee.Image, band: str) -> tuple[ee.Image, ee.Image]:
        """f_iso, f_vol / f_iso and f_geo / f_iso, and where they are of a full inversion."""
        layers = chosen_layers(self.brdf.product, [band])
        stored = stored_values(image, layers)
        f_iso, f_vol, f_geo = (stored.select([f"{band}_{it}"]) for it in ("iso", "vol", "geo"))
        good = f_iso.gt(0).And(f_vol.gte(0)).And(f_geo.gte(0))  # x / 0 would be 0
        if any(layer.name == f"{band}_quality" for layer in layers):
            good = good.And(stored.select([f"{band}_quality"]).eq(0))
        return f_iso.multiply(layers[0].scale).addBands(f_vol.addBands(f_geo).divide(f_iso)), good


def plan_prior(
    region: Any,
    start: Any,
    end: Any,
    bands: Sequence[str] | None = None,
    collections: Collections = None,
) -> PriorPlan:
    region, (first, last) = parse_region(region), parse_dates(start, end)
    names, cells = split_names(bands) or REFLECTANCE, prior_cells(region)
    for name in names:
        require_choice("band", name, REFLECTANCE)
    current_login()
    sources = parse_collections(collections)
    brdf, cover = (Archive.of(name, region, sources) for name in ("MCD43A1", "MCD12Q1"))
    times = brdf.times(milliseconds(first), milliseconds(last))
    maps = cover.times(0, milliseconds(np.datetime64("2101")))
    for archive, found in ((brdf, times), (cover, maps)):
        if not found.size:
            raise InputError(
                f"{archive.source} has no image for {first} to {last}, and {archive.product.name} "
                f"starts on {archive.product.start}. Choose other years."
            )
    brdf, cover = (it.inspected(*at[[0, -1]].tolist()) for it, at in ((brdf, times), (cover, maps)))
    chosen, slots = layout.slot_dates(times.astype("datetime64[ms]"))
    nearest = nearest_years(*(each.astype("datetime64[ms]") for each in (maps, times[chosen])))
    pairs = np.column_stack([times[chosen], maps[nearest]])
    dates = {slot: pairs[slots == slot] for slot in np.unique(slots).tolist()}
    snow = sources.get(SNOW_FLAGS, Source(_SNOW_ID))
    return PriorPlan(brdf, cover, snow, tuple(dict.fromkeys(names)), cells, dates)


def prior_cells(region: Region) -> tuple[Cell, ...]:
    """The cells that serve the sites, or the rectangle of pixels around the area."""
    lattice = modis_lattice()
    grids = lattice.at_sites(region) if region.names else [lattice.around(region)]
    cells: set[Cell] = set()
    for grid in grids:
        rows, columns = [
            range(first // CELL_PIXELS, math.ceil((first + size) / CELL_PIXELS))
            for first, size in zip(grid.corner_in(lattice), grid.shape, strict=True)
        ]
        cells.update(product(rows, columns))
    if len(cells) > MOST_CELLS:
        raise InputError(
            f"The region is too large for one prior: {len(cells):,} cells of 50 km, "
            f"and the limit is {MOST_CELLS:,}. Split it."
        )
    return tuple(sorted(cells))


def _window(cell: Cell) -> ee.Feature:
    rows, columns = map(layout.window, cell)
    corners = [columns.start, rows.start, columns.stop, rows.stop]
    window = ee.Geometry.Rectangle(corners, modis_lattice().projection(), geodesic=False)
    return ee.Feature(window, {"row": cell[0], "column": cell[1]})
