"""Real images that were withheld, against straight lines with and without the coarse change."""

import numpy as np
import pytest
import xarray as xr

from seamcube.fusion.chain import fuse


def load(real_data, case, name="fine"):
    return xr.load_dataset(real_data / "cases" / case / f"{name}.nc", decode_coords="all")


def joined(images, times):
    """Straight lines, and level beyond a pixel's first and last value."""
    every = images.reindex(time=np.union1d(images.time, times))
    return every.map(_filled).sel(time=times)


def _filled(band):
    def line(values):
        seen = np.isfinite(values)
        return np.interp(days, days[seen], values[seen]) if seen.any() else values

    days = band.time.values.astype(float)
    return band.copy(data=np.apply_along_axis(line, 0, band.values))


def trial(fine, coarse, shown, hidden):
    """The MAE of `urobot_plus`, of lines, and of lines plus the change; the share in 2 sigma."""
    truth, fine = fine.isel(time=hidden), fine.isel(time=shown)
    times, cube = truth.time.values, fuse(fine, coarse, dates=truth.time.values)
    inside = {axis: fine[axis].clip(coarse[axis].min(), coarse[axis].max()).values for axis in "yx"}
    guide = joined(coarse, np.union1d(fine.time, times))
    guide = guide.interp(inside).assign_coords(y=fine.y, x=fine.x)
    found = cube[list(fine)], joined(fine, times), guide + joined(fine - guide, times)
    errors = np.array([abs(each - truth).to_dataarray() for each in found])
    scored, sigma = np.isfinite(errors[1:]).all(0), np.array([cube[f"{it}_sigma"] for it in fine])
    assert np.isnan(errors[0][scored]).mean() < 0.001  # in lasting holes of the coarse series
    scored &= np.isfinite(errors[0])
    return *errors[:, scored].mean(1), np.mean((errors[0] < 2 * sigma)[scored])


def simulated_coarse(fine, side, noise):
    cells = joined(fine, fine.time.values).coarsen(y=side, x=side, boundary="trim").mean()
    rng, shape = np.random.default_rng(0), cells.nir.shape
    return cells * (1 + rng.normal(0, noise, shape) + rng.normal(0, noise, (shape[0], 1, 1)))


@pytest.mark.parametrize(("case", "ratio"), [("kranj", 0.96), ("boreas", 0.6)])
def test_every_inner_image_in_turn(real_data, case, ratio):
    fine, coarse = (load(real_data, case, name) for name in ("fine", "coarse"))
    fine, every = fine.isel(y=slice(-128, None), x=slice(128)), np.arange(fine.sizes["time"])
    coarse = coarse.sel(y=fine.y, x=fine.x)
    scores = np.array([trial(fine, coarse, np.delete(every, it), [it]) for it in every[1:-1]])
    ours, lines, change, _ = scores.T
    assert ours.mean() < min(ratio * lines.mean(), change.mean())
    assert (ours < 1.2 * np.minimum(lines, change)).all()  # a single day may be worse


@pytest.mark.parametrize(
    "shown", [[0, 10, 21], [1, 6, 10, 14, 19], [0, 2, 4, 6, 9, 11, 14, 17, 19, 21]]
)
def test_the_salton_sea_thinned_and_without_its_anomalous_image(real_data, shown):
    fine, coarse = (load(real_data, "salton", name) for name in ("fine", "coarse"))
    ours, lines, change, covered = trial(
        fine, coarse, shown, np.setdiff1d(range(22), [*shown, 8, 12])
    )
    assert ours < min(lines, change)
    assert 0.87 < covered < 0.98


@pytest.mark.parametrize(
    ("case", "step", "side", "noise"),
    [
        ("missouri", 3, 16, 0.02),
        ("missouri", 6, 48, 0.02),  # two by two cells
        ("missouri", 3, 16, 0.1),
        ("s2-itoiz", 8, 24, 0.02),
        ("mato-grosso", 2, 12, 0),
        ("mato-grosso", 8, 8, 0.02),
        ("mato-grosso", 4, 8, 0.1),
    ],
)
def test_thinned_series_with_a_simulated_coarse_one(real_data, case, step, side, noise):
    fine = load(real_data, case).isel(y=slice(-96, None), x=slice(96), time=slice(60))
    fine = fine[["nir", "red" if "red" in fine else "green"]].dropna("time", how="all")
    every = np.arange(fine.sizes["time"])
    coarse = simulated_coarse(fine, side, noise)
    ours, lines, change, covered = trial(fine, coarse, every[::step], every[every % step > 0])
    assert ours < min(lines, change)
    assert 0.87 < covered < 0.99
