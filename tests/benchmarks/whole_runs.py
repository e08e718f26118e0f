"""The command itself, with no option, on raw MOD09GA: the CPU time of its whole process."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import rasterio

from seamcube.model.grid import SINUSOIDAL, transform_of
from tests.benchmarks.grid_stack import raw_grid
from tests.benchmarks.harness import site_stack, whitsmooth_time

HEADER = (
    "| input | pixel-years | CPU seconds (the system's) | speed ratio | peak memory (GB) "
    "| seconds (forecast) | kB a pixel-year |\n" + "|---" * 7 + "|"
)
CASES = {
    "512 x 512 for a year": ((512, 512), 1),
    "128 x 128 for 18 years": ((128, 128), 18),
    "a tenth of that area, 128 x 205 for a year": ((128, 205), 1),
    "a ninth of those years, 128 x 128 for 2": ((128, 128), 2),
}


class Run(NamedTuple):
    cpu: float
    system: float
    wall: float
    peak: float
    forecast: str
    size: int


def table():
    peer, lines = whitsmooth_time(site_stack(20_000)) / 20_000, [HEADER]

    def add(name, pixel_years, run, series=1):
        cells = (
            f"{pixel_years:,}",
            f"{run.cpu:.0f} ({run.system:.0f})",
            f"{peer * pixel_years * series / run.cpu:.2f}",
            f"{run.peak / 1e9:.2f}",
            f"{run.wall:.1f} ({run.forecast})",
            f"{run.size / pixel_years / 1e3:.1f}",
        )
        lines.append(f"| {name} | {' | '.join(cells)} |")

    with tempfile.TemporaryDirectory() as name:
        folder, stack = Path(name), Path(name, "MOD09GA.zarr")
        write_zarr(raw_grid((16, 16), 2), stack)
        command([stack])  # compiles
        for name, (shape, years) in CASES.items():
            write_zarr(raw_grid(shape, years), stack)
            add(name, shape[0] * shape[1] * years, command([stack]))
            if max(shape[0], 29 * years) > 500:
                add("the same on one core", shape[0] * shape[1] * years, command([stack], cores=1))
        write_zarr(raw_grid((256, 512), 1), stack)
        write_zarr(raw_grid((256, 512), 1, first_year=2016), aqua := folder / "MYD09GA.zarr")
        add("Terra and Aqua, 256 x 512 for a year", 256 * 512, command([stack, aqua]))
        write_geotiffs(raw_grid((256, 512), 1), folder / "days")
        add("365 daily GeoTIFFs of 256 x 512", 256 * 512, command([folder / "days"]))
    return "\n".join([*lines, "", f"whitsmooth-rust took {peer * 1e6:.0f} µs a pixel-year."])


def write_zarr(raw, path):
    raw.to_zarr(path, mode="w", zarr_format=2, consolidated=True)


def write_geotiffs(raw, folder):
    folder.mkdir()
    profile = {"crs": SINUSOIDAL, "transform": transform_of(raw), "compress": "deflate"}
    for first in range(0, raw.sizes["time"], 64):
        block = raw.isel(time=slice(first, first + 64)).to_dataarray().astype("int32").load()
        for image in block.transpose("time", ...):
            path = folder / f"MOD09GA_{image.time.dt.strftime('%Y-%m-%d').item()}.tif"
            count, height, width = image.shape
            with rasterio.open(
                path, "w", "GTiff", width, height, count, dtype="int32", **profile
            ) as file:
                file.write(image.values)
                file.descriptions = tuple(raw.data_vars)


def command(inputs, cores=2):
    output, allowed = inputs[0].with_name("cube.zarr"), sorted(os.sched_getaffinity(0))[:cores]
    arguments = [sys.executable, "-m", "seamcube", "reconstruct", *inputs, "-o", output]
    started = time.perf_counter()
    with subprocess.Popen(
        arguments,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""},  # an installed package has its bytecode
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    ) as process:
        said = process.stderr.read()
        _, status, used = os.wait4(process.pid, 0)
    wall, forecast = time.perf_counter() - started, re.search(r"roughly (\d+(?: min)?)", said)
    assert status == 0, said
    size = sum(each.stat().st_size for each in output.rglob("*") if each.is_file())
    shutil.rmtree(output)
    cpu = used.ru_utime + used.ru_stime
    return Run(
        cpu, used.ru_stime, wall, 1024 * used.ru_maxrss, forecast[1] if forecast else "none", size
    )


if __name__ == "__main__":
    print(table())
