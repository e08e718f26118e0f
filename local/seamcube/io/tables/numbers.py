"""Cells of text as numbers, with any spelling of missing and either decimal mark."""

import numpy as np
import pandas as pd

from seamcube.errors import InputError

MISSING = frozenset(
    (
        *("", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "nd", "n.d.", "nodata"),
        *("no data", "missing", "masked", "-", "--", "---", ".", "?", "\u2013", "\u2014", "\\n"),
        *("<na>", "nat", "#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#null!", "#ref!"),
    )
)


def is_missing(cells: pd.Series) -> pd.Series:
    return cells.str.lower().isin(MISSING)


def parse_numbers(cells: pd.DataFrame, mark: str | None = None) -> pd.DataFrame:
    """Each column as float64. `mark` is the decimal mark of columns that do not show their own."""
    columns = {name: _tidy(cells[name].drop_duplicates()) for name in cells}
    marks = {name: _decimal_mark(column) for name, column in columns.items()}
    shown = set(marks.values()) - {None}
    shared = shown.pop() if len(shown) == 1 else mark
    parsed = {}
    for name, column in columns.items():
        numbers = _floats(name, column, marks[name] or shared)
        parsed[name] = cells[name].map(numbers.set_axis(cells[name][numbers.index]))
    return pd.DataFrame(parsed, index=cells.index, dtype=float)


def usual_mark(cells: pd.DataFrame) -> str | None:
    """The one decimal mark that the first rows of a table show, in any column."""
    first = pd.Series(cells.head(200).to_numpy().ravel(), dtype="string")
    decimals = first[first.str.fullmatch(r"-?\d+[.,]\d+")]
    clear = decimals[~_grouped(decimals, ".") & ~_grouped(decimals, ",")]
    shown = [mark for mark in ".," if clear.str.contains(mark, regex=False).any()]
    return shown[0] if len(shown) == 1 else None


def _tidy(cells: pd.Series) -> pd.Series:
    cells = cells[~is_missing(cells)]
    if not cells.str.contains("[^-0-9.,]").any():
        return cells
    cells = cells.str.normalize("NFKC").str.replace("\u2212", "-").str.lstrip("'")
    spaced = cells.str.fullmatch("[-+]?\\d{1,3}([ '\u2019]\\d{3})+([.,]\\d+)?")
    return cells.mask(spaced, cells[spaced].str.replace(r"[^-\d.,]", "", regex=True))


def _grouped(cells: pd.Series, mark: str) -> pd.Series:
    """Whether each cell could use `mark` between thousands."""
    other = "," if mark == "." else "."
    return cells.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d*)?")


def _decimal_mark(cells: pd.Series) -> str | None:
    for mark, other in (".,", ",."):
        marked = cells[cells.str.contains(mark, regex=False)]
        if marked.empty:
            continue
        if not _grouped(marked, mark).all():
            return mark
        # Beside 872, but never 1872, the cell 2.415 can only be 2415.
        beside = cells.str.fullmatch(r"[-+]?\d{3}").any() and not cells.str.match(r"-?\d{4}").any()
        if beside or marked.str.contains("[.,].*[.,]").any():
            return other
    return None


def _floats(name: object, cells: pd.Series, mark: str | None) -> pd.Series:
    commas = cells.str.contains(",", regex=False)
    if mark is None and commas.any():
        raise InputError(
            f"Line {commas.idxmax()}: {cells[commas].iloc[0]!r} in {name} is ambiguous, since its "
            "comma could mark decimals or thousands. Save the table without thousands separators, "
            "or with decimal points."
        )
    plain, separator = cells, "." if mark == "," else ","
    if cells.str.contains(separator, regex=False).any():
        plain = cells.mask(_grouped(cells, separator), cells.str.replace(separator, ""))
    plain = plain.str.replace(",", ".") if mark == "," else plain
    valid = plain.str.fullmatch(
        r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[iI]nf(inity)?)"
    )
    if not valid.all():
        raise InputError(
            f"Line {valid.idxmin()}: {cells[~valid].iloc[0][:40]!r} in {name} is no number. "
            "Correct it, or leave the cell empty."
        )
    values = plain.to_numpy(object).astype(float)
    return pd.Series(np.where(np.isfinite(values), values, np.nan), index=cells.index)
