"""Write fusion's error on withheld real images, and draw a simulated day."""

import matplotlib.pyplot as plt
import numpy as np
from pages import DATA, ROOT, markdown, write_method
from scipy.ndimage import distance_transform_edt

import seamcube
from seamcube import simulate
from seamcube.model.stack import band_names
from seamcube.plot.colours import picture
from seamcube.validation.baseline import linear
from seamcube.validation.fusing import change, on_fine_images

CASES = {  # the folder, and the images that are taken
    "Salton Sea, 70 m, NIR": ("salton", np.arange(22)),
    "the same without its anomalous image": ("salton", np.delete(np.arange(22), 12)),
    "a third of those": ("salton", np.delete(np.arange(22), 12)[::3]),
    "Kranj, Landsat 8": ("kranj", np.arange(4)),
    "BOREAS, Landsat 7": ("boreas", np.arange(3)),
    "Missouri, HLS, simulated coarse": ("missouri", np.arange(19)),
}
METHODS = ("urobot", "urobot_plus")
HEADER = (
    "case", "days apart", "withheld", "straight lines", "`change`", "`urobot`", "`urobot_plus`",
    "alone", "within 2 sigma",
)  # fmt: skip
SIDE = 160  # of the central crop


def discs(shape, rng):
    """About a third of the image."""
    radius = min(10, min(shape) // 6)
    centres = rng.random(shape) < 0.4 / (np.pi * radius**2)
    return distance_transform_edt(~centres) <= radius


def trial(fine, coarse, index, hidden):
    """The MAE of each contender, and the share within 2 sigma."""
    bands, shown = band_names(fine), fine.copy(deep=True)
    for band in bands:
        shown[band].values[index, hidden] = np.nan
    truth = np.array([fine[band].values[index, hidden] for band in bands])
    baselines = linear(shown), change(shown, on_fine_images(coarse, fine))
    found = [[each[band][index, hidden] for band in bands] for each in baselines]
    still = coarse.map(lambda band: band * 0 + band.mean("time"))
    for method, series in ((METHODS[0], coarse), (METHODS[1], still), (METHODS[1], coarse)):
        cube = seamcube.fuse(shown, series, dates=fine.time.values[index], method=method)
        found.append([cube[band].values[0, hidden] for band in bands])
    errors = abs(np.array(found) - truth)
    scored = np.isfinite(errors).all(0)
    scores = (errors[-1] / [cube[f"{band}_sigma"].values[0, hidden] for band in bands])[scored]
    return [*errors[:, scored].mean(1), np.mean(scores < 2)]


def rows():
    for name, (folder, taken) in CASES.items():
        path, rng = DATA / "cases" / folder, np.random.default_rng(1)
        fine, coarse = (seamcube.open_stack(path / each) for each in ("fine.nc", "coarse.nc"))
        schemes = ("images", "discs") if taken.size == fine.sizes["time"] else ("images",)
        starts = {axis: max((fine.sizes[axis] - SIDE) // 2, 0) for axis in "yx"}
        crop = {axis: slice(start, start + SIDE) for axis, start in starts.items()}
        fine, coarse = fine.isel(crop).isel(time=taken).load(), coarse.load()
        suits = (fine.nir.notnull().mean(("y", "x")) > 0.8) & fine.time.isin(coarse.time)
        targets = np.flatnonzero(suits[1:-1]) + 1
        apart = np.median(np.diff(fine.time) / np.timedelta64(1, "D"))
        for scheme in schemes:
            masks = (discs(fine.nir.shape[1:], rng) | (scheme == "images") for _ in targets)
            trials = [trial(fine, coarse, *each) for each in zip(targets, masks, strict=True)]
            base, changed, paper, alone, ours, covered = np.mean(trials, 0)
            ratios = (f"{each / base:.2f}" for each in (changed, paper, ours, alone))
            case = (name, f"{apart:.0f}") if scheme == "images" else ("", "")
            yield [*case, f"{scheme} ({targets.size})", f"{base:.4f}", *ratios, f"{covered:.0%}"]


def draw(path):
    scene = simulate.fusion_scene((128, 128), seed=1)
    cube, day = seamcube.fuse(scene.fine, scene.coarse), "2021-09-06"
    figure, axes = plt.subplot_mosaic(
        "abc;ddd", figsize=(8, 5), height_ratios=(3, 2), layout="constrained"
    )
    panels = {"Fine": scene.fine, "Coarse": scene.coarse, "Fused": cube}
    for key, (title, dataset) in zip("abc", panels.items(), strict=True):
        colours = picture(dataset.sel(time=day), ("red", "green", "blue"))
        axes[key].imshow(colours, interpolation="nearest")
        axes[key].set_title(f"{title} (simulated)")
        axes[key].set_axis_off()
    fine, cube, truth = (each.isel(y=20, x=30) for each in (scene.fine, cube, scene.truth))
    low, high = cube.nir - 2 * cube.nir_sigma, cube.nir + 2 * cube.nir_sigma
    axes["d"].fill_between(cube.time, low, high, alpha=0.3)
    axes["d"].plot(cube.time, cube.nir, linewidth=1, label="fused, with 2 sigma")
    axes["d"].plot(truth.time, truth.nir, "k", linewidth=0.7, label="truth")
    axes["d"].plot(fine.time, fine.nir.where(fine["flags"] == 0), "C1.", label="clear fine pixels")
    axes["d"].set_ylabel("NIR")
    axes["d"].legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    draw(ROOT / "docs/img/fusion.png")
    write_method("fusion", "errors", markdown(HEADER, rows()))
