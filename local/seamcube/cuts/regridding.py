"""A job's cube on another grid: a second job, which reads the first one's cube."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS
from scipy.sparse import csr_array
from shapely.affinity import affine_transform

from seamcube.batch import tiles
from seamcube.batch.job import SOURCE, Arrays, Job, Tile
from seamcube.batch.stages import Stage, same_steps
from seamcube.cuts.finishing import inside_of, is_quantity, masked
from seamcube.errors import InputError
from seamcube.io import limits
from seamcube.io.clipping import Cover
from seamcube.io.regions import Region, projected
from seamcube.model import grid
from seamcube.model.cube import Output, with_cf_labels
from seamcube.model.grid import transformer

_AVERAGED_FROM = 1.5  # old pixels along the side of a new one
_FINEST, _COARSEST = 1 / 100, 100  # likewise; beyond them the units are most likely mistaken
_WEIGHT_BYTES = 80  # for each sample, while the weights are worked out


def new_grid(
    frame: xr.Dataset, region: Region | None, crs: CRS | None, resolution: float | None
) -> xr.Dataset:
    """Square pixels over the raster, or its part in the region, with edges at their multiples."""
    crs, resolution = _chosen(frame, crs, resolution)
    area = shapely.box(0, 0, frame.sizes["x"], frame.sizes["y"])
    if region and not (covered := Cover.of(region.shape, frame).shape).is_empty:
        area = covered
    area = affine_transform(area, grid.transform_of(frame).to_shapely())
    corners = shapely.get_coordinates(projected(area, _own_crs(frame), crs))
    x, y = corners[np.isfinite(corners).all(axis=1)].T
    if crs.is_geographic and np.ptp(x) > 180 and np.ptp(x % 360) < 180:
        x = x % 360  # across the antimeridian
    # An edge that went through two projections is a little off.
    left, bottom = (math.floor(each.min() / resolution + 0.01) for each in (x, y))
    right, top = (math.ceil(each.max() / resolution - 0.01) for each in (x, y))
    shape = max(top - bottom, 1), max(right - left, 1)
    limits.check_grid(shape, "The new resolution")
    transform = Affine(resolution, 0, left * resolution, 0, -resolution, top * resolution)
    return xr.Dataset(coords=grid.grid_coords(crs, transform, shape))


def reach_of(frame: xr.Dataset, crs: CRS | None, resolution: float | None) -> int:
    """How many of the raster's pixels a new one may span."""
    crs, resolution = _chosen(frame, crs, resolution)
    return math.ceil(_spans(frame, crs).max() * resolution) + 1


def trimmed(job: Job, window: tiles.Window) -> Job:
    """The job's cube within a window."""
    return _after(job, tiles.part_of(job.frame, window), _copied, 2, 0)


def resampled(job: Job, new: xr.Dataset, cover: Cover | None, reach: int) -> Job:
    crs, resolution = _own_crs(new), grid.transform_of(new).a
    frame = job.frame.drop_vars(["y", "x", "spatial_ref"]).assign_coords(new.coords)
    spans = _spans(job.frame, crs) * resolution
    ratio = resolution / math.sqrt(abs(np.linalg.det(_slopes(job.frame, crs))))
    samples = 2 * math.ceil(round(ratio, 3)) if ratio >= _AVERAGED_FROM else 0
    frame = with_cf_labels(frame.assign_attrs(resampling="average" if samples else "bilinear"))
    compute = partial(_resampled, job.outputs, samples, cover)
    # A tile is up to twice as wide as high, and on a sheared grid needs far more than its area.
    after = _after(job, frame, compute, 1.5 * spans.prod(), _WEIGHT_BYTES * max(samples, 2) ** 2)
    return replace(after, coarse_margin=reach)


def _after(
    job: Job, frame: xr.Dataset, compute: Callable[[Tile], Arrays], reads: float, scratch: float
) -> Job:
    """`reads` is the number of the job's pixels that are held for each new one."""
    steps = frame.sizes["time"]
    step_bytes = tiles.output_bytes(job) / math.prod(job.shape) / steps
    stage = Stage(
        "regridding",
        compute,
        inputs={SOURCE: None},
        steps=steps,
        needs=same_steps(SOURCE),
        scratch_bytes=scratch,
        step_bytes=reads * step_bytes,
    )
    inputs = {**job.all_inputs, SOURCE: job.placeholder()}
    after = Job(frame, job.outputs, {}, job.compute, inputs, source=job)
    return replace(after.in_stages([stage]), origins=job.origins, defaults=job.defaults)


def _own_crs(raster: xr.Dataset) -> CRS:
    grid.require_position(raster)
    crs = grid.crs_of(raster)
    assert crs is not None
    return crs


def _chosen(frame: xr.Dataset, crs: CRS | None, resolution: float | None) -> tuple[CRS, float]:
    """By default pixels keep their area; in degrees, their height."""
    crs = crs or _own_crs(frame)
    slopes = _slopes(frame, crs)
    own = math.hypot(*slopes[1]) if crs.is_geographic else math.sqrt(abs(np.linalg.det(slopes)))
    own = float(f"{own:.3g}")
    if resolution is not None and not _FINEST <= resolution / own <= _COARSEST:
        raise InputError(
            f"A resolution of {resolution:g} is far from the data's own, {own:g}. Give it in the "
            f"units of the CRS: {crs.axis_info[0].unit_name}s."
        )
    return crs, resolution or own


def _slopes(frame: xr.Dataset, crs: CRS) -> NDArray:
    """Of x and y in `crs`, by column and by row, in the raster's middle."""
    middle = np.array([[frame.sizes["x"]], [frame.sizes["y"]]]) / 2
    places: Any = tuple(middle + np.array([[0, 1, 0], [0, 0, 1]]))
    move = transformer(_own_crs(frame), crs)
    moved = np.array(move.transform(*(grid.transform_of(frame) @ places)))
    if not np.isfinite(moved).all():
        raise InputError(
            f"The data lie where {crs.name} is not defined. Give a CRS for that place."
        )
    slopes = moved[:, 1:] - moved[:, :1]
    return (slopes + 180) % 360 - 180 if crs.is_geographic else slopes


def _spans(frame: xr.Dataset, crs: CRS) -> NDArray:
    """The columns and the rows that a square of one unit of `crs` spans."""
    return np.abs(np.linalg.inv(_slopes(frame, crs))).sum(axis=1)


def _copied(tile: Tile) -> Arrays:
    part = tile.inputs[SOURCE].sel({axis: tile.frame[axis].values for axis in "yx"})
    return {str(name): each.values for name, each in part.items()}


def _resampled(
    outputs: Mapping[str, Output], samples: int, cover: Cover | None, tile: Tile
) -> Arrays:
    """The pixel under a new one's centre gives its `qa`, and says whether it has a value."""
    old, shape = tile.inputs[SOURCE], (tile.frame.sizes["y"], tile.frame.sizes["x"])
    places, inside = grid.located(old, tile.frame)
    nearest = np.where(inside, places["y"] * old.sizes["x"] + places["x"], 0).ravel()
    weights = _averaging(old, tile.frame, samples) if samples else _bilinear(old, tile.frame)
    arrays = {}
    for name, output in outputs.items():
        images = old[name].values.reshape(-1, old.sizes["y"] * old.sizes["x"])
        new = images.take(nearest, axis=1)
        for image, result in zip(images, new, strict=True) if is_quantity(output) else ():
            known = np.isfinite(image)
            total, weight = weights @ np.where(known, image, 0), weights @ known
            np.divide(total, weight, out=result, where=np.isfinite(result) & (weight > 0))
        arrays[name] = new.reshape(*old[name].shape[:-2], *shape)
    wanted = inside_of(cover, tile)
    return masked(arrays, inside if wanted is None else inside & wanted)


def _bilinear(old: xr.Dataset, new: xr.Dataset) -> csr_array:
    rows, columns = (each.reshape(-1, 1) for each in _indices(old, new))
    row, column = (
        np.floor(rows) + np.array([0, 0, 1, 1]),
        np.floor(columns) + np.array([0, 1, 0, 1]),
    )
    return _weights(old, row, column, (1 - abs(rows - row)) * (1 - abs(columns - column)))


def _averaging(old: xr.Dataset, new: xr.Dataset, samples: int) -> csr_array:
    """Each old pixel counts by how many of a lattice of points in the new one fall in it."""
    height, width = new.sizes["y"], new.sizes["x"]
    finer = grid.transform_of(new) @ Affine.scale(1 / samples)
    coords = grid.grid_coords(_own_crs(new), finer, (height * samples, width * samples))
    rows, columns = (
        np.floor(each + 0.5).reshape(height, samples, width, samples).swapaxes(1, 2)
        for each in _indices(old, xr.Dataset(coords=coords))
    )
    rows, columns = rows.reshape(height * width, -1), columns.reshape(height * width, -1)
    return _weights(old, rows, columns, np.ones(rows.shape))


def _indices(old: xr.Dataset, new: xr.Dataset) -> list[NDArray]:
    return [np.where(np.isfinite(it), it, -9) for it in grid.fractional_indices(old, new)]


def _weights(old: xr.Dataset, rows: NDArray, columns: NDArray, weights: NDArray) -> csr_array:
    """From arrays of (new pixel, sample)."""
    height, width = old.sizes["y"], old.sizes["x"]
    within = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    places = np.nonzero(within)[0], (rows * width + columns)[within].astype(int)
    return csr_array((weights[within], places), shape=(len(rows), height * width))
