"""A job as a dask-backed cube, with one task for each tile."""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any
from uuid import uuid4
from warnings import warn

import dask.array
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks
from dask.highlevelgraph import HighLevelGraph

from seamcube.batch import cutting, tiles
from seamcube.batch.job import Arrays, Job, Tile
from seamcube.batch.resources import memory_bytes
from seamcube.batch.tiles import Window
from seamcube.batch.work import stages_of
from seamcube.errors import InputWarning
from seamcube.progress import announce_compilation
from seamcube.storage.guarding import graph_names

_MOST_UNUSED = 2  # pixels of a cube within, for each of the job that it serves
_WASTEFUL = 4


def lazy_cube(job: Job, tile_memory: str | None = None) -> xr.Dataset:
    """The cube, which remembers its job: see `job_behind`."""
    whole = replace(job, stages=())  # a dask task returns all its days together
    memory, stages = memory_bytes(tile_memory, 1), stages_of(whole)
    chunks = cutting.choose_chunks(whole, stages, memory, smallest=job.margin)
    [cut] = cutting.choose_cuts(whole, stages, chunks, memory, 1).stages
    layer = _TileLayer(job, cut.tile, cut.overhead)
    sources = [each.data for each in layer.lazy.values()]
    graph = HighLevelGraph.from_collections(layer.name, layer, sources)
    cube = job.label({name: _output_array(job, name, layer, graph) for name in job.outputs})
    cube.encoding["job"] = job, graph_names(cube)
    return cube


def job_behind(cube: xr.Dataset) -> Job | None:
    """The job of a lazy cube whose values and coordinates are as the job left them.

    Running it directly is far kinder to memory than dask's graph, and can resume.
    """
    job, names = getattr(cube, "encoding", {}).get("job", (None, None))
    if job is None or names != graph_names(cube) or not cube.coords.equals(job.frame.coords):
        return None
    attributes = {str(name): dict(each.attrs) for name, each in cube.variables.items()}
    return replace(job, attributes=attributes | {"": dict(cube.attrs)})


def jobs_within(job: Job) -> dict[str, Job]:
    """The lazy cubes that a run should save first, by their names in its inputs' graphs.

    Each of their tiles holds all its days, and whole chunks of its input: far more than the run's
    tile that asks for it. A job with a margin is left, since a run gives it other values.
    """
    graphs = (each.__dask_graph__() for each in job.all_inputs.values())
    layers = (it for each in graphs for it in getattr(each, "layers", {}).values())
    found = (it.mapping for it in layers if isinstance(getattr(it, "mapping", None), _TileLayer))
    jobs, most = {it.name: it.job for it in found}, _MOST_UNUSED * math.prod(job.shape)
    return {name: it for name, it in jobs.items() if not it.margin and math.prod(it.shape) <= most}


def with_saved(job: Job, name: str, saved: xr.Dataset) -> Job:
    """The job, reading `saved` in the place of the lazy cube of this name."""

    def swapped(variable: xr.Variable) -> xr.Variable:
        if not variable.chunks or name not in getattr(graph := variable.data.dask, "layers", ()):
            return variable
        layers, needs, tiled = dict(graph.layers), dict(graph.dependencies), graph.layers[name]
        for output in saved:
            if (key := f"{output}-{name}") in layers:
                sides = dict(zip(tiled.mapping.job.space, tiled.mapping.shape, strict=True))
                stored = saved[output].chunk(dict.fromkeys(saved[output].dims, -1) | sides).data
                aliases = {it: (stored.name, *it[1:]) for it in layers[key]}
                layers |= {**stored.dask.layers, key: aliases}
                needs |= {**stored.dask.dependencies, key: {stored.name}}
        own = variable.data
        graph = HighLevelGraph(layers, needs).cull_layers([own.name])
        data: Any = dask.array.Array(graph, own.name, own.chunks, meta=own._meta)
        return variable.copy(data=data)

    def inputs(given: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        return {
            key: each.assign({it: swapped(each.variables[it]) for it in each})
            for key, each in given.items()
        }

    return replace(job, inputs=inputs(job.inputs), coarse_inputs=inputs(job.coarse_inputs))


def _output_array(
    job: Job, name: str, layer: "_TileLayer", graph: HighLevelGraph
) -> dask.array.Array:
    output, key = job.outputs[name], f"{name}-{layer.name}"
    leading = tuple(job.frame.sizes[axis] for axis in output.axes)
    picks: Any = {
        (key, *(0,) * len(leading), *tile[1:]): (itemgetter(name), tile) for tile in layer
    }
    graph = HighLevelGraph({**graph.layers, key: picks}, {**graph.dependencies, key: {layer.name}})
    chunks = normalize_chunks((*leading, *layer.shape), (*leading, *job.shape))
    return dask.array.Array(graph, key, chunks, dtype=output.dtype)


class _TileLayer(Mapping):
    """The tiles' tasks, made on demand: years of daily files give each thousands of inputs.

    They take whole chunks, so that tiles which share a file share its one reading.
    """

    def __init__(self, job: Job, shape: tuple[int, ...], overhead: float) -> None:
        self.name, self.shape, self._overhead = f"seamcube-{uuid4().hex}", shape, overhead
        self.lazy = {
            (name, key): variable
            for name, dataset in job.all_inputs.items()
            for key, variable in dataset.variables.items()
            if variable.chunks
        }
        self._counts = [-(-size // side) for size, side in zip(job.shape, shape, strict=True)]
        self.job = replace(job, origins={}, for_dates=None)

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __iter__(self) -> Iterator[tuple]:
        return ((self.name, *place) for place in np.ndindex(*self._counts))

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and key[0] == self.name

    def __getitem__(self, key: tuple) -> tuple:
        if key not in self:
            raise KeyError(key)
        job = self.job
        window = tuple(
            slice(index * side, min((index + 1) * side, size))
            for index, side, size in zip(key[1:], self.shape, job.shape, strict=True)
        )
        outer, needed = tiles.with_margin(job, window), tiles.input_windows(job, window)
        spans = {name: dict(zip(job.space, each, strict=True)) for name, each in needed.items()}
        shells = {
            name: each.drop_vars([key for owner, key in self.lazy if owner == name]).isel(
                spans[name], missing_dims="ignore"
            )
            for name, each in job.all_inputs.items()
        }
        origin, frame = tuple(span.start for span in outer), tiles.part_of(job.frame, outer)
        tile = Tile(frame, shells, origin)
        cuts = {label: _Cut.of(each, spans[label[0]]) for label, each in self.lazy.items()}
        task = _TileTask(job.compute, tile, cuts, tiles.relative(window, outer), self._overhead)
        return (task, *(cut.keys(self.lazy[label].data.name) for label, cut in cuts.items()))


@dataclass(frozen=True)
class _Cut:
    """A window of a chunked variable, and along each axis the chunks that it touches."""

    dims: tuple[Hashable, ...]
    window: Window
    chunks: list[dict[int, slice]]

    @classmethod
    def of(cls, variable: xr.Variable, spans: Mapping[Any, slice]) -> "_Cut":
        window = tuple(spans.get(dim, slice(0, size)) for dim, size in variable.sizes.items())
        chunks = []
        for span, sizes in zip(window, variable.data.chunks, strict=True):
            ends = enumerate(itertools.pairwise(itertools.accumulate(sizes, initial=0)))
            chunks.append(
                {n: slice(a, b) for n, (a, b) in ends if max(a, span.start) < min(b, span.stop)}
            )
        return cls(variable.dims, window, chunks)

    def keys(self, name: str) -> list[tuple]:
        return [(name, *index) for index in itertools.product(*self.chunks)]

    def joined(self, blocks: list[np.ndarray]) -> xr.Variable:
        values = np.empty(tiles.shape_of(self.window), blocks[0].dtype)
        extents = itertools.product(*(each.values() for each in self.chunks))
        for block, extent in zip(blocks, extents, strict=True):
            shared = tiles.overlap(extent, self.window) or ()
            values[tiles.relative(shared, self.window)] = block[tiles.relative(shared, extent)]
        return xr.Variable(self.dims, values)


@dataclass(frozen=True, eq=False)
class _TileTask:
    compute: Callable[[Tile], Arrays]
    tile: Tile  # without its lazy variables
    cuts: dict[tuple[str, Hashable], _Cut]  # of those, by input and name
    inner: Window
    overhead: float  # the work of all such tiles, over that of one for the whole cube

    def __call__(self, *chunks: list[np.ndarray]) -> Arrays:
        announce_compilation()
        if self.overhead >= _WASTEFUL:
            warn(
                f"Computed by dask, this cube takes {self.overhead:.0f} times the work, as each "
                "tile needs a margin. `seamcube.save` fits each pixel once, in bounded memory: "
                "save the cube as it was returned, and go on from `seamcube.open_cube`.",
                InputWarning,
                stacklevel=1,
            )
        inputs = {name: each.copy() for name, each in self.tile.inputs.items()}
        for ((name, key), cut), blocks in zip(self.cuts.items(), chunks, strict=True):
            inputs[name][key] = cut.joined(blocks)
        arrays = self.compute(replace(self.tile, inputs=inputs))
        inner: Any = (..., *self.inner)
        return {name: each[inner] for name, each in arrays.items()}
