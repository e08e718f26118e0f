"""A job in stages, each of which is cut along the axis that suits it.

A pixel's fit needs all its days and no neighbour; a spatial step needs its neighbours and few days.
One tile that served both would be nearly all margin on a long record. Stages hand each other
layers instead: in memory here, and through scratch files in a run.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

if TYPE_CHECKING:
    from seamcube.batch.job import Arrays, Tile

Steps = NDArray[np.int64]  # places along a first axis, sorted and distinct
Needs = Callable[[slice], Mapping[str, Steps]]


@dataclass(frozen=True)
class Layer:
    """An array between stages, shaped (*axes, y, x), and then its `channels` if it has any."""

    axes: tuple[int, ...]  # the first is of its steps
    dtype: str = "float32"
    channels: int = 0
    shrink: int = 1  # pixels along the side of one value: a power of 2
    whole_cells: int = 1  # it runs on beyond the raster, to a multiple of so many pixels
    summed: bool = False  # each block of steps gives its part of it, and readers get their sum
    rounded: bool = False  # for one named as an output: it may wait packed, as the cube will be

    @property
    def steps(self) -> int:
        return self.axes[0] if self.axes else 1

    def covering(self, window: Sequence[slice]) -> tuple[slice, ...]:
        """The places of the values for these pixels."""
        cell = max(self.whole_cells, self.shrink)
        return tuple(
            slice(span.start // self.shrink, -(-span.stop // cell) * cell // self.shrink)
            for span in window
        )

    @property
    def step_bytes(self) -> float:
        """For each pixel."""
        values = math.prod(self.axes[1:]) * max(self.channels, 1)
        return values * np.dtype(self.dtype).itemsize / self.shrink**2


@dataclass(frozen=True)
class Stage:
    """`compute` gives each of `writes` for a whole tile, margin included, and for `Tile.steps`.

    The last stage gives the job's outputs instead. Those that it leaves out are the layers of
    the same name. A stage may change a layer in place only if it is the last to read it. Other
    layers have a space in their names, which keeps them apart from a user's own bands.
    """

    name: str  # distinct within a job; it names a folder
    compute: Callable[["Tile"], "Arrays"]  # it must pickle
    writes: Mapping[str, Layer] = field(default_factory=dict)
    reads: Sequence[str] = ()  # layers of earlier stages
    inputs: Mapping[str, Sequence[str] | None] = field(default_factory=dict)  # None for all of one
    # To be cut in time, it says how many steps it has (as each layer that it writes does, or the
    # cube's days), and which steps of its inputs and layers a block needs. The others come whole.
    steps: int = 0
    needs: Needs | None = None
    margin: int = 0
    alignment: int = 1  # of `Tile.origin`: a multiple of each layer's `shrink`
    # For each pixel, beyond its inputs and layers: in all, and for each step of a block.
    scratch_bytes: float = 0
    step_bytes: float = 0
    thread_bytes: float = 0  # and for each of `Tile.workers`
    share: float = 1.0  # of the job's time, roughly, beside the other stages'
    halo: int = 0  # pixels beyond the margin, of coarse inputs and of the shrunk layers it reads

    def needed(self, block: slice) -> Mapping[str, Steps]:
        return self.needs(block) if self.needs else {}


def nothing(tile: "Tile") -> "Arrays":
    return {}


def same_steps(*names: str) -> Needs:
    """For a stage that works image by image."""
    return partial(_same_steps, names)


def _same_steps(names: Sequence[str], block: slice) -> dict[str, Steps]:
    return dict.fromkeys(names, np.arange(block.start, block.stop))


def layers_of(stages: Sequence[Stage]) -> dict[str, Layer]:
    return {name: layer for stage in stages for name, layer in stage.writes.items()}


def picker(steps: Steps) -> Any:
    """A slice where that will do, since it copies nothing."""
    consecutive = steps.size and steps[-1] - steps[0] == steps.size - 1
    return slice(int(steps[0]), int(steps[-1]) + 1) if consecutive else steps


def inputs_for(
    stage: Stage, inputs: Mapping[str, xr.Dataset], needed: Mapping[str, Steps]
) -> dict[str, xr.Dataset]:
    chosen = {}
    for name, variables in stage.inputs.items():
        dataset = inputs[name]
        if variables is not None:
            dataset = dataset.drop_vars(set(dataset.data_vars) - set(variables))
        chosen[name] = dataset.isel(time=picker(needed[name])) if name in needed else dataset
    return chosen


def in_memory(stages: Sequence[Stage], outputs: Sequence[str], tile: "Tile") -> "Arrays":
    """All the stages in turn on one tile, as `Job.compute`."""
    held: Arrays = {}
    whole = sum(stage.share for stage in stages)
    for at, stage in enumerate(stages):
        block = slice(0, stage.steps)
        needed = stage.needed(block)
        part = replace(
            tile,
            inputs=inputs_for(stage, tile.inputs, needed),
            layers={
                name: held[name][picker(needed[name])] if name in needed else held[name]
                for name in stage.reads
            },
            steps=block,
            picked=needed,
            advance=partial(_advance, tile.advance, stage.share / whole),
        )
        held |= stage.compute(part)
        wanted = {*outputs, *(name for later in stages[at + 1 :] for name in later.reads)}
        held = {name: each for name, each in held.items() if name in wanted}
        del part
    return held


def _advance(advance: Callable[[float], None], share: float, done: float) -> None:
    advance(share * done)


def bytes_in_memory(stages: Sequence[Stage], outputs: Sequence[str]) -> int:
    """For each pixel of `in_memory`, beyond the inputs and the outputs."""
    layers, held, most = layers_of(stages), set[str](), 0.0
    for at, stage in enumerate(stages):
        held |= set(stage.writes) - set(outputs)
        size = sum(layers[name].steps * layers[name].step_bytes for name in held)
        scratch = stage.scratch_bytes + stage.thread_bytes + stage.steps * stage.step_bytes
        most = max(most, size + scratch)
        held &= {name for later in stages[at + 1 :] for name in later.reads}
    return math.ceil(most)
