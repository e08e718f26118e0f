"""Where each day is clear, where it has gaps, and where it is probed: one bit for each band."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.batch.job import Arrays, Tile
from seamcube.batch.stages import Layer, Stage, Steps, same_steps
from seamcube.methods.seams.kernels import CLEARANCE, LATTICE, probes
from seamcube.model.stack import Flag, band_names, day_numbers

# The layer (observation, 3, byte, y, x): the clear pixels of each observation's day; its gaps,
# without the pixels that are never clear; and its probes.
MASKS = "seam masks"

_CLEAR = "seam clear"

Bits = NDArray[np.uint8]
Mask = NDArray[np.bool_]


def mask_stages(stack: xr.Dataset) -> list[Stage]:
    bands, rows = band_names(stack), stack.sizes["time"]
    size, read = -(-len(bands) // 8), [name for name in (*bands, "flags") if name in stack]
    return [
        Stage(
            "clear",
            _clear,
            {_CLEAR: Layer((rows, size), "uint8")},
            inputs={"stack": read},
            steps=rows,
            needs=same_steps("stack"),
            step_bytes=3,
            share=0.02,
        ),
        Stage(
            "probes",
            partial(_masks, day_numbers(stack.time)),
            {MASKS: Layer((rows, 3, size), "uint8")},
            reads=[_CLEAR],
            margin=CLEARANCE,
            alignment=LATTICE,
            share=0.01,
        ),
    ]


def unpacked(bits: Bits, count: int) -> Mask:
    """(..., band, y, x), from (..., byte, y, x)."""
    return np.stack([_bit(bits, band) for band in range(count)], axis=-3)


def without_probes(stage: Stage, stack: xr.Dataset) -> Stage:
    """`stage`, on the stack as if its probes had been clouded."""
    bands, given = band_names(stack), stage.inputs.get("stack", ())
    hidden = [name for name in (*bands, "flags") if name in (stack if given is None else given)]
    if not hidden:
        return stage
    rows, middle = stack.sizes["time"], slice(stage.steps // 2, stage.steps // 2 + 1)
    row_bytes = sum(stack[name].dtype.itemsize for name in hidden) + 3  # copies, and masks
    needed = stage.needed(middle).get("stack")
    fixed, each_step = (rows, 0.0) if needed is None else (needed.size, rows / max(stage.steps, 1))
    return replace(
        stage,
        compute=partial(_compute, stage, bands),
        reads=[*stage.reads, MASKS],
        needs=partial(_needs, stage),
        scratch_bytes=stage.scratch_bytes + fixed * row_bytes,
        step_bytes=stage.step_bytes + each_step * row_bytes,
    )


def _clear(tile: Tile) -> Arrays:
    stack = tile.inputs["stack"]
    images = [stack[band].values for band in band_names(stack)]
    bits = np.zeros((len(images[0]), -(-len(images) // 8), *images[0].shape[1:]), np.uint8)
    for band, values in enumerate(images):
        bits[:, band // 8] |= np.isfinite(values) * np.uint8(1 << band % 8)
    if "flags" in stack:
        bits *= (stack["flags"].values & np.uint8(Flag.UNUSABLE | Flag.DOUBTFUL) == 0)[:, None]
    tile.advance(1)
    return {_CLEAR: bits}


def _masks(days: NDArray[np.int32], tile: Tile) -> Arrays:
    bits = tile.layers[_CLEAR]
    masks = tile.allocate(len(bits), 3, *bits.shape[1:], dtype=np.uint8)
    ever = np.bitwise_or.reduce(bits)
    resting = np.zeros_like(ever)  # so that no pixel loses two observations in a row
    days, starts = np.unique(days, return_index=True)
    for day, rows in zip(days, map(slice, starts, [*starts[1:], None]), strict=True):
        clear = np.bitwise_or.reduce(bits[rows])
        gaps = ever & ~clear
        probed = probes(clear, gaps, int(day)) & ~resting
        resting = probed | (resting & ~clear)
        masks[rows] = clear, gaps, probed
    tile.advance(1)
    return {MASKS: masks}


def _bit(bits: Bits, band: int) -> Mask:
    return bits[..., band // 8, :, :] & np.uint8(1 << band % 8) != 0


def _needs(stage: Stage, block: slice) -> dict[str, Steps]:
    needed = dict(stage.needed(block))
    return needed | {MASKS: needed["stack"]} if "stack" in needed else needed


def _compute(stage: Stage, bands: tuple[str, ...], tile: Tile) -> Arrays:
    stack, (clear, _, probed) = tile.inputs["stack"], tile.layers[MASKS].swapaxes(0, 1)
    hidden = {
        name: np.where(_bit(probed, band), np.float32(np.nan), stack[name].values)
        for band, name in enumerate(bands)
        if name in stack
    }
    if "flags" in stack:
        wholly = probed.any(axis=1) & (probed == clear).all(axis=1)  # in every band that is clear
        hidden["flags"] = np.where(wholly, np.uint8(Flag.UNUSABLE), stack["flags"].values)
    stack = stack.assign({name: stack[name].copy(False, each) for name, each in hidden.items()})
    return stage.compute(replace(tile, inputs={**tile.inputs, "stack": stack}))
