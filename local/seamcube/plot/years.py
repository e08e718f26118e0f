"""Seasons from year to year."""

import calendar
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from seamcube.errors import InputError, require_choice
from seamcube.model.stack import is_raster
from seamcube.plot.labels import literal, quantity, titled
from seamcube.plot.maps import show, thinned

_COLUMNS = 4
_MOST_SITES = 10
_COUNTS = ("cycles", "quality")


def seasons(seasons: xr.Dataset, variable: str | None = None, cycle: int = 1) -> Figure:
    """A variable of `derived.phenology`: a map for each year, or a line for each of ten sites.

    By default it is `cycles` for a raster, and `midgreenup` for sites. Grey means none.
    """
    variable = variable or ("cycles" if is_raster(seasons) else "midgreenup")
    require_choice("variable", variable, [str(name) for name in seasons])
    shown = seasons[[variable]]
    if "cycle" in shown.dims and cycle not in shown["cycle"]:
        raise InputError(f"There is no cycle {cycle}. Choose from 1 to {shown.sizes['cycle']}.")
    label = quantity(shown, variable) + (f", cycle {cycle}" if "cycle" in shown.dims else "")
    shown = shown.sel(cycle=cycle) if "cycle" in shown.dims else shown
    shown = shown if "year" in shown.dims else shown.expand_dims("year")
    values = (thinned(shown) if is_raster(shown) else shown.head(site=_MOST_SITES))[variable]
    values = values.transpose("year", ...).compute()
    if values.dtype.kind == "M":
        januaries = values["year"].copy(data=values["year"].values.astype(str).astype("M8[ns]"))
        values = (values - januaries) / np.timedelta64(1, "D") + 1
        label += "\n(day, from 1 January of the year named)"
    if is_raster(shown):
        return _maps(shown, values, label, variable in _COUNTS)
    return _lines(shown, values, label)


def _maps(seasons: xr.Dataset, values: xr.DataArray, label: str, counted: bool) -> Figure:
    years, known = values["year"].values, values.values[np.isfinite(values.values)]
    rows, columns = -(-years.size // _COLUMNS), min(years.size, _COLUMNS)
    height = 3 * np.clip(values.sizes["y"] / values.sizes["x"], 0.4, 1.5) + 0.3
    size = 3 * columns + 1.5, max(height * rows, 3.2)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    colours, ticks = mpl.colormaps["viridis"], None
    low, high = np.percentile(known, [1, 99]) if known.size else (0, 1)
    if counted:
        ticks = np.arange(max(int(known.max(initial=0)), 3) + 1)
        colours, low, high = colours.resampled(ticks.size), -0.5, ticks.size - 0.5
    style: dict[str, Any] = {"cmap": colours.with_extremes(bad="0.85"), "vmin": low, "vmax": high}
    for ax in axes.flat:
        ax.set_axis_off()
    month = int(seasons.coords.get("year_start", 1))
    for ax, year, image in zip(axes.flat, years, values.transpose("year", "y", "x"), strict=False):
        title = str(year) if month == 1 else f"Year from {calendar.month_name[month]} {year}"
        drawn = show(ax, seasons, image.values, titled(seasons, title), **style)
    extend: Any = "neither" if counted else "both"
    figure.colorbar(drawn, ax=axes, label=label, ticks=ticks, extend=extend)
    return figure


def _lines(seasons: xr.Dataset, values: xr.DataArray, label: str) -> Figure:
    figure, ax = plt.subplots(figsize=(8, 4.5), layout="constrained")
    lines = ax.plot(values["year"], values, "o-", markersize=4)
    names = [literal(str(name)) for name in values["site"].values]
    ax.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set_title(titled(seasons, f"{len(names)} of {seasons.sizes['site']} sites"), loc="left")
    ax.set_ylabel(label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines[["top", "right"]].set_visible(False)
    return figure
