"""Days of a raster, side by side or in motion."""

import os
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from seamcube.errors import InputError
from seamcube.model import qa
from seamcube.model.cube import TIME_BOUNDS, day_text, output_days, step_days
from seamcube.model.stack import Flag, day_numbers, is_raster
from seamcube.plot.colours import Limits, limits, picture, shown_bands
from seamcube.plot.labels import quantity, titled, with_periods
from seamcube.seasons.index import index_inputs, with_index
from seamcube.storage.staging import staged

_MOST_PIXELS = 1000  # along a side; more would not show
_MOST_FRAMES = 80
_SAMPLED_DAYS = 24
# Colours for the filled sources, then darkening greys for the reasons that a value is missing.
_SOURCE_COLOURS = np.vstack(
    [
        np.array(mpl.color_sequences["tab20"])[[4, 0, 2, 8, 10, 16, 18, 12, 3, 1, 9, 19]],
        np.linspace([0.75] * 3, [0] * 3, 4),
    ]
)


def image(dataset: xr.Dataset, date: Any = None, band: str | None = None) -> Figure:
    """A day of a stack or a cube. True colour unless `band` names a band or an index.

    By default it is a cube's middle day, or the clearest of a sample of a stack's days.
    """
    figure, ax = plt.subplots(figsize=(6.4, 5), layout="constrained")
    day = usual_day(dataset) if date is None else _day(dataset, date)
    span = _colour_bar(figure, [ax], _on_days(dataset, [day], band), band)
    draw_day(ax, dataset, day, _title(dataset, _origin(dataset), day), band, span)
    return figure


def before_after(stack: xr.Dataset, cube: xr.Dataset, date: Any, band: str | None = None) -> Figure:
    """A day as it was seen, beside its reconstruction. `band` is as for `image`."""
    figure, axes = plt.subplots(1, 2, figsize=(8, 4.3), layout="constrained")
    span = _colour_bar(figure, axes, _on_days(cube, [_day(cube, date)], band), band)
    draw_pair(axes, stack, cube, int(output_days(date, 0, 0)[0]), band, span)
    return figure


def sources(cube: xr.Dataset, date: Any) -> Figure:
    """A map of where each value of a day came from."""
    day = _day(cube, date)
    if "qa" not in cube:
        raise InputError("Only a cube says where its values came from. Reconstruct this first.")
    words = thinned(cube[["qa"]]).isel(time=int(np.argmax(day_numbers(cube.time) == day)))
    found = qa.source_of(words["qa"].transpose("y", "x").values)
    figure, ax = plt.subplots(figsize=(6.4, 4.3), layout="constrained")
    show(ax, cube, _SOURCE_COLOURS[found], _title(cube, "Sources", day))
    entries = [
        Patch(
            color=_SOURCE_COLOURS[each],
            label=f"{qa.Source(each).name.lower()} {count / found.size:.0%}",
        )
        for each, count in zip(*np.unique(found, return_counts=True), strict=True)
    ]
    ax.legend(handles=entries, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def animate(
    stack: xr.Dataset | None,
    cube: xr.Dataset | None,
    path: str | os.PathLike[str],
    band: str | None = None,
    *,
    overwrite: bool = False,
) -> None:
    """Write `before_after` as an animated GIF of at most 80 evenly spaced days.

    With None for the stack or the cube, it shows the other alone.
    """
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"{path}: an animation is written as a GIF. End the name in .gif.")
    stack, main = (stack, cube) if cube is not None else (None, stack)
    if main is None:
        raise InputError("Give a stack, a cube or both to animate.")
    days = np.unique(day_numbers(main.time))
    days = days[:: -(-days.size // _MOST_FRAMES)]
    figure = Figure(figsize=(5.4 if stack is None else 8, 4.3), layout="constrained")
    axes, writer = (
        figure.subplots(1, 1 + (stack is not None), squeeze=False)[0],
        PillowWriter(fps=6),
    )
    with staged(path, overwrite) as file:
        # Read together: a lazy cube would otherwise be computed anew for every frame.
        main = _on_days(main, days, band)
        span = _colour_bar(figure, axes, main, band)
        writer.setup(figure, file, dpi=72)
        for day in days:
            if stack is None:
                draw_day(axes[0], main, day, _title(main, _origin(main), day), band, span)
            else:
                draw_pair(axes, stack, main, day, band, span)
            writer.grab_frame()
        writer.finish()


def draw_day(
    ax: Axes,
    dataset: xr.Dataset,
    day: int,
    title: str,
    band: str | None = None,
    span: Limits | None = None,
) -> None:
    """One day in the fixed stretch; blank if the dataset has no image then."""
    seen = day in day_numbers(dataset.time)
    found = _on_days(dataset, [day] if seen else day_numbers(dataset.time[:1]), band).isel(time=0)
    found = found if seen else found * np.nan
    show(ax, dataset, picture(found, shown_bands(dataset, band), span), title)


def draw_pair(
    axes: Any,
    stack: xr.Dataset,
    cube: xr.Dataset,
    day: int,
    band: str | None = None,
    span: Limits | None = None,
) -> None:
    label = "Observed" if day in day_numbers(stack.time) else "Not observed"
    stack, bands = _cut_as(cube, stack), shown_bands(cube, band)
    if len(bands) == 1:
        [band] = bands
    else:
        stack = stack[[name for name in bands if name in stack]]
    draw_day(axes[0], stack, day, titled(stack, f"{label}, {day_text(day)}"), band, span)
    title = titled(cube, _origin(cube))
    if TIME_BOUNDS in cube.coords:
        day = _day(cube, day_text(day))
        title = _title(cube, _origin(cube), day)
    draw_day(axes[1], cube, day, title, band, span)


def _cut_as(cube: xr.Dataset, stack: xr.Dataset) -> xr.Dataset:
    """Where the cube is a part of the stack's grid, that part."""
    window = {}
    for axis in ("y", "x"):
        if axis not in cube.indexes or axis not in stack.indexes:
            return stack
        own, wanted = stack[axis].values, np.sort(cube[axis].values)
        hair = 1e-3 * np.ptp(own) / own.size
        inside = np.flatnonzero((own >= wanted[0] - hair) & (own <= wanted[-1] + hair))
        if inside.size != wanted.size:
            return stack
        window[axis] = slice(inside[0], inside[-1] + 1)
    return stack.isel(window)


def usual_day(dataset: xr.Dataset) -> int:
    """The day to show where none is asked for."""
    days = day_numbers(dataset.time)
    if "qa" in dataset:
        return int(days[days.size // 2])
    band = shown_bands(dataset, None)[0]
    sample = _on_days(dataset, days[:: -(-days.size // _SAMPLED_DAYS)], band)
    return int(day_numbers(sample.time)[sample[band].count(("y", "x")).values.argmax()])


def thinned(dataset: xr.Dataset) -> xr.Dataset:
    if not is_raster(dataset):
        raise InputError("Sites make no map. Plot a series: plot.series, or --site with no --date.")
    step = -(-max(dataset.sizes["y"], dataset.sizes["x"]) // _MOST_PIXELS)
    return dataset.thin(y=step, x=step)


def show(ax: Axes, dataset: xr.Dataset, values: np.ndarray, title: str, **style: Any) -> Any:
    """With north at the top, whichever way the rows run."""
    ax.clear()
    origin: Any = "lower" if "y" in dataset.coords and _runs_north(dataset) else "upper"
    drawn = ax.imshow(values, interpolation="nearest", origin=origin, **style)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.set_axis_off()
    return drawn


def _runs_north(dataset: xr.Dataset) -> bool:
    return "spatial_ref" in dataset.coords and bool(dataset["y"][-1] > dataset["y"][0])


def _origin(dataset: xr.Dataset) -> str:
    return f"Filled by {dataset.attrs['method']}" if "method" in dataset.attrs else "Observed"


def _title(dataset: xr.Dataset, what: str, day: int) -> str:
    if TIME_BOUNDS not in dataset.coords:
        return titled(dataset, f"{what}, {day_text(day)}")
    first, last = (each[day_numbers(dataset.time) == day][0] for each in step_days(dataset))
    return f"{titled(dataset, what)}\nover {day_text(first)} to {day_text(last)}"


def _day(dataset: xr.Dataset, date: Any) -> int:
    """The `time` of the day, or of the period that holds it."""
    (first, last), [day, *_] = step_days(dataset), output_days(date, 0, 0)
    if not (holds := (first <= day) & (day <= last)).any():
        days = np.union1d(first, last)
        raise InputError(
            f"The {'cube' if 'qa' in dataset else 'stack'} has no {day_text(day)}. Its days run "
            f"from {day_text(days[0])} to {day_text(days[-1])}, and the nearest is "
            f"{day_text(days[abs(days - day).argmin()])}."
        )
    return int(day_numbers(dataset.time)[holds][0])


def _on_days(dataset: xr.Dataset, days: Any, band: str | None) -> xr.Dataset:
    """What is shown of those days, in memory. A single band or index is NaN under cloud."""
    bands, days_held = shown_bands(dataset, band), day_numbers(dataset.time)
    firsts = np.unique(days_held, return_index=True)[1]
    part = thinned(dataset).isel(time=firsts[np.isin(days_held[firsts], days)])
    if len(bands) > 1:
        return with_periods(part[list(bands)], part).compute()
    found = with_index(index_inputs(part, bands[0]).compute(), bands[0])[list(bands)]
    found = with_periods(found, part)
    return found.where(part["flags"].compute() & Flag.UNUSABLE == 0) if "flags" in part else found


def _colour_bar(figure: Figure, axes: Any, shown: xr.Dataset, band: str | None) -> Limits | None:
    """And its limits. Three bands have none."""
    name, *others = shown_bands(shown, band)
    if others:
        return None
    span = limits(shown[name])
    colours = ScalarMappable(Normalize(*span), "viridis")
    label = f"{quantity(shown, name)}; missing in magenta"
    figure.colorbar(colours, ax=list(axes), label=label, extend="both", shrink=0.8)
    return span
