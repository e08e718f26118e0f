"""What lies nearest in time to each output day, pixel by pixel."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.elementary import minimum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, where

FITTED, SNOW_FREE, SNOWY = 1, 2, 4  # the bits of an observation's mark
REACH_DAYS = 180  # nothing further away is noticed

Marks = NDArray[np.uint8]


@kernel
def marks_by_day(marks: Marks, places: NDArray[np.int32], length: int) -> Marks:
    """(length, pixel): each day's marks combined. `places` is (observation, pixel or 1)."""
    daily = np.zeros((length, marks.shape[1]), np.uint8)
    for row in range(marks.shape[0]):
        if places.shape[1] == 1:
            for at in range(0, marks.shape[1], WIDTH):
                index = places[row, 0], at
                store(daily, index, load(daily, index, WIDTH) | load(marks, (row, at), WIDTH))
        else:
            for pixel in range(marks.shape[1]):
                daily[places[row, pixel], pixel] |= marks[row, pixel]
    return daily


@kernel
def best_by_day(merits: Marks, places: NDArray[np.int32], length: int) -> NDArray[np.int32]:
    """(length, pixel): the first row with each day's highest merit; -1 if none is above 0."""
    best = np.zeros((length, merits.shape[1]), np.uint8)
    rows = np.full(best.shape, -1, np.int32)
    for row in range(merits.shape[0]):
        for pixel in range(merits.shape[1]):
            place, merit = places[row, min(pixel, places.shape[1] - 1)], merits[row, pixel]
            rows[place, pixel] = row if merit > best[place, pixel] else rows[place, pixel]
            best[place, pixel] = max(merit, best[place, pixel])
    return rows


@kernel
def gaps_and_snow(daily: Marks) -> tuple[Marks, Marks]:
    """Days to the nearest fitted observation, and whether the nearest of any kind is snowy."""
    gaps, snow = np.empty_like(daily), np.empty_like(daily)
    distances = np.empty((3, daily.shape[0], WIDTH), np.int32)
    for at in range(0, daily.shape[1], WIDTH):
        for kind, mark in enumerate((FITTED, SNOW_FREE, SNOWY)):
            _set_distances(daily, at, mark, distances[kind])
        for day in range(daily.shape[0]):
            snowy = load(distances, (2, day, 0), WIDTH)
            store(gaps, (day, at), load(distances, (0, day, 0), WIDTH))
            nearer = (snowy <= load(distances, (1, day, 0), WIDTH)) & (snowy < REACH_DAYS)
            store(snow, (day, at), nearer)
    return gaps, snow


@step
def _set_distances(daily: Marks, at: int, mark: int, distances: NDArray[np.int32]) -> None:
    distance = splat(np.int32(REACH_DAYS), WIDTH)
    for day in range(daily.shape[0]):
        marked = (convert(load(daily, (day, at), WIDTH), np.int32) & mark) != 0
        distance = where(marked, 0, _a_day_further(distance))
        store(distances, (day, 0), distance)
    for day in range(daily.shape[0] - 2, -1, -1):
        distance = minimum(distance + 1, load(distances, (day, 0), WIDTH))
        store(distances, (day, 0), distance)


@inline
def _a_day_further(distance: Lanes) -> Lanes:
    return minimum(distance + 1, REACH_DAYS)
