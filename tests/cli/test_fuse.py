import numpy as np
import pytest

import seamcube
from seamcube.cli import main
from seamcube.fusion.calibration import as_calibration
from tests.fusion.scenes import landsat


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fine, coarse, _ = landsat()
    fine.to_netcdf("fine.nc")
    coarse.to_netcdf("coarse.nc")

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["fuse", "--fine", "fine.nc", "--coarse", "coarse.nc", *arguments])
        return stopped.value.code

    return run


def test_the_command_equals_the_function(command):
    flags = "--method urobot --end 2021-01-05 --no-hampel -O patch_size=64 --no-packed"
    assert command("-o", "out.zarr", *flags.split()) == 0
    options = {"method": "urobot", "hampel": False, "patch_size": 64}
    expected = seamcube.fuse("fine.nc", "coarse.nc", dates=slice(None, "2021-01-05"), **options)
    cube = seamcube.open_cube("out.zarr")
    np.testing.assert_array_equal(cube.nir, expected.nir)
    assert cube.attrs["options"] == expected.attrs["options"]


def test_a_fit_is_saved_and_reused(command):
    for _ in range(2):  # the same command again, as after an interruption
        assert command("-o", "first.zarr", "--save-calibration", "fit.json") == 0
    assert as_calibration("fit.json").coefficients["nir"] == pytest.approx((0.9, 0.01), abs=1e-5)
    assert command("-o", "second.nc", "--calibration", "fit.json") == 0
    assert "given coefficients" in seamcube.open_cube("second.nc").attrs["step_calibrate"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--start", "2022-01-01", "--end", "2022-01-02"], "no coarse image"),
        (["--tile", "38.9,-77.0"], "Tile 18SUJ does not overlap"),
        (["--tile", "nowhere"], "not an MGRS tile"),
        (["--save-calibration", "fit.json", "--no-calibrate"], "goes with neither"),
    ],
)
def test_bad_input_exits_with_its_reason(command, capsys, tmp_path, arguments, said):
    assert command("-o", "out.zarr", *arguments) == 2
    assert said in capsys.readouterr().err
    assert not (tmp_path / "out.zarr").exists()
