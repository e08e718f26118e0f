import io
import subprocess
import sys

import matplotlib.image
import numpy as np
import pandas as pd
import pytest

import seamcube
from seamcube import simulate
from seamcube.cli import main
from seamcube.model.stack import REFLECTANCE, Flag
from seamcube.progress import progress


def status_of(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(each) for each in arguments])
    return stopped.value.code


def test_help_loads_nothing_heavy():
    script = (
        "import atexit, sys, seamcube.cli;"
        "heavy = {'ee', 'geemap', 'matplotlib', 'numba', 'xarray', 'numpy'};"
        "atexit.register(lambda: print('loaded:', sorted(heavy & set(sys.modules))));"
        "seamcube.cli.main(['--help'])"
    )
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert shown.endswith("loaded: []\n")
    assert all(name in shown for name in ("demo", "info", "reconstruct", "fuse", "prior", "gee"))


def test_the_demo_beats_straight_lines_and_draws(tmp_path, capsys):
    assert status_of("demo", "-o", tmp_path) == 0
    said = capsys.readouterr().out
    rows = [line.split() for line in said.splitlines() if line.startswith(REFLECTANCE)]
    assert "simulated" in said
    assert [band for band, lines, ours in rows if float(ours) < float(lines)] == list(REFLECTANCE)
    assert matplotlib.image.imread(tmp_path / "demo-bayes.png").std() > 0.1


def test_hainich_is_a_beech_forest_with_snow_in_some_winters(real_data, tmp_path, capsys):
    table = real_data / "modis/fluxnet-mod09ga-csv/DE-Hai_MODOCGA_MOD09GA1km.csv"
    assert status_of("reconstruct", table, "-o", tmp_path / "hainich.csv") == 0
    cube = pd.read_csv(tmp_path / "hainich.csv", parse_dates=["time"], index_col="time")
    assert (np.diff(cube.index) == np.timedelta64(1, "D")).all()
    assert cube.index.year.nunique() == 19
    assert cube[list(REFLECTANCE)].notna().all(axis=None)
    ndvi = ((cube.nir - cube.red) / (cube.nir + cube.red)).groupby(cube.index.month).median()
    assert ndvi[6] > 0.85 > 0.6 > ndvi[3]
    assert set(cube.index[cube.qa & seamcube.qa.SNOW > 0].month) <= {10, 11, 12, 1, 2, 3, 4}
    seen = seamcube.open_stack(table).squeeze("site")
    white = seen.time[(seen["flags"] & 7 == Flag.SNOW) & (seen.red > 0.2)].values
    assert white.size > 2
    assert (cube.red[white] > 0.15).all()
    assert (cube.qa[white] & seamcube.qa.SNOW).all()
    assert "Empty: nothing" in capsys.readouterr().out


@pytest.fixture
def stack_file(tmp_path):
    seamcube.save(simulate.scene((3, 3)).stack, tmp_path / "stack.nc")
    return tmp_path / "stack.nc"


def test_flags_reach_the_method(stack_file, tmp_path):
    flags = "--method hants -O frequencies=2 --geometry observed --start 2021-03-01 --end 2021-03"
    assert status_of("reconstruct", stack_file, "-o", tmp_path / "c.zarr", *flags.split()) == 0
    march = slice("2021-03-01", "2021-03-31")
    wanted = seamcube.reconstruct(
        stack_file, "hants", frequencies=2, geometry="observed", dates=march
    )
    np.testing.assert_allclose(seamcube.open_cube(tmp_path / "c.zarr").nir, wanted.nir, atol=6e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["missing.csv"], "missing.csv"),
        (["--product", "MOD99"], "MOD99"),
        (["--start", "2021-06-01", "--end", "2021-05-01"], "empty"),
        (["-O", "nonsense"], "NAME=VALUE"),
        (["-O", "stack=1"], "Unknown option"),
        (["--memory", "plenty"], "500MB"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(stack_file, tmp_path, capsys, flags, cause):
    assert status_of("reconstruct", stack_file, *flags, "-o", tmp_path / "cube.nc") == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(tmp_path.iterdir()) == [stack_file]


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_shows_in_a_terminal_only(monkeypatch, terminal):
    class Screen(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", screen := Screen())
    monkeypatch.setattr("seamcube.progress._QUIET_SECONDS", -1)
    monkeypatch.setenv("TERM", "xterm")
    with progress("[bold]work", 2) as advance:
        advance(1)
    assert "[bold]work" in screen.getvalue() if terminal else not screen.getvalue()
