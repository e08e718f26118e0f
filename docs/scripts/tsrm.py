"""Write TSRM's error before and after step 3 on real images, and draw a simulated day."""

import matplotlib.pyplot as plt
import numpy as np
from pages import DATA, ROOT, markdown, write_method

import seamcube
from seamcube import simulate
from seamcube.model.stack import REFLECTANCE, Flag
from seamcube.plot.colours import picture

STACKS = {
    "Missouri, HLS": "cases/missouri/fine.nc",
    "Salton Sea, 70 m": "cases/salton/fine.nc",
    "Mato Grosso, MOD13Q1, 6 years": "cases/mato-grosso/fine.nc",
    "Kranj, Landsat 8, 4 dates": "cases/kranj/fine.nc",
    "MOD13A2 with angles": "modis/mod13a2_h09v07_2018.nc",
}
FORMS = {
    "step 2": {"steps": 2},
    "step 3": {},
    "plain step 2": {"steps": 2, "plain": True, "min_observations": 2},
    "plain step 3": {"plain": True, "min_observations": 2},
}
SEEDS = (1, 2, 3)


def errors(stack):
    """The RMSE in withheld discs, as the mean over bands and seeds."""
    found = {}
    for form, options in FORMS.items():
        tables = [
            seamcube.validate(stack, "tsrm", schemes="discs", pixels=16_384, seed=seed, **options)
            for seed in SEEDS
        ]
        means = sum(table.groupby("method")["rmse"].mean() for table in tables) / len(SEEDS)
        found = {"linear": means["linear"]} | found | {form: means["tsrm"]}
    return found


def rows():
    for name, path in STACKS.items():
        stack = seamcube.open_stack(DATA / path).drop_vars(["ndvi", "evi"], errors="ignore")
        yield [name, *(f"{each:.4f}" for each in errors(stack).values())]


def draw(path):
    """A day after rain, darker than its season, with a third of it under cloud."""
    scene = simulate.scene((96, 96), "2021-07-01", "2021-10-31", seed=4)
    stack = scene.stack
    cover = (stack["flags"] & Flag.UNUSABLE != 0).mean(("y", "x")).values
    day = 30 + np.argmin(abs(cover[30:-30] - 0.3))
    for band in REFLECTANCE:
        stack[band][day] *= 0.8
    panels = {"Clear pixels": stack.where(stack["flags"] == 0).isel(time=day)}
    for title, steps in (("After step 2", 2), ("After step 3", 3)):
        cube = seamcube.reconstruct(stack, "tsrm", dates=stack.time[day], steps=steps)
        panels[title] = cube.isel(time=0)
    panels["Truth"] = scene.truth[list(REFLECTANCE)].sel(time=stack.time[day]) * 0.8
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        axis.imshow(picture(image, ("red", "green", "blue")), interpolation="nearest")
        axis.set_title(f"{title} (simulated)")
        axis.set_axis_off()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    draw(ROOT / "docs/img/tsrm.png")
    write_method("tsrm", "steps", markdown(["stack", "straight lines", *FORMS], rows()))
