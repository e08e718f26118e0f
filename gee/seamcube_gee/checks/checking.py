"""For a user with an account: each server computation on a tiny region, against the local one."""

import json
import platform
import re
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import ee
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import Geod

from seamcube._version import __version__
from seamcube.batch.resources import for_each
from seamcube.errors import InputError, InputWarning
from seamcube.io.opening import open_stack
from seamcube.methods.reconstruction import reconstruct
from seamcube.model.grid import align, positions
from seamcube.model.stack import ANGLES, VEILED_BANDS, Flag, band_names
from seamcube.prior import layout
from seamcube.prior.build import build_prior
from seamcube.products.table import PRODUCTS
from seamcube_gee.checks import assumptions
from seamcube_gee.checks.assumptions import JUNE, REGION
from seamcube_gee.images.masking import DAY
from seamcube_gee.images.series import INDEX_PRODUCTS, Observed
from seamcube_gee.images.sources import Collections
from seamcube_gee.places.grids import Grid, are_neighbours, modis_lattice
from seamcube_gee.priors.building import YEARS, Asker
from seamcube_gee.priors.medians import Cell, PriorPlan, plan_prior
from seamcube_gee.service.connection import credentials_and_host, current_login, current_project
from seamcube_gee.service.costs import Cost, dry_run_report
from seamcube_gee.service.faults import EarthEngineError, ask, fetch
from seamcube_gee.transfer.fetching import Fetcher
from seamcube_gee.transfer.orders import Order, place_order
from seamcube_gee.transfer.pulling import lazy_stack

CHECKED_PRODUCTS = (
    *("MOD09GA", "MYD09GA", "MYD09A1", "VNP09GA", "MCD43A1", "MCD43A4", "MCD12Q1"),
    *("LT05", "LE07", "LC08", "LC09", "HLSL30", "HLSS30", "ERA5-Land", "SMAP"),
)
PLACED_PRODUCTS = ("MOD09GA", "LC08", "HLSL30", "HLSS30", "Sentinel-2")
_JUNE_OF_LANDSAT_5 = ("2010-06-01", "2010-06-30")
_PRIOR_YEARS = (2021, 2022)
_PRIOR_SLOT = layout.SLOT_DAYS.index(161)
_TOLERANCE = 1e-4
_MASKED = -1e9
_PROBES_AT_ONCE, _REQUESTS_A_PROBE = 4, 4

Ids = Collections
Finding = tuple[str, str]  # the outcome, and what was seen


class _Probe(NamedTuple):
    run: Callable[[], Finding]
    requests: int = 1  # about
    bytes: int = 1000


def check(*, collections: Collections = None, dry_run: bool = False) -> pd.DataFrame:
    """Try the server half against the live service, and print what held. It writes nothing.

    Returns a row for each point, whose `outcome` is "held", "FAILED", or "noted" for a point
    that nothing relies on. What it prints names no project or user, and suits a bug report.
    With `dry_run`, it only says roughly what this costs.
    """
    current_login()
    probes, found = _probes(collections), {}
    if dry_run:
        _, requests, sizes = zip(*probes.values(), strict=True)
        return dry_run_report([Cost(f"{len(probes)} points, roughly", sum(requests), sum(sizes))])

    def run(point: str) -> None:
        outcome, detail = _tried(probes[point].run)
        found[point] = outcome, _anonymous(detail)

    print(_setting(), flush=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # of how little data there is
        for_each(run, probes, _PROBES_AT_ONCE)
    rows = [(point, *found[point]) for point in probes]
    for point, outcome, detail in rows:
        print(f"{outcome:<7}{point}{': ' * bool(detail)}{detail}")
    failed = sum(outcome == "FAILED" for outcome, _ in found.values())
    advice = "do not use those parts, and paste all of this into a bug report"
    print(f"{failed} failed: {advice}." if failed else "All held.")
    return pd.DataFrame(rows, columns=["point", "outcome", "detail"])


def _setting() -> str:
    clients = ", ".join(f"{name} {version(name)}" for name in ("earthengine-api", "xee", "xarray"))
    service = "a server that is not Google's" if credentials_and_host()[1] else "Earth Engine"
    return (
        f"seamcube {__version__}, {clients}, Python {platform.python_version()}, "
        f"{platform.system()}\nAgainst {service}, {pd.Timestamp.now('UTC'):%Y-%m-%d %H:%M} UTC"
    )


def _anonymous(text: str) -> str:
    text = text.replace(str(Path.home()), "~") if Path.home().name else text
    return re.sub(rf"(?<![\w-]){re.escape(current_project())}(?![\w-])", "PROJECT", text)


def _probes(ids: Ids) -> dict[str, _Probe]:
    return {
        "A prior's step at full size": _Probe(partial(_full_prior_step, ids), 3, 500_000),
        **{f"HANTS for {it}": _Probe(partial(_hants, it, ids), 8, 50_000) for it in INDEX_PRODUCTS},
        "The prior's medians": _Probe(partial(_prior, ids), 15, 2_000_000),
        **{
            f"{name}, decoded": _Probe(partial(_product, name, ids), 4, 200_000)
            for name in CHECKED_PRODUCTS
        },
        **{
            f"{name}, in its true place": _Probe(partial(_placed, name, ids), 5, 500_000)
            for name in PLACED_PRODUCTS
        },
        "Sites, as a table": _Probe(partial(_sites, ids), 7, 50_000),
        "A pull on a dask.distributed worker": _Probe(partial(_other_process, ids), 8),
        **{name: _Probe(partial(_assumed, it)) for name, it in assumptions.RELIED_ON.items()},
        **{name: _Probe(partial(_noted, it)) for name, it in assumptions.OPEN_POINTS.items()},
    }


def _tried(probe: Callable[[], Finding]) -> Finding:
    try:
        return probe()
    except InputError as error:
        return "FAILED", str(error)
    except Exception as error:  # a reply of a form that we did not foresee is a finding too
        return "FAILED", repr(error)


def _assumed(probe: Callable[[], bool]) -> Finding:
    return "held" if ask(probe, "try it") else "FAILED", ""


def _noted(probe: Callable[[], Any]) -> Finding:
    try:
        return "noted", str(ask(probe, "try it"))
    except EarthEngineError as error:
        return "noted", f"refused: {error.reason}"


def _lazy(order: Order) -> xr.Dataset:
    return lazy_stack(Fetcher(order, _REQUESTS_A_PROBE))


def _pulled(product: Any, region: Any, dates: tuple[Any, Any], bands: Any, ids: Ids) -> xr.Dataset:
    return _lazy(place_order(product, region, *dates, bands, ids)).compute()


def _compared(server: Any, local: Any) -> Finding:
    server, local = np.asarray(server, float), np.asarray(local, float)
    if np.isnan(local).all():
        return "FAILED", "there was nothing to compare"
    worst = _gap(server, local).max()
    return "held" if worst <= _TOLERANCE else "FAILED", f"largest difference {worst:.1g}"


def _gap(one: Any, other: Any) -> np.ndarray:
    """The absolute difference: 0 where both are missing, and infinite where only one is."""
    apart = np.abs(np.asarray(one, float) - np.asarray(other, float))
    return np.where(np.isnan(one) & np.isnan(other), 0, np.where(np.isnan(apart), np.inf, apart))


def _product(name: str, ids: Ids) -> Finding:
    """The day with most data, decoded on the server and here."""
    order = place_order(name, REGION, *(_JUNE_OF_LANDSAT_5 if name == "LT05" else JUNE), None, ids)
    stack, series = _lazy(order).compute(), order.series[0]
    assert isinstance(series, Observed)
    step = int(stack[band_names(stack)[0]].count(["y", "x"]).argmax("time"))
    stack = stack.drop_vars(VEILED_BANDS.values(), errors="ignore")
    server = stack.isel(time=step).to_dataarray()
    local = _decoded_locally(order, series, int(series.times[step]))[list(stack)].to_dataarray()
    if not series.archive.has_scenes:
        return _compared(server, local.mean("time"))
    nearest = _gap(server.values[:, None], local.values).max(0).argmin(0)  # each pixel's scene
    return _compared(server, np.take_along_axis(local.values, nearest[None, None], 1)[:, 0])


def _decoded_locally(order: Order, series: Observed, time: int) -> xr.Dataset:
    """The raw images of a day, through the readers of files."""
    product, grid = series.archive.product, order.grids[0]
    names = [layer.ee_name for layer in product.layers]
    images = series.archive.raw(time, time + DAY).select(names)
    flat = images.toBands().toDouble().unmask(_MASKED, False)
    table = ask(lambda: assumptions.pixels(flat, grid), f"send raw {product.name}")
    values = np.reshape(
        [table[band] for band in table.dtype.names or ()], (-1, len(names), *grid.shape)
    )
    values[values == _MASKED] = np.nan
    times = np.datetime64(time, "ms") + np.arange(len(values)) * np.timedelta64(1, "s")
    layers = {name: (("time", "y", "x"), values[:, n]) for n, name in enumerate(names)}
    stack = open_stack(xr.Dataset(layers, {"time": times, **grid.coords()}), product.name)
    if "flags" not in stack:
        return stack
    return stack.assign(stack[list(band_names(stack))].where(stack["flags"] & Flag.UNUSABLE == 0))


def _hants(index: str, ids: Ids) -> Finding:
    order = place_order(index, REGION, *JUNE, None, ids)
    inside = order.grids[0].footprint(-0.25)
    composites = _pulled(INDEX_PRODUCTS[index], inside, ("2021-05-01", "2023-07-31"), [index], ids)
    composites = composites.drop_vars(ANGLES, errors="ignore")
    local = reconstruct(composites, "hants", dates=slice(*JUNE), workers=1)[index]
    side = round(500 / PRODUCTS[INDEX_PRODUCTS[index][0]].pixel_size)
    return _compared(_lazy(order)[index], local.coarsen(y=side, x=side).mean())


def _placed(name: str, ids: Ids) -> Finding:
    """The grid by the server's own geolocation, and every step of the pull on it."""
    order = place_order(name, REGION, *JUNE, ["nir"], ids)
    grid, series = order.grids[0], order.series[0]
    assert isinstance(series, Observed)
    if fault := _misplacement(grid):
        return "FAILED", f"{grid.crs} {fault}"
    own = series.archive.raw(int(series.times[0]), int(series.times[-1]) + DAY)
    band = [series.layers[0].ee_name]
    query = own.toList(100).map(lambda image: ee.Image(image).select(band).projection())
    for each in fetch(query, f"find the grids of {name}"):
        if not are_neighbours(each.get("crs", grid.crs), grid.crs):
            return "FAILED", f"the search returned a scene in {each['crs']}, far from {grid.crs}"
        shift = np.subtract(each["transform"], grid.transform)[[2, 5]] / grid.transform[0]
        if each.get("crs") == grid.crs and not np.allclose(shift, shift.round(), 0, 1e-3):
            return "FAILED", f"its own pixels lie {(shift % 1).round(2)} of a pixel off ours"
    stack = _lazy(order).compute()
    seen = int((stack["flags"] != Flag.UNUSABLE).any(["y", "x"]).sum())
    has_angles = all(stack[angle].notnull().any() for angle in ANGLES if angle in stack)
    held = 0 < stack["nir"].median() < 1 and has_angles
    return (
        "held" if held else "FAILED",
        f"{grid.crs}, with data on {seen} of {len(series.times)} days",
    )


def _misplacement(grid: Grid) -> str:
    larger = grid.part(-1, -1, (grid.shape[0] + 2, grid.shape[1] + 2))
    place = ask(lambda: assumptions.pixels(ee.Image.pixelLonLat(), larger), "locate the grid")
    lon, lat = place["longitude"], place["latitude"]
    hull = shapely.MultiPoint(np.column_stack([lon.ravel(), lat.ravel()])).convex_hull
    if not hull.contains(shapely.box(*REGION)):
        return f"lies at {np.round(hull.bounds, 3).tolist()}, and the region at {REGION}"
    heading, _, metres = Geod(ellps="WGS84").inv(lon[0, 0], lat[0, 0], lon[0, 1], lat[0, 1])
    if abs(heading - 90) > 5 or abs(metres / grid.transform[0] - 1) > 0.01:
        return f"has pixels of {metres:.1f} m, in rows that head {heading:.0f} degrees from north"
    return ""


def _sites(ids: Ids) -> Finding:
    raster = _pulled("modis", REGION, JUNE, None, ids)
    lat, lon = (each.diagonal() for each in positions(raster))
    sites = _pulled("modis", pd.DataFrame({"lat": lat, "lon": lon}), JUNE, None, ids)
    return _compared(
        sites.to_dataarray(), align(raster, sites, "The pixels")[list(sites)].to_dataarray()
    )


def _full_prior_step(ids: Ids) -> Finding:
    """All years and bands in one request, as a build first tries them."""
    plan = plan_prior(REGION, *YEARS, None, ids)
    dates, began = plan.dates[_june(plan)], time.monotonic()
    reply = fetch(plan.by_date(plan.cells[0], dates), "compute it in one request")
    counts = plan.over_years([(reply, len(dates))])[1]
    detail = f"{len(dates)} years of {len(plan.bands)} bands in {time.monotonic() - began:.0f} s"
    return ("held", detail) if counts.any(0).all() else ("FAILED", f"{detail}, with empty curves")


def _june(plan: PriorPlan) -> int:
    if _PRIOR_SLOT not in plan.dates:
        raise InputError("MCD43A1 has no image near 10 June")
    return _PRIOR_SLOT


def _prior(ids: Ids) -> Finding:
    """A request's medians against a local build's, and those of a task's table against them."""
    plan = plan_prior(REGION, *_PRIOR_YEARS, ["nir"], ids)
    cell, slot = plan.cells[0], _june(plan)
    values, counts = Asker(plan).medians(cell, slot)
    local = _local_prior(cell, plan.dates[slot][:, 0] // DAY, ids).isel(day_of_year=slot)
    if not np.array_equal(counts[:, :1], local["count"]):
        return (
            "FAILED",
            f"the server counted {counts[:, 0].sum()} pixels, not {local['count'].values.sum()}",
        )
    measured = local[list(layout.PARAMETERS)].where(local["count"] > 0)
    row = plan.table([cell], plan.dates[slot], 1).first().get("medians")
    tabled = plan.arrays(json.loads(fetch(row, "compute a task's table")))
    if not (np.array_equal(tabled[1], counts) and _gap(tabled[0], values).max() <= _TOLERANCE):
        return "FAILED", "a task's table differs from a request's reply"
    return _compared(values[:, :1], measured.to_dataarray().transpose(..., "variable"))


def _local_prior(cell: Cell, days: np.ndarray, ids: Ids) -> xr.Dataset:
    """One cell's prior, built here from all the pixels of its window."""
    rows, columns = map(layout.window, cell)
    window = modis_lattice().part(rows.start, columns.start, (layout.WINDOW_PIXELS,) * 2)
    inside = window.footprint(-0.25)
    brdf = [_pulled("MCD43A1", inside, (day, day), ["nir"], ids) for day in days.astype("M8[D]")]
    cover = _pulled("MCD12Q1", inside, _PRIOR_YEARS, None, ids)
    prior = build_prior(xr.concat(brdf, "time"), cover, workers=1)
    return prior.set_index(cell=["row", "column"]).sel(cell=cell)


def _other_process(ids: Ids) -> Finding:
    """As on a dask cluster, whose workers unpickle the stack and log in by themselves."""
    sza = _lazy(place_order("MOD09GA", REGION, *JUNE, ["red"], ids))["sza"]
    if current_login() is None:
        return "noted", "not tried, since workers need `connect` rather than `ee.Initialize`"
    return _compared(_in_a_worker(sza), sza)


def _in_a_worker(values: xr.DataArray) -> xr.DataArray:
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=1, **options) as client:
        return client.compute(values, sync=True)
