"""A year of daily six-band 30 m images, on one thread, from a simulated scene."""

import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from seamcube.batch import tiles
from seamcube.fusion.chain import fuse, fusion_job
from seamcube.fusion.options import METHODS, UrobotOptions
from seamcube.model.stack import Flag, band_names, day_numbers
from seamcube.simulate import fusion_scene
from tests.benchmarks.harness import Row, best_time
from tests.fusion import reference

SIDE = 192
PEER_DAYS = (60, 181, 302)  # the plain version takes many minutes for all of them


def plain_seconds(clear, coarse):
    """uROBOT alone in numpy and scikit-learn, with its inputs ready, scaled to every day."""
    inside = {
        axis: clear[axis].clip(coarse[axis].min(), coarse[axis].max()).values for axis in "yx"
    }
    order = "time", "variable", "y", "x"
    fine, smooth = (
        x.to_dataarray().transpose(*order).values for x in (clear, coarse.interp(inside))
    )
    days = day_numbers(clear.time) - day_numbers(coarse.time)[0]
    paired = smooth[days]
    filled = np.where(np.isnan(fine), paired + np.nanmean(fine - paired, 0), fine)

    def predict():
        for day in PEER_DAYS:
            guess = reference.interpolated(fine, paired, days, day, smooth[day])
            reference.urobot_day(filled, paired, guess, smooth[day], None, UrobotOptions())

    return best_time(predict, 1) * len(smooth) / len(PEER_DAYS)


def peak_megabytes(scene, method, days):
    job = fusion_job(scene.fine, scene.coarse, dates=scene.coarse.time.values[days], method=method)
    tracemalloc.start()
    for _ in job.compute(tiles.tile_of(job, tiles.whole(job.shape), 16)):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run():
    scene, rows = fusion_scene((SIDE, SIDE)), []
    fine, coarse = scene.fine, scene.coarse
    bands = list(band_names(fine))
    clear = fine[bands].where(fine["flags"] & int(Flag.UNUSABLE) == 0)
    with threadpool_limits(1):
        plain = plain_seconds(clear, coarse[bands])
    linear = best_time(lambda: clear.interp(time=coarse.time), 2)
    joined = best_time(lambda: clear.interpolate_na("time").interp(time=coarse.time), 1)
    for method in METHODS:
        fuse(fine.isel(y=slice(32), x=slice(32)), coarse, dates=fine.time.values[1], method=method)
        seconds = best_time(lambda m=method: fuse(fine, coarse, method=m, workers=1), 2)
        case = f"{method}, a year of {SIDE} x {SIDE} x 6 bands"
        few, many = (peak_megabytes(scene, method, days) for days in (slice(32), slice(None)))
        memory = f"streamed: {few:.0f} MB for 32 days, {many:.0f} MB for 365"
        scaled = f"peer scaled from {len(PEER_DAYS)} days; {memory}"
        rows.append(Row(case, seconds, "numpy and scikit-learn", plain, scaled))
        rows.append(Row(case, seconds, "xarray's interp", linear, "it fills no gaps"))
        rows.append(Row(case, seconds, "xarray's interpolate_na and interp", joined))
    return rows


if __name__ == "__main__":
    print(*run(), sep="\n")
