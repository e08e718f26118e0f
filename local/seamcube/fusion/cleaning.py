"""The first stages: the fine images, one a day, screened for what their QA missed."""

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays, Tile
from seamcube.fusion import screens
from seamcube.fusion.area import padded_shape
from seamcube.fusion.coarse import CoarseSeries, line_sums
from seamcube.fusion.kernels.grids import CELL, STEP, Floats, Mask, block_sums
from seamcube.fusion.scenes import Scene
from seamcube.fusion.series import Mark, Steps, in_threads
from seamcube.methods.strip import sensor_indices
from seamcube.model.grid import fractional_indices
from seamcube.model.stack import REFLECTANCE, Flag, day_numbers, require_physical


def daily_images(steps: Steps, tile: Tile) -> Arrays:
    """Of a day's scenes, each pixel takes the preferred sensor that saw it clearly."""
    for each in tile.inputs.values():
        require_physical(each)
    fine, days, shape = tile.inputs["fine"], steps.days[tile.steps], padded_shape(tile.frame)
    fine = _regridded(fine, tile.frame) if steps.options.tile else fine
    scene_days, rank = day_numbers(fine["time"]), sensor_indices(fine)
    source = CoarseSeries(tile.inputs["coarse"], steps.bands, steps.cadence, tile.frame)
    coarse, paired = map(np.stack, zip(*map(source.on, days.tolist()), strict=True))
    images = tile.allocate(days.size, len(steps.bands), *shape)
    clear, marks = (tile.allocate(days.size, *shape, dtype=each) for each in (bool, np.uint8))
    inside = np.s_[..., : fine.sizes["y"], : fine.sizes["x"]]
    count = sum(band in REFLECTANCE for band in steps.bands)  # these come first

    def make(image: int) -> None:
        images[image] = clear[image] = marks[image] = 0
        for index in sorted(np.flatnonzero(scene_days == days[image]), key=rank.__getitem__):
            scene = steps.preparation.scene(fine, int(index))
            _merge(scene, images[image][inside], clear[image][inside], marks[image][inside])
        if steps.brightness:
            means = (
                images[image, :count].mean(0),
                _own(coarse[image, :count], paired[image]).mean(0),
            )
            tested = _tested(clear[image], marks[image], steps)
            bright = screens.too_bright(*means, tested, tile.origin, steps.plain)
            _reject(clear[image], marks[image], bright)

    in_threads(make, range(days.size), tile)
    return {"images": images, "passed": clear, "noted": marks, "points": coarse, "paired": paired}


def find_spikes(steps: Steps, tile: Tile) -> Arrays:
    images, clear, marks = (tile.layers[name] for name in ("images", "passed", "noted"))
    red, nir = steps.bands.index("red"), steps.bands.index("nir")
    outliers = tile.allocate(*clear.shape, dtype=bool)

    def find(top: int) -> None:
        rows, points = np.s_[:, top : top + CELL], np.s_[:, top // STEP : (top + CELL) // STEP]
        coarse, paired = tile.layers["points"], tile.layers["paired"][points]
        ratio = _own(screens.simple_ratio(coarse[:, red][points], coarse[:, nir][points]), paired)
        tested = _tested(clear[rows], marks[rows], steps)
        outliers[rows] = screens.spikes(
            images[:, red][rows], images[:, nir][rows], tested, ratio, steps.days, steps.plain
        )

    in_threads(find, range(0, clear.shape[1], CELL), tile)
    return {"spikes": outliers}


def settle(steps: Steps, tile: Tile) -> Arrays:
    """Drop the spikes whose neighbours agree, and sum up what is left for the harmonisation."""
    images, clear, marks = (tile.layers[name] for name in ("images", "passed", "noted"))
    coarse, paired = tile.layers["points"], tile.layers["paired"]
    counts, sums = np.empty(paired.shape, np.float32), np.zeros((5, *coarse.shape[1:]))
    for at, image in enumerate(images):
        if steps.hampel and (spikes := tile.layers["spikes"][at]).any():
            cloudy = marks[at] & int(Mark.CLOUDY | Mark.REJECTED) != 0
            _reject(clear[at], marks[at], screens.with_majority(spikes, cloudy))
        counts[at] = block_sums(clear[at], STEP)
        if steps.harmonise:
            means = block_sums(image * clear[at], STEP) / np.maximum(counts[at], 1)
            sums += line_sums(means, coarse[at], counts[at] * paired[at])
        tile.advance(1 / len(images))
    ever, shares = np.asarray(clear.any(0)), counts / STEP**2
    return {"clear": clear, "marks": marks, "ever": ever, "shares": shares, "line_sums": sums}


def _merge(scene: Scene, values: Floats, taken: Mask, marked: np.ndarray) -> None:
    marked |= _mark(scene.passed & ~scene.clear & ~taken, Mark.REJECTED)
    marked |= _mark((scene.flags & int(Flag.CLOUD | Flag.SHADOW) != 0) & ~taken, Mark.CLOUDY)
    new = scene.clear & ~taken
    own = _mark(scene.flags & int(Flag.SNOW) != 0, Mark.SNOW)
    own |= _mark(scene.flags & int(Flag.DOUBTFUL) != 0, Mark.DOUBTFUL)
    np.copyto(values, scene.values, where=new)
    np.copyto(marked, own, where=new)
    taken |= new


def _own(coarse: Floats, paired: Mask) -> Floats:
    """No screen rests on coarse values of other days."""
    return np.where(paired, coarse, np.float32(np.nan))


def _mark(where: Mask, mark: Mark) -> np.ndarray:
    return where.view(np.uint8) * np.uint8(mark)


def _reject(clear: Mask, marks: np.ndarray, where: Mask) -> None:
    clear &= ~where
    marks |= _mark(where, Mark.REJECTED)


def _tested(clear: Mask, marks: np.ndarray, steps: Steps) -> Mask:
    """Fresh snow is as sudden and bright as cloud, so only plain screens judge flagged snow."""
    return clear if steps.plain else clear & (marks & int(Mark.SNOW) == 0)


def _regridded(fine: xr.Dataset, frame: xr.Dataset) -> xr.Dataset:
    """By nearest neighbour. Pixels beyond `fine` are gaps without flags."""
    picked, inside = {}, np.ones((frame.sizes["y"], frame.sizes["x"]), bool)
    for axis, index in zip("yx", fractional_indices(fine, frame), strict=True):
        # A pixel that lies on a cell's edge must fall the same way in every tile.
        nearest = np.floor(np.nan_to_num(index, nan=-1, posinf=-1, neginf=-1) + 0.5 + 1e-4)
        inside &= (nearest >= 0) & (nearest < fine.sizes[axis])
        picked[axis] = xr.Variable(("y", "x"), nearest.clip(0, fine.sizes[axis] - 1).astype(int))
    moved = fine.drop_vars(["y", "x", "spatial_ref"]).isel(picked)
    covered = xr.DataArray(inside, dims=("y", "x"))
    return moved.map(lambda layer: layer.where(covered, 0 if layer.name == "flags" else np.nan))
