"""A job run into a file: what of an earlier run can stand, and publishing the result."""

import math
import os
import sys
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from seamcube._version import __version__
from seamcube.batch import extend, identity, lazy, notes, report, resume, tiles
from seamcube.batch.job import Job
from seamcube.batch.resources import memory_bytes, within_reach, worker_count
from seamcube.batch.state import Mark, Record, Workspace, clear_runs, record_place
from seamcube.batch.work import Crew
from seamcube.errors import InputError
from seamcube.model.cube import UNFINISHED
from seamcube.model.grid import crs_of
from seamcube.model.qa import Source
from seamcube.model.stack import day_dates
from seamcube.progress import announce_compilation
from seamcube.storage import cubes, zarr_store
from seamcube.storage.contents import RUN_RECORD, Contents, DamageError
from seamcube.storage.metadata import DESCRIPTION
from seamcube.storage.ownership import check_place, destination
from seamcube.storage.packing import encoded
from seamcube.storage.place import Place
from seamcube.storage.staging import claimed, partial, publish

_FORMAT_MARKS = ("seamcube_format", "seamcube_format_version")


def run_job(
    job: Job,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    packed: bool = True,
    memory: str | int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> report.Summary:
    """Write the job's cube, or what an earlier run left of it. See `save` for the arguments."""
    place = destination(output, job.sources)
    layout, bare = _layouts(job, packed)
    form = cubes.check_format(layout, Place.of(output))
    workers = worker_count(workers)
    limit = memory_bytes(memory, 1) if scheduler else within_reach(memory_bytes(memory, workers))
    if form == "geotiff" and not scheduler and (needed := cubes.geotiff_bytes(layout)) > limit:
        raise InputError(
            f"Writing one GeoTIFF of this size needs {report.size_text(needed)}, and "
            f"{report.size_text(limit)} is allowed. Pass memory= (--memory "
            f"{math.ceil(needed / 1e6)}MB) or more, or save as .zarr or .nc."
        )
    announce_compilation()
    with ExitStack() as context:
        cluster = None
        if scheduler:
            from seamcube.batch.cluster import connected

            cluster = context.enter_context(connected(scheduler))
        context.enter_context(claimed(place, "repeat the command to finish"))
        run = _Run(job, layout, bare, place, form, packed, Crew(limit, workers, cluster))
        context.callback(run.clear_what_is_idle)
        return run.complete(overwrite)


@dataclass(frozen=True)
class _Run:
    job: Job
    layout: xr.Dataset
    bare: xr.Dataset  # the layout without the user's notes
    output: Place
    form: cubes.Format
    packed: bool
    crew: Crew

    def complete(self, overwrite: bool) -> report.Summary:
        record = self._new_record()
        stopped = None if overwrite else self._stopped()
        if overwrite or self._may_replace(stopped, record):
            record.replaces, old = _stamp_of(self.output), None
        else:
            old = self._finished()
        given = notes.notes_of(self.layout, self.bare)
        if old and self._is_complete(old, record):
            notes.write_notes(given, self.output)
            return self._summary(old, " It was already complete.")
        check_place(self.output, bool(old or record.replaces), "cube")
        if old is None:
            return self._summary(self._carry_out(record, stopped), "")
        with suppress(DamageError):  # what it has lost is computed again
            if contents := Contents.read(self.output):
                extend.require_unedited(self.output, old, contents)
        if not old.has_models_of(record):
            message = "is from another version of the method, so all of it is computed again."
            print(f"{self.output} {message}", file=sys.stderr)
        if record.kept_days:
            record.chunks = old.chunks
        run = replace(self, layout=notes.with_stored_notes(self.layout, given, self.output))
        record = run._carry_out(record, stopped, old)
        kept = f"{len(old.days):,} {self._unit}s, of which {record.kept_days:,} stood unchanged"
        grown = old.days != record.days or old.checksums != record.checksums
        return self._summary(record, f" Extended from {kept}." if grown else " It was made anew.")

    def clear_what_is_idle(self) -> None:
        """Bad input leaves nothing behind, but finished work is kept."""
        with suppress(InputError):
            stopped = self._stopped()
            works = stopped and Workspace.of(self._partial, stopped).has_work()
            if not zarr_store.successor(self.output):
                clear_runs(self._partial, stopped if works else None)

    @property
    def _partial(self) -> Place:
        return partial(self.output)

    @property
    def _unit(self) -> str:
        return "period" if "every" in self.job.frame.attrs else "day"

    def _new_record(self) -> Record:
        chunks, crs = self.crew.chunks(self.job), crs_of(self.job.frame)
        if self.form == "geotiff":  # which are written from whole images
            chunks["time"] = min(chunks["time"], cubes.geotiff_days(self.layout, self.crew.memory))
        return Record(
            package_versions=[__version__],
            settings=identity.settings_of(self.job, self.packed),
            models=identity.models_of(self.job),
            crs=crs.to_wkt() if crs else "",
            fingerprints=identity.fingerprints(self.job),
            stamp=identity.stamp(self.job),
            days=identity.days_of(self.job),
            chunks=chunks,
            run=f"run-{uuid4().hex}",
        )

    def _stopped(self) -> Record | None:
        """The run that has work in `.partial`, unless it has been published since."""
        stopped = Record.read(record_place(self._partial), self._partial / "cube.zarr")
        with suppress(InputError):
            if stopped and stopped.run and (old := self._finished()) and old.run == stopped.run:
                return None
        return stopped

    def _finished(self) -> Record | None:
        if self.form != "zarr" or zarr_store.successor(self.output):
            return None
        return Record.read(self.output / RUN_RECORD, self.output)

    def _may_replace(self, stopped: Record | None, record: Record) -> bool:
        """Whether this very run was begun with leave to replace what is there now."""
        if zarr_store.successor(self.output):  # half replaced, and its successor is damaged
            return True
        if (
            stopped is None
            or not self.output.exists()
            or stopped.changes(record, self.job.defaults)
        ):
            return False
        return _stamp_of(self.output) in stopped.replaces.split()

    def _is_complete(self, old: Record, record: Record) -> bool:
        """Otherwise sets the days of `old` that `record` keeps, or raises `InputError`."""
        keys = identity.observation_keys(self.job.observations)
        changes = old.changes(record, self.job.defaults)
        if not identity.only_attributes(changes) or set(keys) != set(old.checksums):
            record.kept_days = extend.days_to_keep(self.job, old, record, self.output)
            return False
        knowable = old.format_version > 1 or identity.checksums_tell_all(self.job)
        if not (knowable and old.has_models_of(record)):
            return False
        if (contents := Contents.read(self.output)) is None:
            raise DamageError(self.output, "its metadata is missing")
        extend.require_unedited(self.output, old, contents)
        if inputs := self._changed_values(old, record):
            raise extend.refusal(self.output, inputs)
        if not changes:
            contents.verify(self.output)
        return not changes

    def _changed_values(self, old: Record, record: Record) -> list[str]:
        if old.stamp and old.stamp == record.stamp:
            return []
        windows = [tiles.window_named(name) for name in old.digests] or None
        with Workspace.of(self._partial, record).owned() as workspace:
            found = self.crew.inspect(self.job, old, workspace, windows)
        if windows is None:
            sums = self._checksums(found)
            return [] if sums == old.checksums else [next(iter(self.job.all_inputs))]
        return resume.differing(list(old.digests.values()), found)

    def _carry_out(
        self, record: Record, stopped: Record | None, old: Record | None = None
    ) -> Record:
        """Compute and publish, in the place of `old` if that is extended."""
        resumed = stopped and resume.continued(self.job, stopped, record, self.output)
        if not resumed:
            clear_runs(self._partial)
        record = resumed or record
        with Workspace.of(self._partial, record).owned() as workspace:
            if stopped and resumed:
                self._review(record, workspace, stopped.stamp)
                if not self.crew.quiet:
                    print(f"Continuing the unfinished run for {self.output}.", file=sys.stderr)
            record.write(record_place(self._partial))
            files = zarr_store.layout_files(self.layout, record.chunks)
            contents = _lay_out(files, workspace, {UNFINISHED: "Repeat the command."})
            sound = extend.keep_chunks(self.output, workspace.store, self.job, record, contents)
            if sound:
                self._compute(record, workspace, contents, old)
            if not record.kept_days or (sound and extend.same_pixels_lack_data(record)):
                self._publish(record, workspace, files, contents, old)
                return record
        return self._carry_out(self._new_record(), None, old)  # with no day kept

    def _review(self, record: Record, workspace: Workspace, stamp: str) -> None:
        if changes := resume.review(self.job, self.crew, record, workspace, stamp):
            raise resume.refusal(self.output, changes)

    def _compute(
        self, record: Record, workspace: Workspace, contents: Contents, old: Record | None
    ) -> None:
        """Until every tile is there and whole, and fill in the record and the contents."""
        for last in (False, True):
            job = self._fed(record, workspace)
            self.crew.compute(job, record, workspace, self.packed, self.layout.nbytes)
            marks = {tiles.name_of(each): workspace.mark(each) for each in workspace.done()}
            for mark in filter(None, marks.values()):
                for name, rows in mark.chunks.items():
                    contents.stamps[name][tuple(rows[:, :-2].T)] = rows[:, -2:]
            lost = contents.first_lost(workspace.store, self.job.outputs)
            stamp = record.stamp and identity.stamp(self.job)
            if not lost and all(marks.values()) and stamp == record.stamp:
                break
            if last:
                raise InputError(
                    f"{f'{workspace.store}/{lost}' if lost else 'The input'} changed while it was "
                    "in use. Repeat the command once nothing else writes there."
                )
            before, record.stamp = record.stamp, stamp
            self._review(record, workspace, before)
        done = {name: mark for name, mark in marks.items() if mark}
        record.digests = {name: mark.digests for name, mark in done.items()}
        record.checksums = self._checksums(list(done.values()))
        counts = np.sum([mark.counts for mark in done.values()], axis=0).tolist()
        record.counts = (old.counts[: record.kept_days] if old else []) + counts
        if old:
            try:
                extend.require_same_observations(old, record, self.output)
            except InputError:
                clear_runs(self._partial)
                raise

    def _fed(self, record: Record, workspace: Workspace) -> Job:
        """The job for the days not kept. The cubes that it reads are run first, into scratch."""
        job = self.job
        if record.kept_days and job.for_dates:
            job = job.for_dates(dates=day_dates(record.days[record.kept_days :]))
        if job.source:
            return job.fed(_saved(job.source, workspace.scratch / "source.zarr", self.crew))
        for at, (name, inner) in enumerate(lazy.jobs_within(job).items()):
            place = workspace.scratch / f"within-{at}.zarr"
            job = lazy.with_saved(job, name, _saved(inner, place, replace(self.crew, quiet=True)))
        return job

    def _checksums(self, marks: list[Mark]) -> dict[str, int]:
        sums: Any = np.sum([mark.checksums for mark in marks], axis=0, dtype=np.uint32).tolist()
        return dict(zip(identity.observation_keys(self.job.observations), sums, strict=True))

    def _publish(
        self,
        record: Record,
        workspace: Workspace,
        files: dict[str, bytes],
        contents: Contents,
        old: Record | None,
    ) -> None:
        store, attrs = workspace.store, {"seamcube_version": ", ".join(record.package_versions)}
        workspace.require_owner()
        workspace.scratch.remove()
        check_place(self.output, bool(record.replaces or old), "cube")
        contents.metadata = _lay_out(files, workspace, attrs).metadata
        if self.layout is not self.bare:  # so that an extension can tell the notes from ours
            files = zarr_store.layout_files(self.bare.assign_attrs(attrs), record.chunks)
            contents.metadata = zarr_store.layout_contents(files).metadata
        for name in store.files():
            if name.endswith((".tmp", ".partial")):  # of a write that was killed
                (store / name).remove()
        contents.write(store)
        record.model_copy(update={"replaces": ""}).write(store / RUN_RECORD)
        if self.form == "zarr":
            publish(store, self.output)
        else:
            self._export(record, store, attrs)
        clear_runs(self._partial)

    def _export(self, record: Record, store: Place, attrs: dict[str, str]) -> None:
        def vouch_for(finished: Place) -> None:
            """These formats carry no record by which a rerun could know its own output."""
            replaces = f"{record.replaces} {_stamp_of(finished)}"
            record.model_copy(update={"replaces": replaces}).write(record_place(self._partial))

        with cubes.in_chunks(zarr_store.opened(store, mask_and_scale=False, cache=False)) as values:
            stored = self.layout.copy(data={name: values[name].data for name in self.layout})
            stored, overwrite = stored.assign_attrs(attrs), bool(record.replaces)
            cubes.write_stored(
                stored,
                self.output,
                self.form,
                record.chunks,
                overwrite,
                vouch_for,
                self.crew.memory,
            )

    def _summary(self, record: Record, note: str) -> report.Summary:
        counts = np.sum(record.counts, axis=0)
        if counts[Source.NO_DATA] and {"region", "resampling"} & set(self.job.frame.attrs):
            note += " Those beyond the region or the data count as no_data."
        return report.Summary(self.output, len(record.days), counts, note, self._unit)


def _lay_out(files: dict[str, bytes], workspace: Workspace, attrs: dict[str, str]) -> Contents:
    files = zarr_store.with_attributes(files, attrs)
    for key, data in files.items():
        (workspace.store / key).write(data)
    return zarr_store.layout_contents(files)


def _saved(job: Job, place: Place, crew: Crew) -> xr.Dataset:
    """Unpacked. It resumes as any run does."""
    _Run(job, *_layouts(job, False), place, "zarr", False, crew).complete(False)
    return cubes.read_dataset(place)


def _stamp_of(output: Place) -> str:
    """Differs for each output that is written, and stays as that is renamed."""
    folder = not output.is_local or Path(output.path).is_dir()
    parts = [output / name for name in (".zmetadata", DESCRIPTION)] if folder else [output]
    stamps = [
        each[:2] if output.is_local else each for it in parts for each in it.stamps().values()
    ]
    return "".join(str(stamps).split())


def _layouts(job: Job, packed: bool) -> tuple[xr.Dataset, xr.Dataset]:
    """The cube as it will be stored, with placeholders for its values; and without any notes."""
    cube = job.placeholder()
    bare = encoded(cube, packed)
    if not job.attributes:
        return bare, bare
    cube, marks = cube.copy(), {name: cube.attrs[name] for name in _FORMAT_MARKS}
    for name, attrs in job.attributes.items():
        (cube.variables[name] if name else cube).attrs = dict(attrs)
    return encoded(cube.assign_attrs(marks), packed), bare
