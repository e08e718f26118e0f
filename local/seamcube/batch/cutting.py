"""How each stage of a job is cut to fit the memory, and which inputs are reordered first."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import xarray as xr

from seamcube.batch import tiles
from seamcube.batch.job import Job
from seamcube.batch.report import size_text
from seamcube.batch.shelves import Shelf
from seamcube.batch.stages import Layer, Stage, layers_of
from seamcube.errors import InputError
from seamcube.model.stack import space_dims
from seamcube.storage.packing import LARGEST_CHUNK_SIDE, chunk_sizes
from seamcube.storage.place import Place

_USABLE = 0.85  # of the memory: reading and compressing take the rest
_SMALLEST_SIDE = 8
# Larger tiles gain no speed, and a killed run would lose more.
_LARGEST_TILE_BYTES = 2e9
_WIDEST_IN_MARGINS = 16
_LONGEST_BLOCK = 256
_COST_OF_A_BLOCK = 0.5  # in steps
_TOLERATED_WORK = 1.1  # that more tiles at once may cost
_MOST_READINGS = 1.5  # of each value, before reordering pays
_PIECE_STEPS, _PIECE_SIDE = 16, 32  # at most, where a reader takes a part of a piece


@dataclass(frozen=True)
class Cut:
    stage: Stage
    tile: tuple[int, ...]  # without its margin
    block: int  # steps at a time; 0 for all
    held: float  # bytes of its inputs and layers
    extra: float  # other bytes
    overhead: float  # the work, over that of one tile for the whole job

    @property
    def bytes(self) -> float:
        return self.held + self.extra


@dataclass(frozen=True)
class Cuts:
    stages: list[Cut]
    at_once: int  # tasks in memory together
    memory: float  # for each

    @property
    def overhead(self) -> float:
        shares = [each.stage.share for each in self.stages]
        return sum(each.stage.share * each.overhead for each in self.stages) / sum(shares)


def choose_chunks(
    job: Job, stages: Sequence[Stage], memory: float, smallest: int = 0
) -> dict[str, int]:
    """The largest chunks of which one fits the memory as a tile."""
    chunks = chunk_sizes(job.frame.sizes, side := LARGEST_CHUNK_SIDE)
    while side > max(_SMALLEST_SIDE, stages[-1].alignment, smallest):
        cut = _cut(job, stages, stages[-1], [chunks[dim] for dim in job.space], chunks["time"])
        if cut.bytes <= _USABLE * memory:
            break
        chunks = chunk_sizes(job.frame.sizes, side := side // 2)
    return chunks


def choose_cuts(
    job: Job, stages: Sequence[Stage], chunks: Mapping[str, int], memory: float, workers: int
) -> Cuts:
    """As many tasks at once as there are workers, unless that would make them mostly margin."""
    alone = _cuts(job, _on_threads(stages, workers), chunks, memory, 1)
    for at_once in range(workers, 1, -1):
        cuts = _cuts(job, _on_threads(stages, workers // at_once), chunks, memory, at_once)
        heaviest = max(cuts.stages, key=lambda each: each.stage.share)
        fits = all(each.bytes <= cuts.memory for each in cuts.stages)
        enough = _task_count(job, heaviest) >= at_once
        if fits and enough and cuts.overhead <= _TOLERATED_WORK * alone.overhead:
            return cuts
    return alone


def _on_threads(stages: Sequence[Stage], count: int) -> list[Stage]:
    return [replace(it, scratch_bytes=it.scratch_bytes + count * it.thread_bytes) for it in stages]


def require_room(cuts: Cuts, memory: float) -> None:
    if (needed := max(each.bytes for each in cuts.stages) / _USABLE) > memory:
        raise InputError(
            f"The smallest tile of this job needs {size_text(needed)}, and {size_text(memory)} is "
            f"allowed. Pass memory= (--memory {math.ceil(needed / 1e6)}MB) or more, or give fewer "
            "days or bands."
        )


def _cuts(
    job: Job, stages: Sequence[Stage], chunks: Mapping[str, int], memory: float, at_once: int
) -> Cuts:
    memory = _USABLE * memory / at_once
    cuts = [_best_cut(job, stages, stage, chunks, memory) for stage in stages]
    return Cuts(cuts, at_once, memory)


def _best_cut(
    job: Job, stages: Sequence[Stage], stage: Stage, chunks: Mapping[str, int], memory: float
) -> Cut:
    if stage is stages[-1]:
        unit, blocks = [chunks[dim] for dim in job.space], [chunks["time"]]
    else:
        unit = [max(_SMALLEST_SIDE, stage.alignment)] * len(job.shape)
        blocks = _block_lengths(job, stage) if stage.steps else [0]
    found = []
    for block in blocks:
        cuts = (_cut(job, stages, stage, tile, block) for tile in _growing(job, stage, unit))
        largest = next(cuts)
        for cut in cuts:
            if cut.bytes > (memory if stage.margin else min(memory, _LARGEST_TILE_BYTES)):
                break
            largest = cut
        found.append(largest)
    fitting = [each for each in found if each.bytes <= memory] or found[-1:]
    return min(fitting, key=lambda it: it.overhead * (1 + _COST_OF_A_BLOCK / max(it.block, 1)))


def _block_lengths(job: Job, stage: Stage) -> list[int]:
    """Longest first. Whole chunks of an input where that will do, so that none is read twice."""
    lengths = [_LONGEST_BLOCK >> halved for halved in range(9)]
    for name in stage.inputs:
        stored = _chunked_alike(job.all_inputs[name])[0]
        if stored and job.all_inputs[name].sizes["time"] == stage.steps:
            return [each // stored[0] * stored[0] or each for each in lengths]
    return lengths


def _growing(job: Job, stage: Stage, unit: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Tiles in whole units. Without a margin they double, and so fit most inputs' chunks."""
    tile, widest = list(unit), _WIDEST_IN_MARGINS * max(stage.margin, _PIECE_SIDE) - 1
    limits = job.shape if len(unit) == 1 else [min(size, widest) for size in job.shape]
    while True:
        yield tuple(tile)
        if not (growing := [axis for axis, size in enumerate(limits) if tile[axis] < size]):
            return
        axis = min(reversed(growing), key=tile.__getitem__)
        if stage.margin <= 1 or tile[axis] < _PIECE_SIDE:
            tile[axis] *= 2
        else:  # the smallest of which one fewer covers the axis
            step, count = max(unit[axis], _PIECE_SIDE), -(-job.shape[axis] // tile[axis]) - 1
            tile[axis] = -(-job.shape[axis] // (count * step)) * step


def _cut(job: Job, stages: Sequence[Stage], stage: Stage, tile: Sequence[int], block: int) -> Cut:
    aligned = not any(each % stage.alignment for each in (*tile, stage.margin, stage.halo))
    border, area = 2 * stage.margin + (0 if aligned else stage.alignment - 1), math.prod(job.shape)
    pairs = list(zip(tile, job.shape, strict=True))
    # Layers run on to whole cells. Too small a guess would have a worker's scratch made twice.
    cell = max(each.whole_cells for each in (Layer(()), *layers_of(stages).values()))
    padded = [(side, size + -size % cell) for side, size in pairs]
    pixels = math.prod(min(side + border, size) for side, size in padded)
    margins = math.prod(1 + (size - 1) // side * 2 * stage.margin / size for side, size in pairs)
    block = min(block, stage.steps) if job.stages else block
    read = _bytes_read(job, stages, stage, block)
    part = block / stage.steps if stage.steps else 1
    written = sum(it.steps * it.step_bytes * (it.summed or part) for it in stage.writes.values())
    extra = stage.scratch_bytes + block * stage.step_bytes
    if stage is stages[-1]:
        written = part * tiles.output_bytes(job) / area
        extra += 0.1 * written  # one variable at a time is packed
    again = max(read / max(_bytes_read(job, stages, stage, stage.steps) * part, 1), 1)
    # Steps that are only read cost far less than those that are computed.
    overhead = margins * (1 + (again - 1) / 10)
    held = pixels * (read + written)
    if stage.halo:
        ring = (
            math.prod(min(side + border + 2 * stage.halo, size) for side, size in padded) - pixels
        )
        shrunk = [name for name in stage.reads if layers_of(stages)[name].shrink > 1]
        held += ring * _bytes_read(job, stages, replace(stage, reads=shrunk, inputs={}), block)
    return Cut(stage, tuple(tile), block, held, pixels * extra, overhead)


def _bytes_read(job: Job, stages: Sequence[Stage], stage: Stage, block: int) -> float:
    """For each pixel, by the most demanding of a few blocks."""
    layers, area = layers_of(stages), math.prod(job.shape)
    sizes = {name: (layers[name].steps, layers[name].step_bytes) for name in stage.reads}
    for name, names in stage.inputs.items():
        variables, steps = job.all_inputs[name].variables, job.all_inputs[name].sizes.get("time", 1)
        size = sum(variables[each].nbytes for each in (variables if names is None else names))
        sizes[name] = steps, size / area / steps
    starts = range(0, stage.steps, block) if stage.steps else range(1)
    most = 0.0
    for start in starts[:: -(-len(starts) // 8)]:
        needed = stage.needed(slice(start, min(start + block, stage.steps)))
        counts = {name: len(needed[name]) if name in needed else sizes[name][0] for name in sizes}
        most = max(most, sum(count * sizes[name][1] for name, count in counts.items()))
    return most


def _task_count(job: Job, cut: Cut) -> int:
    count = math.prod(-(-size // side) for size, side in zip(job.shape, cut.tile, strict=True))
    return count * (-(-cut.stage.steps // cut.block) if cut.stage.writes and cut.block else 1)


def passed_on(job: Job, stages: Sequence[Stage]) -> dict[str, Layer]:
    """The outputs that an earlier stage finishes, and that no stage reads."""
    read = {name for stage in stages for name in stage.reads}
    layers = layers_of(stages)
    return {name: layers[name] for name in job.outputs if name in layers and name not in read}


def written_at_once(job: Job, cut: Cut, chunks: Mapping[str, int]) -> list[str]:
    """Those of them that a stage has in whole chunks. They go to the cube, and their stamps on."""
    sides = zip(cut.tile, job.shape, job.space, strict=True)
    if cut.stage.steps or any(side < size and side % chunks[dim] for side, size, dim in sides):
        return []
    own = set(cut.stage.writes) & set(passed_on(job, job.stages)) - {"qa"}
    return sorted(name for name in own if job.outputs[name].axes == ("time",))


def stamps_layer(job: Job, chunks: Mapping[str, int]) -> Layer:
    count = -(-job.frame.sizes["time"] // chunks["time"])
    return Layer((count,), "uint32", 2, max(chunks[dim] for dim in job.space))


def shelf_for(job: Job, cuts: Cuts, cut: Cut, layers: Mapping[str, Layer], folder: Place) -> Shelf:
    pieces = {}
    for name, layer in layers.items():
        readers = [each for each in cuts.stages if name in each.stage.reads] or cuts.stages[-1:]
        steps, side = _piece(name, layer.steps, readers, job.shape)
        # A piece costs as much to find as some thousands of values do to read.
        pieces[name] = steps, side * min(layer.shrink, 4) if side <= _PIECE_SIDE else side
    shape, block = (cut.stage.steps or 1, *job.shape), (cut.block or 1, *cut.tile)
    return Shelf(folder / cut.stage.name, layers, shape, block, pieces, bool(cut.stage.steps))


def _piece(name: str, steps: int, readers: list[Cut], shape: Sequence[int]) -> tuple[int, int]:
    """As large as leaves its readers little to throw away."""
    side = max(shape)
    for cut in readers:
        parted = [each for each, size in zip(cut.tile, shape, strict=True) if each < size]
        side = min(side, math.gcd(*parted) or side)
        if parted and cut.stage.margin:
            side = min(side, _PIECE_SIDE)
        if cut.stage.steps:
            own = cut.stage.needed(slice(0, cut.block)).get(name)
            plain = own is None or own.size == cut.block == own[-1] + 1
            steps = min(steps, cut.block if plain else _PIECE_STEPS)
    return steps, side


def reorderings(job: Job, cuts: Cuts, folder: Place) -> dict[str, Shelf]:
    """For inputs that tiles would have to read many times over, such as daily images."""
    shelves = {}
    for name, dataset in job.all_inputs.items():
        readers = [each for each in cuts.stages if name in each.stage.inputs]
        stored, layers = _chunked_alike(dataset)
        # For an input on a grid of its own, as if it covered the same ground as the cube.
        readings = [
            math.prod(
                max(side * job.frame.sizes[dim] / dataset.sizes[dim] / tile, 1)
                for dim, side, tile in zip(job.space, stored[1:], cut.tile, strict=False)
            )
            * (max(stored[0] / _steps_read(cut, name), 1) if stored else 1)
            for cut in readers
        ]
        if max(readings, default=0) > _MOST_READINGS:
            size = math.prod(stored) * sum(each.step_bytes for each in layers.values())
            block = stored[0] * max(int(cuts.memory / 2 // size), 1), *stored[1:]
            steps, side = _piece(name, block[0], readers, job.shape)
            pieces = dict.fromkeys(layers, (steps, side if name in job.inputs else _PIECE_SIDE))
            shape = tuple(dataset.sizes[dim] for dim in ("time", *job.space))
            shelves[name] = Shelf(folder / f"input-{name}", layers, shape, block, pieces, True)
    return shelves


def _steps_read(cut: Cut, name: str) -> float:
    own = cut.stage.needed(slice(0, cut.block)).get(name)
    return math.inf if own is None else max(own.size, 1)


def _chunked_alike(dataset: xr.Dataset) -> tuple[tuple[int, ...], dict[str, Layer]]:
    """The usual chunk, and the variables that have it. The others are read as they are."""
    dims = ("time", *space_dims(dataset))
    alike: dict[tuple[int, ...], dict[str, Layer]] = defaultdict(dict)
    for name, each in dataset.data_vars.items():
        if each.chunks and set(each.dims) == set(dims):
            chunk = tuple(max(each.variable.chunksizes[dim]) for dim in dims)
            alike[chunk][str(name)] = Layer((dataset.sizes["time"],), each.dtype.str)
    return max(alike.items(), key=lambda group: len(group[1]), default=((), {}))
