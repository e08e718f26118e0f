"""An export to assets, as series that a pull reads back."""

from dataclasses import dataclass
from pathlib import Path

import ee
import numpy as np

from seamcube.errors import InputError
from seamcube.io.find.rasters.manifest import Manifest, read_manifest
from seamcube_gee.images.archive import milliseconds
from seamcube_gee.images.masking import DAY, TIME, Stored
from seamcube_gee.images.series import Series
from seamcube_gee.images.sources import SERVED
from seamcube_gee.places.grids import Grid
from seamcube_gee.transfer.tasks import (
    band_name,
    grid_of,
    manifest_paths,
    parse_destination,
    refresh,
    series_name,
    times_of,
)


@dataclass(frozen=True, eq=False)
class Exported(Series):
    manifest: Manifest
    assets: dict[int, str]  # by time

    def images(self, times: np.ndarray) -> ee.ImageCollection:
        names = [each.name for each in self.variables]

        def at(time: int) -> ee.Image:
            image = ee.Image(self.assets[time]).select([band_name(it, time) for it in names], names)
            return ee.Image(image.toDouble().set(TIME, time))

        return ee.ImageCollection.fromImages([at(time) for time in times.tolist()])

    def lattice(self) -> Grid:
        return grid_of(self.manifest)

    def identity(self) -> list[str]:
        return [self.manifest.request[key] for key in ("to", "region", "bands")]

    def revision(self, times: np.ndarray) -> list[str]:
        return sorted({self.assets[time] for time in times.tolist()})

    @property
    def sensor(self) -> str | None:
        return self.manifest.sensor

    @property
    def attrs(self) -> dict[str, str]:
        return self.manifest.attrs


def exported(
    folder: Path, start: np.datetime64, end: np.datetime64, bands: list[str] | None
) -> list[Series]:
    """A series for each of the folder's manifests that has any of these days."""
    found = [_series(path, start, end, bands) for path in manifest_paths(folder)]
    if not any(each.times.size for each in found):
        raise InputError(f"The export in {folder} has no day from {start} to {end}. Export them.")
    return [each for each in found if each.times.size]


def _series(
    path: Path, start: np.datetime64, end: np.datetime64, bands: list[str] | None
) -> Series:
    manifest, name = read_manifest(path), series_name(path)
    destination = parse_destination(manifest.request["to"])
    if destination.kind != "asset":
        raise InputError(
            f"{path.parent} is an export of files, not of assets. Fetch them with "
            "`seamcube gee status --download`, and open the folder."
        )
    if bands is not None:
        raise InputError("An export is pulled with the bands that it has. Leave `bands` out.")
    refresh(manifest)
    assets: dict[int, str] = {}
    for task in manifest.tasks:
        times = times_of(task)
        times = times[(times >= milliseconds(start)) & (times < milliseconds(end) + DAY)]
        if times.size and task.state != "SUCCEEDED":
            raise InputError(
                f"The task {task.prefix} is {task.state.lower()}, so its asset does not exist. "
                "Wait for it, or repeat the export."
            )
        assets |= dict.fromkeys(times.tolist(), f"{destination.place}/{task.prefix}")
    variables = tuple(Stored(it.name, it.scale or 1.0, it.offset or 0.0) for it in manifest.bands)
    size = SERVED[name].pixel_size if name in SERVED else 500
    return Exported(name, np.array(sorted(assets), np.int64), variables, size, manifest, assets)
