"""From a region and dates to a finished cube, with every input kept on the way."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import xarray as xr

from seamcube.batch.job import Job
from seamcube.batch.resources import memory_bytes, worker_count
from seamcube.batch.run import run_job
from seamcube.errors import InputError, InputWarning
from seamcube.io.dates import widened
from seamcube.io.regions import Region
from seamcube.methods import DEFAULT_METHOD, find_method
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.options import build_options
from seamcube.products.table import PRODUCTS
from seamcube.storage.cubes import check_format, open_cube
from seamcube.storage.place import Place
from seamcube_gee.images.sources import SERVED, Collections, digest, parse_collections
from seamcube_gee.places.geometry import parse_region
from seamcube_gee.priors.building import PRIOR_WORKERS, YEARS, build_prior, prior_cost
from seamcube_gee.priors.medians import plan_prior, prior_cells
from seamcube_gee.service.costs import Cost, dry_run_report
from seamcube_gee.transfer.fetching import DEFAULT_WORKERS
from seamcube_gee.transfer.orders import NoImagesError, Order, parse_dates, requested_products
from seamcube_gee.transfer.pulling import any_order, pull_cost, pull_order
from seamcube_gee.transfer.store import stored_days

_COARSE_MARGIN_METRES = 3000  # so that the edge has coarse pixels all round
_FINE = {30: "landsat", 10: "sentinel2"}
_FUSED_BANDS = ("blue", "green", "red", "nir", "swir16", "swir22")
_RECONSTRUCTION_ARGUMENTS = ("geometry", "solar_time", "sensor", "seams")
_ANCILLARY = ("prior", "land_cover", "drivers", "brdf")
# Beyond the tropics, and around the mountains within them that reach the snow line.
_SNOWY = shapely.union_all(
    [
        shapely.box(*each)
        for each in (
            *((-180, 23, 180, 90), (-180, -90, 180, -23)),
            *((-80, -23, -64, 0), (-80, 0, -70, 11.5)),  # the Andes
            *((-104, 18.5, -97, 20), (-157, 19, -155, 21)),  # Mexico, Hawaii
            *((29, -4, 38, 1), (37.5, 6, 40.5, 14)),  # East Africa, Ethiopia
            (136, -6.5, 146, -3.5),  # New Guinea
        )
    ]
)


def make_cube(
    region: Any,
    start: Any,
    end: Any,
    output: str | PathLike[str],
    *,
    resolution: int = 500,
    method: str = DEFAULT_METHOD,
    product: Any = "modis",
    fine: Any = None,
    collections: Collections = None,
    workers: int | None = None,
    memory: str | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    **options: Any,
) -> Any:
    """Pull what a method needs, reconstruct, and save a daily cube. Repeat the call to resume.

    The inputs are kept in a folder beside `output`, named as it is but ending in "-inputs".

    Parameters
    ----------
    region, start, end, collections, dry_run
        As for `pull`. Observations are pulled for a month more on each side, and at least a year.
    output
        A .zarr store, a .nc file, a .csv file for sites, or a folder for daily GeoTIFFs.
    resolution
        500; 30 to fuse the 500 m cube with Landsat, or 10 with Sentinel-2.
    method, **options
        As for `seamcube.reconstruct`. A `prior`, `land_cover`, `drivers` or `brdf` that is given
        is not fetched.
    product
        The 500 m observations, as for `pull`; Terra and Aqua by default.
    fine
        The scenes to fuse with, such as "hls" or "sentinel2". The cube has their resolution.
    workers, memory
        Cores and memory for the local work. No more requests than `workers` are sent at once.
    overwrite
        Replace a cube, and inputs, that were made for another request.
    """
    place, area, dates = Place.of(output), parse_region(region), parse_dates(start, end)
    fine = _fine_product(fine, resolution)
    _check_output(place, area, fine is not None)
    _method_options(method, options)  # refused now, not after the pull
    memory_bytes(memory, worker_count(workers))
    running: dict[str, Any] = {"workers": workers, "memory": memory, "overwrite": overwrite}
    folder = Path(place.path).with_name(f"{Path(place.path).stem}-inputs")
    coarse = Path(place.path) if fine is None else folder / "cube-500m.zarr"
    fetching = (collections, workers, overwrite, dry_run)
    inputs = _Inputs(area, widened(*dates), folder, coarse, *fetching)
    scenes = None
    if fine is not None:
        scenes, inputs = inputs.scenes(fine)
    stack, options = inputs.stack(product, method, options)
    if dry_run:
        return dry_run_report(inputs.costs)
    job = reconstruction_job(stack, method, dates=None if scenes else slice(*dates), **options)
    if scenes:
        job = _fusion_job(scenes, job, coarse, slice(*dates), running)
    print(run_job(job, output, **running), file=sys.stderr)
    return open_cube(output)


@dataclass(frozen=True)
class _Inputs:
    """Each method fetches an input and returns its path; in a dry run it adds to `costs`."""

    region: Region
    dates: tuple[np.datetime64, np.datetime64]
    folder: Path
    cube: Path  # that is made from the 500 m inputs
    collections: Collections
    workers: int | None
    overwrite: bool
    dry_run: bool
    costs: list[Cost] = field(default_factory=list)

    def scenes(self, product: Any) -> tuple[Path, "_Inputs"]:
        """The fine images, and the inputs for the coarse ones around them."""
        names = requested_products(product, None)[0]
        only_shared = "Sentinel-2" in names and isinstance(product, str)
        name = "sentinel2" if "Sentinel-2" in names else "hls" if "HLS" in min(names) else "landsat"
        order = self._order(product, name, _FUSED_BANDS if only_shared else None)
        around = order.grids[0].footprint(_COARSE_MARGIN_METRES / order.series[0].pixel_size)
        return self._keep(order, name), replace(self, region=around)

    def stack(self, product: Any, method: str, options: dict[str, Any]) -> tuple[Path, Any]:
        """The observations, and the options with the further inputs that they lacked."""
        stack, needs = self._pull(product, "stack"), self._needs(method, options)
        fetched = {name: fetch() for name, fetch in needs.items() if options.get(name) is None}
        return stack, options | fetched

    def _needs(self, method: str, options: dict[str, Any]) -> dict[str, Callable[[], Any]]:
        """How to fetch each further input. A prior is slow to build, so only sdc500 gets one."""
        takes = find_method(method).takes
        needs: dict[str, Callable[[], Any]] = {}
        if "prior" in takes and (method == "sdc500" or options.get("prior") is not None):
            needs |= {"prior": self._prior, "land_cover": self._land_cover}
        if index := getattr(_method_options(method, options), "index", None):
            needs["drivers"] = lambda: [self._pull(index, index), self._pull("ERA5-Land", "soil")]
        if method == "bayes" and _SNOWY.intersects(self.region.shape):
            needs["drivers"] = self._weather
        if "brdf" in takes:
            needs["brdf"] = lambda: self._pull("MCD43A1", "brdf")
        return needs

    def _store(self, name: str) -> Path:
        return self.folder / f"{name}.zarr"

    def _order(self, product: Any, name: str, bands: Any = None) -> Order:
        """It takes in the days that are kept already, whose margins may have been wider."""
        days = [*self.dates, *([] if self.overwrite else stored_days(Place.of(self._store(name))))]
        return any_order(product, self.region, min(days), max(days), bands, self.collections)

    def _keep(self, order: Order, name: str) -> Path:
        if self.dry_run:
            self.costs.append(pull_cost(order, self._store(name), self.overwrite))
        else:
            pull_order(order, self._store(name), self._requests(DEFAULT_WORKERS), self.overwrite)
        return self._store(name)

    def _requests(self, usual: int) -> int:
        return min(self.workers or usual, usual)

    def _pull(self, product: Any, name: str) -> Path:
        return self._keep(self._order(product, name), name)

    def _weather(self) -> Path | None:
        if (
            not (self.overwrite or self._store("weather").exists())
            and self._began_without_weather()
        ):
            message = "was begun without weather, and goes on so. `overwrite` adds it."
            print(f"{self.cube} {message}", file=sys.stderr)
            return None
        try:
            return self._pull("weather", "weather")
        except NoImagesError as absence:
            warnings.warn(
                f"The cube is made without weather. {absence}", InputWarning, stacklevel=2
            )
            return None

    def _began_without_weather(self) -> bool:
        """A finished cube says so itself, since its inputs may have been deleted."""
        try:
            with open_cube(self.cube) as cube:
                return "driver_variables" not in cube.attrs
        except (InputError, OSError):
            return self.cube.exists() or Path(f"{self.cube}.partial").exists()

    def _land_cover(self) -> Path:
        """All years so far, since the latest map is a year or two old."""
        first = np.datetime64(PRODUCTS["MCD12Q1"].start)
        return replace(self, dates=(first, max(self.dates[1], first)))._pull(
            "MCD12Q1", "land-cover"
        )

    def _prior(self) -> Path:
        ids = sorted((key, it.identity) for key, it in parse_collections(self.collections).items())
        path = self.folder / f"prior_{digest([prior_cells(self.region), ids])[:6]}.nc"
        if self.dry_run and not path.exists():
            plan = plan_prior(self.region, *YEARS, None, self.collections)
            self.costs.append(prior_cost(plan, Place.of(path)))
        elif not path.exists():
            workers = self._requests(PRIOR_WORKERS)
            build_prior(self.region, path, collections=self.collections, workers=workers)
        return path


def _fusion_job(fine: Path, coarse: Job, kept: Path, dates: slice, running: dict[str, Any]) -> Job:
    from seamcube.fusion.chain import fusion_job

    run_job(coarse, kept, **running)
    return fusion_job(fine, kept, dates=dates)


def _fine_product(fine: Any, resolution: int) -> Any:
    if resolution not in (500, *_FINE):
        raise InputError(f"resolution must be 500 or 30, or 10 for Sentinel-2, not {resolution!r}.")
    if fine is None:
        return _FINE.get(resolution)
    names = requested_products(fine, None)[0]
    sizes = {SERVED[name].pixel_size if name in SERVED else 500 for name in names}
    if not sizes <= set(_FINE):
        raise InputError("`fine` (--fine) must be landsat, hls or sentinel2, or one of their kind.")
    if resolution != 500 and sizes != {resolution}:
        raise InputError(
            f"{', '.join(names)} has pixels of {min(sizes)} m, and the cube gets those. "
            "Leave `resolution` out."
        )
    return fine


def _check_output(place: Place, region: Region, fused: bool) -> None:
    if fused and region.names:
        raise InputError("Fusion works on neighbouring pixels, and sites have none. Give an area.")
    if not place.is_local:
        raise InputError(f"The inputs are kept beside {place}, so it must be on a local disk.")
    check_format(xr.Dataset(coords={"site" if region.names else "x": [0]}), place)


def _method_options(method: str, options: dict[str, Any]) -> Any:
    shared = (*_RECONSTRUCTION_ARGUMENTS, *_ANCILLARY)
    own = {name: value for name, value in options.items() if name not in shared}
    return build_options(find_method(method).options, own, shared)
