"""`seamcube reconstruct`."""

from typing import Annotated, Any

import typer

from seamcube.cli import common
from seamcube.cli.reading import Inputs, with_reading_flags
from seamcube.methods import DEFAULT_METHOD, METHODS


@with_reading_flags
def reconstruct(
    inputs: Inputs,
    output: common.Output,
    method: Annotated[
        str, typer.Option("--method", "-m", help=f"One of {', '.join(METHODS)}.")
    ] = DEFAULT_METHOD,
    geometry: Annotated[
        str, typer.Option(help="nadir, or observed for each day's own angles.")
    ] = "nadir",
    solar_time: Annotated[float, typer.Option(help="Local solar time at nadir, in hours.")] = 10.5,
    sensor: Annotated[
        str | None,
        typer.Option(help="The reference among several sensors; by default terra, or landsat8."),
    ] = None,
    start: common.Start = None,
    end: common.End = None,
    region: common.Region = None,
    index: common.Index = None,
    every: common.Every = None,
    to_crs: common.ToCrs = None,
    resolution: common.Resolution = None,
    seams: Annotated[
        bool, typer.Option("--seams", help="Blend filled regions into the clear pixels around.")
    ] = False,
    option: common.Options = None,
    prior: common.Prior = None,
    land_cover: common.LandCover = None,
    drivers: common.Drivers = None,
    brdf: common.Brdf = None,
    overwrite: common.Overwrite = False,
    packed: common.Packed = True,
    workers: common.Workers = None,
    memory: common.Memory = None,
    scheduler: common.Scheduler = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Turn cloudy observations into a daily cube.

    The same command finishes an interrupted run, and extends a Zarr cube whose input has grown.
    """
    from seamcube.io.opening import open_stack
    from seamcube.methods.reconstruction import reconstruction_job

    arguments: dict[str, Any] = {
        "method": method,
        "geometry": geometry,
        "solar_time": solar_time,
        "dates": slice(start, end),
        "region": region,
        "indices": index,
        "every": every,
        "to_crs": to_crs,
        "resolution": resolution,
        "sensor": sensor,
        "seams": seams,
        "prior": prior,
        "land_cover": land_cover,
        "drivers": drivers or None,
        "brdf": brdf,
    }
    job = reconstruction_job(
        open_stack(inputs, **reading), **arguments | common.parse_options(option)
    )
    common.write_job(
        job,
        output,
        overwrite=overwrite,
        packed=packed,
        workers=workers,
        memory=memory,
        scheduler=scheduler,
    )
