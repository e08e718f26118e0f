"""Daily NDVI, EVI and LAI at 500 m, by HANTS on the server."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import ee
import numpy as np

from seamcube.errors import InputError
from seamcube.io.identify.composites import days_to_middle
from seamcube.io.regions import Region
from seamcube.methods.hants import HantsOptions
from seamcube.model.stack import valid_range
from seamcube.numerics.hants import Settings, Windows, windows
from seamcube_gee.images import hants
from seamcube_gee.images.archive import Archive, milliseconds
from seamcube_gee.images.masking import DAY, TIME, Stored
from seamcube_gee.images.series import INDEX_PRODUCTS, Observed, Series, observed, packing_step
from seamcube_gee.images.sources import Sources
from seamcube_gee.places.grids import Grid, modis_lattice


@dataclass(frozen=True, eq=False)
class Smoothed(Series):
    """An index that is fitted on its composites' own grid, then averaged to 500 m."""

    composites: tuple[Observed, ...]
    settings: Settings

    def images(self, times: np.ndarray) -> ee.ImageCollection:
        chosen = self._windows(times)
        samples = [self._samples(*span) for span in zip(chosen.first, chosen.last, strict=True)]
        fits = [hants.fit(each, self.settings) for each in samples]
        curves = hants.daily(fits, chosen.weights, times, self.settings)
        return ee.ImageCollection.fromImages(curves).map(self._on_lattice)

    def lattice(self) -> Grid:
        return modis_lattice()

    def identity(self) -> list[str]:
        return [
            *(each.archive.source.identity for each in self.composites),
            repr(tuple(self.settings)),
        ]

    def revision(self, times: np.ndarray) -> Any:
        chosen, days = self._windows(times), _record(self.composites)
        used = (days >= chosen.first[0]) & (days <= chosen.last[-1])
        return [chosen.first.tolist(), days[used].tolist()]

    @property
    def is_fitted(self) -> bool:
        return True

    def _windows(self, times: np.ndarray) -> Windows:
        days = _record(self.composites)
        return windows(days[0], days[-1], times // DAY, self.settings.period_days)

    def _samples(self, first: int, last: int) -> ee.ImageCollection:
        index = self.composites[0].variables[0]
        later = _days_later(self.composites)
        span = (int(first) - later) * DAY, (int(last) + 1 - later) * DAY
        merged = reduce(ee.ImageCollection.merge, (each.decoded(*span) for each in self.composites))
        samples = merged.map(lambda image: hants.samples(image, index, later, self.settings))
        # One row of no weight, since a window in a gap of the record would have no array at all.
        return samples.merge(ee.ImageCollection([hants.no_sample()]))

    def _on_lattice(self, image: ee.Image) -> ee.Image:
        native, lattice = self.composites[0].lattice(), self.lattice()
        value = image.clamp(*valid_range(self.name)).rename(self.name)
        if native != lattice:
            value = value.setDefaultProjection(native.projection())
            value = value.reduceResolution(ee.Reducer.mean()).reproject(lattice.projection())
            value = value.updateMask(value.mask().gt(0))  # a partly covered cell counts in full
        return ee.Image(value.set(TIME, image.get(TIME)))


def smoothed(
    index: str, region: Region, start: np.datetime64, end: np.datetime64, sources: Sources
) -> Smoothed:
    """The daily index, on those days from `start` to `end` that its composites reach."""
    settings = HantsOptions().settings(index)
    archives = [Archive.of(name, region, sources) for name in INDEX_PRODUCTS[index]]
    period = int(archives[0].product.period_days)
    # Every window that serves these days is whole, so a value does not depend on the dates asked.
    reach = np.timedelta64(math.ceil(settings.period_days) + period, "D")
    found = (observed(each, start - reach, end + reach, [index]) for each in archives)
    composites = tuple(each for each in found if each.times.size)
    if any(not each.archive.product.rules for each in composites):
        raise InputError(f"HANTS for {index} weighs composites by their QA. Keep those bands.")
    times = np.arange(milliseconds(start), milliseconds(end) + 1, DAY)
    days = _record(composites) - _days_later(composites) if composites else np.array([0])
    times = times[(times // DAY >= days[0]) & (times // DAY < days[-1] + period)]
    variables = (Stored(index, step=packing_step(index)),)
    return Smoothed(index, times, variables, 500, composites, settings)


def _record(composites: tuple[Observed, ...]) -> np.ndarray:
    days = np.sort(np.concatenate([each.times for each in composites])) // DAY
    return days + _days_later(composites)


def _days_later(composites: tuple[Observed, ...]) -> int:
    """Composites with no day layer lie mid-period, as the local readers put them."""
    product = composites[0].archive.product
    return 0 if product.layers_of("day") else days_to_middle(int(product.period_days))
