"""A job whose right answer is plain numpy: a box mean over days and pixels."""

import json
import os
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from affine import Affine
from scipy.ndimage import correlate, uniform_filter

from seamcube.batch.job import Job
from seamcube.batch.stages import Layer, Stage, same_steps
from seamcube.model import qa
from seamcube.model.cube import cube_frame, output_days, standard_outputs
from seamcube.model.grid import SINUSOIDAL, grid_coords
from seamcube.model.stack import day_dates, day_numbers
from seamcube.storage.place import Place


def toy_stack(days=40, shape=(37, 50)):
    values = np.random.default_rng(0).random((days, *shape), np.float32)
    values[:, 0, 0] = np.nan
    coords = grid_coords(SINUSOIDAL, Affine(500, 0, 7e5, 0, -500, 5e6), shape)
    time = day_dates(np.arange(days) + 18_600)  # from December 2020
    return xr.Dataset({"red": (("time", "y", "x"), values)}, {"time": time, **coords})


def box_mean(values, margin=1):
    box = np.ones((3, 2 * margin + 1, 2 * margin + 1))
    return correlate(values, box / box.size, mode="nearest")


def toy_job(stack, margin=1, hook=None, dates=None):
    """`hook(tile)` runs before each tile."""
    days = output_days(dates, *day_numbers(stack.time)[[0, -1]])
    job = Job(
        frame=cube_frame(stack, days, {"method": "toy", "options": json.dumps({"margin": margin})}),
        outputs=standard_outputs(("red",)),
        inputs={"stack": stack},
        compute=partial(_compute, margin, hook),
        margin=margin,
        reach_days=1,
    )
    return replace(job, for_dates=partial(toy_job, stack, margin, hook))


def _compute(margin, hook, tile):
    if hook:
        hook(tile)
    stack = tile.inputs["stack"]
    red = box_mean(stack.red.values, margin)[np.isin(stack.time, tile.frame.time)]
    words = np.where(np.isnan(red), qa.word(qa.Source.NO_DATA), 0).astype(np.uint16)
    return {"red": red, "qa": words}


def staged_job(stack, hook=None, cut_last=False):
    """Series, then images with their neighbours, then series again. See `staged_answer`."""
    days = stack.sizes["time"]
    daily = Layer((days,))
    first = {"anomaly": Layer((days,), channels=2), "red_sigma": daily, "peak": Layer((), shrink=4)}
    stages = [
        Stage("series", _anomaly, first, inputs={"stack": None}, share=2),
        Stage(
            "images",
            _smoothed,
            {"smooth": daily},
            reads=["anomaly"],
            steps=days,
            needs=partial(_with_a_month_later, days),
            margin=3,
        ),
        Stage(
            "join",
            _joined,
            reads=["smooth", "peak"],
            steps=days * cut_last,
            needs=same_steps("smooth") if cut_last else None,
            alignment=4,
        ),
    ]
    stages = [replace(it, compute=partial(_hooked, hook, it.name, it.compute)) for it in stages]
    job = replace(toy_job(stack, margin=3), outputs=standard_outputs(("red",), sigma=True))
    return replace(job, alignment=4, reach_days=None, for_dates=None).in_stages(stages)


def staged_answer(red):
    anomaly = np.nan_to_num(red - red.mean(axis=0))
    summed = anomaly + np.roll(anomaly, -30, axis=0)
    peak = red[0, ::4, ::4].repeat(4, 0).repeat(4, 1)[: red.shape[1], : red.shape[2]]
    return uniform_filter(summed, (1, 7, 7), mode="nearest") + peak


def _hooked(hook, name, compute, tile):
    if hook:
        hook(name, tile)
    return compute(tile)


def _anomaly(tile):
    red = tile.inputs["stack"].red.values
    halves = np.stack([np.nan_to_num(red - red.mean(axis=0)) / 2] * 2, axis=-1)
    return {"anomaly": halves, "red_sigma": red / 2, "peak": red[0, ::4, ::4]}


def _with_a_month_later(days, block):
    own = np.arange(block.start, block.stop)
    return {"anomaly": np.union1d(own, (own + 30) % days)}


def _smoothed(tile):
    own, anomaly = np.arange(tile.steps.start, tile.steps.stop), tile.layers["anomaly"].sum(-1)
    rows = np.searchsorted(tile.picked["anomaly"], [own, (own + 30) % tile.frame.sizes["time"]])
    return {"smooth": uniform_filter(anomaly[rows].sum(axis=0), (1, 7, 7), mode="nearest")}


def _joined(tile):
    smooth = tile.layers["smooth"]
    red = (
        smooth + tile.layers["peak"].repeat(4, 0).repeat(4, 1)[: smooth.shape[1], : smooth.shape[2]]
    )
    return {"red": red, "qa": np.zeros(red.shape, np.uint16)}


def stall_once(marker, tile):
    """One tile, the first time only, writes its process id to `marker` and waits to be killed."""
    if min(tile.origin) > 0:
        try:
            with Path(marker).open("x") as file:
                file.write(str(os.getpid()))
        except FileExistsError:
            return
        time.sleep(120)


def wait_for_stall(marker):
    deadline = time.monotonic() + 110
    while not (marker.exists() and marker.read_text()):
        assert time.monotonic() < deadline, "no tile started"
        time.sleep(0.05)
    return int(marker.read_text())


def stopped_store(output):
    partial = Place.of(f"{output}.partial")
    return (partial / json.loads((partial / "run.json").read())["run"] / "cube.zarr").url


def _overwrite(path, count):
    data = bytearray(path.read_bytes())
    middle = slice(len(data) * 2 // 3, len(data) * 2 // 3 + count)
    data[middle] = bytes(255 - each for each in data[middle])
    path.write_bytes(data)


DAMAGE = {
    "deleted": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "flipped": partial(_overwrite, count=1),
    "garbled": partial(_overwrite, count=64),
}
