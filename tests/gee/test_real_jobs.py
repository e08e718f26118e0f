"""The requests of full-sized jobs, held against the service's documented limits.

The stand-in checks each request's size and graph as it arrives. The images are one pixel large.
"""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from seamcube import InputError
from seamcube.batch.report import size_text
from seamcube.prior.layout import WINDOW_PIXELS
from seamcube.products.table import PRODUCTS
from seamcube_gee import EarthEngineError, build_prior, check, export, make_cube, pull
from seamcube_gee.priors.medians import plan_prior
from seamcube_gee.transfer.fetching import Fetcher
from seamcube_gee.transfer.orders import place_order
from tests.gee import world
from tests.standin import tasks
from tests.standin.faults import Refusal
from tests.standin.server import MOST_BODY_BYTES

H18V03 = world.modis_lattice().part(3 * 2400, 18 * 2400, (2400, 2400))
TILE = H18V03.footprint(-0.25).shape
YEAR = pd.date_range("2020-01-01", "2020-12-31")
SMALL_BODY = MOST_BODY_BYTES // 20


def fill(standin, name, times):
    world.simulated(standin, name, world.area(1, 1)[0], times[:1])
    for collection in {PRODUCTS[name].ee_id, PRODUCTS[name].ee_id.replace("_L2", "_TOA")}:
        bands = standin.catalogue.create(collection).pop().bands
        for time in times:
            standin.catalogue.add(collection, time, bands)


@pytest.mark.parametrize(
    ("product", "sources"),
    [
        ("MOD09GA", {"MOD09GA": YEAR}),
        ("evi", {name: world.composite_dates(name, 2019, 2021) for name in ("MOD13Q1", "MYD13Q1")}),
    ],
)
def test_a_tile_for_a_year_is_pulled_within_the_limits(standin, product, sources):
    for name, times in sources.items():
        fill(standin, name, times)
    order = place_order(product, TILE, 2020, 2020)
    fetcher = Fetcher(order, None)
    sizes = np.array([[each.stop - each.start for each in tile] for tile in fetcher.tiles()])
    assert order.shape == (366, 2400, 2400)
    assert sizes.prod(1).sum() == 366 * 2400**2

    def accept_without_computing(request):
        if request.call == "image:computePixels":
            standin.pixel_request(request.body)
            raise Refusal("Accepted.")

    standin.interfere = accept_without_computing
    for tile in fetcher.tiles():  # each block of time has its own graph
        if tile[1].start == tile[2].start == 0:
            with pytest.raises(EarthEngineError, match="Accepted"):
                fetcher.read(tile)
    assert max(request.size for request in standin.requests) < SMALL_BODY


def test_a_tile_for_a_year_is_exported_within_the_limits(standin, tmp_path):
    fill(standin, "MOD09GA", YEAR)
    export("MOD09GA", TILE, 2020, 2020, tmp_path / "tile")
    images = [
        standin.evaluator.run(each.body["expression"]) for each in standin.calls("image:export")
    ]
    assert len(images) == 18
    assert sum(len(image.bands) for image in images) == 366 * 16
    for image, request in zip(images, standin.calls("image:export"), strict=True):
        grid = tasks.export_grid(image, request.body)
        assert (grid.shape, grid.projection.transform[:6]) == (H18V03.shape, H18V03.transform)
        assert request.size < SMALL_BODY


def test_a_tile_for_twenty_years_is_refused_with_its_size(standin):
    fill(standin, "MOD09GA", pd.date_range("2001-01-01", "2020-12-31"))
    with pytest.raises(InputError, match=r"7,305 images of 2,400 x 2,400 pixels, 1\.7 TB, is too"):
        pull("MOD09GA", TILE, 2001, 2020)


def test_a_tiles_prior_for_2000_to_2021_is_within_the_limits(standin):
    fill(standin, "MCD43A1", pd.date_range("2000-02-24", "2021-12-31"))
    fill(standin, "MCD12Q1", pd.date_range("2001", "2024", freq="YS"))
    plan = plan_prior(TILE, 2000, 2021)
    assert (len(plan.cells), len(plan.dates)) == (23 * 23, 92)
    assert {len(dates) for dates in plan.dates.values()} == {21, 22}
    # Requests differ only in their numbers, so the longest stands for all. It is run in full.
    dates = max(plan.dates.values(), key=len)
    assert len(plan.by_date(plan.cells[-1], dates).getInfo()) == 22 * 14
    assert standin.evaluator.aggregations == 4
    request = standin.requests[-1]
    assert request.size < SMALL_BODY
    assert f'"maxRaw": {{"constantValue": {WINDOW_PIXELS**2}}}' in json.dumps(request.body)
    assert len(plan.table(plan.cells, dates, 4).serialize()) < SMALL_BODY


def test_the_manuals_costs_are_those_of_dry_runs(standin, tmp_path):
    days = pd.date_range("2000-02-24", "2022-12-31")
    for name in ("MOD09GA", "MYD09GA", "MCD43A1", "ERA5-Land"):
        fill(standin, name, days)
    fill(standin, "MCD12Q1", pd.date_range("2001", "2024", freq="YS"))
    for name, step in (("LE07", 16), ("LC08", 16), ("LC09", 16), ("Sentinel-2", 5)):
        fill(standin, name, days[-800::step])
    box, dry = (10.4, 50.93, 10.6, 51.03), {"dry_run": True}
    lat, lon = np.random.default_rng(0).uniform(-60, 60, (2, 200))
    cube, prior = (box, 2021, 2021, tmp_path / "cube.zarr"), tmp_path / "prior.nc"
    costs = [
        make_cube(*cube, **dry),
        make_cube(*cube, resolution=30, **dry),
        make_cube(*cube, resolution=10, **dry),
        pull("modis", pd.DataFrame({"lat": lat, "lon": lon}), 2003, 2022, **dry),
        pull("modis", TILE, 2020, 2020, **dry),
        export("modis", TILE, 2020, 2020, tmp_path / "tile", **dry),
        build_prior(world.area(1, 1)[1], prior, **dry),
        build_prior(TILE, prior, **dry),
        build_prior(TILE, prior, to="drive:priors", **dry),
        check(**dry),
    ]
    totals = [each[["requests", "bytes", "tasks"]].sum() for each in costs]
    rows = [f"| {count:,} | {size_text(size)} | {tasks:,} |" for count, size, tasks in totals]
    manual = (Path(__file__).parents[2] / "docs/earth-engine.md").read_text()
    assert re.findall(r"\| [\d,]+ \| [\d.,]+ [MG]B \| [\d,]+ \|", manual) == rows
    assert totals[3].requests <= 1000
