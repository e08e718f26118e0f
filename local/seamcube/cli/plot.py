"""`seamcube plot`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from seamcube.cli import common
from seamcube.cli.reading import Inputs, with_reading_flags
from seamcube.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg", ".gif")
_SOURCES = ("qa", "sources")


@with_reading_flags
def plot(
    inputs: Inputs,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A .png, .jpg, .pdf or .svg; a .gif animates.")
    ],
    show: Annotated[
        str | None,
        typer.Option(
            "--show",
            "--index",
            metavar="NAME",
            help="A band, an index such as ndvi, qa, or a variable of seasons.",
        ),
    ] = None,
    date: Annotated[str | None, typer.Option(help="The day of the map, as YYYY-MM-DD.")] = None,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="Plot its series.")] = None,
    pixel: Annotated[
        str | None, typer.Option(metavar="ROW,COLUMN", help="Plot its series; counted from 0.")
    ] = None,
    stack: Annotated[
        list[str] | None, typer.Option(metavar="INPUT", help="Observations to show with the cube.")
    ] = None,
    seasons: Annotated[
        bool, typer.Option("--seasons", help="Mark the season dates on a cube's series.")
    ] = False,
    nadir: Annotated[
        bool, typer.Option("--nadir", help="Also bring the observations of a series to nadir.")
    ] = False,
    cycle: Annotated[int | None, typer.Option(help="Which cycle of a file of seasons.")] = None,
    start: common.Start = None,
    end: common.End = None,
    overwrite: common.Overwrite = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Look at observations, a cube or seasons: as a map, a pixel's series or an animation."""
    import matplotlib.pyplot as plt

    from seamcube import plot as pictures
    from seamcube.model.stack import is_raster
    from seamcube.plot.pixel import pick
    from seamcube.storage.guarding import sources_of
    from seamcube.storage.staging import check_destination, staged

    plt.switch_backend("agg")
    if output.suffix.lower() not in _SUFFIXES:
        raise InputError(f"Cannot draw {output}. End its name in one of {', '.join(_SUFFIXES)}.")
    check_destination(output, overwrite, inputs=sources_of([inputs, stack]))
    saved, bands = _saved(inputs), reading["bands"]
    if not show and isinstance(bands, list) and len(bands) == 1:  # as in `--band nir`
        show, unnamed = bands[0], reading | {"bands": None}
        reading = unnamed if saved is not None or _has(inputs, unnamed, show) else reading
    moving, flags = output.suffix.lower() == ".gif", {"--date": date, "--cycle": cycle}
    of_series = {"--site": site, "--pixel": pixel, "--seasons": seasons, "--nadir": nadir}
    if saved is not None and "year" in saved.coords:
        unused = {"--date": date, "--pixel": pixel, "--seasons": seasons, "--stack": stack}
        unused["--nadir"] = nadir
        _refuse("a file of seasons", unused | {"--start": start, "--end": end, "a .gif": moving})
        name = show or ("cycles" if is_raster(saved) else "midgreenup")
        if name in saved and "cycle" not in saved[name].dims and cycle is not None:
            raise InputError(
                f"{name} is of the whole year. With --cycle, show one such as --show midgreenup."
            )
        chosen = pick(saved, site, None)[0] if site else saved
        figure = pictures.seasons(chosen, show, 1 if cycle is None else cycle)
    else:
        seen = _observations(inputs, stack, saved, reading)
        # The effect of angles is fitted to the whole record, as the cube's was.
        seen = _between(seen, None, None) if nadir else _between(seen, start, end)
        cube = _between(saved, start, end)
        if moving:
            _refuse("an animation", flags | of_series)
            pictures.animate(seen, cube, output, show, overwrite=overwrite)
            return print(f"Wrote {output}")
        if any(of_series.values()) or not is_raster(seen if cube is None else cube):
            _refuse("a series", flags | {f"--show {show}": show in _SOURCES})
            place: dict[str, Any] = {"site": site, "pixel": _pixel(pixel)}
            dates = _seasons(saved, show, place) if seasons else None
            figure = pictures.series(seen, cube, show, seasons=dates, nadir=nadir, **place)
        else:
            _refuse("a map of a day", {"--cycle": cycle})
            figure = _map(seen, cube, date, show)
    with staged(output, overwrite) as file:
        figure.savefig(file, dpi=150)
    plt.close(figure)
    return print(f"Wrote {output}")


def _saved(inputs: list[str]) -> "Dataset | None":
    """The cube or the seasons, if that is what the input is."""
    from seamcube.storage.cubes import read_dataset
    from seamcube.storage.place import Place

    with suppress(InputError):  # reading it as observations then says what is wrong
        dataset = read_dataset(Place.of(inputs[0]))
        if len(inputs) == 1 and dataset.attrs["seamcube_format"] != "stack":
            return dataset
    return None


def _has(inputs: list[str], reading: dict[str, Any], name: str) -> bool:
    """Whether observations hold a band or an index without being told their names."""
    from seamcube.io.opening import open_stack
    from seamcube.seasons.index import index_inputs

    with suppress(InputError):
        return bool(index_inputs(open_stack(inputs, **reading), name))
    return False


def _observations(
    inputs: list[str], stack: list[str] | None, cube: "Dataset | None", reading: dict[str, Any]
) -> "Dataset | None":
    from seamcube.io.opening import open_stack

    if cube is None:
        _refuse("observations; name the cube first", {"--stack": stack})
        return open_stack(inputs, **reading)
    if not stack:
        _refuse("a saved cube", {f"--{name}".replace("_", "-"): reading[name] for name in reading})
    return open_stack(stack, **reading) if stack else None


def _refuse(picture: str, flags: dict[str, Any]) -> None:
    for flag, value in flags.items():
        if value is not None and value is not False:
            raise InputError(f"{flag} does not go with {picture}. Leave it out.")


def _between(dataset: "Dataset | None", start: str | None, end: str | None) -> Any:
    from seamcube.model.cube import day_text, output_days
    from seamcube.model.stack import day_numbers

    if dataset is None:
        return None
    days = day_numbers(dataset["time"])
    first, last = output_days(slice(start, end), days[0], days[-1])[[0, -1]]
    if not (wanted := (days >= first) & (days <= last)).any():
        span = f"{day_text(days[0])} to {day_text(days[-1])}"
        raise InputError(f"No day lies between --start and --end. The input runs from {span}.")
    return dataset.isel(time=slice(wanted.argmax(), wanted.argmax() + wanted.sum()))


def _pixel(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    try:
        row, column = map(int, text.split(","))
    except ValueError:
        raise InputError(f"Write --pixel as ROW,COLUMN, such as 3,4, not {text!r}.") from None
    return row, column


def _seasons(cube: "Dataset | None", index: str | None, place: dict[str, Any]) -> "Dataset":
    """Those of the index that is shown; beside a band, those of the usual index."""
    from seamcube.plot.pixel import pick
    from seamcube.seasons.index import is_index
    from seamcube.seasons.phenology import phenology

    if cube is None:
        raise InputError("--seasons needs a cube. Reconstruct these observations first.")
    if index and index in cube and not is_index(index):
        if not ({"red", "nir"} <= set(cube) or {"evi2", "evi", "ndvi"} & set(cube)):
            raise InputError(
                f"--seasons needs a vegetation index. For the seasons of {index}, run `seamcube "
                f"phenology` with --index {index} and --min-amplitude, and plot what it writes."
            )
        index = None
    return phenology(pick(cube, **place)[0], index)


def _map(seen: Any, cube: Any, date: str | None, show: str | None) -> "Figure":
    from seamcube.model.cube import day_text
    from seamcube.plot import maps

    main = seen if cube is None else cube
    if show in _SOURCES:
        return maps.sources(main, date or day_text(maps.usual_day(main)))
    if seen is None or cube is None:
        return maps.image(main, date, show)
    return maps.before_after(seen, cube, date or day_text(maps.usual_day(seen)), show)
