"""TSRM on long records, from Zarr to Zarr: its memory, and its cost beside one untiled run."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask

import seamcube
from tests.benchmarks.grid_stack import grid_stack
from tests.benchmarks.harness import Row, peak_memory

CASES = ((96, 96), 19), ((48, 1024), 3)


def run():
    return [compare(shape, years) for shape, years in CASES]


def compare(shape, years):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stack.zarr")
        seamcube.save(grid_stack(shape, years), path)
        tiled, whole = (_in_new_process(task, path) for task in ("tiled", "whole"))
        cubes = [seamcube.open_cube(path.with_name(f"{task}.zarr")) for task in ("tiled", "whole")]
        largest = float(abs(cubes[0] - cubes[1]).drop_vars("qa").max().to_dataarray().max())
    note = (
        f"peak memory {tiled['peak'] / 1e9:.2f} GB, against {whole['peak'] / 1e9:.1f}; "
        f"values differ by {largest:.4f} at most"
    )
    case = f"tsrm, {shape[0]} x {shape[1]} for {years} years"
    return Row(case, tiled["seconds"], "the same, loaded whole", whole["seconds"], note)


def _in_new_process(task, path):
    command = [sys.executable, "-m", __spec__.name, task, str(path)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _reconstruct(task, stack, output):
    with dask.config.set(scheduler="synchronous"):
        cube = seamcube.reconstruct(stack.load() if task == "whole" else stack, "tsrm", workers=1)
        seamcube.save(cube, output, overwrite=True, workers=1)


def _measure(task, path):
    output = path.with_name(f"{task}.zarr")
    corner = seamcube.open_stack(path).isel(time=slice(400), y=slice(8), x=slice(8))
    _reconstruct(task, corner.chunk(), output)  # loads modules and compiled code
    started = time.process_time()
    _reconstruct(task, seamcube.open_stack(path).chunk(), output)
    return {"seconds": time.process_time() - started, "peak": peak_memory()}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_measure(sys.argv[1], Path(sys.argv[2]))))
    else:
        print(*run(), sep="\n")
