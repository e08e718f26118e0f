"""A job's tiles, on threads here or on a cluster: computed, or compared with earlier ones."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from seamcube.batch import cutting, identity, report, tiles
from seamcube.batch.agenda import Agenda, Task
from seamcube.batch.job import Job
from seamcube.batch.stages import Layer, Stage, layers_of, nothing
from seamcube.batch.state import Mark, Record, Workspace
from seamcube.batch.tasks import Tasks
from seamcube.batch.tiles import Window
from seamcube.progress import Advance, compiling_seconds, ignore, progress
from seamcube.storage.packing import scale_of

if TYPE_CHECKING:
    from seamcube.batch.cluster import Cluster


class Pool(Protocol):
    @property
    def room(self) -> int:
        """How many tasks it should be given at a time."""

    def submit(self, work: Callable[..., Any], item: Any, advance: Advance) -> None:
        """Start `work(tasks, item)`."""

    def next_done(self) -> tuple[Any, Any]:
        """Wait for an item, and give it with its result."""


@dataclass(frozen=True)
class Crew:
    """Who does the work, and within what limits."""

    memory: float
    workers: int
    cluster: "Cluster | None"
    quiet: bool = False  # for a lesser part of a run, whose forecast would pass for the whole's

    def chunks(self, job: Job) -> dict[str, int]:
        stages = stages_of(job)
        sharing = 1 if stages[-1].margin or self.cluster else self.workers
        return cutting.choose_chunks(job, stages, self.memory / sharing)

    def compute(
        self, job: Job, record: Record, workspace: Workspace, packed: bool, stored_bytes: int
    ) -> None:
        """The tiles that `workspace` lacks."""
        cuts = self._cuts(job, stages_of(job), record)
        cutting.require_room(cuts, self.memory)
        chunk = [record.chunks[dim] for dim in job.space]
        if windows := list(workspace.pending(job.shape, cuts.stages[-1].tile, chunk)):
            tasks = self._tasks(job, cuts, record, workspace, packed, inspects=False)
            self._run(job.frame.attrs["method"], tasks, windows, stored_bytes)

    def inspect(
        self, job: Job, record: Record, workspace: Workspace, windows: list[Window] | None = None
    ) -> list[Mark]:
        """The checksums and digests of what these tiles, or any that cover the job, are given."""
        workspace.scratch.remove()  # it may hold what the input was before
        if job.stages:
            job = replace(job, outputs={}, stages=(Stage("marks", nothing),))
        cuts = self._cuts(job, stages_of(job), record)
        if windows is None:
            windows = list(tiles.windows(tiles.whole(job.shape), cuts.stages[-1].tile))
        tasks = self._tasks(job, cuts, record, workspace, True, inspects=True)
        marks = self._run("comparing", tasks, windows) if windows else {}
        workspace.scratch.remove()
        return [marks[tiles.name_of(window)] for window in windows]

    def _cuts(self, job: Job, stages: Sequence[Stage], record: Record) -> cutting.Cuts:
        workers = 1 if self.cluster else self.workers
        return cutting.choose_cuts(job, stages, record.chunks, self.memory, workers)

    def _tasks(
        self,
        job: Job,
        cuts: cutting.Cuts,
        record: Record,
        workspace: Workspace,
        packed: bool,
        inspects: bool,
    ) -> Tasks:
        rounded = {name: each for name, each in layers_of(job.stages).items() if each.rounded}
        ready = cutting.passed_on(job, job.stages) | rounded if packed else {}
        small = {name: _packed(name, each) for name, each in ready.items()}
        shelves = []
        for cut in cuts.stages[:-1]:
            layers = {name: small.get(name, each) for name, each in cut.stage.writes.items()}
            if direct := cutting.written_at_once(job, cut, record.chunks):
                layers |= dict.fromkeys(direct, cutting.stamps_layer(job, record.chunks))
            shelves.append(cutting.shelf_for(job, cuts, cut, layers, workspace.scratch))
        return Tasks(
            job=replace(job, origins={}, for_dates=None),
            cuts=cuts,
            shelves=shelves,
            reordered=cutting.reorderings(job, cuts, workspace.scratch),
            observed=identity.observed_inputs(job),
            digests=identity.whole_digests(job) if job.stages else {},
            workspace=workspace,
            first_day=record.kept_days,
            chunks=record.chunks,
            workers=1 if self.cluster else self.workers // cuts.at_once,
            packed=packed,
            inspects=inspects,
        )

    def _run(
        self, label: str, tasks: Tasks, windows: list[Window], stored_bytes: int = 0
    ) -> dict[str, Any]:
        """Returns the last stage's results, by the name of their window."""
        cuts, results = tasks.cuts, {}
        agenda = Agenda(tasks.job.shape, cuts, tasks.shelves, _sources(cuts), windows)
        shares = [cut.stage.share for cut in cuts.stages]
        forecast = self._forecast(tasks, agenda, shares, stored_bytes)
        whole = sum(map(math.prod, zip(shares, agenda.work, strict=True)))
        readers = {at for at, cut in enumerate(cuts.stages) if cut.stage.inputs}
        with self._pool(tasks) as pool:
            if agenda.has_tasks_of(readers):
                _reorder(pool, tasks)
            with progress(label, whole) as advance:
                for task, (seconds, result) in _finished(pool, agenda, shares, advance):
                    if text := forecast.after(task.stage, agenda.size(task), seconds):
                        print(text, file=sys.stderr)
                    if task.stage == len(tasks.shelves):
                        results[tiles.name_of(task.block[1:])] = result
                    elif task.stage in readers and not agenda.has_tasks_of(readers):
                        for shelf in tasks.reordered.values():
                            shelf.folder.remove()
        return results

    def _forecast(
        self, tasks: Tasks, agenda: Agenda, shares: list[float], stored_bytes: int
    ) -> report.Forecast:
        job, cuts = tasks.job, tasks.cuts
        scratch = agenda.most_bytes + sum(job.all_inputs[name].nbytes for name in tasks.reordered)
        sizes = report.sizes_text(tasks.workspace.folder, stored_bytes, scratch)
        at_once = self.cluster.threads if self.cluster else cuts.at_once
        cores = at_once if self.cluster else self.workers
        size = tiles.output_bytes(job) + sum(each.nbytes for each in job.all_inputs.values())
        forecast = report.Forecast(sizes, cuts.overhead, list(agenda.work), shares, at_once, cores)
        if tasks.inspects or self.quiet:
            forecast.said = True
        elif text := forecast.at_the_start(size * agenda.work[-1]):
            print(text, file=sys.stderr)
        return forecast

    @contextmanager
    def _pool(self, tasks: Tasks) -> Iterator[Pool]:
        if self.cluster:
            with self.cluster.pool(tasks) as pool:
                yield pool
        else:
            with ThreadPoolExecutor(tasks.cuts.at_once) as threads:
                yield _Threads(threads, tasks)


def stages_of(job: Job) -> list[Stage]:
    """As a run sees them: a job without any is a single one."""
    if job.stages:
        return identity.with_checksums(job)
    inputs, sizes = dict.fromkeys(job.all_inputs), (job.margin, job.alignment, job.scratch_bytes)
    return [Stage("tiles", nothing, {}, (), inputs, 0, None, *sizes)]


def _packed(name: str, layer: Layer) -> Layer:
    return replace(layer, dtype="int16") if scale_of(name, layer.dtype) else layer


def _sources(cuts: cutting.Cuts) -> list[list[int]]:
    """For each stage, those that it reads from. The last takes all that no other does."""
    stages = [cut.stage for cut in cuts.stages]
    reads = [set(stage.reads) for stage in stages]
    reads[-1] |= set(layers_of(stages)).difference(*reads)
    return [[at for at, it in enumerate(stages) if names & set(it.writes)] for names in reads]


def _reorder(pool: Pool, tasks: Tasks) -> None:
    items = []
    for name, shelf in tasks.reordered.items():
        done, blocks = set(shelf.folder.files()), list(shelf.blocks(tiles.whole(shelf.shape[1:])))
        items += [(name, block) for block in blocks if shelf.name(block) not in done]
        for stale in done - set(map(shelf.name, blocks)):
            (shelf.folder / stale).remove()
    with progress("reordering", len(items)) as advance:
        running = 0
        while items or running:
            while items and running < pool.room:
                pool.submit(Tasks.reorder, items.pop(0), ignore)
                running += 1
            pool.next_done()
            running -= 1
            advance(1)


def _finished(
    pool: Pool, agenda: Agenda, shares: list[float], advance: Advance
) -> Iterator[tuple[Task, Any]]:
    told: dict[str, float] = {}  # how much of each running task the bar shows

    def tell(task: Task, done: float) -> None:
        told[repr(task)] += done
        advance(done * agenda.size(task) * shares[task.stage])

    while True:
        while len(told) < pool.room and (task := agenda.take()):
            told[repr(task)] = 0
            pool.submit(_timed, task, partial(tell, task))
        if not told:
            return
        task, result = pool.next_done()
        tell(task, 1 - told[repr(task)])
        del told[repr(task)]
        agenda.finish(task)
        yield task, result


def _timed(tasks: Tasks, task: Task, advance: Advance = ignore) -> tuple[float, Mark | None]:
    started = time.perf_counter() - compiling_seconds()
    result = tasks.run(task, advance)
    return time.perf_counter() - compiling_seconds() - started, result


class _Threads:
    def __init__(self, threads: ThreadPoolExecutor, tasks: Tasks) -> None:
        self._threads, self._tasks, self.room = threads, tasks, tasks.cuts.at_once
        self._running: dict[Future, Any] = {}

    def submit(self, work: Callable[..., Any], item: Any, advance: Advance) -> None:
        if self.room > 1:
            future = self._threads.submit(work, self._tasks, item, advance)
        else:  # in this thread, which an interrupt can stop
            (future := Future()).set_result(work(self._tasks, item, advance))
        self._running[future] = item

    def next_done(self) -> tuple[Any, Any]:
        future = wait(self._running, return_when=FIRST_COMPLETED).done.pop()
        return self._running.pop(future), future.result()
