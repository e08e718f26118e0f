import base64
import io
import math

import ipyleaflet
import ipywidgets
import matplotlib as mpl
import numpy as np
import PIL.Image
import pytest
import requests

from seamcube import InputError
from seamcube.model import grid
from seamcube.prior.build import build_prior
from seamcube_gee import preview, pull
from tests.gee import world

JUNE = ("2021-06-01", "2021-06-30")
ZOOM = 14


@pytest.fixture
def scene(standin):
    return world.landscape(standin, "2021-05-01", "2021-06-30")


def region(scene):
    return world.grid_of(scene.stack).footprint(-0.25).shape


def colour_at(layer, lat, lon):
    """Red, green, blue and alpha of a tile layer at a place."""
    x = (lon + 180) / 360 * 2**ZOOM
    y = (1 - math.asinh(math.tan(math.radians(lat))) / math.pi) / 2 * 2**ZOOM
    tile = requests.get(layer.url.format(z=ZOOM, x=int(x), y=int(y))).content
    return PIL.Image.open(io.BytesIO(tile)).getpixel((int(x % 1 * 256), int(y % 1 * 256)))


def place(scene, row, column):
    return [float(each[row, column]) for each in grid.positions(scene.stack)]


def widgets(view, kind):
    shown = [each.widget for each in view.controls if isinstance(each, ipyleaflet.WidgetControl)]
    shown += [child for each in shown for child in getattr(each, "children", ())]
    return [each for each in shown if isinstance(each, kind)]


def assert_shows(layer, where, share):
    expected = 255 * np.array(mpl.colormaps["viridis"](share))
    np.testing.assert_allclose(colour_at(layer, *where), expected, atol=12)


def test_clouds_show_on_the_raw_side_only(standin, scene):
    day = scene.stack.isel(time=[1]).copy(deep=True)  # which the stand-in lacks so far
    day["flags"][:] = 0
    day["flags"][0, 1, 2] = 1
    world.add(standin, "MOD09GA", world.encoded("MOD09GA", day))
    view = preview.masking("MOD09GA", region(scene), "2021-05-02")
    (split,) = (each for each in view.controls if isinstance(each, ipyleaflet.SplitMapControl))
    cloud, clear = place(scene, 1, 2), place(scene, 2, 2)
    assert (colour_at(split.left_layer, *cloud)[3], colour_at(split.right_layer, *cloud)[3]) == (
        255,
        0,
    )
    assert colour_at(split.left_layer, *clear) == colour_at(split.right_layer, *clear)


def test_clear_days(scene):
    view = preview.clear_days("modis", region(scene), "2021-05-01", "2021-05-20", basemap=False)
    clear = (scene.stack["flags"][:20:2, 2, 3] & 1 == 0).mean().item()
    assert len(view.layers) == 1
    assert_shows(view.layers[0], place(scene, 2, 3), clear)
    assert "Clear days of MOD09GA" in widgets(view, ipywidgets.HTML)[0].value


def test_hants_follows_the_slider_and_answers_a_click(scene):
    view = preview.hants("ndvi", region(scene), "2021-05-01", "2021-06-30", basemap=False)
    ndvi = pull("ndvi", region(scene), "2021-05-01", "2021-05-01")["ndvi"][0, 2, 3].values
    widgets(view, ipywidgets.SelectionSlider)[0].value = "2021-05-01"
    assert len(view.layers) == 1
    assert_shows(view.layers[0], place(scene, 2, 3), ndvi)
    view._interaction_callbacks(type="click", coordinates=place(scene, 2, 3))
    assert widgets(view, ipywidgets.Image)[0].value[:4] == b"\x89PNG"


@pytest.mark.filterwarnings("ignore:MCD43A1 has values in only")
def test_a_prior_is_drawn_cell_by_cell(scene):
    prior = build_prior(scene.brdf, scene.land_cover)
    number = int(scene.land_cover["land_cover"][0, 0])
    view = preview.prior(prior, number, day_of_year=160, basemap=False)
    assert len(view.layers[0].data["features"]) == prior.sizes["cell"]
    assert "f_iso of nir" in widgets(view, ipywidgets.HTML)[0].value
    with pytest.raises(InputError, match="no SNO anywhere"):
        preview.prior(prior, "SNO")


def test_a_cube_lies_beside_its_stack_in_the_right_place_and_names_stay_text(scene):
    stack, cube = scene.stack.copy(deep=True), scene.truth.assign_attrs(method="<img src=x>")
    stack["flags"][0] = 0
    stack["flags"][0, 1, 4] = 1
    left, right = preview.cube(stack, cube, "2021-05-01", basemap=False).children
    picture = PIL.Image.open(io.BytesIO(base64.b64decode(left.layers[0].url.split(",")[1])))
    (south, west), (north, east) = left.layers[0].bounds
    lat, lon = place(scene, 1, 4)
    at = (
        (lon - west) / (east - west) * picture.width,
        (north - lat) / (north - south) * picture.height,
    )
    assert picture.getpixel(at) == (216, 51, 153, 255)
    assert "&lt;img src=x&gt; (simulated)" in widgets(right, ipywidgets.HTML)[0].value
    left.zoom = 5
    assert right.zoom == 5
    with pytest.raises(InputError, match="outside the data"):
        preview.cube(stack, cube, "2020-01-01")


def test_points_make_no_preview(scene):
    with pytest.raises(InputError, match="not points"):
        preview.clear_days("MOD09GA", region(scene).centroid, *JUNE)
