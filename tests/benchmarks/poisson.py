"""One day of seven bands under real cloud shapes, beside pyamg at the same tolerance."""

import argparse
import tracemalloc

import numpy as np
import xarray as xr

from seamcube.numerics.poisson import spread
from tests.benchmarks.harness import CLOCK, Row, best_time
from tests.conftest import DATA
from tests.numerics.laplacian import sparse_system

CLOUD = 50
TOLERANCE = 1e-5


def cloudy_day(side):
    """Residuals under the month's median cloud cover, mirrored out to `side` pixels."""
    with xr.open_dataset(DATA / "modis/myd10a1_h17v03_jan2012.nc") as masks:
        clouds = masks["Snow_Cover_Daily_Tile"].values == CLOUD
    cloud = clouds[np.argsort(clouds.mean((1, 2)))[len(clouds) // 2]]
    cloud = np.pad(cloud, (0, max(side - len(cloud), 0)), "symmetric")[:side, :side]
    values = np.random.default_rng(0).standard_normal((7, side, side), np.float32) * 0.02 + 0.03
    values[:, cloud] = np.nan
    return values


def peak_gigabytes(values):
    """Of one solve, with its input and its result."""
    tracemalloc.start()
    spread(values, tolerance=TOLERANCE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak + values.nbytes) / 1e9


def pyamg_seconds(matrix, right):
    """One set-up for all bands. Building the matrix is not counted."""
    import pyamg

    started = CLOCK()
    solver = pyamg.ruge_stuben_solver(matrix)
    for band in right:
        solver.solve(band, tol=TOLERANCE, accel="cg")
    return CLOCK() - started


def run(side=2400):
    values, tenth = cloudy_day(side), cloudy_day(round(side / 10**0.5))
    small = best_time(lambda: spread(tenth, tolerance=TOLERANCE))
    seconds = best_time(lambda: spread(values, tolerance=TOLERANCE), repeats=2)
    matrix, right, free = sparse_system(values)
    found = spread(values, tolerance=TOLERANCE)[:, free]
    residual = np.max(
        np.linalg.norm(right - found @ matrix, axis=1) / np.linalg.norm(right, axis=1)
    )
    note = (
        f"{free.mean():.0%} cloud; residual {residual:.0e}; peak {peak_gigabytes(values):.1f} GB; "
        f"{seconds / small:.1f} times the time of a tenth of the pixels"
    )
    case = f"Poisson editing, {side} x {side}, 7 bands"
    return [Row(case, seconds, "pyamg", pyamg_seconds(matrix, right), note)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=2400)
    print(*run(parser.parse_args().side), sep="\n")
