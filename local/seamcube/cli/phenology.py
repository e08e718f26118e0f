"""`seamcube phenology`."""

from typing import Annotated

import typer

from seamcube.cli import common


def phenology(
    cube: Annotated[str, typer.Argument(metavar="CUBE", help="A saved cube.")],
    output: Annotated[
        str,
        typer.Option("--output", "-o", help="A .nc file, a .zarr store, or a .csv file for sites."),
    ],
    index: Annotated[
        str | None, typer.Option(help="An index, or a variable of the cube; evi2 by default.")
    ] = None,
    thresholds: Annotated[
        str,
        typer.Option(
            metavar="LOW,MID,HIGH", help="Shares of the amplitude at greenup, its middle, maturity."
        ),
    ] = "0.15,0.5,0.9",
    min_amplitude: Annotated[
        float | None, typer.Option(help="The least rise and fall of a cycle; 0.1 by default.")
    ] = None,
    max_cycles: Annotated[int, typer.Option(help="How many cycles of a year to describe.")] = 3,
    year_start: Annotated[
        int | None,
        typer.Option(metavar="MONTH", help="When years begin: 1, or 7 south of the equator."),
    ] = None,
    overwrite: common.Overwrite = False,
    workers: common.Workers = None,
    memory: common.Memory = None,
) -> None:
    """Find the dates of each growing season, from greenup to dormancy."""
    import seamcube
    from seamcube.seasons.phenology import phenology

    with seamcube.open_cube(cube) as opened:
        seasons = phenology(
            opened,
            index,
            thresholds=thresholds.split(","),  # type: ignore[arg-type]
            min_amplitude=min_amplitude,
            max_cycles=max_cycles,
            year_start=year_start,
            memory=memory,
            workers=workers,
        )
        seamcube.save(seasons, output, overwrite=overwrite, workers=workers)
    first, last = seasons["year"].values[[0, -1]]
    years = f"year {first}" if first == last else f"years {first} to {last}"
    print(f"Wrote {output}: the seasons of {seasons.attrs['index']}, {years}.")
    if (seasons["year_start"] != 1).any() and year_start is None:
        print(f"South of the equator, year {first} runs from July {first} to June {first + 1}.")
