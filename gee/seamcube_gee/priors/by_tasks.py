"""A large prior as export tasks, one for each four-day step.

Windows overlap, so a request for each cell reads every pixel four times or more. A task has all
the cells, and the server can share what it reads among them.
"""

import json
import sys
from pathlib import Path

import ee
import numpy as np
import pandas as pd

from seamcube.errors import InputError
from seamcube.io.find.rasters.manifest import (
    MANIFEST_SUFFIX,
    ExportBand,
    ExportGrid,
    ExportTask,
    Manifest,
    read_manifest,
    write_manifest,
)
from seamcube.prior.layout import CELL_COLUMNS, CELL_PIXELS, CELL_ROWS, SLOT_DAYS
from seamcube_gee.places.grids import modis_lattice
from seamcube_gee.priors.medians import TILE_SCALES, Medians, PriorPlan
from seamcube_gee.transfer.exporting import Export
from seamcube_gee.transfer.tasks import (
    TO_SUBMIT,
    Destination,
    file_task,
    refresh,
    start_task,
    was_too_large,
)

_MANIFEST = f"prior{MANIFEST_SUFFIX}"
_COLUMNS = ["row", "column", "medians"]


def due_tasks(plan: PriorPlan, destination: Destination, folder: Path) -> int:
    manifest = _manifest(plan, destination, folder)
    return sum(task.state in TO_SUBMIT for task in manifest.tasks)


def medians_by_tasks(plan: PriorPlan, destination: Destination, folder: Path) -> dict[int, Medians]:
    """Start the missing tasks and wait for all. Returns each slot's medians, by cell."""
    manifest = _manifest(plan, destination, folder)
    folder.mkdir(parents=True, exist_ok=True)
    for task, dates in zip(manifest.tasks, plan.dates.values(), strict=True):
        if task.state in TO_SUBMIT:
            scale = TILE_SCALES[-1 if was_too_large(task.error) else 1]
            table, name = plan.table(plan.cells, dates, scale), task.prefix
            options = {"description": name, "fileFormat": "CSV", "selectors": _COLUMNS}
            start_task(task, file_task(ee.batch.Export.table, table, name, destination, options))
            write_manifest(manifest, folder / _MANIFEST)
    print(
        f"The tasks run without this program: repeat the command to return to them, or cancel "
        f"them with `seamcube gee status --cancel {folder}`.",
        file=sys.stderr,
    )
    tasks = Export(folder)
    tasks.wait()
    paths = [folder / f"{task.prefix}.csv" for task in manifest.tasks]
    if not all(path.exists() for path in paths):  # they may have been put there by hand
        tasks.download()
    return {slot: _read(plan, path) for slot, path in zip(plan.dates, paths, strict=True)}


def _manifest(plan: PriorPlan, destination: Destination, folder: Path) -> Manifest:
    dates = [each.tolist() for each in plan.dates.values()]
    request = {"prior": plan.identity(plan.cells, dates), "to": str(destination)}
    if (folder / _MANIFEST).exists():
        manifest = read_manifest(folder / _MANIFEST)
        if manifest.request != request:
            raise InputError(
                f"{folder} holds the tasks of another prior, or of one with another `to`. Choose "
                "another output, or cancel those tasks and remove that folder."
            )
        refresh(manifest)
        return manifest
    tasks = [
        ExportTask(
            prefix=f"prior_{request['prior']}_{SLOT_DAYS[slot]:03}",
            times=each[:, 0].astype("datetime64[ms]").tolist(),
        )
        for slot, each in plan.dates.items()
    ]
    cells = modis_lattice(500 * CELL_PIXELS)
    grid = ExportGrid(
        crs=cells.local_crs, transform=cells.transform, shape=(CELL_ROWS, CELL_COLUMNS)
    )
    bands = [ExportBand(name=band) for band in plan.bands]
    return Manifest(grid=grid, bands=bands, tasks=tasks, request=request)


def _read(plan: PriorPlan, path: Path) -> Medians:
    try:
        texts = pd.read_csv(path, index_col=_COLUMNS[:2])["medians"]
        cells = [plan.arrays(json.loads(texts[cell])) for cell in plan.cells]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not the whole table of its task ({error!r:.80}). Remove it, and repeat."
        ) from error
    values, counts = map(np.array, zip(*cells, strict=True))
    return values, counts
