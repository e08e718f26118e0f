"""The units of a run's work. They go to threads here or to a cluster's workers alike."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from threading import get_ident
from typing import Any

import numpy as np
import xarray as xr

from seamcube._version import __version__
from seamcube.batch import identity, tiles
from seamcube.batch.agenda import Task
from seamcube.batch.cutting import Cuts, passed_on, written_at_once
from seamcube.batch.job import Arrays, Halo, Job, Tile
from seamcube.batch.loading import loaded
from seamcube.batch.resources import for_each
from seamcube.batch.shelves import Shelf
from seamcube.batch.stages import Stage, Steps, inputs_for, layers_of
from seamcube.batch.state import Mark, Workspace
from seamcube.batch.tiles import Window
from seamcube.errors import InputError
from seamcube.io.decode.passes import looked_up
from seamcube.model import qa
from seamcube.numerics.memory import Scratch, aligned
from seamcube.progress import Advance, ignore
from seamcube.storage.contents import chunk_key, stamp_of
from seamcube.storage.kernels import tally
from seamcube.storage.packing import packed_values, scale_of, unpacking_table
from seamcube.storage.zarr_store import Stamps, write_chunks

Allocate = Callable[..., np.ndarray]


@dataclass(frozen=True)
class Tasks:
    """Each task may run twice, or be killed midway, without harm."""

    job: Job
    cuts: Cuts
    shelves: Sequence[Shelf]  # of every stage but the last
    reordered: Mapping[str, Shelf]
    observed: list[str]  # the inputs whose values a mark vouches for
    digests: dict[str, str]  # of what a job in stages vouches for as a whole
    workspace: Workspace
    first_day: int  # where the job's days begin in the store
    chunks: dict[str, int]
    workers: int  # threads within one task
    packed: bool
    inspects: bool  # whether the last stage only says what its tile's mark would
    version: str = __version__  # travels with the task, to a worker that may have another
    # For each thread. Mapping new memory for every tile would cost as much as decompressing it.
    _scratches: dict[int, Scratch] = field(default_factory=partial(defaultdict, Scratch))

    def reorder(self, item: tuple[str, Window], _: Advance = ignore) -> None:
        name, block = item
        shelf, dims = self.reordered[name], ("time", *self.job.space)
        images = self.job.all_inputs[name][list(shelf.layers)].transpose(*dims)
        images = images.isel(dict(zip(dims, block, strict=True)))
        images = loaded(images, self._scratch(0), self.workers)
        self.workspace.require_owner()
        shelf.write(block, {name: images[name].values for name in shelf.layers})

    def run(self, task: Task, advance: Advance = ignore) -> Mark | None:
        if self.version != __version__:
            raise InputError(
                f"A worker has seamcube {__version__}, and this run {self.version}. "
                "Install the same on all of them."
            )
        if task.stage < len(self.shelves):
            self._shelve(task, advance)
            return None
        mark = self._finish(task.block[1:], advance)
        if self.inspects:
            return replace(mark, counts=mark.counts[:0].copy())
        self.workspace.mark_done(task.block[1:], mark)
        return None

    def _shelve(self, task: Task, advance: Advance) -> None:
        cut, shelf, window = self.cuts.stages[task.stage], self.shelves[task.stage], task.block[1:]
        steps = task.block[0] if cut.stage.steps else slice(0, 0)
        tile = self._tile(cut.stage, window, steps, self._scratch(cut.extra), advance)
        stored = [name for name, each in cut.stage.writes.items() if shelf.layers[name] != each]
        tile = replace(tile, packs=stored if self.packed else ())
        arrays = cut.stage.compute(tile)
        for name, layer in cut.stage.writes.items():
            values = arrays[name][(*[slice(None)] * len(layer.axes), *layer.covering(tile.inner))]
            if name in self._direct:
                stamps = self._write({name: values}, self.first_day, window)[name]
                counts = tiles.shape_of(self._in_chunks(window))
                values = np.reshape([stamps[at] for at in sorted(stamps)], (*counts, 2))
            elif shelf.layers[name].dtype != layer.dtype:
                values = self._stored(name, values)
            arrays[name] = values
        self.workspace.require_owner()
        shelf.write(task.block, arrays)

    def _finish(self, window: Window, advance: Advance) -> Mark:
        cut = self.cuts.stages[-1]
        counts = np.zeros((self.job.frame.sizes["time"], len(qa.Source)), np.int64)
        if self.job.stages:
            given = self._layers({identity.GIVEN: None}, window, aligned)
            checksums, digests = identity.vouched(self.job, given)
            mark, blocks = Mark(checksums, counts, self.digests | digests), self._blocks(window)
        else:
            tile = self._tile(cut.stage, window, slice(0, 0), self._scratch(cut.extra), advance)
            digests = {name: identity.digest_of_values(tile.inputs[name]) for name in self.observed}
            mark = Mark(self._checksums(tile, window), counts, digests)
            blocks = self._whole(tile, window)
        day, stamps = 0, defaultdict[str, Stamps](dict, self._stamps_of_direct(window))
        for arrays in () if self.inspects else blocks:
            days = len(arrays["qa"])
            for name, written in self._write(arrays, self.first_day + day, window).items():
                stamps[name] |= written
            words = np.ascontiguousarray(arrays["qa"]).reshape(days, -1)
            tally(words, qa.SOURCE_SHIFT, mark.counts[day : day + days])
            day += days
        for name, each in stamps.items():
            mark.chunks[name] = np.array([[*at, *each[at]] for at in sorted(each)], np.uint32)
        return mark

    @cached_property
    def _direct(self) -> list[str]:
        cuts = self.cuts.stages[:-1]
        return [name for cut in cuts for name in written_at_once(self.job, cut, self.chunks)]

    def _in_chunks(self, window: Window) -> Window:
        days = slice(self.first_day, self.first_day + self.job.frame.sizes["time"])
        return tiles.in_chunks(
            (days, *window), [self.chunks[it] for it in ("time", *self.job.space)]
        )

    def _stamps_of_direct(self, window: Window) -> dict[str, Stamps]:
        """A power cut may have damaged the chunks since."""
        first = [span.start for span in self._in_chunks(window)]
        found: dict[str, Stamps] = defaultdict(dict)
        for name, stamps in self._layers(dict.fromkeys(self._direct), window, aligned).items():
            for at in np.ndindex(stamps.shape[:-1]):
                index = tuple(np.add(first, at).tolist())
                place = self.workspace.store / chunk_key(name, index)
                found[name][index] = stamp_of(place.read_if_there() or b"")
                if found[name][index] != tuple(stamps[at]):
                    next(each for each in self.shelves if name in each.layers).clear(window)
                    raise InputError(f"{place} is missing or damaged. Repeat the command.")
        return found

    def _whole(self, tile: Tile, window: Window) -> Iterator[Arrays]:
        yield tiles.trimmed(self.job.compute(tile), self.job, window)

    def _blocks(self, window: Window) -> Iterator[Arrays]:
        """The last stage's outputs, and with them those that earlier stages finished."""
        cut, job = self.cuts.stages[-1], self.job
        ready = [name for name in passed_on(job, job.stages) if name not in self._direct]
        for first in range(0, cut.stage.steps, cut.block) if cut.stage.steps else [0]:
            steps = slice(first, min(first + cut.block, cut.stage.steps))
            scratch = self._scratch(cut.extra)
            tile = self._tile(cut.stage, window, steps, scratch, ignore)
            inner: Any = (..., *tile.inner)
            made = cut.stage.compute(tile)
            del tile  # its inputs need not outlast the writing
            wanted: dict[str, Any] = {}
            for name in ready:
                if cut.stage.steps and job.outputs[name].axes[:1] == ("time",):
                    wanted[name] = np.arange(steps.start, steps.stop)
                elif first == 0:
                    wanted[name] = None
            own = {name: each[inner] for name, each in made.items() if name in job.outputs}
            yield self._layers(wanted, window, scratch) | own

    def _checksums(self, tile: Tile, window: Window) -> np.ndarray:
        observations = next(iter(tile.inputs.values()))
        if not self.job.inputs:  # on a grid of their own, which tiles do not divide
            return np.zeros(observations.sizes["time"], np.uint32)
        inner = tiles.relative(window, tiles.with_margin(self.job, window))
        return identity.checksums(tiles.part_of(observations, inner), window, self.job.shape)

    def _scratch(self, extra: float) -> Scratch:
        """This thread's, with room beside it for `extra` bytes."""
        scratch = self._scratches[get_ident()]
        scratch.reset(self._largest, int(max(self.cuts.memory - extra, 0)))
        return scratch

    @property
    def _largest(self) -> int:
        return int(1.05 * max(cut.held for cut in self.cuts.stages))

    def _tile(
        self, stage: Stage, window: Window, steps: slice, scratch: Scratch, advance: Advance
    ) -> Tile:
        job, needed = self.job, stage.needed(steps)
        outer = tiles.around(window, stage.margin, stage.alignment, job.shape)
        wide = tiles.around(window, stage.margin + stage.halo, stage.alignment, job.shape)
        spans = {
            name: tiles.input_window(job, name, outer if name in job.inputs else wide)
            for name in stage.inputs
        }
        parts = {name: tiles.part_of(job.all_inputs[name], span) for name, span in spans.items()}
        inputs = {
            name: self._loaded(name, each, spans[name], needed.get(name), scratch)
            for name, each in inputs_for(stage, parts, needed).items()
        }
        layers: Arrays = {}
        for name in stage.reads:
            span = wide if layers_of(job.stages)[name].shrink > 1 else outer
            layers |= {name: self._unpacked(name, needed.get(name), span, scratch)}
        corner = tuple(span.start for span in tiles.relative(outer, wide))
        return Tile(
            frame=tiles.part_of(job.frame, outer),
            inputs=inputs,
            origin=tuple(span.start for span in outer),
            workers=self.workers,
            advance=advance,
            allocate=scratch,
            layers=layers,
            steps=steps,
            picked=needed,
            inner=tiles.relative(window, outer),
            halo=Halo(tiles.part_of(job.frame, wide), corner) if stage.halo else None,
        )

    def _loaded(
        self, name: str, part: xr.Dataset, window: Window, steps: Steps | None, scratch: Scratch
    ) -> xr.Dataset:
        if shelf := self.reordered.get(name):
            wanted = {each: steps for each in shelf.layers if each in part}
            dims, arrays = ("time", *self.job.space), shelf.read(wanted, window, scratch)
            part = part.assign({key: (dims, it, part[key].attrs) for key, it in arrays.items()})
        return loaded(part, scratch, self.workers)

    def _layers(
        self, wanted: Mapping[str, Steps | None], window: Window, allocate: Allocate
    ) -> Arrays:
        arrays: Arrays = {}
        for shelf in self.shelves:
            if own := {name: steps for name, steps in wanted.items() if name in shelf.layers}:
                arrays |= shelf.read(own, window, allocate)
        return arrays

    def _unpacked(
        self, name: str, steps: Steps | None, window: Window, allocate: Allocate
    ) -> np.ndarray:
        layer = layers_of(self.job.stages)[name]
        if not (self.packed and layer.rounded and (scale := scale_of(name, layer.dtype))):
            return self._layers({name: steps}, window, allocate)[name]
        stored = self._layers({name: steps}, window, aligned)[name]
        return looked_up(unpacking_table(scale), stored, allocate(*stored.shape))

    def _stored(self, name: str, values: np.ndarray) -> np.ndarray:
        dtype = (self.job.outputs.get(name) or layers_of(self.job.stages)[name]).dtype
        if not (self.packed and (scale := scale_of(name, dtype))):
            return values.astype(dtype, copy=False)
        return values if values.dtype == np.int16 else packed_values(values, scale, name)

    def _write(self, arrays: Arrays, day: int, window: Window) -> dict[str, Stamps]:
        def write(name: str) -> Stamps:
            axes, values = self.job.outputs[name].axes, self._stored(name, arrays[name])
            first = [*(day if axis == "time" else 0 for axis in axes), *(w.start for w in window)]
            chunk = [self.chunks[dim] for dim in (*axes, *self.job.space)]
            return write_chunks(self.workspace.store, name, first, values, chunk)

        self.workspace.require_owner()
        return dict(zip(arrays, for_each(write, arrays, self.workers), strict=True))
