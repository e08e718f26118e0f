"""For a user with an account: each server computation on a tiny region, against the local one."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seamcube.batch.resources import for_each
from seamcube.errors import InputError, InputWarning
from seamcube.io.opening import open_stack
from seamcube.methods.reconstruction import reconstruct
from seamcube.model.stack import ANGLES, Flag, band_names
from seamcube.prior import layout
from seamcube.prior.build import build_prior
from seamcube.products.table import PRODUCTS
from seamcube_gee import assumptions
from seamcube_gee.assumptions import JUNE, REGION
from seamcube_gee.connection import current_login
from seamcube_gee.faults import EarthEngineError, ask
from seamcube_gee.fetching import Fetcher
from seamcube_gee.grids import modis_lattice
from seamcube_gee.masking import DAY
from seamcube_gee.orders import Order, place_order
from seamcube_gee.priors import Cell, plan_prior, slot_medians
from seamcube_gee.pulling import lazy_stack
from seamcube_gee.series import INDEX_PRODUCTS, Observed

CHECKED_PRODUCTS = (
    *("MOD09GA", "MYD09GA", "MYD09A1", "VNP09GA", "MCD43A1", "MCD43A4", "MCD12Q1"),
    *("LT05", "LE07", "LC08", "LC09", "HLSL30", "HLSS30", "ERA5-Land", "SMAP"),
)
_JUNE_OF_LANDSAT_5 = ("2010-06-01", "2010-06-30")
_PRIOR_YEARS = (2021, 2022)
_TOLERANCE = 1e-4
_MASKED = -1e9
_PROBES_AT_ONCE, _REQUESTS_A_PROBE = 6, 4

Ids = Mapping[str, str] | None
Finding = tuple[str, str]  # the outcome, and what was seen


def check(*, collections: Ids = None) -> pd.DataFrame:
    """Try the server half against the live service, and print what held. It writes nothing.

    Returns a row for each point, whose `outcome` is "held", "FAILED", or "noted" for a point
    that nothing relies on.
    """
    current_login()
    probes, found = _probes(collections), {}

    def run(point: str) -> None:
        found[point] = _tried(probes[point])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # of how little data there is
        for_each(run, probes, _PROBES_AT_ONCE)
    rows = [(point, *found[point]) for point in probes]
    for point, outcome, detail in rows:
        print(f"{outcome:<7}{point}{': ' * bool(detail)}{detail}")
    failed = sum(outcome == "FAILED" for outcome, _ in found.values())
    print(f"{failed} failed: do not use those parts, and report this." if failed else "All held.")
    return pd.DataFrame(rows, columns=["point", "outcome", "detail"])


def _probes(ids: Ids) -> dict[str, Callable[[], Finding]]:
    return {
        **{f"HANTS for {name}": partial(_hants, name, ids) for name in INDEX_PRODUCTS},
        "The prior's medians": partial(_prior, ids),
        **{f"{name}, decoded": partial(_product, name, ids) for name in CHECKED_PRODUCTS},
        "A pull on a dask.distributed worker": partial(_other_process, ids),
        **{name: partial(_assumed, probe) for name, probe in assumptions.RELIED_ON.items()},
        **{name: partial(_noted, probe) for name, probe in assumptions.OPEN_POINTS.items()},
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
    server = stack.isel(time=step).to_array()
    local = _decoded_locally(order, series, int(series.times[step]))[list(stack)].to_array()
    if not series.archive.has_scenes:
        return _compared(server, local.mean("time"))
    nearest = _gap(server.values[:, None], local.values).max(0).argmin(0)  # each pixel's scene
    return _compared(server, np.take_along_axis(local.values, nearest[None, None], 1)[:, 0])


def _decoded_locally(order: Order, series: Observed, time: int) -> xr.Dataset:
    """The raw images of a day, through the readers of files."""
    product, grid = series.archive.product, order.grids[0]
    names = [layer.ee_name for layer in product.layers]
    images = series.archive.images(time, time + DAY).select(names)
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


def _prior(ids: Ids) -> Finding:
    plan = plan_prior(REGION, *_PRIOR_YEARS, ["nir"], ids)
    cell, slot = plan.cells[0], layout.SLOT_DAYS.index(161)
    if slot not in plan.dates:
        return "FAILED", "MCD43A1 has no image near 10 June"
    values, counts = slot_medians(plan, cell, slot)
    local = _local_prior(cell, plan.dates[slot][:, 0] // DAY, ids).isel(day_of_year=slot)
    if not np.array_equal(counts, local["count"]):
        return (
            "FAILED",
            f"the server counted {counts.sum()} pixels, not {local['count'].values.sum()}",
        )
    measured = local[list(layout.PARAMETERS)].where(local["count"] > 0)
    return _compared(values, measured.to_array().transpose(..., "variable"))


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
