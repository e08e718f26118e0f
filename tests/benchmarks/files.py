"""From Zarr to Zarr: the cost beside only reading and writing, and how it grows with size."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import seamcube
from seamcube.model.stack import REFLECTANCE
from tests.benchmarks.grid_stack import grid_stack
from tests.benchmarks.harness import Row, best_time, peak_memory

MEMORY = "1GB"


def run():
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"base": ((128, 256), 1), "area": ((256, 1280), 1), "years": ((128, 256), 10)}
        stacks = {name: Path(folder, f"{name}.zarr") for name in sizes}
        for name, (shape, years) in sizes.items():
            seamcube.save(grid_stack(shape, years), stacks[name])
        found = {name: _in_new_process("reconstruct", path) for name, path in stacks.items()}
        copy = _in_new_process("copy", stacks["area"])
        both = _in_new_process("reconstruct", stacks["area"], workers=2)
    base, area = found["base"], found["area"]
    note = (
        f"{area['seconds'] / 327_680 * 1e6:.0f} µs and {area['bytes'] / 327_680 / 1e3:.1f} kB "
        f"a pixel-year; two cores {area['seconds'] / both['seconds']:.2f} times as fast"
    )
    case, peer = "sdc500, Zarr to Zarr, 327,680 pixel-years", "xarray only reading and writing"
    return [
        Row(case, area["seconds"], peer, copy["seconds"], note),
        *(
            Row(
                f"sdc500, Zarr to Zarr, ten times the {name} (4.9 GB in memory)",
                found[name]["seconds"],
                "ten runs of 128 x 256 for a year",
                10 * base["seconds"],
                f"peak memory {found[name]['peak'] / 1e9:.2f} GB with `--memory {MEMORY}`",
            )
            for name in ("area", "years")
        ),
    ]


def _in_new_process(task, path, workers=1):
    command = [sys.executable, "-m", __spec__.name, task, str(path), str(workers)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _reconstruct(path, output, workers, **subset):
    cube = seamcube.reconstruct(seamcube.open_stack(path).isel(subset).chunk(), "sdc500")
    seamcube.save(cube, output, overwrite=True, memory=MEMORY, workers=workers)


def _copy(path, output, workers, **subset):
    """Read every variable, and write seven bands and a qa word with the cube's encoding."""
    stack = xr.open_zarr(path).isel(subset)
    words = stack["flags"].astype(np.uint16) + (stack.sza + stack.vza + stack.raa > 1e9)
    copy = stack[list(REFLECTANCE)].assign(qa=words).drop_encoding()
    packing = {"dtype": "int16", "scale_factor": np.float32(1e-4), "_FillValue": -32768}
    compression = {"compressors": stack.red.encoding["compressors"]}
    encoding = dict.fromkeys(REFLECTANCE, packing | compression) | {"qa": compression}
    with dask.config.set(scheduler="synchronous"):
        copy.to_zarr(output, mode="w", zarr_format=2, encoding=encoding)


def _measure(task, path, workers):
    import psutil

    # Zarr has threads of its own: hold the whole process to as many cores as workers.
    psutil.Process().cpu_affinity(psutil.Process().cpu_affinity()[:workers])
    work = {"reconstruct": _reconstruct, "copy": _copy}[task]
    output = path.with_name(f"{task}.zarr")
    work(path, output, workers, y=slice(8), x=slice(8))  # loads modules and compiled code
    seconds = best_time(
        lambda: work(path, output, workers), repeats=3 if path.stem == "base" else 1
    )
    size = sum(each.stat().st_size for each in output.rglob("*") if each.is_file())
    return {"seconds": seconds, "peak": peak_memory(), "bytes": size}


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(_measure(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))))
    else:
        print(*run(), sep="\n")
