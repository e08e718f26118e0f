"""A job: a cube's layout, its inputs, and the function that computes any tile of it.

`reconstruct` and `fuse` each describe their work as a `Job`. The same job then runs in memory,
lazily on dask, or tile by tile into a store.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from seamcube.batch.stages import Stage, Steps, bytes_in_memory, in_memory
from seamcube.model.cube import Output
from seamcube.model.stack import is_lazy, space_dims
from seamcube.numerics.memory import aligned
from seamcube.progress import Advance, ignore
from seamcube.storage.guarding import sources_of

Arrays = dict[str, np.ndarray]
SOURCE = "source"  # the coarse input that is the cube of `Job.source`


@dataclass(frozen=True)
class Halo:
    """What a tile's coarse inputs and shrunk layers cover, if that is more than its frame."""

    frame: xr.Dataset
    corner: tuple[int, ...]  # the tile's first pixel in it


@dataclass(frozen=True)
class Tile:
    """One piece of a job, margin included, with its inputs in memory."""

    frame: xr.Dataset  # the cube's coordinates on this tile
    inputs: Mapping[str, xr.Dataset]  # from both `Job.inputs` and `Job.coarse_inputs`
    origin: tuple[int, ...]  # of its first pixel in the whole cube
    workers: int = 1  # threads that it may use
    advance: Advance = ignore  # takes finished shares of the tile, which add up to 1
    allocate: Callable[..., np.ndarray] = aligned  # for outputs; freed only with the tile
    # For a `Stage`: the layers that it reads, its own steps, and those that it needed of each.
    layers: Arrays = field(default_factory=dict)
    steps: slice = field(default_factory=partial(slice, 0, 0))
    picked: Mapping[str, Steps] = field(default_factory=dict)
    packs: Collection[str] = ()  # layers that will be packed: it may give them so, to save memory
    inner: tuple[slice, ...] = ()  # where its results will be kept; everywhere if empty
    halo: "Halo | None" = None


@dataclass(frozen=True)
class Job:
    frame: xr.Dataset  # the cube's coordinates and attributes
    outputs: Mapping[str, Output]
    inputs: Mapping[str, xr.Dataset]  # on the cube's own pixels; lazy or in memory
    # The outputs for the whole tile, margin included. It goes to other processes, so it must
    # pickle and hold no inputs.
    compute: Callable[[Tile], Arrays]
    # Rasters on grids of their own. A tile gets the part that covers it, and some cells more.
    coarse_inputs: Mapping[str, xr.Dataset] = field(default_factory=dict)
    coarse_margin: int = 2
    # A job whose cube is made first, and is this one's input `SOURCE`. The other inputs are then
    # that job's, and serve only to know a rerun.
    source: "Job | None" = None
    margin: int = 0  # pixels around a tile that affect it
    alignment: int = 1  # `Tile.origin` is a multiple of this
    stages: Sequence[Stage] = ()  # which a run takes in place of `compute`; see `in_stages`
    scratch_bytes: int = 0  # for each pixel of a tile, beyond its inputs and outputs
    # Observations further than this from a day leave its value unchanged; None if all matter.
    reach_days: int | None = None
    for_dates: Callable[..., "Job"] | None = None  # the same job with other `dates=`
    # The paths or datasets that the user gave, observations first, by which a rerun notices
    # changed input. By default, the job's inputs themselves.
    origins: Mapping[str, Any] = field(default_factory=dict)
    # Each option's default as JSON: what a run had that was made before the option existed.
    defaults: Mapping[str, str] = field(default_factory=dict)
    # Those of its lazy cube as the user saved it, by variable; the cube's own are under "".
    attributes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @property
    def space(self) -> tuple[str, ...]:
        return space_dims(self.frame)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.frame.sizes[dim] for dim in self.space)

    @property
    def all_inputs(self) -> dict[str, xr.Dataset]:
        return {**self.inputs, **self.coarse_inputs}

    @property
    def observations(self) -> xr.Dataset:
        """The first input."""
        return next(iter(self.all_inputs.values()))

    @property
    def is_lazy(self) -> bool:
        return any(map(is_lazy, self.all_inputs.values()))

    @property
    def sources(self) -> list[str]:
        """The files and folders that it reads, or that its inputs were read from."""
        return sorted(set(sources_of([*self.origins.values(), *self.all_inputs.values()])))

    def in_stages(self, stages: Sequence[Stage]) -> "Job":
        """This job, computed by these stages. `margin` stays the reach of all of them together."""
        return replace(
            self,
            stages=tuple(stages),
            compute=partial(in_memory, tuple(stages), tuple(self.outputs)),
            scratch_bytes=bytes_in_memory(stages, tuple(self.outputs)),
        )

    def fed(self, cube: xr.Dataset) -> "Job":
        """This job, given the cube of its `source`."""
        return replace(self, coarse_inputs={**self.coarse_inputs, SOURCE: cube}, source=None)

    def placeholder(self) -> xr.Dataset:
        """The cube, lazy and without its values."""

        def empty(output: Output) -> dask.array.Array:
            shape = [self.frame.sizes[dim] for dim in (*output.axes, *self.space)]
            name = f"empty-{np.dtype(output.dtype)}-{shape}"  # dask is slow to derive one
            return dask.array.empty(shape, dtype=output.dtype, chunks=-1, name=name)

        return self.label({name: empty(each) for name, each in self.outputs.items()})

    def label(self, arrays: Mapping[str, Any]) -> xr.Dataset:
        """The cube made of these whole arrays."""
        encoding = {"grid_mapping": "spatial_ref"} if "spatial_ref" in self.frame.coords else {}
        variables = {
            name: xr.Variable((*each.axes, *self.space), arrays[name], each.attrs, encoding)
            for name, each in self.outputs.items()
        }
        return self.frame.assign(variables)
