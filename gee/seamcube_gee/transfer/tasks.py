"""Export tasks: their destinations, their images as 16-bit integers, and their states."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ee
import numpy as np

from seamcube.errors import InputError
from seamcube.io.find.rasters.manifest import (
    MANIFEST_SUFFIX,
    ExportBand,
    ExportGrid,
    ExportTask,
    Manifest,
)
from seamcube.products.table import PRODUCTS
from seamcube_gee.images.series import Series
from seamcube_gee.places.grids import Grid, stored_grid
from seamcube_gee.service.faults import WORKLOAD_TAG, EarthEngineError, ask, explain
from seamcube_gee.transfer.orders import Order
from seamcube_gee.transfer.transit import cast, sixteen_bits

ACTIVE = ("PENDING", "RUNNING", "CANCELLING")
TO_SUBMIT = ("UNSUBMITTED", "FAILED", "CANCELLED", "FORGOTTEN")
_FORMS = {
    "drive": r"drive:([^/]+)",  # a name, not a path
    "bucket": r"gs://([a-z0-9][\w.-]+(?:/.*)?)",
    "asset": r"(projects/[\w.:-]+/assets(?:/[\w-]+)*)",
}
_UNAVERAGED = ("flags", "day_offset", "land_cover", "_quality")


@dataclass(frozen=True)
class Destination:
    kind: str  # a key of `_FORMS`
    place: str

    def __str__(self) -> str:
        return {"drive": "drive:", "bucket": "gs://"}.get(self.kind, "") + self.place


def parse_destination(text: str) -> Destination:
    for kind, form in _FORMS.items():
        if match := re.fullmatch(form, text.rstrip("/")):
            return Destination(kind, match[1])
    raise InputError(
        f"Cannot export to {text!r}. Give drive:FOLDER (a name, not a path), gs://BUCKET/PATH "
        "or projects/PROJECT/assets/FOLDER."
    )


def empty_manifest(order: Order, series: Series, request: dict[str, Any]) -> Manifest:
    grid = order.grids[0]
    return Manifest(
        product=series.name if series.name in PRODUCTS else None,
        sensor=series.sensor,
        grid=ExportGrid(crs=grid.local_crs, transform=grid.transform, shape=grid.shape),
        bands=[
            ExportBand(name=each.name, scale=each.scale * each.step, offset=each.offset)
            for each in series.variables
        ],
        nodata=sixteen_bits(series.variables)[1],
        attrs=series.attrs,
        request=request,
    )


def build_task(
    name: str, times: np.ndarray, order: Order, series: Series, destination: Destination
) -> ee.batch.Task:
    grid = order.grids[0]
    bands = [band_name(each.name, time) for time in times.tolist() for each in series.variables]
    image = _integers(series, times).rename(bands)
    common: dict[str, Any] = {
        "description": name,
        "crs": grid.crs,
        "crsTransform": list(grid.transform),
        "dimensions": f"{grid.shape[1]}x{grid.shape[0]}",
        "maxPixels": 2 * math.prod(grid.shape) * len(bands),  # however the service counts them
    }
    if destination.kind == "asset":
        sampled = {band: "sample" for band in bands if band[:-9].endswith(_UNAVERAGED)}
        policy, asset = {".default": "mean", **sampled}, f"{destination.place}/{name}"
        return ee.batch.Export.image.toAsset(
            image, assetId=asset, pyramidingPolicy=policy, **common
        )
    # Left masked, a gap would be written as 0, which is also a value.
    dtype, nodata = sixteen_bits(series.variables)
    image = cast(image.unmask(nodata, False), dtype)
    options = common | {"formatOptions": {"noData": nodata}}
    return file_task(ee.batch.Export.image, image, name, destination, options)


def file_task(
    kind: Any, value: Any, name: str, destination: Destination, options: dict[str, Any]
) -> ee.batch.Task:
    """`kind` is `ee.batch.Export.image` or `ee.batch.Export.table`."""
    if destination.kind == "drive":
        return kind.toDrive(value, folder=destination.place, fileNamePrefix=name, **options)
    bucket, prefix = f"{destination.place}/{name}".split("/", 1)
    return kind.toCloudStorage(value, bucket=bucket, fileNamePrefix=prefix, **options)


def band_name(variable: str, time: int) -> str:
    return f"{variable}_{np.datetime64(time, 'ms').item():%Y%m%d}"


def manifest_paths(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"[!.]*{MANIFEST_SUFFIX}"))


def series_name(manifest: Path) -> str:
    return manifest.name.removesuffix(MANIFEST_SUFFIX)


def grid_of(manifest: Manifest) -> Grid:
    return stored_grid(manifest.grid.crs, manifest.grid.transform, manifest.grid.shape)


def times_of(task: ExportTask) -> np.ndarray:
    return np.array(task.times, "datetime64[ms]").astype(np.int64)


def plain(name: str) -> str:
    """What a task's description and an asset's name may hold of a name that the user chose."""
    return re.sub(r"[^A-Za-z0-9]+", "-", name).strip("-")[:50] or "seamcube"


def start_task(task: ExportTask, built: ee.batch.Task) -> None:
    built.workload_tag = built.workload_tag or WORKLOAD_TAG  # a task takes its tag as it is built
    ask(built.start, f"start the task {task.prefix}")
    task.id, task.state, task.error = built.operation_name, "PENDING", None


def refresh(manifest: Manifest) -> None:
    for task in (each for each in manifest.tasks if each.state in ACTIVE):
        operation = about(task, ee.data.getOperation, "look at")
        task.state = operation["metadata"]["state"] if operation else "FORGOTTEN"
        if task.state == "FAILED":
            task.error = operation.get("error", {}).get("message", "No reason was given.")


def about(task: ExportTask, request: Callable[[str], Any], verb: str) -> Any:
    """The reply to a request about a task; None once the service has dropped its record."""
    try:
        return ask(lambda: request(str(task.id)), f"{verb} the task {task.prefix}")
    except EarthEngineError as error:
        if "not found" in error.reason.lower() and "project '" not in error.reason.lower():
            return None
        raise


def was_too_large(error: str | None) -> bool:
    return bool(error) and explain(str(error), "").kind == "too large"


def _integers(series: Series, times: np.ndarray) -> ee.Image:
    names = [each.name for each in series.variables]
    steps = ee.Image.constant([float(each.step) for each in series.variables])
    rounded = series.images(times).map(lambda image: image.select(names).divide(steps).round())
    return cast(rounded.toBands(), sixteen_bits(series.variables)[0])
