import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import seamcube
from seamcube import InputError, simulate
from seamcube.model import qa
from seamcube.model.qa import Source
from seamcube.model.stack import Flag
from tests.methods.kernel_reference import predict, sites
from tests.numerics.reference import plain_kernels


def run(stack, drivers=None, **options):
    return seamcube.reconstruct(
        stack, "cascade", drivers=drivers, **{"geometry": "observed"} | options
    )


def served(cube, day, site=0):
    word = int(cube.qa[day, site])
    return qa.source_of(word), (word & qa.WINDOW_MASK) >> qa.WINDOW_SHIFT


def product(like, **weights):
    names = {
        f"{band}_{kernel}": weights[kernel]
        for band in ("red", "nir", "swir16")
        for kernel in weights
    }
    return xr.Dataset({name: xr.full_like(like.red, value) for name, value in names.items()})


def test_clear_observations_pass_untouched_at_their_own_angles():
    stack, drivers, _ = sites(noise=0.01)
    cube, clear = run(stack, drivers), stack["flags"] == 0
    assert_array_equal(cube.nir.where(clear), stack.nir.where(clear))
    assert_array_equal(cube.qa == qa.word(Source.OBSERVED, 0), clear)


def test_observations_reach_nadir_by_the_days_model():
    stack, drivers, _ = sites()
    wanted = seamcube.reconstruct(stack, "rtlsr_mp", drivers=drivers)
    assert_allclose(run(stack, drivers, geometry="nadir").nir, wanted.nir, atol=2e-4)


def test_an_observation_with_no_model_takes_the_fixed_shape():
    stack, _, _ = sites(days=1, count=1, cloud=0)
    stack["sza"][:], stack["vza"][:], stack["raa"][:] = 30, 30, 0
    stack = stack.assign_coords(time=[np.datetime64("2021-06-21", "ns")], lat=("site", [53.44]))
    cube = run(stack, geometry="nadir", solar_time=12)
    assert_allclose(cube.nir / stack.nir, 0.843002, atol=1e-4)  # sen2nbar's c-factor
    assert served(cube, 0) == (Source.OBSERVED, 0)


@pytest.mark.parametrize("model", ["rtlsr_mp", "bf"])
@pytest.mark.parametrize(("rank", "gap", "half"), [(1, 10, 54), (2, 55, 94), (3, 95, 134)])
def test_the_shortest_window_with_enough_observations_serves(model, rank, gap, half):
    stack, drivers, _ = sites(days=500, noise=0.005, cloud=0.2)
    stack["flags"][250 - gap : 250 + gap] = 1
    drivers["evi"][:] = 0.4 + 0.2 * np.sin(np.arange(500) / 9)[:, None]
    cube = run(stack, drivers if model == "rtlsr_mp" else drivers[["evi"]])
    assert served(cube, 250) == (Source[model.upper()], rank)
    wanted = predict(stack, drivers, model, "nir", 0, 250, range(250 - half, 250 + half))
    assert_allclose(cube.nir[250, 0], wanted, atol=1e-5)


def test_more_than_ten_observations_are_needed():
    stack, drivers, _ = sites(cloud=0, count=2)
    stack["flags"][:] = 1
    stack["flags"][60:300:24, 0], stack["flags"][60:301:24, 1] = 0, 0
    cube = run(stack, drivers)
    assert served(cube, 181, 0) == (Source.TOO_FEW, 0)
    assert served(cube, 181, 1)[1] == 3


def test_a_constant_index_ends_in_plain_rtlsr():
    stack, drivers, truth = sites("rtlsr")
    stack["flags"][200] = 1
    cube = run(stack, xr.full_like(drivers, 0.3))
    assert served(cube, 200) == (Source.RTLSR, 3)
    assert_allclose(cube.nir, truth.nir, atol=1e-5)


def test_mcd43a1_serves_where_it_is_good_and_nothing_was_observed():
    stack, drivers, truth = sites(cloud=0)
    stack["flags"][100:104] = 1
    brdf = product(stack, iso=0.2, vol=0.1, geo=0.03, quality=0).drop_isel(time=103)
    for band in ("red", "nir", "swir16"):
        brdf[f"{band}_quality"][101], brdf[f"{band}_iso"][102] = 1, np.nan
    cube = run(stack, drivers, brdf=brdf, coefficients=True)
    assert [served(cube, day)[0] for day in range(99, 104)] == [0, Source.MCD43, 6, 6, 6]
    k_vol, k_geo = plain_kernels(stack.sza[100], stack.vza[100], stack.raa[100])
    assert_allclose(cube.nir[100], 0.2 + 0.1 * k_vol + 0.03 * k_geo, atol=1e-6)
    assert_allclose(cube.nir[101:], truth.nir[101:], atol=2e-5)
    assert_allclose(cube.nir_vol[99:101], 0.1)
    assert cube.nir_a0[100].isnull().all()


def test_true_kernel_weights_give_the_true_nadir_reflectance():
    scene = simulate.scene((4, 4))
    cube = seamcube.reconstruct(scene.stack.chunk(time=100), "cascade", brdf=scene.brdf).load()
    from_product = qa.source_of(cube.qa) == Source.MCD43
    assert_allclose(cube.nir.where(from_product), scene.truth.nir.where(from_product), atol=1e-5)
    assert set(np.unique(qa.source_of(cube.qa))) == {Source.OBSERVED, Source.MCD43}


def test_snow_is_kept_as_observed_and_the_cloudy_days_between_are_flagged():
    stack, drivers, truth = sites(cloud=0)
    stack["nir"][20:60], stack["flags"][20:60] = 0.7, Flag.SNOW | Flag.INTERNAL_SNOW
    stack["flags"][30] = 1
    cube = run(stack, drivers, geometry="nadir")
    assert_allclose(cube.nir[29], 0.7)
    assert (cube.qa[29] == qa.word(Source.OBSERVED, 1) | qa.SNOW).all()
    assert (cube.qa[30] & 127 == qa.word(Source.RTLSR_MP, 3) | qa.SNOW).all()
    assert_allclose(cube.nir[30], truth.nir[30], atol=0.1)


def test_each_band_takes_the_days_best_observation():
    terra, drivers, _ = sites(cloud=0, count=1)
    aqua = terra.assign(nir=terra.nir + 0.001, swir16=terra.swir16 * np.nan).copy(deep=True)
    terra["flags"][10], terra["flags"][11] = Flag.UNUSABLE, Flag.DOUBTFUL
    both = [
        each.assign_coords(sensor=("time", [name] * 365))
        for name, each in (("aqua", aqua), ("terra", terra))
    ]
    cube = run(xr.concat(both, "time").sortby("time"), drivers)
    assert_allclose((cube.nir - terra.nir)[9:13, 0], [0, 0.001, 0.001, 0], atol=1e-7)
    assert_allclose(cube.swir16, terra.swir16, atol=2e-5)
    assert [served(cube, day)[0] for day in (9, 10)] == [Source.OBSERVED, Source.RTLSR_MP]


@pytest.mark.parametrize("window_days", [(), (188, 108), (10, 20, 30, 40), 2])
def test_bad_windows_are_refused(window_days):
    with pytest.raises(InputError, match="window_days must be"):
        run(sites()[0], window_days=window_days)


def test_brdf_of_the_wrong_kind_or_year_is_refused():
    stack, drivers, _ = sites()
    with pytest.raises(InputError, match=r"no kernel weights.*MCD43A1"):
        run(stack, brdf=drivers)
    brdf = product(stack, iso=0.2, vol=0.1, geo=0.03)
    with pytest.raises(InputError, match="brdf runs from 2023"):
        run(stack, brdf=brdf.assign_coords(time=brdf.time + np.timedelta64(800, "D")))


def test_as_published_ndvi_drives_it_and_every_cloudless_observation_counts():
    stack, drivers, _ = sites(noise=0.01)
    stack["flags"][::7] |= int(Flag.DOUBTFUL)
    stack["flags"][[200, 201]] = np.array([[Flag.UNUSABLE], [Flag.DOUBTFUL]])
    stack["nir"][201] = 0.31
    snowy = stack.copy(deep=True)
    snowy["flags"][180:190] |= int(Flag.SNOW | Flag.INTERNAL_SNOW)
    both = drivers.assign(ndvi=drivers.evi, evi=drivers.evi**2)
    cube = run(snowy, both, plain=True)
    wanted = predict(stack, drivers, "rtlsr_mp", "nir", 0, 200, range(146, 254), doubtful_weight=1)
    assert_allclose(cube.nir[200:202, 0], [wanted, 0.31], atol=1e-5)
    assert cube.attrs["index"] == "ndvi from the drivers"
    assert run(stack, both).attrs["index"] == "evi from the drivers"


def test_as_published_magnitude_inversions_serve_and_plain_rtlsr_does_not():
    stack, drivers, _ = sites("rtlsr")
    stack["flags"][100:102] = 1
    brdf = product(stack, iso=0.2, vol=0.1, geo=0.03, quality=1).drop_isel(time=101)
    cube = run(stack, xr.full_like(drivers.rename(evi="ndvi"), 0.3), brdf=brdf, plain=True)
    assert [served(cube, day)[0] for day in (100, 101)] == [Source.MCD43, Source.OUTSIDE_MODEL]


def test_a_negative_value_from_mcd43a1_is_passed_over():
    stack, drivers, _ = sites()
    stack["flags"][100], stack["sza"][100], stack["vza"][100] = 1, 0, 0
    cube = run(stack, drivers, brdf=product(stack, iso=-0.005, vol=0, geo=0))
    assert served(cube, 100)[0] == Source.RTLSR_MP
    assert_allclose(cube.nir[100], 0.3, atol=1e-4)
