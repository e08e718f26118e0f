"""One pixel through time."""

from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seamcube.errors import InputError, require_choice
from seamcube.model import qa
from seamcube.model.grid import align
from seamcube.model.stack import Flag, band_names, day_dates, day_numbers, is_raster, valid_range
from seamcube.plot.labels import titled


def series(
    stack: xr.Dataset,
    cube: xr.Dataset,
    band: str | None = None,
    *,
    site: Any = None,
    pixel: tuple[int, int] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A pixel's reconstruction, with its observations, the rejected ones, snow and 2 sigma.

    Choose a `site` by name, or a raster's `pixel` by row and column of the cube; by default the
    first site or the middle pixel. Observations are drawn as they were seen, at their own angles.
    """
    bands = [each for each in band_names(cube) if each in stack]
    band = band or ("nir" if "nir" in bands else next(iter(bands), ""))
    require_choice("band", band, bands)
    here, place = _pick(cube, site, pixel)
    seen = align(stack, here, "The stack")
    here, seen = (
        each.squeeze([dim for dim in ("site", "y", "x") if dim in each.dims]).compute()
        for each in (here, seen)
    )
    ax = ax or plt.subplots(figsize=(10, 3.4), layout="constrained")[1]
    _draw_cube(ax, here, band)
    _draw_observations(ax, seen, here, band)
    ax.set_ylabel(band)
    ax.set_title(titled(cube, f"{place}: {cube.attrs.get('method', 'cube')}"), loc="left")
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=7, frameon=False, fontsize="small"
    )
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.01)
    return ax.get_figure(root=True)  # type: ignore[return-value]


def _pick(cube: xr.Dataset, site: Any, pixel: tuple[int, int] | None) -> tuple[xr.Dataset, str]:
    if not is_raster(cube):
        names = [str(each) for each in cube["site"].values]
        name = names[0] if site is None else str(site)
        require_choice("site", name, names)
        return cube.isel(site=[names.index(name)]), name
    rows, columns = cube.sizes["y"], cube.sizes["x"]
    row, column = pixel or (rows // 2, columns // 2)
    if site is not None or not (0 <= row < rows and 0 <= column < columns):
        raise InputError(f"Give pixel=(row, column) within this raster of {rows} x {columns}.")
    return cube.isel(y=[row], x=[column]), f"row {row}, column {column}"


def _draw_cube(ax: Axes, cube: xr.Dataset, band: str) -> None:
    time, values, words = cube.time.values, cube[band].values, cube["qa"].values
    ax.plot(time, values, color="#0072B2", linewidth=1.4, label="reconstructed", zorder=3)
    if f"{band}_sigma" in cube:
        reach = 2 * cube[f"{band}_sigma"].values
        shade: dict[str, Any] = {"color": "#0072B2", "alpha": 0.2, "linewidth": 0}
        low, high = np.clip([values - reach, values + reach], *valid_range(band))
        ax.fill_between(time, low, high, label="2 sigma", **shade)
    full_height: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "zorder": 0}
    if (snow := words & qa.SNOW > 0).any():
        ax.fill_between(time, 0, 1, snow, color="#EBEBEB", label="snow", **full_height)
    if (change := words & qa.ABRUPT_CHANGE > 0).any():
        ax.vlines(time[change], 0, 1, "#CC79A7", "dashed", label="abrupt change", **full_height)


def _draw_observations(ax: Axes, stack: xr.Dataset, cube: xr.Dataset, band: str) -> None:
    days = day_numbers(stack.time) + (stack["day_offset"].values if "day_offset" in stack else 0)
    values, shown = stack[band].values, day_numbers(cube.time)
    flags = stack["flags"].values if "flags" in stack else np.zeros(days.size, np.uint8)
    usable = np.isfinite(values) & (flags & Flag.UNUSABLE == 0)
    usable &= (days >= shown[0]) & (days <= shown[-1])
    rejected = np.isin(days, shown[cube["qa"].values & qa.REJECTED > 0])
    snow = flags & Flag.SNOW > 0
    for label, chosen, marker, colour in (
        ("observed", ~rejected & ~snow, ".", "#333333"),
        ("observed, snow", ~rejected & snow, ".", "#56B4E9"),
        ("rejected", rejected, "x", "#D55E00"),
    ):
        if (chosen := chosen & usable).any():
            points = day_dates(days[chosen]), values[chosen]
            ax.plot(*points, marker, color=colour, markersize=4, label=label)
