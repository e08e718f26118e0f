"""Export tasks, and the manifests through which they resume and their files are read."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import ee
import numpy as np
import pandas as pd

from seamcube.errors import InputError
from seamcube.io.find.rasters.manifest import (
    MANIFEST_SUFFIX,
    MANIFEST_VERSION,
    ExportTask,
    Manifest,
    read_manifest,
    write_manifest,
)
from seamcube.progress import progress
from seamcube.storage.place import Place
from seamcube_gee.images.series import Series
from seamcube_gee.images.sources import Collections, digest
from seamcube_gee.service.connection import current_login
from seamcube_gee.service.costs import Cost, dry_run_report
from seamcube_gee.service.faults import EarthEngineError
from seamcube_gee.transfer import downloads
from seamcube_gee.transfer.orders import Order, place_order
from seamcube_gee.transfer.store import alone
from seamcube_gee.transfer.tasks import (
    ACTIVE,
    TO_SUBMIT,
    Destination,
    about,
    build_task,
    empty_manifest,
    grid_of,
    manifest_paths,
    parse_destination,
    plain,
    refresh,
    start_task,
    times_of,
    was_too_large,
)

_MOST_BANDS = 1000
_VALUES_A_TASK = 2 * 10**9  # a month of a MODIS tile
_POLL_SECONDS = 30


def export(
    product: Any,
    region: Any,
    start: Any,
    end: Any,
    output: str | PathLike[str],
    *,
    to: str | None = None,
    bands: Sequence[str] | None = None,
    collections: Collections = None,
    dry_run: bool = False,
) -> Any:
    """Export what `pull` would fetch, and return the `Export`.

    A rerun starts only the tasks that are missing or failed, or whose days have gained images.

    Parameters
    ----------
    product, region, start, end, bands, collections, dry_run
        As for `pull`.
    output
        A local folder for the manifests. Download the files into it, and `open_stack` opens it.
    to
        "drive:FOLDER", "gs://BUCKET/PATH", or an asset folder, "projects/PROJECT/assets/FOLDER".
        By default, a Drive folder with the name of `output`.
    """
    folder = Path(output).expanduser().absolute()
    destination = parse_destination(to or f"drive:{folder.name}")
    order = place_order(product, region, start, end, bands, collections)
    if order.region.names:
        raise InputError("An export is for an area. Fetch sites with `pull`, which needs no task.")
    order = _continuing(order, folder)
    with nullcontext() if dry_run else _exclusive(folder):
        plans = [(each, *_planned(folder, order, each, destination)) for each in order.series]
        if dry_run:
            return dry_run_report(_cost(order, series, it) for series, _, it in plans)
        for _, path, manifest in plans:  # so that what is never submitted shows as missing
            write_manifest(manifest, path)
        for series, path, manifest in plans:
            for task in _due(manifest, series):
                times = times_of(task)
                start_task(task, build_task(task.prefix, times, order, series, destination))
                task.revision = digest(series.revision(times))
                write_manifest(manifest, path)
    return Export(folder)


class Export:
    """The tasks of an export, from the folder that holds its manifests."""

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        if not self._paths():
            raise InputError(f"{folder} holds no export manifest. Name the `output` of an export.")

    def __str__(self) -> str:
        table = self._table()
        counts = Counter(table["state"].str.lower())
        lines = [", ".join(f"{count} {state}" for state, count in counts.items()) + "."]
        lines += [_failure(row.task, row.error) for row in table.itertuples() if row.error]
        destinations = {read_manifest(path).request["to"] for path in self._paths()}
        held = {downloads.task_of(each.name) for each in self.folder.rglob("*")}
        if set(counts) == {"succeeded"} and not held >= set(table["task"]):
            kinds = {parse_destination(each).kind for each in destinations}
            lines.append(
                f"Read the assets with `seamcube gee pull {self.folder} ...`."
                if kinds == {"asset"}
                else f"Download the files from {', '.join(destinations)} into {self.folder}: "
                "`seamcube gee status --download` or `download()` does it."
            )
        return "\n".join(lines)

    __repr__ = __str__

    def status(self) -> pd.DataFrame:
        """Ask for each task's state: a row for each, with its dates and any error."""
        current_login()
        with _exclusive(self.folder):
            for path in self._paths():
                manifest = read_manifest(path)
                refresh(manifest)
                write_manifest(manifest, path)
        return self._table()

    def wait(self) -> pd.DataFrame:
        """Return the status once every task has succeeded; raise once all have ended otherwise."""
        finished = 0
        with progress("Export tasks", len(self._table())) as advance:
            while (active := (table := self.status())["state"].isin(ACTIVE)).any():
                advance((~active).sum() - finished)
                finished = (~active).sum()
                time.sleep(_POLL_SECONDS)
        if (table["state"] != "SUCCEEDED").any():
            way_out = "Repeat the export to submit those tasks again."
            raise EarthEngineError("finish the export", str(self), "lasting", way_out)
        return table

    def cancel(self) -> pd.DataFrame:
        """Cancel the tasks that have not ended, and return the status."""
        current_login()
        for task in (task for path in self._paths() for task in read_manifest(path).tasks):
            if task.state in ACTIVE:
                about(task, ee.data.cancelOperation, "cancel")
        return self.status()

    def download(self) -> pd.DataFrame:
        """Fetch the finished tasks' files that the folder lacks, and return the status."""
        table = self.status()
        with _exclusive(self.folder):
            for manifest in map(read_manifest, self._paths()):
                destination = parse_destination(manifest.request["to"])
                if destination.kind == "asset":
                    raise InputError(
                        f"{self.folder} is an export to assets, which has no files. Give that "
                        "folder to `pull` in place of a product."
                    )
                if done := {task.prefix for task in manifest.tasks if task.state == "SUCCEEDED"}:
                    downloads.download(destination, done, self.folder)
        return table

    def _paths(self) -> list[Path]:
        return manifest_paths(self.folder)

    def _table(self) -> pd.DataFrame:
        rows = [
            (task.prefix, task.times[0].date(), task.times[-1].date(), task.state, task.error or "")
            for path in self._paths()
            for task in read_manifest(path).tasks
        ]
        return pd.DataFrame(rows, columns=["task", "start", "end", "state", "error"])


def _exclusive(folder: Path) -> AbstractContextManager[None]:
    return alone(Place.of(folder / ".seamcube-export.lock"), Place.of(folder))


def _continuing(order: Order, folder: Path) -> Order:
    paths = (folder / f"{each.name}{MANIFEST_SUFFIX}" for each in order.series)
    earlier = next((read_manifest(path) for path in paths if path.exists()), None)
    return order.continuing(earlier.request, grid_of(earlier)) if earlier else order


def _planned(
    folder: Path, order: Order, series: Series, destination: Destination
) -> tuple[Path, Manifest]:
    """The series' manifest, brought up to date and with a task for each time that lacks one."""
    path = folder / f"{series.name}{MANIFEST_SUFFIX}"
    request = {**order.identity(), "collections": series.identity(), "to": str(destination)}
    manifest = read_manifest(path) if path.exists() else empty_manifest(order, series, request)
    if changed := [key for key, value in request.items() if manifest.request.get(key) != value]:
        raise InputError(f"{path} is of an export with another `{changed[0]}`. Use a new folder.")
    refresh(manifest)
    stale = [task for task in manifest.tasks if _is_stale(task, series)]
    manifest.version = MANIFEST_VERSION
    manifest.superseded += [task.prefix for task in stale]
    # The digest keeps apart the files of two regions that share a name and a destination, and
    # those of a task from those of the one that it replaces.
    known = [request, len(manifest.superseded)] if manifest.superseded else request
    stem = "_".join([plain(folder.name), series.name, digest(known)[:6]])
    tasks = [task for task in manifest.tasks if task not in stale]
    manifest.tasks = _revised(tasks, series.times, stem, _steps_a_task(order))
    return path, manifest


def _due(manifest: Manifest, series: Series) -> list[ExportTask]:
    """A task for dates outside this request stays as it is until they are asked for."""
    unsent = (task for task in manifest.tasks if task.state in TO_SUBMIT)
    return [task for task in unsent if np.isin(times_of(task), series.times).all()]


def _cost(order: Order, series: Series, manifest: Manifest) -> Cost:
    due = _due(manifest, series)
    steps = sum(len(task.times) for task in due)
    size = 2 * steps * len(series.variables) * math.prod(order.grids[0].shape)
    return Cost(str(replace(order, series=(series,))), len(due), size, len(due))


def _is_stale(task: ExportTask, series: Series) -> bool:
    """Whether images that change its values have arrived since it was started."""
    times = times_of(task)
    known = task.revision and task.state not in TO_SUBMIT and np.isin(times, series.times).all()
    return bool(known) and task.revision != digest(series.revision(times))


def _revised(
    tasks: list[ExportTask], times: np.ndarray, stem: str, length: int
) -> list[ExportTask]:
    """The tasks with those that were too large halved, and with new ones for the other times."""
    tasks = [task for task in tasks if not _is_outdated(task, times)]
    kept, runs = [], _new_runs(times, np.concatenate([[], *map(times_of, tasks)]), length)
    for task in tasks:
        if was_too_large(task.error) and len(task.times) > 1:
            runs += np.array_split(times_of(task), 2)
        else:
            kept.append(task)
    return sorted(kept + [_new_task(stem, run) for run in runs], key=lambda task: task.times[0])


def _steps_a_task(order: Order) -> int:
    values = len(order.variables) * math.prod(order.grids[0].shape)
    return max(min(_MOST_BANDS // len(order.variables), _VALUES_A_TASK // values), 1)


def _new_runs(times: np.ndarray, listed: np.ndarray, length: int) -> list[np.ndarray]:
    """The times that no task has, in unbroken runs of at most `length`."""
    new = np.flatnonzero(~np.isin(times, listed))
    stretches = np.split(new, np.flatnonzero(np.diff(new) > 1) + 1)
    return [
        times[each[at : at + length]] for each in stretches for at in range(0, each.size, length)
    ]


def _new_task(stem: str, times: np.ndarray) -> ExportTask:
    moments = times.astype("datetime64[ms]").tolist()
    return ExportTask(prefix=f"{stem}_{moments[0]:%Y%m%d}_{moments[-1]:%Y%m%d}", times=moments)


def _is_outdated(task: ExportTask, times: np.ndarray) -> bool:
    """Whether it must be submitted anew, and an image has since arrived between its own."""
    own = times_of(task)
    between = (times >= own[0]) & (times <= own[-1])
    return task.state in TO_SUBMIT and set(own) < set(times[between])


def _failure(task: str, reason: str) -> str:
    smaller = " A rerun submits it in smaller parts." if was_too_large(reason) else ""
    return f"{task} failed: {reason.rstrip('.')}.{smaller}"
