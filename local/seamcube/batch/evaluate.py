"""A job as a cube in memory, or as a lazy one."""

from dataclasses import replace

import xarray as xr

from seamcube.batch.job import Job, Tile
from seamcube.batch.lazy import lazy_cube
from seamcube.batch.resources import half_the_memory, worker_count
from seamcube.batch.tiles import output_bytes
from seamcube.progress import announce_compilation, progress
from seamcube.storage.guarding import graph_names


def evaluate(job: Job, workers: int | None = None) -> xr.Dataset:
    """The job's cube, computed now on `workers` threads; lazy if an input is, or if too large."""
    cube = _cube(job, worker_count(workers))
    cube.encoding["inputs"] = job.sources  # which `save` must not replace
    return cube


def _cube(job: Job, workers: int) -> xr.Dataset:
    if job.source:
        cube = _cube(replace(job, coarse_inputs={}).fed(_cube(job.source, workers)), workers)
        if "job" in cube.encoding:
            cube.encoding["job"] = job, graph_names(cube)
        return cube
    if job.is_lazy or output_bytes(job) > half_the_memory():
        return lazy_cube(job)
    announce_compilation()
    with progress(str(job.frame.attrs["method"])) as advance:
        inputs = {name: each.compute() for name, each in job.all_inputs.items()}
        origin = (0,) * len(job.shape)
        arrays = job.compute(Tile(job.frame, inputs, origin, workers, advance))
    return job.label(arrays)
