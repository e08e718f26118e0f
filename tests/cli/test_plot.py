import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import seamcube
from seamcube import derived, simulate
from seamcube.model.stack import Flag
from tests.cli.test_commands import status_of


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, stack = tmp_path_factory.mktemp("plots"), simulate.scene((5, 6)).stack
    cube = seamcube.reconstruct(stack)
    seasons = derived.phenology(cube)
    for name, dataset in {"stack": stack, "cube": cube, "seasons": seasons}.items():
        seamcube.save(dataset, folder / f"{name}.nc", packed=False)
    return folder, stack, cube, seasons


@pytest.fixture
def drawn(saved, tmp_path, monkeypatch):
    """Runs the command, and gives the axes of the picture that it wrote."""
    figures, save = [], Figure.savefig
    monkeypatch.chdir(saved[0])
    monkeypatch.setattr(Figure, "savefig", lambda it, to, dpi: (figures.append(it), save(it, to)))

    def draw(arguments):
        assert status_of("plot", *arguments.split(), "-o", tmp_path / "a.png", "--overwrite") == 0
        assert plt.imread(tmp_path / "a.png").std() > 0
        return figures[-1].axes

    return draw


def ndvi(dataset):
    return (dataset.nir - dataset.red) / (dataset.nir + dataset.red)


@pytest.mark.parametrize("flag", ["--show", "--index", "--band"])
def test_an_index_is_mapped_in_the_colours_of_its_bar(saved, drawn, flag):
    ax, bar = drawn(f"cube.nc {flag} ndvi --date 2021-06-15")
    wanted = plt.get_cmap("viridis")(ndvi(saved[2].sel(time="2021-06-15")).values)[..., :3]
    np.testing.assert_allclose(ax.images[0].get_array(), wanted)
    assert bar.get_ylim() == (0, 1)
    assert bar.get_ylabel().startswith("NDVI")


def test_a_series_has_its_observations_and_its_dates(saved, drawn):
    _, stack, cube, seasons = saved
    [ax] = drawn("cube.nc --stack stack.nc --pixel 1,2 --seasons")
    assert ax.get_ylabel() == "EVI2"
    marks = {each.get_label(): each[0].get_xdata() for each in ax.containers}
    assert marks["peak"][0] == seasons.peak.values[0, 0, 1, 2]
    [ax] = drawn("cube.nc --pixel 1,2 --show ndvi --start 2021-03 --end 2021-04")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ndvi(cube)[59:120, 1, 2], 1e-5)
    [ax] = drawn("stack.nc --pixel 1,2 --band red")
    clear = (stack["flags"][:, 1, 2] & Flag.UNUSABLE == 0).sum()
    assert sum(len(line.get_xdata()) for line in ax.lines) == clear


def test_narrower_dates_do_not_move_the_observations_at_nadir(drawn):
    whole, spring = (
        {line.get_label(): dict(zip(*line.get_data(), strict=True)) for line in ax.lines}
        for dates in ("", "--start 2021-04 --end 2021-05")
        for ax in drawn(f"cube.nc --stack stack.nc --pixel 1,2 --nadir {dates}")
    )
    assert 10 < len(spring["at nadir"]) < 61
    assert spring["at nadir"].items() <= whole["at nadir"].items()


def test_each_kind_of_input_has_its_default_picture(saved, drawn):
    assert drawn("cube.nc")[0].get_title("left").startswith("Filled by bayes, 2021-07-02")
    assert drawn("stack.nc")[0].get_title("left").startswith("Observed, 2021")
    assert len(drawn("cube.nc --stack stack.nc --show evi")) == 3
    assert drawn("cube.nc --show qa")[0].get_title("left").startswith("Sources")
    np.testing.assert_array_equal(drawn("seasons.nc")[0].images[0].get_array(), saved[3].cycles[0])
    days = drawn("seasons.nc --show peak")[0].images[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(days, saved[3].peak[0, 0].dt.dayofyear)


@pytest.mark.parametrize("name", ["cube.nc", "stack.nc"])
def test_an_animation_of_one_input(saved, tmp_path, name):
    flags = "--show", "ndvi", "--end", "2021-01-03", "-o", tmp_path / "a.gif"
    assert status_of("plot", saved[0] / name, *flags) == 0
    with Image.open(tmp_path / "a.gif") as animation:
        assert animation.n_frames == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("cube.nc --show ndre", "needs rededge1"),
        ("cube.nc --date 2030-01-01", "nearest is 2021-12-31"),
        ("cube.nc --pixel 9,9", "5 x 6"),
        ("cube.nc --pixel 9", "ROW,COLUMN"),
        ("cube.nc --pixel 1,1 --date 2021-01-01", "--date does not go with a series"),
        ("cube.nc --scale 2", "--scale does not go"),
        ("cube.nc --nadir", "--stack"),
        ("stack.nc --seasons", "needs a cube"),
        ("seasons.nc --show peak --cycle 4", "no cycle 4"),
        ("absent.nc", "absent.nc"),
    ],
)
def test_bad_requests_write_nothing(saved, tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(saved[0])
    assert status_of("plot", *arguments.split(), "-o", tmp_path / "a.png") == 2
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
    plt.close("all")
