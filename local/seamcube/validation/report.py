"""A validation table for people: as a page that needs nothing else, as CSV, or in a terminal."""

from collections.abc import Sequence
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from rich.console import Console
from rich.table import Table

from seamcube._version import __version__
from seamcube.errors import InputError
from seamcube.storage.site_table import as_text
from seamcube.storage.staging import check_destination, staged
from seamcube.validation.baseline import BASELINE, CHANGE_BASELINE
from seamcube.validation.smoothing import FAIR_BASELINE
from seamcube.validation.verdict import best_method, over_bands, ranking, verdict
from seamcube.validation.withholding import SCHEMES

# Each measure's heading and format.
_COLUMNS = {
    "rmse": ("RMSE", ".4f"),
    "rmse_percent": ("RMSE %", ".1f"),
    "mae": ("MAE", ".4f"),
    "mae_percent": ("MAE %", ".1f"),
    "bias": ("Bias", "+.4f"),
    "correlation": ("Correlation", ".3f"),
    "edge": ("Edge", "+.2f"),
    "filled": ("Filled", ".1%"),
    "within_2_sigma": ("In 2 sigma", ".1%"),
    "ratio_to_linear": ("To linear", ".2f"),
}
_NOT_IN_TERMINAL = ("mae_percent", "correlation")


def check_report(path: Path, overwrite: bool) -> None:
    """Raise `InputError` unless a report can be written there."""
    if path.suffix.lower() not in (".html", ".htm", ".csv") or path.is_dir():
        raise InputError(f"Cannot write a report to {path}. Name a .html or a .csv file.")
    check_destination(path, overwrite)


def save_report(
    table: pd.DataFrame,
    path: str | PathLike[str],
    *,
    sources: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write what `validate` returned as a .html page, titled by `sources`, or as a .csv table."""
    path = Path(path).expanduser()
    check_report(path, overwrite)
    if path.suffix.lower() == ".csv":
        text = table.map(as_text).to_csv(index=False, lineterminator="\n")
    else:
        text = _page(table, sources)
    with staged(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


def print_summary(table: pd.DataFrame) -> None:
    """The means over the bands, and the verdict."""
    console, means = Console(markup=False, highlight=False, emoji=False), over_bands(table)
    columns = [name for name in _present(table) if name not in _NOT_IN_TERMINAL]
    shown = Table("Withheld", "Method", box=None, pad_edge=False, collapse_padding=True)
    for name in columns:
        shown.add_column(_COLUMNS[name][0].replace(" ", "\n", name.count("_") > 1), justify="right")
    for (scheme, method), row in means.iterrows():
        shown.add_row(scheme * (method == BASELINE), method, *_cells(row, columns))
    console.print(shown, f"\nMeans over {', '.join(table['band'].unique())}.", soft_wrap=True)
    for name, reason in table.attrs.get("skipped", {}).items():
        console.print(f"Skipped {name}: {reason}", soft_wrap=True)
    console.print(*verdict(table), soft_wrap=True)


def _page(table: pd.DataFrame, sources: Sequence[str]) -> str:
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    ranked, columns = ranking(table).dropna(), _present(table)
    return template.render(
        run=table.attrs,
        sources=[Path(each).name or each for each in sources],  # no folders: pages are shared
        verdict=verdict(table),
        best=best_method(table),
        baselines=(BASELINE, FAIR_BASELINE, CHANGE_BASELINE),
        ranking=list(ranked.itertuples()),
        scale=min(max([1.0, *ranked["ratio_to_linear"]]), 2.0),
        headings=[_COLUMNS[name][0] for name in columns],
        schemes=[_section(rows, columns) for _, rows in table.groupby("scheme", sort=False)],
        bands=list(table["band"].unique()),
        version=__version__,
    )


def _section(rows: pd.DataFrame, columns: list[str]) -> dict[str, Any]:
    scheme, means = rows["scheme"].iloc[0], over_bands(rows).droplevel("scheme")
    ratios = means["ratio_to_linear"].dropna()
    return {
        "name": scheme,
        "meaning": SCHEMES[scheme],
        "count": int(rows["count"].max()),
        "best": ratios.idxmin() if len(ratios) else None,
        "means": [(method, _cells(row, columns)) for method, row in means.iterrows()],
        "bands": [
            (band, [(row["method"], _cells(row, columns)) for _, row in part.iterrows()])
            for band, part in rows.groupby("band", sort=False)
        ],
    }


def _present(table: pd.DataFrame) -> list[str]:
    return [name for name in _COLUMNS if table[name].notna().any()]


def _cells(row: pd.Series, columns: list[str]) -> list[str]:
    return ["" if pd.isna(row[name]) else format(row[name], _COLUMNS[name][1]) for name in columns]
