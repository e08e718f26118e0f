import pytest
import xarray as xr

import seamcube


@pytest.fixture(scope="session")
def flux_sites(real_data):
    return seamcube.open_stack(real_data / "modis/fluxnet-mod09ga.nc").load()


@pytest.fixture(scope="session")
def forests(real_data, flux_sites):
    """The 11 sites that have MCD43A1 for 2017, and the prior made of it."""
    weights = seamcube.open_stack(real_data / "modis/mcd43a1_2017.csv.gz")
    stack, weights = xr.align(flux_sites, weights, exclude="time")
    weights = weights.assign_coords(lat=stack.lat, lon=stack.lon)
    return stack, seamcube.build_prior(weights, real_data / "modis/fluxnet-mod09ga.nc")
