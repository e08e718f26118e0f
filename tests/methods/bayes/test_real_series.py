"""The default method on real MODIS observations."""

import numpy as np
import pytest
import xarray as xr

import seamcube
from seamcube.model import qa
from seamcube.model.stack import REFLECTANCE, Flag
from tests.methods.bayes.series import has


def withheld(stack, chosen):
    flags = stack["flags"]
    return stack.assign(flags=flags.where(~chosen, np.uint8(Flag.UNUSABLE)))


def test_a_real_fire_stays_a_step(real_data):
    table = np.loadtxt(real_data / "modis/ucl-brdf-pixels/data.r2023.c87.dat", skiprows=1)
    day, _, vza, vaa, sza, saa, *bands = table[table[:, 1] == 1].T
    columns = dict(zip(REFLECTANCE, bands, strict=True)) | {
        "sza": sza,
        "vza": vza,
        "raa": saa - vaa,
    }
    time = np.datetime64("2002-12-31") + day.astype(int)
    stack = xr.Dataset({name: ("time", each) for name, each in columns.items()}, {"time": time})
    cube = seamcube.reconstruct(seamcube.open_stack(stack, lat=-15, lon=23)).isel(site=0)
    nir = dict(zip(cube.time.dt.dayofyear.values, cube["nir"].values, strict=True))
    assert nir[227] - nir[230] >= 0.045
    assert not has(cube, qa.REJECTED)[226 - 181 : 233 - 181].any()
    assert cube.time.dt.dayofyear[has(cube, qa.ABRUPT_CHANGE)].values.tolist() == [229]


def test_aqua_helps_to_predict_terra(real_data):
    files = sorted((real_data / "modis/qa4ecv-terra-aqua-pixel").glob("*.csv"))
    stack = seamcube.open_stack(files, lat=51.081, lon=10.45, start="2003-01-01").isel(site=[0])
    terra, summer = stack["sensor"] == "terra", stack.time.dt.month.isin(range(4, 11))
    hidden = terra & summer & (stack["flags"] == 0) & (stack.time.dt.day % 4 == 0)
    wanted = stack[list(REFLECTANCE)].isel(time=hidden.values[:, 0]).to_array()
    errors = []
    for shown in (withheld(stack, hidden).isel(time=terra.values), withheld(stack, hidden)):
        cube = seamcube.reconstruct(shown, geometry="observed", dates=wanted.time.values)
        errors.append(np.nanmean(abs(cube[list(REFLECTANCE)].to_array().values - wanted.values)))
    assert errors[1] < errors[0]


@pytest.mark.parametrize("years", [("2015", "2015"), ("2003", "2009")])
def test_withheld_observations_lie_within_their_sigma(real_data, years):
    stack = seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc")
    stack = stack.sel(time=slice(*years)).isel(site=slice(1, None, 2)).load()
    hidden = (stack["flags"] == 0) & (stack["sza"] < 75) & (stack.time.dt.day % 5 == 0)
    cube = seamcube.reconstruct(withheld(stack, hidden), geometry="observed")
    for band in ("red", "nir", "swir22"):
        error = abs(cube[band] - stack[band]).values[hidden]
        assert 0.92 < np.mean(error < 2 * cube[f"{band}_sigma"].values[hidden]) < 0.975
        assert np.nanmean(error) < 0.013
