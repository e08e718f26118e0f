"""A job as a dask-backed cube, with one task for each tile."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from operator import getitem
from typing import Any
from uuid import uuid4

import dask
import dask.array
import numpy as np
import xarray as xr

from seamcube.batch import tiles
from seamcube.batch.job import Arrays, Job, Tile
from seamcube.batch.resources import memory_bytes
from seamcube.progress import announce_compilation


def lazy_cube(job: Job) -> xr.Dataset:
    """The cube, which remembers its job: see `job_behind`."""
    at_once = replace(job, streams=False)  # a dask task returns all its days together
    memory = memory_bytes(None, 1)
    shape = tiles.choose_tiling(at_once, tiles.choose_chunks(at_once, memory), memory, 1).shape
    counts = [-(-size // side) for size, side in zip(job.shape, shape, strict=True)]
    blocks = {name: np.empty(counts, object) for name in job.outputs}
    for place, window in zip(
        np.ndindex(*counts), tiles.windows(tiles.whole(job.shape), shape), strict=True
    ):
        for name, block in _tile_blocks(job, window).items():
            blocks[name][place] = block
    cube = job.label({name: dask.array.block(each.tolist()) for name, each in blocks.items()})
    cube.encoding["job"] = job, _graph_names(cube)
    return cube


def job_behind(cube: xr.Dataset) -> Job | None:
    """The job of a lazy cube whose values and coordinates are as the job left them.

    Running it directly is far kinder to memory than dask's graph, and can resume.
    """
    job, names = getattr(cube, "encoding", {}).get("job", (None, None))
    if job is None or names != _graph_names(cube) or not cube.coords.equals(job.frame.coords):
        return None
    outputs = {name: replace(each, attrs=cube[name].attrs) for name, each in job.outputs.items()}
    return replace(job, frame=cube.drop_vars(names).drop_encoding(), outputs=outputs)


def _graph_names(cube: xr.Dataset) -> dict[str, str | None]:
    return {str(name): each.data.name if each.chunks else None for name, each in cube.items()}


def _tile_blocks(job: Job, window: tiles.Window) -> dict[str, dask.array.Array]:
    tile = tiles.tile_of(job, window, job.frame.sizes["time"])
    inner = tiles.relative(window, tiles.with_margin(job, window))
    # Chunks are passed unoptimised, so that tiles which share a file share its one reading.
    chunks = {
        (name, key): each[key].data.to_delayed(optimize_graph=False).tolist()
        for name, each in tile.inputs.items()
        for key in _lazy_names(each)
    }
    layout = {(name, key): tile.inputs[name][key].dims for name, key in chunks}
    shells = {name: each.drop_vars(_lazy_names(each)) for name, each in tile.inputs.items()}
    task = _TileTask(job.compute, replace(tile, inputs=shells), layout, inner, tuple(job.outputs))
    result = dask.delayed(task, name=f"seamcube-{uuid4().hex}", traverse=False)(*chunks.values())
    return {
        name: dask.array.from_delayed(
            dask.delayed(getitem)(result, name),
            (*(job.frame.sizes[axis] for axis in output.axes), *tiles.shape_of(window)),
            output.dtype,
        )
        for name, output in job.outputs.items()
    }


def _lazy_names(dataset: xr.Dataset) -> list[Hashable]:
    return [name for name, each in dataset.variables.items() if each.chunks]


@dataclass(frozen=True)
class _TileTask:
    compute: Callable[[Tile], Iterable[Arrays]]
    tile: Tile  # without its lazy variables
    layout: dict[tuple[str, Hashable], tuple]  # their dimensions, by input and name
    inner: tiles.Window
    outputs: tuple[str, ...]

    def __call__(self, *chunks: list) -> Arrays:
        announce_compilation()
        inputs = {name: each.copy() for name, each in self.tile.inputs.items()}
        for ((name, key), dims), nested in zip(self.layout.items(), chunks, strict=True):
            inputs[name][key] = dims, np.block(nested)
        [arrays] = self.compute(replace(self.tile, inputs=inputs))
        inner: Any = (..., *self.inner)
        return {name: arrays[name][inner] for name in self.outputs}
