"""`seamcube demo`: the whole method on a simulated scene, with no account, network or file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from seamcube.methods import DEFAULT_METHOD

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

    from seamcube.simulate import Scene

_CROPLAND = 12  # IGBP


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="A folder for the picture.")
    ] = Path("seamcube-demo"),
    method: Annotated[str, typer.Option(help="The method to try.")] = DEFAULT_METHOD,
) -> None:
    """Simulate a cloudy year, reconstruct it, and compare with the known truth."""
    import numpy as np

    from seamcube import simulate
    from seamcube.methods.reconstruction import reconstruct
    from seamcube.model.grid import positions
    from seamcube.model.stack import Flag, day_numbers
    from seamcube.numerics.sun import nadir_geometry
    from seamcube.storage.staging import staged
    from seamcube.validation.smoothing import whittaker

    scene = simulate.scene((64, 64), lat=39)
    stack, cube = scene.stack, reconstruct(scene.stack, method)
    hidden = float((stack["flags"] & Flag.UNUSABLE != 0).mean())
    print(
        "This scene is simulated: 64 x 64 pixels for a year, with seasons and view angles. "
        f"Clouds and shadows hide {hidden:.0%} of it.\n"
        "RMSE against the known truth, beside a Whittaker smoother with a fixed BRDF shape:\n"
        f"{'':8}{'smoother':>12}{method:>12}"
    )
    nadir = nadir_geometry(day_numbers(stack.time), *positions(stack), 10.5).reshape(3, -1, 64, 64)
    for band, smoothed in whittaker(stack, (nadir[1], nadir[2])).items():
        errors = (each - scene.truth[band].values for each in (smoothed, cube[band].values))
        before, after = (np.sqrt(np.nanmean(each**2)) for each in errors)
        print(f"{band:8}{before:12.4f}{after:12.4f}")
    # The same picture every time, so replacing it loses nothing.
    with staged(output / f"demo-{method}.png", overwrite=True) as path:
        _picture(scene, cube).savefig(path, dpi=90)
    print(f"Before and after: {output / path.name}")


def _picture(scene: "Scene", cube: "Dataset") -> "Figure":
    import numpy as np
    from matplotlib.figure import Figure

    from seamcube.model.stack import Flag, day_numbers
    from seamcube.plot import series
    from seamcube.plot.maps import draw_day, draw_pair

    figure = Figure(figsize=(10, 7), layout="constrained")
    *axes, line = figure.subplot_mosaic("abc;ddd", height_ratios=(4, 3)).values()
    summer = scene.stack["flags"].sel(time=slice("2021-05", "2021-08"))
    cloud = (summer & Flag.CLOUD > 0).mean(("y", "x"))
    day = int(day_numbers(abs(cloud - 0.33).idxmin()))
    draw_pair(axes, scene.stack, cube, day)
    draw_day(axes[2], scene.truth, day, "Truth (simulated)")
    crops = np.argwhere(scene.land_cover["land_cover"].values == _CROPLAND)
    row, column = (int(each) for each in crops[np.hypot(*(crops - 32).T).argmin()])
    for ax in axes:
        ax.plot(column, row, "o", markersize=9, markerfacecolor="none", markeredgecolor="#D55E00")
    truth = scene.truth["nir"][:, row, column]
    line.plot(truth.time, truth, "--", color="#E69F00", linewidth=1.2, label="truth", zorder=4)
    series(scene.stack, cube, pixel=(row, column), ax=line, nadir=cube.method == DEFAULT_METHOD)
    line.set_title("The ringed pixel, a crop (simulated)", loc="left", fontsize="medium")
    return figure
