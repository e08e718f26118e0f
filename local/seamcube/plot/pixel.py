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
from seamcube.model.cube import TIME_BOUNDS, step_days
from seamcube.model.grid import UncoveredError, align
from seamcube.model.stack import Flag, band_names, day_dates, day_numbers, is_raster, valid_range
from seamcube.plot.labels import literal, quantity, titled, with_periods
from seamcube.plot.nadir import at_nadir
from seamcube.seasons.index import index_inputs, with_index

_MARKERS = {"greenup": "^", "midgreenup": "o", "peak": "*", "midgreendown": "o", "dormancy": "v"}
_DATE_COLOURS = ("#009E73", "#009E73", "black", "#E69F00", "#E69F00")
_HOLLOW: dict[str, Any] = {"marker": "o", "color": "#777777", "fillstyle": "none", "mew": 0.7}
_MOST_IN_A_ROW = 7  # of the legend


def series(
    stack: xr.Dataset | None,
    cube: xr.Dataset | None,
    band: str | None = None,
    *,
    site: Any = None,
    pixel: tuple[int, int] | None = None,
    ax: Axes | None = None,
    seasons: xr.Dataset | None = None,
    nadir: bool = False,
) -> Figure:
    """A pixel's reconstruction, with its observations, the rejected ones, snow and 2 sigma.

    Choose a `site` by name, or a raster's `pixel` by row and column of the cube; by default the
    first site or the middle pixel. Observations are drawn as they were seen, at their own angles,
    and hollow if not by the cube's reference sensor. `nadir` also draws them less the effect of
    their angles and their sensor, as the default method fits it there.
    `band` is a band or an index. The stack or the cube may be None. `seasons`, from
    `derived.phenology`, adds their dates, and makes their index the default.
    """
    main = stack if cube is None else cube
    if main is None:
        raise InputError("Give a stack, a cube or both to plot.")
    band = band or (_usual_band(main) if seasons is None else seasons.attrs["index"])
    here, place = pick(main, site, pixel)
    seen = here if cube is None else None if stack is None else _on(stack, here, place)
    if nadir and (seen is None or cube is None):
        raise InputError("nadir=True (--nadir) needs both a cube and its stack (--stack).")
    moved = at_nadir(seen, here) if nadir and seen is not None else None
    filled, seen, moved = (
        _one_pixel(each, band) for each in (None if cube is None else here, seen, moved)
    )
    ax = ax or plt.subplots(figsize=(10, 3.4), layout="constrained")[1]
    if filled is not None:
        _draw_cube(ax, filled, band)
    if seen is not None:
        _draw_observations(ax, seen, filled, band, moved)
    if seasons is not None and filled is not None:
        _draw_seasons(ax, align(seasons, here, "The dataset of seasons").compute(), filled[band])
    ax.set_ylabel(quantity(main, band))
    title = f"{place}: {main.attrs.get('method', 'observed')}"
    if seasons is not None and seasons.attrs.get("index", band) != band:
        title += f", with the season dates of {seasons.attrs['index']}"
    ax.set_title(titled(main, title), loc="left")
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if entries := len(ax.get_legend_handles_labels()[0]):
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.15),
            ncols=entries if entries <= _MOST_IN_A_ROW else -(-entries // 2),
            frameon=False,
            fontsize="small",
            columnspacing=1.2,
        )
    ax.spines[["top", "right"]].set_visible(False)
    ax.margins(x=0.01)
    return ax.get_figure(root=True)  # type: ignore[return-value]


def _on(stack: xr.Dataset, pixel: xr.Dataset, place: str) -> xr.Dataset:
    try:
        return align(stack, pixel, "The stack")
    except UncoveredError:
        raise InputError(
            f"The observations (--stack) do not cover {place} of the cube. "
            "Give those that the cube was made from."
        ) from None


def _usual_band(dataset: xr.Dataset) -> str:
    bands = band_names(dataset)
    return "nir" if "nir" in bands else next(iter(bands), "")


def _one_pixel(dataset: xr.Dataset | None, band: str) -> xr.Dataset | None:
    if dataset is None:
        return None
    more = [name for name in ("flags", "day_offset") if name in dataset]
    wanted = dataset[[*index_inputs(dataset, band), *more]]
    space = [dim for dim in ("site", "y", "x") if dim in wanted.dims]
    return with_periods(with_index(wanted.squeeze(space).compute(), band), dataset)


def pick(cube: xr.Dataset, site: Any, pixel: tuple[int, int] | None) -> tuple[xr.Dataset, str]:
    """One site or pixel, and its name."""
    if not is_raster(cube):
        if pixel is not None:
            raise InputError("These are sites, not a raster. Name one with site= (--site).")
        names = [str(each) for each in cube["site"].values]
        name = names[0] if site is None else str(site)
        require_choice("site", name, names)
        return cube.isel(site=[names.index(name)]), name
    rows, columns = cube.sizes["y"], cube.sizes["x"]
    row, column = pixel or (rows // 2, columns // 2)
    if site is not None or not (0 <= row < rows and 0 <= column < columns):
        raise InputError(
            f"Give pixel=(row, column) (--pixel), from 0, within this raster of {rows} x {columns}."
        )
    return cube.isel(y=[row], x=[column]), f"row {row}, column {column}"


def _draw_cube(ax: Axes, cube: xr.Dataset, band: str) -> None:
    time, values, words = cube.time.values, cube[band].values, cube["qa"].values
    means = TIME_BOUNDS in cube.coords
    style, label = (".-", "period's mean") if means else ("-", "reconstructed")
    ax.plot(time, values, style, color="#0072B2", linewidth=1.4, label=label, zorder=3)
    if f"{band}_sigma" in cube:
        reach = 2 * cube[f"{band}_sigma"].values
        shade: dict[str, Any] = {"color": "#0072B2", "alpha": 0.2, "linewidth": 0}
        low, high = np.clip([values - reach, values + reach], *valid_range(band))
        ax.fill_between(time, low, high, label="2 sigma", **shade)
    full_height: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "zorder": 0}
    if (snow := words & qa.SNOW > 0).any():
        edges, snow = (cube[TIME_BOUNDS].values.ravel(), snow.repeat(2)) if means else (time, snow)
        ax.fill_between(edges, 0, 1, snow, color="#EBEBEB", label="snow", **full_height)
    if (change := words & qa.ABRUPT_CHANGE > 0).any():
        ax.vlines(time[change], 0, 1, "#CC79A7", "dashed", label="abrupt change", **full_height)


def _draw_observations(
    ax: Axes, stack: xr.Dataset, cube: xr.Dataset | None, band: str, moved: xr.Dataset | None
) -> None:
    days = day_numbers(stack.time) + (stack["day_offset"].values if "day_offset" in stack else 0)
    values, rejected = stack[band].values, np.zeros(days.size, bool)
    flags = stack["flags"].values if "flags" in stack else np.zeros(days.size, np.uint8)
    usable = np.isfinite(values) & (flags & Flag.UNUSABLE == 0)
    if cube is not None:
        first, last = step_days(cube)
        usable &= (days >= first[0]) & (days <= last[-1])
        # A period does not say which of its days was rejected.
        rejected = np.isin(days, first[(first == last) & (cube["qa"].values & qa.REJECTED > 0)])
    snow, name = flags & Flag.SNOW > 0, "observed"
    if moved is not None:
        points = day_dates(days[usable]), values[usable]
        ax.plot(*points, ".", color="#BDBDBD", markersize=4, label="as seen", zorder=1)
        values, name = moved[band].values, "at nadir"
    other, others = np.zeros(days.size, bool), ""
    if moved is None and cube is not None and "sensor" in stack.coords:
        # The curve is the reference sensor's, and would seem to miss the others' observations.
        sensors = np.broadcast_to(stack["sensor"].values, days.shape)
        other = sensors != cube.attrs.get("reference_sensor", sensors)
        others = literal(", ".join(np.unique(sensors[other & usable])))
    for label, chosen, style in (
        (name, ~rejected & ~snow & ~other, {"marker": ".", "color": "#333333"}),
        (f"{name} by {others}", ~rejected & ~snow & other, _HOLLOW),
        (f"{name}, snow", ~rejected & snow, {"marker": ".", "color": "#56B4E9"}),
        ("rejected", rejected, {"marker": "x", "color": "#D55E00"}),
    ):
        if (chosen := chosen & usable).any():
            points = day_dates(days[chosen]), values[chosen]
            ax.plot(*points, linestyle="", markersize=4, label=label, **style)


def _draw_seasons(ax: Axes, seasons: xr.Dataset, curve: xr.DataArray) -> None:
    shown = day_numbers(curve.time)
    for (name, marker), colour in zip(_MARKERS.items(), _DATE_COLOURS, strict=True):
        dates, sigmas = (seasons[each].values.ravel() for each in (name, f"{name}_sigma"))
        chosen = (dates >= curve.time.values[0]) & (dates <= curve.time.values[-1])
        heights = np.interp(day_numbers(dates[chosen]), shown, curve.values)
        reach = (24 * np.nan_to_num(sigmas[chosen])).astype("timedelta64[h]")
        style: dict[str, Any] = {"color": colour, "markersize": 5, "linewidth": 0.8, "zorder": 4}
        if chosen.any():
            ax.errorbar(dates[chosen], heights, xerr=reach, fmt=marker, label=name, **style)
