"""`seamcube fuse`."""

from typing import Annotated, Any

import typer

from seamcube.cli import common
from seamcube.errors import InputError

_STEPS = "Steps"


def _step(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=_STEPS)


def fuse(
    fine: Annotated[
        list[str], typer.Option(metavar="INPUT", help="Landsat or HLS scenes; repeatable.")
    ],
    coarse: Annotated[
        list[str], typer.Option(metavar="INPUT", help="A daily MODIS or VIIRS cube; repeatable.")
    ],
    output: common.Output,
    method: Annotated[
        str, typer.Option("--method", "-m", help="urobot_plus or urobot.")
    ] = "urobot_plus",
    start: common.Start = None,
    end: common.End = None,
    region: common.Region = None,
    index: common.Index = None,
    every: common.Every = None,
    to_crs: common.ToCrs = None,
    resolution: common.Resolution = None,
    tile: Annotated[
        str | None,
        typer.Option(metavar="NAME|LAT,LON", help="An MGRS tile as the grid, such as 15SWD."),
    ] = None,
    calibration: Annotated[
        str | None, typer.Option(metavar="PATH", help="A saved fit of TM and ETM+ to OLI.")
    ] = None,
    save_calibration: Annotated[
        str | None, typer.Option(metavar="PATH", help="Fit TM and ETM+ to OLI, and keep the fit.")
    ] = None,
    option: common.Options = None,
    nadir: Annotated[bool, _step("Adjust Landsat to a nadir view.")] = True,
    dilate: Annotated[bool, _step("Widen clouds and shadows by 150 m.")] = True,
    brightness: Annotated[bool, _step("Drop patches twice as bright as the coarse image.")] = True,
    hampel: Annotated[bool, _step("Drop spikes in the vegetation index.")] = True,
    calibrate: Annotated[bool, _step("Bring TM and ETM+ to the OLI scale.")] = True,
    harmonise: Annotated[bool, _step("Bring the coarse bands to the fine ones.")] = True,
    overwrite: common.Overwrite = False,
    packed: common.Packed = True,
    workers: common.Workers = None,
    memory: common.Memory = None,
    scheduler: common.Scheduler = None,
) -> None:
    """Make daily 30 m images from fine scenes and a daily coarse cube."""
    from seamcube.fusion.chain import fusion_job
    from seamcube.storage.guarding import sources_of
    from seamcube.storage.ownership import destination

    if save_calibration is not None:
        destination(save_calibration, sources_of([fine, coarse]))
        if calibration is not None or not calibrate:
            raise InputError(
                "--save-calibration goes with neither --calibration nor --no-calibrate."
            )
        plain = common.parse_options(option).get("plain") is True
        calibration = _saved_fit(fine, save_calibration, overwrite, plain)
    options: dict[str, Any] = {
        "dates": slice(start, end),
        "region": region,
        "indices": index,
        "every": every,
        "to_crs": to_crs,
        "resolution": resolution,
        "method": method,
        "tile": _name_or_position(tile),
        "calibration": calibration,
        "nadir": nadir,
        "dilate": dilate,
        "brightness": brightness,
        "hampel": hampel,
        "calibrate": calibrate,
        "harmonise": harmonise,
    }
    job = fusion_job(fine, coarse, **options | common.parse_options(option))
    running = {"workers": workers, "memory": memory, "scheduler": scheduler}
    common.write_job(job, output, overwrite=overwrite, packed=packed, **running)


def _saved_fit(fine: list[str], path: str, overwrite: bool, plain: bool) -> str:
    from pathlib import Path

    from seamcube.fusion.calibration import as_calibration, fit_calibration

    fit = fit_calibration(fine, plain=plain)
    # A resumed run finds the file that it wrote before.
    if overwrite or not Path(path).expanduser().exists() or as_calibration(path) != fit:
        fit.save(path, overwrite)
    return path


def _name_or_position(tile: str | None) -> str | tuple[float, float] | None:
    try:
        lat, lon = map(float, (tile or "").split(","))
    except ValueError:
        return tile
    return lat, lon
