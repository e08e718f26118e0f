"""A job as a cube in memory, or as a lazy one."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import xarray as xr

from seamcube.batch.job import Job, Tile
from seamcube.errors import InputError
from seamcube.progress import announce_compilation, progress

Item = TypeVar("Item")


def evaluate(job: Job, workers: int | None = None) -> xr.Dataset:
    """The job's cube: lazy if an input is lazy, else computed now on `workers` threads."""
    workers = worker_count(workers)
    announce_compilation()
    with progress(str(job.frame.attrs["method"])) as advance:
        inputs = {
            name: each.compute() for name, each in {**job.inputs, **job.coarse_inputs}.items()
        }
        origin, days = (0,) * len(job.shape), job.frame.sizes["time"]
        [arrays] = job.compute(Tile(job.frame, inputs, origin, days, workers, advance))
    return job.label(arrays)


def worker_count(workers: int | None) -> int:
    """`workers`, or the cores that this process may use."""
    if workers is None:
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers must be a whole number from 1, not {workers!r}.")
    return workers


def for_each(work: Callable[[Item], object], items: Iterable[Item], workers: int) -> None:
    """Run `work` on threads. The first error, or an interrupt, cancels what has not started."""
    if workers == 1:
        for item in items:
            work(item)
        return
    with ThreadPoolExecutor(workers) as pool:
        for _ in pool.map(work, items):
            pass
