"""Any job, in stages or not, with a `Finish` after it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from seamcube.batch.cutting import passed_on
from seamcube.batch.job import Arrays, Job, Tile
from seamcube.batch.stages import Layer, Stage, Steps
from seamcube.cuts.finishing import Finish, inside_of, is_daily, masked
from seamcube.cuts.periods import period_frame
from seamcube.model.cube import Output
from seamcube.model.stack import space_dims
from seamcube.numerics.memory import aligned

_UNFINISHED = "unfinished "  # before the name of a layer that was the method's output
_INDEX_BYTES = 64  # for a pixel and day, while an index and its sigma are worked out


def finished(job: Job, finish: Finish) -> Job:
    frame = period_frame(job.frame, finish.edges) if finish.averages else job.frame
    days, daily = job.frame["time"].variable, _day_bytes(job.outputs)
    working = finish.most_days * (2 * _day_bytes(finish.needs) + _INDEX_BYTES)
    return replace(
        job,
        frame=frame,
        outputs=finish.outputs,
        compute=partial(_compute, job.compute, days, finish),
        stages=_stages(job, finish, working) if job.stages else (),
        scratch_bytes=job.scratch_bytes + days.size * daily + working,
        reach_days=None,
        for_dates=None,
    )


def _day_bytes(outputs: Mapping[str, Output]) -> int:
    return sum(np.dtype(each.dtype).itemsize for each in outputs.values() if is_daily(each))


def _daily(tile: Tile, days: xr.Variable) -> Tile:
    """The tile as the method knows it."""
    return replace(tile, frame=tile.frame.drop_dims("time").assign_coords(time=days))


def _compute(
    compute: Callable[[Tile], Arrays], days: xr.Variable, finish: Finish, tile: Tile
) -> Arrays:
    inside = inside_of(finish.cover, tile)
    if inside is not None and not inside.any():
        return masked(_unset(finish.outputs, tile.frame), inside)
    made = compute(replace(_daily(tile, days), allocate=aligned, packs=()))
    return finish.applied(made, slice(0, finish.steps), inside)


def _unset(outputs: Mapping[str, Output], frame: xr.Dataset) -> Arrays:
    return {
        name: np.empty([frame.sizes[dim] for dim in (*each.axes, *space_dims(frame))], each.dtype)
        for name, each in outputs.items()
    }


def _stages(job: Job, finish: Finish, working_bytes: int) -> list[Stage]:
    """The method's last stage leaves its outputs as layers, from which a new one finishes them."""
    *earlier, last = job.stages
    ready, days = passed_on(job, job.stages), job.frame["time"].variable
    layers = {name: name if name in ready else _UNFINISHED + name for name in finish.needs}
    writes = {
        layers[name]: Layer(tuple(job.frame.sizes[axis] for axis in each.axes), each.dtype)
        for name, each in finish.needs.items()
        if name not in ready
    }
    unused = _day_bytes({name: it for name, it in job.outputs.items() if name not in finish.needs})
    last = replace(
        last,
        compute=partial(_as_layers, last.compute, tuple(writes)),
        writes=writes,
        scratch_bytes=last.scratch_bytes + (0 if last.steps else unused * days.size),
        step_bytes=last.step_bytes + (unused if last.steps else 0),
    )
    stages = [
        replace(each, compute=partial(_on_days, each.compute, days))
        for each in (*earlier, *([last] if writes else []))
    ]
    daily = [layers[name] for name, each in finish.needs.items() if is_daily(each)]
    own = Stage(
        "finishing",
        partial(_finish, finish, layers),
        reads=list(layers.values()),
        steps=finish.steps,
        needs=partial(_days_of, finish.edges, daily),
        scratch_bytes=working_bytes,
        share=0.05 * math.fsum(each.share for each in stages),
    )
    return [*stages, own]


def _on_days(compute: Callable[[Tile], Arrays], days: xr.Variable, tile: Tile) -> Arrays:
    return compute(_daily(tile, days))


def _as_layers(compute: Callable[[Tile], Arrays], layers: Sequence[str], tile: Tile) -> Arrays:
    made = compute(tile)
    return {name: made[name.removeprefix(_UNFINISHED)] for name in layers}


def _days_of(edges: Any, layers: Sequence[str], block: slice) -> dict[str, Steps]:
    return dict.fromkeys(
        layers, np.arange(edges[block.start], edges[min(block.stop, edges.size - 1)])
    )


def _finish(finish: Finish, layers: Mapping[str, str], tile: Tile) -> Arrays:
    # A layer may run on beyond the raster.
    own: Any = (..., *(slice(tile.frame.sizes[dim]) for dim in space_dims(tile.frame)))
    days = {name: tile.layers[layer][own] for name, layer in layers.items()}
    return finish.applied(days, tile.steps, inside_of(finish.cover, tile))
