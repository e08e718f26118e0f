import json

import ee
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from seamcube import InputError
from seamcube.model.grid import MODIS_PIXEL
from seamcube.prior.layout import modis_pixels
from seamcube_gee.places.geometry import parse_region
from seamcube_gee.places.grids import modis_lattice

BOX = (-10.5, 45.0, -10.25, 45.5)
POLYGON = shapely.box(*BOX)


def feature(geometry, **properties):
    return {"type": "Feature", "geometry": geometry.__geo_interface__, "properties": properties}


@pytest.mark.parametrize(
    "given",
    [
        BOX,
        np.array(BOX),
        "-10.5,45,-10.25,45.5",
        "[-10.5, 45, -10.25, 45.5]",
        POLYGON,
        feature(POLYGON),
    ],
)
def test_forms_of_an_area(given):
    assert parse_region(given).shape.bounds == BOX


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_geojson_file(tmp_path, encoding):
    content = {"type": "FeatureCollection", "features": [feature(POLYGON, name="Forêt")]}
    (tmp_path / "area.geojson").write_text(json.dumps(content, indent=1), encoding)
    assert parse_region(tmp_path / "area.geojson").shape.bounds == BOX


def test_ee_objects(standin):
    box = ee.Geometry.Rectangle(BOX, geodesic=False)
    table = ee.FeatureCollection([ee.Feature(box)])
    for each in (box, ee.Feature(box), table, table.geometry()):
        assert parse_region(each).shape.bounds == BOX


def test_forms_of_sites(tmp_path):
    (tmp_path / "sites.csv").write_text("Name;Latitude;Longitude\nNA 1;51,5;10,25\nb;-3,0;9,5\n")
    points = [
        feature(shapely.Point(10.25, 51.5), name="NA 1"),
        feature(shapely.Point(9.5, -3), name="b"),
    ]
    table = pd.DataFrame({"site": ["NA 1", "b"], "lat": [51.5, -3], "lon": [10.25, 9.5]})
    for each in (tmp_path / "sites.csv", table, {"type": "FeatureCollection", "features": points}):
        region = parse_region(each)
        assert region.names == ("NA 1", "b")
        np.testing.assert_array_equal(region.outline(), [[10.25, 9.5], [51.5, -3]])


def test_sites_may_lie_on_both_sides_of_the_antimeridian():
    assert len(parse_region(shapely.MultiPoint([(179.9, 0), (-179.9, 0)])).names) == 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((179, -17, -179, -16), "antimeridian"),
        ((179, -17, 181, -16), "antimeridian"),
        (shapely.Polygon([(179, 0), (-179, 0), (-179, 1)]), "antimeridian"),
        ((11, 45, 10, 46), "no area"),
        ((30, 100, 31, 101), "not degrees"),
        ((600_000, 5e6, 601_000, 5.1e6), "not degrees"),
        ((1, 2, 3), "no box"),
        ((1, 2, np.nan, 4), "no box"),
        ("absent.geojson", "neither a box nor a file"),
        (shapely.Polygon(), "empty"),
        ({"type": "FeatureCollection", "features": []}, "empty"),
        ({"type": "Polygon"}, "GeoJSON|empty"),
        ({**feature(POLYGON), "crs": {"properties": {"name": "EPSG:0"}}}, "EPSG:4326"),
        (pd.DataFrame({"a": [1]}), "no lat and lon"),
        (pd.DataFrame({"lat": [], "lon": []}), "no lat and lon"),
        (
            pd.DataFrame({"site": ["a", "b"], "lat": [1, None], "lon": [1, 2]}),
            "'b' has no position",
        ),
        (None, "no region"),
    ],
)
def test_bad_regions_are_named(given, message):
    with pytest.raises(InputError, match=message):
        parse_region(given)


def test_the_lattice_is_on_the_modis_sphere():
    (cell,) = modis_lattice().at_sites(parse_region(shapely.Point(10, 44.9999)))
    assert cell.transform[2] < 786267.75 < cell.transform[2] + MODIS_PIXEL
    assert cell.transform[5] == pytest.approx(5003777.34, abs=0.01)


@given(st.floats(-179, 178), st.floats(-80, 79), st.floats(1e-4, 1), st.floats(0.01, 0.99))
def test_a_regions_grid_and_its_footprint_hold_all_of_it(west, south, side, share):
    grid = modis_lattice().around(parse_region((west, south, west + side, south + side)))
    lon, lat = west + side * share, south + side * (1 - share)
    inside = np.subtract(modis_pixels(lat, lon), grid.corner_in(modis_lattice()))
    assert ((inside >= 0) & (inside < grid.shape)).all()
    assert shapely.contains_xy(grid.footprint().shape, lon, lat)
