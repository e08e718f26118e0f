"""What the benchmarks share. Each topic's module has `run() -> list[Row]` and a `main` guard."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import seamcube
from seamcube.model.stack import REFLECTANCE, Flag
from tests.conftest import DATA

# On a busy machine, SEAMCUBE_CLOCK=cpu gives fair one-thread ratios.
CLOCK = time.process_time if os.environ.get("SEAMCUBE_CLOCK") == "cpu" else time.perf_counter


@dataclass(frozen=True)
class Row:
    case: str
    seconds: float
    peer: str
    peer_seconds: float
    note: str = ""

    def __str__(self):
        ratio = self.peer_seconds / self.seconds
        cells = self.case, f"{self.seconds:.2f}", self.peer, f"{self.peer_seconds:.2f}"
        return "| " + " | ".join([*cells, f"{ratio:.2f}", self.note]) + " |"


def best_time(work, repeats=3):
    """The shortest of several runs, which leaves out compiling."""
    times = []
    for _ in range(repeats):
        started = CLOCK()
        work()
        times.append(CLOCK() - started)
    return min(times)


def site_stack(pixels, first=2011, last=2011):
    """The real flux-site series, repeated in turn: neighbours share neither clouds nor snow."""
    stack = seamcube.open_stack(DATA / "modis/fluxnet-mod09ga.nc")
    stack = stack.sel(time=slice(str(first), str(last))).load()
    stack = stack.isel(site=np.arange(pixels) % stack.sizes["site"])
    for variable in stack.data_vars.values():
        variable.values = np.ascontiguousarray(variable.values)
    return stack.assign_coords(site=np.arange(pixels))


def whitsmooth_time(stack, repeats=2):
    """Seconds for whitsmooth-rust, on one thread, only to smooth the stack's clear values."""
    import whitsmooth_rust

    clear = (stack["flags"].values & Flag.UNUSABLE == 0).T
    days, seconds = np.arange(stack.sizes["time"], dtype=float), 0.0
    for band in REFLECTANCE:
        values = np.ascontiguousarray(np.where(clear, stack[band].values.T, np.nan), float)
        weights = np.isfinite(values).astype(float)
        seconds += best_time(
            lambda values=values, weights=weights: whitsmooth_rust.whittaker_solve_f64(
                days, values, weights, lam=4000.0, d=2, parallel=False
            ),
            repeats,
        )
    return seconds


def peak_memory():
    """The most bytes that this process has held, on Linux."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024
