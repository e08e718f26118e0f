import pandas as pd
import pytest

import seamcube
from seamcube import simulate
from seamcube.cli import main
from seamcube.prior.files import open_prior


def status_of(*arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(each) for each in arguments])
    return stopped.value.code


@pytest.fixture
def folder(tmp_path, monkeypatch):
    scene = simulate.scene((3, 4), lat=30)
    for name in ("stack", "brdf", "land_cover"):
        getattr(scene, name).to_netcdf(tmp_path / f"{name}.nc")
    monkeypatch.chdir(tmp_path)
    return tmp_path


BUILD = ("prior", "build", "brdf.nc", "--land-cover", "land_cover.nc", "-o")


def test_a_prior_is_built_described_and_used(folder, capsys):
    assert status_of(*BUILD, "prior.nc") == 0
    capsys.readouterr()
    assert status_of("prior", "describe", "prior.nc") == 0
    assert "local MCD43A1, simulated\nYears   2021\n" in capsys.readouterr().out
    used = ("--method", "sdc500", "--prior", "prior.nc", "--land-cover", "land_cover.nc")
    assert status_of("reconstruct", "stack.nc", *used, "--end", "2021-01-02", "-o", "daily") == 0
    assert seamcube.open_cube("daily").attrs["phenology"] == "prior"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*BUILD, "stack.nc"), "already exists"),
        ((*BUILD, "prior.tif"), ".nc or .zarr"),
        (("prior", "build", "stack.nc", *BUILD[3:], "prior.nc"), "kernel weights"),
        (("prior", "describe", "stack.nc"), "not a seamcube prior"),
    ],
)
def test_bad_input_is_told_and_writes_nothing(folder, capsys, arguments, message):
    before = sorted(folder.iterdir())
    assert status_of(*arguments) == 2
    assert message in capsys.readouterr().err
    assert sorted(folder.iterdir()) == before


def test_a_table_in_earth_engines_names_is_scaled_and_screened(tmp_path):
    table = pd.DataFrame({"date": pd.date_range("2021-01-01", "2021-12-31"), "lat": 50, "lon": 8})
    poor = table.index % 8 == 4
    for kernel, stored in {"iso": 200, "vol": 100, "geo": 20}.items():
        table[f"BRDF_Albedo_Parameters_Band1_{kernel}"] = stored + 500 * poor
    table["BRDF_Albedo_Band_Mandatory_Quality_Band1"] = poor * 1
    table.to_csv(tmp_path / "MCD43A1.csv", index=False)
    table[["date", "lat", "lon"]][:1].assign(LC_Type1=12).to_csv(tmp_path / "lc.csv", index=False)
    arguments = tmp_path / "MCD43A1.csv", "--land-cover", tmp_path / "lc.csv"
    assert status_of("prior", "build", *arguments, "-o", tmp_path / "prior.zarr") == 0
    crop = open_prior(tmp_path / "prior.zarr").sel(land_cover=12, band="red")
    for name, value in {"f_iso": 0.2, "w_vol": 0.5, "w_geo": 0.1}.items():
        assert crop[name].values == pytest.approx(value)
