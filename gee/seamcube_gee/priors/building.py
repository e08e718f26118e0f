"""A region's prior from Earth Engine: by a request for each cell and four-day step, or by tasks."""

import io
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from seamcube.batch.resources import for_each
from seamcube.errors import InputError
from seamcube.prior import layout
from seamcube.prior.files import check_prior_destination, open_prior, save_prior
from seamcube.prior.layout import CLASSES, SLOT_DAYS
from seamcube.progress import progress
from seamcube.storage.place import Place
from seamcube_gee.images.sources import Collections
from seamcube_gee.priors.by_tasks import due_tasks, medians_by_tasks
from seamcube_gee.priors.medians import TILE_SCALES, Cell, Medians, PriorPlan, plan_prior
from seamcube_gee.service.costs import Cost, dry_run_report
from seamcube_gee.service.faults import EarthEngineError, Gate, fetch
from seamcube_gee.transfer.fetching import request_limit
from seamcube_gee.transfer.store import parts_folder, workspace
from seamcube_gee.transfer.tasks import Destination, parse_destination

YEARS = (2000, 2021)  # SDC500's
PRIOR_WORKERS = 4  # so 16 aggregations at once
_MANY_CELLS = 25
_BYTES_A_CURVE = 1000  # on one date: about ten classes, as text


def build_prior(
    region: Any,
    output: str | PathLike[str],
    *,
    start: Any = YEARS[0],
    end: Any = YEARS[1],
    bands: Sequence[str] | None = None,
    collections: Collections = None,
    workers: int | None = None,
    overwrite: bool = False,
    to: str | None = None,
    dry_run: bool = False,
) -> Any:
    """Build a region's prior from MCD43A1, MCD43A2 and MCD12Q1. An interrupted run resumes.

    Parameters
    ----------
    region, bands, collections, dry_run
        As for `pull`.
    output
        A .nc file or a .zarr store, which `prior=` takes.
    start, end
        The years or days to take the medians over; by default those of SDC500.
    workers
        Requests at once; 4 by default.
    overwrite
        Replace an existing output.
    to
        "drive:FOLDER" or "gs://BUCKET/PATH": compute it in export tasks, which suit large regions.
        The call waits for them and downloads their tables.
    """
    check_prior_destination(output, overwrite)
    workers, place = request_limit(workers, PRIOR_WORKERS), Place.of(output)
    destination = None if to is None else parse_destination(to)
    if destination and destination.kind == "asset":
        raise InputError("A prior's tasks write tables. Give drive:FOLDER or gs://BUCKET/PATH.")
    plan = plan_prior(region, start, end, bands, collections)
    cost = prior_cost(plan, place, destination)
    if len(plan.cells) > _MANY_CELLS and not destination:
        print("So many cells are cheaper as tasks: add `to=` (--to drive:priors).", file=sys.stderr)
    if dry_run:
        return dry_run_report([cost])
    print(f"{cost.part} in {cost.requests:,} {'tasks' if to else 'requests'}.", file=sys.stderr)
    with workspace(place) as parts:
        if destination:
            by_slot = medians_by_tasks(plan, destination, Path(parts.path))
        else:
            by_slot = _medians_by_requests(plan, parts, workers)
        save_prior(_assembled(plan, by_slot), output, overwrite)
    with open_prior(output) as saved:
        return saved.load()


def prior_cost(plan: PriorPlan, output: Place, destination: Destination | None = None) -> Cost:
    """Of what is not done yet."""
    count = len(plan.cells)
    name, parts = f"Prior: {count:,} cell{'s' * (count > 1)} of 50 km", parts_folder(output)
    size = plan.curves * _BYTES_A_CURVE
    if destination:
        tasks = due_tasks(plan, destination, Path(parts.path))
        return Cost(name, tasks, tasks * len(plan.cells) * size, tasks)
    done = set(parts.files())
    due = [slot for it in plan.cells for slot in plan.dates if _part(plan, it, slot) not in done]
    return Cost(name, len(due), sum(len(plan.dates[slot]) for slot in due) * size)


@dataclass
class Asker:
    """Asks for a plan's medians, and remembers how much the server takes at once."""

    plan: PriorPlan
    gate: Gate = field(default_factory=lambda: Gate(1))
    most_years: int = sys.maxsize
    tile_scale: int = TILE_SCALES[0]

    def medians(self, cell: Cell, slot: int) -> Medians:
        """The medians over the years, and the pixels behind them."""
        what = f"compute the prior of cell {cell} for day {SLOT_DAYS[slot]} of the year"
        return self.plan.over_years(self._replies(cell, self.plan.dates[slot], what))

    def _replies(self, cell: Cell, dates: np.ndarray, what: str) -> list[tuple[Any, int]]:
        """All years at once; else in halves, and a single year with less memory."""
        while len(dates) <= self.most_years:
            scale = self.tile_scale
            try:
                return [(fetch(self.plan.by_date(cell, dates, scale), what, self.gate), len(dates))]
            except EarthEngineError as error:
                if not error.may_pass_in_parts or (len(dates), scale) == (1, TILE_SCALES[-1]):
                    raise
            if len(dates) > 1:
                self.most_years = min(self.most_years, (len(dates) + 1) // 2)
            else:
                self.tile_scale = max(self.tile_scale, TILE_SCALES[TILE_SCALES.index(scale) + 1])
        return [it for half in np.array_split(dates, 2) for it in self._replies(cell, half, what)]


def _medians_by_requests(plan: PriorPlan, parts: Place, workers: int) -> dict[int, Medians]:
    asker, shape = Asker(plan, Gate(workers)), (len(plan.cells), len(CLASSES), plan.curves)
    found = {slot: (np.empty((*shape, 3), "f4"), np.empty(shape, "i4")) for slot in plan.dates}
    jobs = [(number, slot) for number in range(len(plan.cells)) for slot in plan.dates]
    with progress("Prior", len(jobs)) as advance:

        def run(job: tuple[int, int]) -> None:
            number, slot = job
            part = parts / _part(plan, plan.cells[number], slot)
            if not part.exists():
                np.savez(file := io.BytesIO(), *asker.medians(plan.cells[number], slot))
                part.write(file.getvalue())
            with np.load(io.BytesIO(part.read())) as kept:
                found[slot][0][number], found[slot][1][number] = kept["arr_0"], kept["arr_1"]
            advance(1)

        for_each(run, jobs, workers)
    return found


def _part(plan: PriorPlan, cell: Cell, slot: int) -> str:
    return f"{plan.identity(cell, plan.dates[slot].tolist())}.npz"


def _assembled(plan: PriorPlan, by_slot: Mapping[int, Medians]) -> xr.Dataset:
    counts = np.zeros((len(plan.cells), len(CLASSES), len(SLOT_DAYS), plan.curves), np.int32)
    values = np.full((*counts.shape, 3), np.nan, np.float32)
    for slot, found in by_slot.items():
        values[:, :, slot], counts[:, :, slot] = found
    everywhere, snow_free = zip(np.split(values, 2, 3), np.split(counts, 2, 3), strict=True)
    times = np.concatenate(list(plan.dates.values()))[:, 0].astype("datetime64[ms]")
    first, last = (each.item().year for each in (times.min(), times.max()))
    attrs = {"source": "Earth Engine", "first_year": first, "last_year": last}
    rows, columns = np.transpose(plan.cells)
    return layout.make_prior(rows, columns, *everywhere, plan.bands, attrs, snow_free)
