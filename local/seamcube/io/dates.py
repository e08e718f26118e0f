"""Dates from file names, table columns and other calendars."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from seamcube.errors import InputError
from seamcube.io.limits import FIRST_YEAR, LAST_YEAR

Times = NDArray[np.datetime64]

_YEAR = r"((?:19|20)\d\d)"
# Most telling first: a granule's name also holds the day on which it was processed.
_IN_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:(?<![a-z0-9])A|doy){_YEAR}[-_]?(\d\d\d)(?:\d{{6}})?(?!\d)",
        rf"^L[CETO]\d{{7}}{_YEAR}(\d\d\d)[A-Z]{{3}}",
        rf"(?<!\d){_YEAR}[-_.](\d\d)[-_.](\d\d)(?!\d)",
        rf"(?<!\d){_YEAR}(\d\d)(\d\d)(?:\d{{4}}|\d{{6}})?(?!\d)",
        rf"(?<!\d){_YEAR}[-_.]?(\d\d\d)(?!\d)",
    )
]
_CLOCK_IN_NAME = re.compile(
    r"(?<!\d)(?:19|20)\d\d(?:[-_.]?\d\d[-_.]?\d\d|[-_]?\d{3})"
    r"(?:[T_ .-]?(\d\d(?:[-_:]?\d\d){1,2})|[T_](\d\d))(?!\d)"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:T|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:Z|UTC|GMT|[+-]\d\d:?\d*)?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


def date_in_name(name: str) -> np.datetime64 | None:
    """The day in a file, folder or band name: `A2021001`, `doy2021001`, `2021_01_01`..."""
    for pattern in _IN_NAMES:
        for match in pattern.finditer(name):
            try:
                return np.datetime64(_day(*map(int, match.groups())), "D")
            except ValueError:
                continue
    return None


def clock_in_name(name: str) -> str | None:
    """The digits of the time of day that follows a name's date, as in `20210101T013000`."""
    found = _CLOCK_IN_NAME.search(name)
    return re.sub(r"\D", "", found[1] or found[2]).ljust(6, "0") if found else None


def parse_day(value: Any, what: str) -> np.datetime64 | None:
    """An option's date, as a whole day. As `end`, a year or a month means its last day."""
    if value is None:
        return None
    try:
        if re.fullmatch(r"\d{4}(-\d\d)?", text := str(value).strip()):
            period = np.datetime64(text)
            following = period + np.timedelta64(1, "Y" if len(text) == 4 else "M")
            last = following - np.timedelta64(1, "D")
            return last if what == "end" else period.astype("datetime64[D]")
        return parse_dates([text])[0].astype("datetime64[D]")
    except ValueError:
        raise InputError(
            f"`{what}` is {value!r}, which is no date. Write it as 2020-12-31."
        ) from None


def widened(start: np.datetime64, end: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
    """The days to fetch for a cube of these: a month more on each side, and at least a year."""
    short = 366 - int((end - start).astype(int))
    margin = np.timedelta64(max(short // 2, 30), "D")
    return start - margin, end + margin


def parse_dates(texts: ArrayLike, date_format: str | None = None) -> Times:
    """A column of dates. Whether day or month comes first is settled by the whole column.

    Times of day are kept as written; time zones are ignored, so that no date moves.
    """
    codes, unique = pd.factorize(np.asarray(texts, dtype=object))
    cells = [str(text).strip() for text in unique]
    if date_format:
        times = _each(cells, lambda cell: datetime.strptime(cell, date_format).replace(tzinfo=None))
    else:
        day_first = _day_comes_first(cells)
        times = _each(cells, lambda cell: _parse(cell, day_first))
    return times[codes]


def from_parts(*parts: ArrayLike) -> Times:
    """Dates from columns of year, month and day, or of year and day of the year."""
    codes, unique = pd.MultiIndex.from_arrays([np.asarray(each) for each in parts]).factorize()

    def build(row: tuple[float, ...]) -> date:
        if any(each != int(each) for each in row[:-1]):
            raise ValueError
        return _day(*map(int, row))

    return _each(list(unique), build)[codes]


def from_calendar(times: ArrayLike) -> Times:
    """`cftime` dates by their labels: AppEEARS calls ordinary dates `julian`."""

    def convert(time: Any) -> datetime:
        clock = timedelta(hours=time.hour, minutes=time.minute, seconds=time.second)
        if time.calendar == "360_day":  # it has a 30 February, so keep the place in the year
            return datetime(time.year, 1, 1) + timedelta((time.dayofyr - 1) * 365 // 360) + clock
        return datetime(time.year, time.month, time.day) + clock

    return _each(list(np.asarray(times)), convert)


def _each(cells: list[Any], parse: Callable[[Any], date]) -> Times:
    times = []
    for cell in cells:
        try:
            times.append(parse(cell))
        except (ValueError, OverflowError, IndexError, re.error):
            shown = "-".join(f"{each:g}" for each in cell) if isinstance(cell, tuple) else cell
            raise InputError(
                f"{str(shown)[:40]!r} is no date. Correct it, or give its form with "
                "`date_format=` (--date-format), such as '%d/%m/%Y'."
            ) from None
        if not FIRST_YEAR <= times[-1].year <= LAST_YEAR:
            raise InputError(
                f"The date {times[-1].isoformat()[:10]} lies outside the years {FIRST_YEAR} to "
                f"{LAST_YEAR}. Correct the year."
            )
    return np.array(times, "datetime64[s]").astype("datetime64[ns]")


def _day(year: int, *rest: int) -> date:
    if len(rest) == 2:
        return date(year, *rest)
    day = date(year, 1, 1) + timedelta(rest[0] - 1)
    if day.year != year:
        raise ValueError
    return day


def _split(cell: str) -> tuple[list[str], timedelta]:
    """A date's numbers and words, and its time of day."""
    clock = timedelta()
    if match := _CLOCK.search(cell):
        hours, minutes, seconds = (int(each or 0) for each in match.groups()[:3])
        if match[4]:
            hours = hours % 12 + 12 * (match[4].lower() == "pm")
        if hours > 24 or minutes > 59:
            raise ValueError
        cell, clock = cell[: match.start()], timedelta(0, hours * 3600 + minutes * 60 + seconds)
    cell = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", cell))
    return re.findall(r"\d+|[a-z]+", cell.lower()), clock


def _parse(cell: str, day_first: bool) -> datetime:
    if re.fullmatch(r"\d+(\.\d+)?([eE]\+?\d+)?", cell) and not re.fullmatch(r"\d{4}\.\d{3}", cell):
        return _from_number(float(cell))
    parts, clock = _split(cell)
    words = [part for part in parts if part.isalpha()]
    if len(parts) == 3 and len(words) == 1 and words[0][:3] in _MONTHS:
        first, second = (part for part in parts if part.isdigit())
        year, day = (first, second) if len(first) == 4 else (second, first)
        found = date(_full_year(year), _MONTHS.index(words[0][:3]) + 1, int(day))
    elif words or len(parts) != 3:
        found = _day_in_text(cell)
    elif len(parts[0]) >= 3:
        found = _day(*map(int, parts))
    else:
        day, month = parts[:2] if day_first else parts[1::-1]
        found = date(_full_year(parts[2]), int(month), int(day))
    return datetime(found.year, found.month, found.day) + clock


def _day_in_text(cell: str) -> date:
    day = date_in_name(cell)
    if day is None:
        raise ValueError
    return date.fromisoformat(str(day))


def _full_year(text: str) -> int:
    return int(text) if len(text) != 2 else int(text) + (1900 if int(text) >= 70 else 2000)


def _from_number(number: float) -> datetime:
    digits = str(int(number))
    if len(digits) == 5:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86400))
    if len(digits) in (7, 8) and number.is_integer():
        return datetime.fromisoformat(_day_in_text(digits).isoformat())
    # As milliseconds, twelve digits end in 2001, and those that start with 19 or 20 lie in 1976.
    if len(digits) in (12, 14) and digits.startswith(("19", "20")):
        return datetime.strptime(digits.ljust(14, "0"), "%Y%m%d%H%M%S")
    if len(digits) in (9, 10, 12, 13):
        return datetime(1970, 1, 1) + timedelta(seconds=number / (1000 if len(digits) > 10 else 1))
    raise ValueError


def _day_comes_first(cells: list[str]) -> bool:
    pattern = re.compile(r"(\d{1,2})([-/. ]) ?(\d{1,2})\2 ?(\d\d|\d{4})(?!\d)")
    found = [match for cell in cells if (match := pattern.match(_WEEKDAY.sub("", cell)))]
    day_first = next((each[0] for each in found if int(each[1]) > 12), None)
    month_first = next((each[0] for each in found if int(each[3]) > 12), None)
    unclear = next((each[0] for each in found if int(each[1]) != int(each[3])), None)
    short = next((each[0] for each in found if len(each[4]) == 2 and each[2] == "-"), None)
    if day_first and month_first:
        cause = f"The dates {day_first!r} and {month_first!r} put day and month in different orders"
    elif short:
        cause = f"The date {short!r} is ambiguous: its year could come first or last"
    elif unclear and not (day_first or month_first):
        cause = f"The date {unclear!r} is ambiguous: no date shows if day or month comes first"
    else:
        return bool(day_first)
    raise InputError(f"{cause}. Give `date_format=` (--date-format): '%d/%m/%Y' or '%m/%d/%Y'.")
