"""What lies nearest in time to each output day, pixel by pixel."""

import numpy as np
from numpy.typing import NDArray

from seamcube.numerics.elementary import minimum
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, convert, load, splat, store, where

FITTED, SNOW_FREE, SNOWY = 1, 2, 4  # the bits of an observation's mark
REACH_DAYS = 180  # nothing further away is noticed

Marks = NDArray[np.uint8]
Distances = NDArray[np.int16]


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
def grade_days(
    daily: Marks, wanted: NDArray[np.int32], limits: tuple[int, int, int], snow_bit: int
) -> NDArray[np.uint16]:
    """(wanted day, pixel): how many `limits` the days to the nearest fitted observation exceed,
    plus `snow_bit` where the nearest observation of any kind is snowy."""
    grades = np.empty((wanted.size, daily.shape[1]), np.uint16)
    distances = np.empty((len(daily), 3, WIDTH), np.int16)
    for at in range(0, daily.shape[1], WIDTH):
        _set_distances(daily, at, distances)
        for place, day in enumerate(wanted):
            gap, snowy = load(distances, (day, 0, 0), WIDTH), load(distances, (day, 2, 0), WIDTH)
            nearer = (snowy <= load(distances, (day, 1, 0), WIDTH)) & (snowy < REACH_DAYS)
            grade = convert(nearer, np.int16) * snow_bit
            for limit in limits:
                grade += convert(gap > limit, np.int16)
            store(grades, (place, at), grade)
    return grades


@step
def _set_distances(daily: Marks, at: int, distances: Distances) -> None:
    """(day, kind, lane): the days to the nearest mark of each kind."""
    fitted = free = snowy = splat(np.int16(REACH_DAYS), WIDTH)
    for day in range(len(daily)):
        marks = load(daily, (day, at), WIDTH)
        fitted = _since(distances, day, 0, fitted, (marks & FITTED) != 0)
        free = _since(distances, day, 1, free, (marks & SNOW_FREE) != 0)
        snowy = _since(distances, day, 2, snowy, (marks & SNOWY) != 0)
    for day in range(len(daily) - 2, -1, -1):
        fitted = _until(distances, day, 0, fitted)
        free = _until(distances, day, 1, free)
        snowy = _until(distances, day, 2, snowy)


@inline
def _since(distances: Distances, day: int, kind: int, yesterday: Lanes, marked: Lanes) -> Lanes:
    distance = where(marked, 0, minimum(yesterday + 1, REACH_DAYS))
    store(distances, (day, kind, 0), distance)
    return distance


@inline
def _until(distances: Distances, day: int, kind: int, tomorrow: Lanes) -> Lanes:
    distance = minimum(tomorrow + 1, load(distances, (day, kind, 0), WIDTH))
    store(distances, (day, kind, 0), distance)
    return distance


@kernel
def place_by_day(
    values: NDArray[np.float32],
    known: NDArray[np.bool_],
    days: NDArray[np.int32],
    slots: NDArray[np.int32],
    placed: NDArray[np.float32],
) -> None:
    """Copy the `known` of `values` (observation, pixel) into `placed`; a day's first one wins.

    `days` is (observation, pixel or 1), and `slots[day]` is that day's row of `placed`, or -1.
    """
    for row in range(len(days) - 1, -1, -1):
        for pixel in range(values.shape[1]):
            day = days[row, min(pixel, days.shape[1] - 1)]
            if 0 <= day < slots.size and slots[day] >= 0:
                at = np.uint32(slots[day])
                placed[at, pixel] = values[row, pixel] if known[row, pixel] else placed[at, pixel]
