"""The parts that previews share: a plain geemap map, layers, legends and local pictures."""

import base64
import io
import math
import warnings
from html import escape
from typing import Any

import ee
import ipyleaflet
import ipywidgets
import matplotlib as mpl
import matplotlib.image
import numpy as np
import xarray as xr
from affine import Affine
from pyproj import Transformer

from seamcube.model.grid import fractional_indices, grid_coords
from seamcube_gee.service.faults import ask

with warnings.catch_warnings():  # geemap's dependencies warn of their own deprecations
    warnings.simplefilter("ignore")
    import geemap.core

PALETTE = [mpl.colors.to_hex(each) for each in mpl.colormaps["viridis"](np.linspace(0, 1, 9))]
_MERCATOR = 3857
_VIEW_PIXELS = 420
_PICTURE_PIXELS = 800

Bounds = tuple[float, float, float, float]  # west, south, east, north


class Map(geemap.core.Map):
    """A geemap map that never logs in by itself, and opens on a region."""

    layers: tuple[ipyleaflet.Layer, ...]

    def __init__(self, bounds: Bounds, basemap: bool) -> None:
        west, south, east, north = bounds
        stretch = 1 / math.cos(math.radians(south + north) / 2)
        degrees = max(east - west, (north - south) * stretch, 0.002)
        zoom = math.floor(math.log2(360 / degrees * _VIEW_PIXELS / 256))
        centre = [(south + north) / 2, (west + east) / 2]
        with warnings.catch_warnings():  # geemap hands its own arguments on to traitlets
            warnings.simplefilter("ignore", DeprecationWarning)
            super().__init__(center=centre, zoom=zoom, height="520px", ee_initialize=False)
        if not basemap:
            self.layers = ()

    def _control_config(self) -> dict[str, list[str]]:
        """Leaflet's own controls: geemap's toolbar and search fetch from the web."""
        return {
            "topleft": ["zoom_control"],
            "bottomleft": ["scale_control"],
            "bottomright": ["attribution_control"],
        }

    def show(self, image: ee.Image, style: dict[str, Any], name: str) -> ipyleaflet.TileLayer:
        """Add a layer, in place of any with this name."""
        label = escape(name)  # Leaflet writes a layer's name into the page as it is
        if old := self.ee_layers.pop(label, None):
            self.layers = tuple(each for each in self.layers if each is not old["ee_layer"])
        ask(lambda: self.add_layer(image, style, label), f"draw {name}")
        return self.ee_layers[label]["ee_layer"]

    def place(self, widget: ipywidgets.Widget, position: str) -> None:
        self.add(ipyleaflet.WidgetControl(widget=widget, position=position))

    def legend(self, title: str, limits: tuple[float, float] | None = None) -> None:
        """A caption, with a colour bar for `PALETTE` if it has limits."""
        bar = ""
        if limits:
            bar = (
                f'<div style="height:10px;background:linear-gradient(90deg,{",".join(PALETTE)})">'
                f'</div><div style="display:flex;justify-content:space-between">'
                f"<span>{limits[0]:.3g}</span><span>{limits[1]:.3g}</span></div>"
            )
        style = "min-width:170px;padding:4px 8px;line-height:1.5"
        self.place(ipywidgets.HTML(f'<div style="{style}">{escape(title)}{bar}</div>'), "topright")


def overlay(colours: np.ndarray, like: xr.Dataset, bounds: Bounds) -> ipyleaflet.ImageOverlay:
    """A picture on the grid of `like`, as the map's projection shows it."""
    left, bottom, right, top = Transformer.from_crs(
        4326, _MERCATOR, always_xy=True
    ).transform_bounds(*bounds)
    side = _PICTURE_PIXELS
    transform = Affine((right - left) / side, 0, left, 0, (bottom - top) / side, top)
    screen = xr.Dataset(coords=grid_coords(_MERCATOR, transform, (side, side)))
    rows, columns = (np.floor(each + 0.5).astype(int) for each in fractional_indices(like, screen))
    inside = (rows >= 0) & (rows < colours.shape[0]) & (columns >= 0) & (columns < colours.shape[1])
    picture = np.dstack([colours[rows * inside, columns * inside], inside])
    file = io.BytesIO()
    matplotlib.image.imsave(file, picture, format="png")
    url = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return ipyleaflet.ImageOverlay(url=url, bounds=[bounds[1::-1], bounds[:1:-1]])
