"""Maps for a notebook. Each takes `basemap=False` to load no tiles from OpenStreetMap."""

import io
import warnings
from functools import reduce
from html import escape
from typing import Any

import ee
import ipyleaflet
import ipywidgets
import matplotlib as mpl
import numpy as np
import shapely
import xarray as xr
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from seamcube.errors import InputError, InputWarning, require_choice
from seamcube.io.opening import open_stack
from seamcube.model import grid
from seamcube.model.stack import REFLECTANCE, Flag, band_names, is_raster
from seamcube.plot.colours import picture, shown_bands
from seamcube.prior.files import open_prior
from seamcube.prior.layout import CELL_PIXELS, CLASSES, PARAMETERS
from seamcube.products.table import IGBP
from seamcube_gee.images.masking import DAY, stored_values
from seamcube_gee.images.series import INDEX_PRODUCTS, Observed
from seamcube_gee.images.sources import Collections
from seamcube_gee.places.geometry import ee_geometry
from seamcube_gee.places.grids import Grid, modis_lattice
from seamcube_gee.preview.maps import PALETTE, Bounds, Map, overlay
from seamcube_gee.transfer.fetching import Fetcher
from seamcube_gee.transfer.orders import Order, parse_dates, place_order
from seamcube_gee.transfer.pulling import lazy_stack

__all__ = ["clear_days", "cube", "hants", "masking", "prior"]

_TRUE_COLOUR, _WHITE = ["red", "green", "blue"], 0.3
_INDEX_LIMITS = {"ndvi": (0.0, 1.0), "evi": (0.0, 0.8), "lai": (0.0, 7.0)}
_MOST_PIXELS = 1000  # a side, of a local picture


def masking(
    product: Any, region: Any, date: Any, *, collections: Collections = None, basemap: bool = True
) -> Map:
    """One day in true colour, raw on the left of a divider and masked on the right."""
    order = _area_order(product, region, date, date, _TRUE_COLOUR, collections)
    series = order.series[0]
    if not isinstance(series, Observed) or series.variables[0].name not in REFLECTANCE:
        raise InputError(f"{series.name} has no true colour. Choose a product such as MOD09GA.")
    time, archive, band = int(series.times[0]), series.archive, series.variables[0]
    scenes = archive.images(time, time + DAY)
    raw = scenes.map(lambda image: stored_values(image, series.layers)).mosaic()
    masked = series.images(series.times[:1]).first()
    black, white = ((each - band.offset) / band.scale for each in (0, _WHITE))
    style = {"bands": _TRUE_COLOUR, "min": black, "max": white, "gamma": 1.6}
    view = Map(order.region.shape.bounds, basemap)
    left, right = (
        view.show(_on_grid(image, order), style, name)
        for name, image in (("Raw", raw), ("Masked", masked))
    )
    view.layers = tuple(each for each in view.layers if each not in (left, right))
    view.add(ipyleaflet.SplitMapControl(left_layer=left, right_layer=right))
    view.legend(f"{series.name}, {_days(series.times)[0]}: raw on the left, masked on the right")
    return view


def clear_days(
    product: Any,
    region: Any,
    start: Any,
    end: Any,
    *,
    collections: Collections = None,
    basemap: bool = True,
) -> Map:
    """How many usable observations each pixel has."""
    order = _area_order(product, region, start, end, None, collections)
    images = reduce(ee.ImageCollection.merge, (each.images(each.times) for each in order.series))
    usable = images.map(lambda image: image.select([0]).mask().gt(0).unmask(0, False).toUint8())
    kind = "days" if len(order.series) == 1 else "observations"
    view, most = Map(order.region.shape.bounds, basemap), len(order.steps)
    view.show(_on_grid(usable.sum(), order), {"min": 0, "max": most, "palette": PALETTE}, "Clear")
    view.legend(f"Clear {kind} of {order.name}", (0, most))
    return view


def hants(
    index: str,
    region: Any,
    start: Any,
    end: Any,
    *,
    collections: Collections = None,
    basemap: bool = True,
) -> Map:
    """Daily "ndvi", "evi" or "lai" with a slider for the date. Click a pixel for its series."""
    require_choice("index", index, INDEX_PRODUCTS)
    order = _area_order(index, region, start, end, None, collections)
    series, view = order.series[0], Map(order.region.shape.bounds, basemap)
    low, high = _INDEX_LIMITS[index]
    slider = ipywidgets.SelectionSlider(options=_days(series.times), continuous_update=False)
    panel = ipywidgets.VBox([ipywidgets.HTML("Click a pixel for its series.")])

    def draw(_: object = None) -> None:
        image = series.images(series.times[slider.index :][:1]).first()
        view.show(_on_grid(image, order), {"min": low, "max": high, "palette": PALETTE}, index)

    def on_click(**event: Any) -> None:
        if event.get("type") == "click":
            point = shapely.Point(event["coordinates"][::-1])
            panel.children = [ipywidgets.HTML("Fetching the series...")]
            panel.children = [_series_widget(index, point, (start, end), collections)]

    slider.index = series.times.size // 2
    draw()
    slider.observe(draw, "index")
    view.on_interaction(on_click)
    view.legend(f"{index.upper()} by HANTS", (low, high))
    view.place(slider, "topright")
    view.place(panel, "bottomright")
    return view


def prior(
    prior: Any,
    land_cover: int | str,
    *,
    band: str = "nir",
    parameter: str = "f_iso",
    day_of_year: int = 181,
    basemap: bool = True,
) -> Map:
    """A prior's cells for one IGBP class, such as 12 or "CRO". Pale cells came from neighbours."""
    classes = dict(zip((*IGBP, *map(str, CLASSES)), CLASSES * 2, strict=True))
    require_choice("land cover class", str(land_cover), classes)
    require_choice("parameter", parameter, PARAMETERS)
    prior, number = open_prior(prior), classes[str(land_cover)]
    require_choice("band", band, prior["band"].values.tolist())
    cells = prior.sel(land_cover=number, band=band).sel(day_of_year=day_of_year, method="nearest")
    cells = cells.compute().dropna("cell", subset=[parameter])
    if not cells.sizes["cell"]:
        raise InputError(f"The prior has no {IGBP[number - 1]} anywhere. Choose another class.")
    values = cells[parameter].values
    limits = min(float(values.min()), 0), max(float(values.max()) * 1.2, 0.01)
    colours = mpl.colormaps["viridis"]((values - limits[0]) / (limits[1] - limits[0]))
    shapes = [
        _cell(*each) for each in zip(cells["row"].values, cells["column"].values, strict=True)
    ]
    view = Map(shapely.MultiPolygon(shapes).bounds, basemap)
    view.add(_cell_layer(shapes, colours, cells["count"].values > 0))
    view.legend(
        f"{parameter} of {band}, {IGBP[number - 1]}, day {cells['day_of_year'].item()}", limits
    )
    return view


def cube(
    stack: Any, cube: Any, date: Any, *, band: str | None = None, basemap: bool = True
) -> ipywidgets.HBox:
    """One day of a local stack beside its cube, on two maps that move together."""
    stack, cube, day = open_stack(stack), open_stack(cube), parse_dates(date, date)[0]
    if not (is_raster(stack) and is_raster(cube)):
        raise InputError("Sites make no map. Plot them with seamcube.plot.series.")
    shared = [each for each in band_names(cube) if each in stack]
    if band is not None:
        require_choice("band", band, shared)
    bands = shown_bands(cube[shared], band)
    bounds = _bounds(cube)
    views = [Map(bounds, basemap) for _ in range(2)]
    titles = (f"Observed, {day}; gaps in magenta", f"Filled by {cube.attrs.get('method')}")
    for view, dataset, title in zip(views, (stack, cube), titles, strict=True):
        image = _local_image(dataset, day, bands)
        view.add(overlay(picture(image, bands), image, bounds))
        view.legend(title + " (simulated)" * ("simulated" in dataset.attrs))
        view.layout.width = "50%"
    for trait in ("center", "zoom"):
        ipywidgets.link((views[0], trait), (views[1], trait))
    return ipywidgets.HBox(views)


def _area_order(*request: Any) -> Order:
    order = place_order(*request)
    if order.region.names:
        raise InputError("A preview shows an area. Give a box or a polygon, not points.")
    return order


def _on_grid(image: ee.Image, order: Order) -> ee.Image:
    """Computed on the native grid, since a map's coarse zooms would mask averaged pixels."""
    return ee.Image(image).reproject(order.grids[0].projection()).clip(ee_geometry(order.region))


def _days(times: np.ndarray) -> list[str]:
    return np.datetime_as_string(times.astype("datetime64[ms]"), "D").tolist()


def _series_widget(
    index: str, point: shapely.Point, dates: tuple[Any, Any], collections: Collections
) -> ipywidgets.Widget:
    def at_point(product: Any, bands: list[str] | None) -> xr.Dataset:
        stack = lazy_stack(Fetcher(place_order(product, point, *dates, bands, collections), None))
        return stack[[name for name in (index, "day_offset") if name in stack]].compute()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # one satellite's composites will do
            curve, composites = at_point(index, None), at_point(INDEX_PRODUCTS[index], [index])
    except InputError as error:  # a notebook hides what a callback raises
        return ipywidgets.HTML(f'<div style="max-width:360px">{escape(str(error))}</div>')
    figure = _series_figure(index, curve.isel(site=0), composites.isel(site=0))
    figure.savefig(file := io.BytesIO(), format="png", dpi=80)
    return ipywidgets.Image(value=file.getvalue(), format="png")


def _series_figure(index: str, curve: xr.Dataset, composites: xr.Dataset) -> Figure:
    true_days = composites["time"] + composites.get("day_offset", 0) * np.timedelta64(1, "D")
    figure = Figure(figsize=(4.4, 2.2), layout="constrained")
    ax = figure.subplots()
    ax.plot(true_days, composites[index], "o", color="0.4", markersize=3, label="composites")
    ax.plot(curve["time"], curve[index], label="HANTS")
    ax.set(ylabel=index, title=curve["site"].item())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.legend(frameon=False, fontsize="small")
    return figure


def _cell(row: int, column: int) -> shapely.Geometry:
    corner = int(row) * CELL_PIXELS, int(column) * CELL_PIXELS
    return (
        modis_lattice().part(*corner, (CELL_PIXELS, CELL_PIXELS)).footprint().shape.simplify(1e-3)
    )


def _cell_layer(shapes: list, colours: np.ndarray, measured: np.ndarray) -> ipyleaflet.GeoJSON:
    def feature(shape: shapely.Geometry, colour: Any, own: bool) -> dict[str, Any]:
        fill = {"fillColor": mpl.colors.to_hex(colour), "fillOpacity": 0.85 if own else 0.35}
        style = {"color": "white", "weight": 1, **fill}
        return {
            "type": "Feature",
            "geometry": shape.__geo_interface__,
            "properties": {"style": style},
        }

    features = list(map(feature, shapes, colours, measured))
    return ipyleaflet.GeoJSON(data={"type": "FeatureCollection", "features": features})


def _bounds(dataset: xr.Dataset) -> Bounds:
    shape = dataset.sizes["y"], dataset.sizes["x"]
    crs = grid.crs_of(dataset)
    assert crs is not None  # `open_stack` refuses a raster without one
    return Grid(crs.to_wkt(), grid.transform_of(dataset)[:6], shape).footprint().shape.bounds


def _local_image(dataset: xr.Dataset, day: np.datetime64, bands: tuple[str, ...]) -> xr.Dataset:
    """The day's first observation, with unusable pixels blank; all blank if there is none."""
    days = dataset["time"].values.astype("datetime64[D]")
    if not days[0] <= day <= days[-1]:
        raise InputError(f"{day} is outside the data. Choose a day from {days[0]} to {days[-1]}.")
    step = -(-max(dataset.sizes["y"], dataset.sizes["x"]) // _MOST_PIXELS)
    image = dataset.isel(time=int(np.argmax(days == day))).thin(y=step, x=step)
    usable = image["flags"] & Flag.UNUSABLE == 0 if "flags" in image else True
    return image[list(bands)].where(usable & (day in days)).compute()
