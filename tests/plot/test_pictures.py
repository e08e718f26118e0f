import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from PIL import Image

import seamcube
from seamcube import InputError, plot, qa, simulate
from seamcube.model.stack import Flag


@pytest.fixture(scope="module")
def pair():
    stack = simulate.scene((12, 16)).stack
    yield stack, seamcube.reconstruct(stack)
    plt.close("all")


def test_a_series_shows_every_usable_observation_once(pair):
    stack, cube = pair
    [ax] = plot.series(stack, cube.isel(x=slice(2, None)), "red", pixel=(3, 4)).axes
    line, *points = (each.get_ydata() for each in ax.lines)
    seen = stack.isel(y=3, x=6)
    usable = seen.red[seen["flags"] & Flag.UNUSABLE == 0]
    np.testing.assert_array_equal(line, cube.red[:, 3, 6])
    np.testing.assert_array_equal(np.sort(np.concatenate(points)), np.sort(usable))
    assert {"2 sigma", "snow", "observed"} <= set(ax.get_legend_handles_labels()[1])
    assert "simulated" in ax.get_title("left")


def test_observations_at_nadir_lie_on_the_truth_for_both_sensors():
    scene = simulate.scene((2, 2), lat=35, sensors=("terra", "aqua"), cloud_cover=0)
    cube, truth = seamcube.reconstruct(scene.stack), scene.truth.nir[:, 1, 1]
    [ax] = plot.series(scene.stack, cube, pixel=(1, 1), nadir=True).axes
    points = {each.get_label(): each.get_data() for each in ax.lines}
    seen, moved = (
        np.sqrt(np.mean((values / truth.sel(time=days).values - 1) ** 2))
        for days, values in (points["as seen"], points["at nadir"])
    )
    assert len(points["at nadir"][0]) > 700
    assert 0.015 < moved < 0.03 < 0.08 < seen  # the simulated noise is 2%
    with pytest.raises(InputError, match="a cube at nadir"):
        plot.series(scene.stack.drop_vars(["sza", "vza", "raa"]), cube, nadir=True)
    with pytest.raises(InputError, match="both a cube and its stack"):
        plot.series(None, cube, nadir=True)


def test_another_sensor_than_the_cubes_is_drawn_apart():
    stack = simulate.scene((2, 2), lat=20, sensors=("terra", "aqua"), cloud_cover=0).stack
    cube = seamcube.reconstruct(stack, sensor="aqua")
    [ax] = plot.series(stack, cube, pixel=(1, 1)).axes
    points = {each.get_label(): each.get_ydata() for each in ax.lines}
    for label, sensor in (("observed", "aqua"), ("observed by terra", "terra")):
        assert len(points[label]) > 300
        assert np.isin(points[label], stack.nir[stack.sensor == sensor, 1, 1]).all()


def test_observations_of_another_place_are_refused(pair):
    stack, cube = pair
    with pytest.raises(InputError, match="do not cover row 3, column 4 of the cube"):
        plot.series(stack.isel(x=slice(8, None)), cube, pixel=(3, 4))


def test_a_site_name_is_not_read_as_a_formula():
    time = xr.date_range("2021-01-01", periods=60)
    stack = xr.Dataset(
        {"ndvi": (("time", "site"), np.full((60, 1), 0.5))}, {"time": time, "site": [r"$\x$"]}
    )
    figure = plot.series(stack, seamcube.reconstruct(stack))
    figure.canvas.draw()
    assert figure.axes[0].get_title("left").startswith(r"\$\x\$")
    with pytest.raises(InputError, match="no map"):
        plot.before_after(stack, stack, "2021-01-05")


def test_before_is_cloudy_and_after_is_not(pair):
    stack, cube = pair
    cloudiest = stack.blue.sel(time="2021-07").mean(("y", "x")).idxmax()
    before, after = (
        ax.images[0].get_array() for ax in plot.before_after(stack, cube, cloudiest).axes
    )
    assert before.shape == after.shape == (12, 16, 3)
    assert before.mean() > 0.9 > 0.5 > after.mean()


def test_before_and_after_show_the_same_ground(pair):
    stack, cube = pair
    part = {"y": slice(2, 7), "x": slice(5, 14)}
    before, after = plot.before_after(stack, cube.isel(part), "2021-07-08").axes
    [alone] = plot.image(stack.isel(part), "2021-07-08").axes
    np.testing.assert_array_equal(before.images[0].get_array(), alone.images[0].get_array())
    assert before.images[0].get_array().shape == after.images[0].get_array().shape


def test_the_source_map_lists_the_days_sources(pair):
    legend = plot.sources(pair[1], "2021-06-01").axes[0].get_legend()
    wanted = np.unique(qa.source_of(pair[1].qa.sel(time="2021-06-01")))
    assert [qa.Source[each.get_text().split()[0].upper()] for each in legend.texts] == list(wanted)
    with pytest.raises(InputError, match="has no 2022-06-01"):
        plot.sources(pair[1], "2022-06-01")


def test_an_animation_has_a_frame_a_day(pair, tmp_path):
    plot.animate(pair[0].thin(time=2), pair[1].isel(time=slice(150, 154)), tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as animation:
        assert animation.n_frames == 4
