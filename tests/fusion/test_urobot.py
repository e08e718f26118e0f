import numpy as np
import pytest
import xarray as xr

from seamcube.fusion.chain import fuse
from seamcube.fusion.kernels.lasso import solve_lassos
from seamcube.fusion.options import UrobotOptions
from seamcube.fusion.urobot import Urobot
from seamcube.simulate import fusion_scene
from tests.fusion import reference
from tests.fusion.reference import on_pixels

BANDS = ("red", "nir")
BARE = {"dilate": False, "brightness": False, "hampel": False, "harmonise": False}
EXACT = {"tol": 1e-9, "max_iter": 100_000}


def stacked(dataset):
    return np.stack([dataset[band].values for band in BANDS], 1).astype(float)


@pytest.mark.parametrize("patch_size", [32, 64])
@pytest.mark.parametrize("partly_clouded", [False, True])
def test_the_cube_equals_a_plain_reading_of_the_paper(patch_size, partly_clouded):
    scene = fusion_scene((48, 48), "2021-04-01", "2021-06-30")
    fine, coarse = scene.truth[list(BANDS)].isel(time=slice(0, None, 15)), scene.coarse
    day = 45 if partly_clouded else 37
    fine = fine.copy(deep=True)
    for band in BANDS if partly_clouded else ():
        fine[band][3, 10:30, 5:40] = np.nan
    options = UrobotOptions(patch_size=patch_size)
    cube = fuse(
        fine, coarse, dates=coarse.time[day].values, method="urobot", patch_size=patch_size, **BARE
    )
    inside = {axis: fine[axis].clip(coarse[axis].min(), coarse[axis].max()) for axis in "yx"}
    smooth = stacked(coarse.interp({axis: each.values for axis, each in inside.items()}))
    days, images = np.arange(0, 91, 15), stacked(fine)
    others = days != day
    given = images[others], smooth[days[others]]
    guess = reference.interpolated(*given, days[others], day, smooth[day])
    own = images[3] if partly_clouded else None
    expected = reference.urobot_day(*given, guess, smooth[day], own, options, **EXACT)
    expected = expected if own is None else np.where(np.isnan(own), expected, own)
    assert abs(stacked(cube)[0] - expected).mean() < 1e-4
    # Sampling every fourth pixel rounds off the bilinear surface's corners.
    np.testing.assert_allclose(stacked(cube)[0], expected, atol=0.005)


def test_real_patch_problems_reach_scikit_learns_objective(real_data, monkeypatch):
    fine, coarse = (
        xr.load_dataset(real_data / "cases/missouri" / name, decode_coords="all")
        for name in ("fine.nc", "coarse.nc")
    )
    models, options = [], UrobotOptions()
    monkeypatch.setattr(
        "seamcube.fusion.days.Urobot", lambda *given: models.append(Urobot(*given)) or models[0]
    )
    fuse(fine.isel(y=slice(160, 224), x=slice(64))[list(BANDS)], coarse, method="urobot")
    model, series = models[0], models[0].series
    day, today = int(series.days[6]) + 3, (series.coarse[6] + series.coarse[7]) / 2
    model.get_ready(day)
    [problems] = model.problems([day], today[None])
    ours = solve_lassos(problems.gram, problems.linear, problems.allowed)
    cloudy = np.where(series.clear[:, None], series.images, np.nan)
    guess = reference.interpolated(
        cloudy, on_pixels(series.coarse), series.days, day, on_pixels(today)
    )
    for row, column in np.ndindex(3, 3):
        points = np.s_[..., 4 * row : 4 * row + 8, 4 * column : 4 * column + 8]
        pixels = np.s_[..., 16 * row : 16 * row + 32, 16 * column : 16 * column + 32]
        node, seen = 5 * (row + 1) + column + 1, series.clear.any(0)[pixels]
        used, size = problems.allowed[node], len(BANDS) * seen.sum()
        rough, exact = 4 * np.sqrt(series.seen[points]), options.continuity**0.5 * seen
        parts = rough * series.coarse[used][points], exact * series.images[used][pixels]
        design = np.hstack([each.reshape(used.sum(), -1) for each in parts]).T.astype(float)
        target = np.hstack([(rough * today[points]).ravel(), (exact * guess[pixels]).ravel()])
        theirs = reference.lasso(design, target, options.sparsity, size, **EXACT)
        objectives = [
            np.sum((target - design @ alpha) ** 2) / size + options.sparsity * alpha.sum()
            for alpha in (ours[node, used], theirs)
        ]
        assert objectives[0] == pytest.approx(objectives[1], rel=1e-5)
