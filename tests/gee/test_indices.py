import numpy as np
import pytest

import seamcube
from seamcube_gee import pull
from seamcube_gee.images.series import INDEX_PRODUCTS
from tests.gee import world
from tests.standin.faults import Refusal

CELLS, REGION = world.area(4, 4)


def serve(standin, index, years, edit=lambda raw: raw):
    """Simulated composites on the stand-in, and as a local stack."""
    stacks = []
    for seed, name in enumerate(INDEX_PRODUCTS[index]):
        dates = world.composite_dates(name, *years)
        raw = edit(world.raw(name, world.native(name, CELLS), dates, seed))
        world.add(standin, name, raw)
        stacks.append(seamcube.open_stack(raw, name))
    stack = seamcube.open_stack(stacks)
    return stack[[name for name in (index, "flags", "day_offset") if name in stack]]


def local_hants(stack, index, start, end):
    curve = seamcube.reconstruct(stack, "hants", dates=slice(start, end))[index]
    side = stack.sizes["y"] // CELLS.shape[0]
    return curve.coarsen(y=side, x=side).mean()


@pytest.mark.parametrize(("index", "years"), [("evi", (2018, 2022)), ("lai", (2019, 2020))])
def test_server_hants_equals_local_hants_on_the_whole_record(standin, index, years):
    stack = serve(standin, index, years)
    found = pull(index, REGION, "2019-12-10", "2020-01-20")[index]
    assert found.notnull().all()
    np.testing.assert_allclose(
        found, local_hants(stack, index, "2019-12-10", "2020-01-20"), rtol=0, atol=1e-4
    )


def test_low_outliers_are_rejected(standin):
    def level_with_dips(raw):
        raw["NDVI"].values[:], raw["SummaryQA"].values[:], raw["DetailedQA"].values[:] = 8000, 0, 0
        raw["NDVI"].values[[5, 11, 12]] = 1000
        return raw

    serve(standin, "ndvi", (2020, 2020), level_with_dips)
    np.testing.assert_allclose(pull("ndvi", REGION, "2020-06", "2020-07")["ndvi"], 0.8, atol=1e-6)


def test_pixels_with_no_or_few_values_and_a_gap_of_years(standin):
    def thinned(raw):
        raw["Lai"].values[:, 0, 0] = 255
        raw["Lai"].values[1:, 0, 1] = 255
        raw["Lai"].values[7:, 0, 2] = 255
        return raw.isel(time=~raw["time"].dt.year.isin([2019]))

    stack = serve(standin, "lai", (2018, 2020), thinned)
    found = pull("lai", REGION, "2019-06-20", "2019-07-10")["lai"].compute()
    assert found[:, 0, :2].isnull().all()
    np.testing.assert_allclose(
        found, local_hants(stack, "lai", "2019-06-20", "2019-07-10"), rtol=0, atol=1e-4
    )


def test_new_composites_revise_a_kept_index(standin, tmp_path):
    dates = world.composite_dates("MCD15A3H", 2020, 2020)
    world.simulated(standin, "MCD15A3H", CELLS, dates[:20])
    first = pull("lai", REGION, "2020-03-10", "2020-03-31", tmp_path / "lai.zarr")
    assert str(first["time"].values[-1])[:10] == "2020-03-20"  # where the last composite ends
    world.simulated(standin, "MCD15A3H", CELLS, dates[20:30])
    again = pull("lai", REGION, "2020-03-10", "2020-03-31", tmp_path / "lai.zarr")
    world.assert_same_stack(again, pull("lai", REGION, "2020-03-10", "2020-03-31"))


def test_a_fit_that_is_out_of_memory_splits_its_pixels_and_not_its_days(standin):
    cells, region = world.area(2, 32)
    world.simulated(standin, "MCD15A3H", cells, world.composite_dates("MCD15A3H", 2020, 2020)[::4])

    def short_of_memory(request):
        if request.call == "image:computePixels" and request.shape[1] > 16:
            raise Refusal("User memory limit exceeded.")

    standin.interfere = short_of_memory
    assert pull("lai", region, "2020-04-01", "2020-06-30")["lai"].notnull().all()
    shapes = [each.shape for each in standin.calls("image:computePixels")]
    assert shapes == [(2, 32), (2, 16), (2, 16)]


def test_sites_get_their_pixels_fit(standin):
    serve(standin, "ndvi", (2020, 2020))
    raster = pull("ndvi", REGION, "2020-06-01", "2020-06-05").compute()
    found = pull(
        "ndvi", CELLS.part(1, 2, (1, 1)).footprint().shape.centroid, "2020-06-01", "2020-06-05"
    )
    np.testing.assert_array_equal(found["ndvi"][:, 0], raster["ndvi"][:, 1, 2])
