"""The stand-in against Earth Engine's own documentation.

Printed values are from the API reference's examples (google/earthengine-community,
samples/python/apidocs); rules are from the descriptions that ship with the client.
"""

import io

import ee
import numpy as np
import pandas as pd
import PIL.Image
import pytest
import requests
from affine import Affine

from seamcube_gee.checks.assumptions import pixels
from seamcube_gee.places.grids import Grid
from tests.standin.catalogue import stored_band
from tests.standin.faults import Refusal
from tests.standin.pixels import Projection

GRID = Grid("EPSG:32632", (30, 0, 600_000, 0, -30, 5_650_000))
PROJECTION = Projection(GRID.crs, Affine(*GRID.transform))

pytestmark = pytest.mark.usefixtures("standin")


def value(image):
    """The bands of a pixel, with None for those that are masked."""
    return [
        None if each == -999 else each
        for each in pixels(image.unmask(-999, False), GRID)[0, 0].item()
    ]


def elements(image, *shape):
    labels = [[f"e{n}" for n in range(length)] for length in shape]
    return np.reshape(value(image.arrayFlatten(labels)), shape).tolist()


def matrix(rows):
    return ee.Image(ee.Array(np.asarray(rows).tolist()))


def stored(standin, *images, pyramid="mean", scene=False):
    """A collection of daily images from 2020-01-01, each a mapping of names to arrays."""
    for time, image in zip(pd.date_range("2020-01-01", periods=len(images)), images, strict=True):
        bands = [
            stored_band(name, np.atleast_2d(each), PROJECTION, None, pyramid)
            for name, each in image.items()
        ]
        standin.catalogue.add("things", time, bands, scene=scene)
    return ee.ImageCollection("things")


def test_printed_numbers():
    assert [ee.Number(each).round().getInfo() for each in (10.4, 10.5, 10.9)] == [10, 11, 11]
    assert [ee.Number(-12).mod(5).getInfo(), ee.Number(5).divide(10).getInfo()] == [-2, 0.5]
    assert value(ee.Image([-1, -7, -8, -9]).mod(8)) == [-1, -7, 0, -1]
    assert value(ee.Image(8).mod(ee.Image([-1, -7, -8, -9]))) == [0, 1, 0, 8]
    assert value(ee.Image(2.5).mod(1.2)) == [0.10000000000000009]
    assert value(ee.Image(2).toDouble().divide(ee.Image([0, 1]))) == [0, 2]
    assert value(ee.Image([1.7, 32767 + 12345, -32768 - 12345]).toInt16()) == [1, 32767, -32768]
    assert ee.Date("2021-01-01T07:15:31").getRelative("day", "year").getInfo() == 0


def test_printed_arrays():
    twelve, six = ee.Image(list(range(12))).toArray(), matrix([[0, 1, 2], [3, 4, 5]])
    assert elements(twelve.arraySlice(0, -3), 3) == [9, 10, 11]
    assert elements(twelve.arraySlice(0, 3, 6), 3) == [3, 4, 5]
    assert elements(matrix(np.arange(12).reshape(3, 4)).arraySlice(1, 1, 2), 3, 1) == [
        [1],
        [5],
        [9],
    ]
    shuffled = ee.Image([0, 10, 6, 5, 4, 7, 11, 1, 2, 9, 8, 3]).toArray()
    assert elements(shuffled.arraySort(), 12) == list(range(12))
    assert elements(six.arrayReduce(ee.Reducer.sum(), [0]), 1, 3) == [[3, 5, 7]]
    assert elements(six.arrayReduce(ee.Reducer.sum(), [1]), 2, 1) == [[3], [12]]
    assert value(six.arrayGet(ee.Image([0, 2]))) == [2]
    row = ee.Image([3, 2, 1, 0]).toArray().toArray(1).arrayTranspose()
    assert elements(row, 1, 4) == [[3, 2, 1, 0]]
    assert elements(twelve.toArray(1).arrayProject([0]), 12) == list(range(12))


def test_solving_inverts_square_systems_and_fits_tall_ones():
    square = matrix([[2, 1], [1, 3]]).matrixSolve(matrix([[5], [10]]))
    tall = matrix([[1, 0], [1, 1], [1, 2]]).matrixSolve(matrix([[0], [2], [1]]))
    np.testing.assert_allclose(elements(square, 2, 1), [[1], [3]])
    np.testing.assert_allclose(elements(tall, 2, 1), [[0.5], [0.5]])


def test_masks():
    absent = ee.Image(5).updateMask(0)
    assert value(ee.Image(1).add(absent)) == [None]
    assert value(absent.where(1, 7)) == [None]
    assert value(ee.Image(1).where(absent, 7)) == value(ee.Image(1).where(1, absent)) == [1]
    weighted = [ee.Image(2).toDouble().updateMask(0.25), ee.Image(7).toDouble(), absent.toDouble()]
    assert value(ee.ImageCollection(weighted).mean()) == [6]


def test_unmask_keeps_to_the_footprint_unless_told_otherwise(standin):
    image, wider = stored(standin, {"a": [np.nan]}, scene=True).first(), GRID.part(0, 0, (1, 2))
    assert pixels(image.unmask(3).unmask(9, False), wider)["a"].tolist() == [[3, 9]]


def test_bands_pair_by_position_and_take_the_longer_images_names():
    ab, ba = ee.Image([1, 2]).rename(["a", "b"]), ee.Image([10, 20]).rename(["b", "a"])
    assert value(ab.add(ba)) == [11, 22]
    assert ee.Image(1).add(ba).bandNames().getInfo() == ["b", "a"]
    assert ab.addBands(ab).addBands(ab, ["a"]).bandNames().getInfo() == [
        "a",
        "b",
        "a_1",
        "b_1",
        "a_2",
    ]


def test_collections(standin):
    things = stored(
        standin, *({"a": [a], "b": [b]} for a, b in ((1.0, 2.0), (3.0, np.nan), (5.0, 6.0)))
    )
    assert things.filterDate("2020-01-01", "2020-01-03").size().getInfo() == 2
    assert elements(things.toArray(), 2, 2) == [[1, 2], [5, 6]]
    assert things.filterDate("2030-01-01", "2031-01-01").mean().bandNames().getInfo() == []
    assert things.toBands().bandNames().getInfo()[:2] == ["2020_01_01_a", "2020_01_01_b"]


def test_inner_functions_see_their_own_and_outer_arguments():
    table = ee.List([1, 2]).map(lambda a: ee.List([10, 20]).map(lambda b: ee.Number(a).add(b)))
    assert table.getInfo() == [[11, 21], [12, 22]]


@pytest.mark.parametrize(("pyramid", "expected"), [("mean", 2.5), ("sample", 1)])
def test_coarse_requests_read_pyramids_before_any_mask(standin, pyramid, expected):
    image = stored(standin, {"a": [[1.0, 2.0], [3.0, 4.0]]}, pyramid=pyramid).first()
    coarse = Grid(GRID.crs, (60, 0, 600_000, 0, -60, 5_650_000))
    assert pixels(image.updateMask(image.lt(3)), coarse)["a"].item() == expected


def median(image, side, reducer, **options):
    square = ee.Geometry.Rectangle([0, 0, side, side], GRID.projection(), geodesic=False)
    return image.reduceRegion(
        reducer, square, crs=GRID.crs, crsTransform=list(GRID.transform), **options
    )


def test_a_median_is_exact_only_up_to_max_raw(standin):
    image = stored(standin, {"a": np.arange(25.0).reshape(5, 5) ** 3}).first()
    exact, rough = (
        median(image, 5, ee.Reducer.median(maxRaw=n).unweighted()).get("a").getInfo()
        for n in (25, 24)
    )
    assert exact == 12**3 != rough == pytest.approx(12**3, rel=0.05)


def many_bands(count):
    return ee.Image.constant([0.5] * count)


REFUSED = {
    "does not implement Image.focal_mean|Image.focalMean": lambda: value(ee.Image(1).focalMean()),
    "does not implement Image.arraySort with": lambda: value(matrix([1]).arraySort(matrix([1]))),
    "singular": lambda: elements(matrix([[1, 1], [1, 1]]).matrixSolve(matrix([[1], [2]])), 2, 1),
    "one integer image by another": lambda: value(ee.Image(7).divide(2)),
    "default maxRaw": lambda: median(ee.Image(1), 2, ee.Reducer.median()).getInfo(),
    "Invalid type": lambda: ee.Image(ee.List([3]).get(0)).bandNames().getInfo(),
    "Unexpected token NaN": lambda: value(ee.Image(float("nan"))),
    "Bitwise operands": lambda: value(ee.Image(1.5).bitwiseAnd(1)),
    "same number of bands": lambda: value(many_bands(2).add(many_bands(3))),
    "same lengths": lambda: elements(matrix([1, 2]).add(matrix([1])), 2),
    "homogeneous": lambda: value(ee.ImageCollection([ee.Image(1), ee.Image(0.5)]).mean()),
    "did not match any bands": lambda: value(ee.Image(1).select("red")),
    "not found": lambda: ee.ImageCollection("absent").size().getInfo(),
    "50331648 bytes": lambda: pixels(many_bands(86), GRID.part(0, 0, (256, 256))),
    "1024": lambda: pixels(many_bands(1025), GRID),
    "32768": lambda: pixels(ee.Image(1), GRID.part(0, 0, (1, 32769))),
    "payload size": lambda: ee.List(["x" * 11_000_000]).slice(1).getInfo(),
    "Too many pixels": lambda: median(ee.Image(1), 3163, ee.Reducer.count()).getInfo(),
    "Too many input pixels": lambda: pixels(
        ee.Image(1).setDefaultProjection(GRID.crs, [3, 0, 0, 0, -3, 1]).reduceResolution("mean"),
        GRID,
    ),
    "over 5000 elements": lambda: ee.FeatureCollection(
        ee.List(list(range(5001))).map(lambda n: ee.Feature(None, {"n": n}))
    ).getInfo(),
    "description must": lambda: ee.batch.Export.image.toDrive(ee.Image(1), "a b!").start(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_it_refuses(message):
    with pytest.raises(ee.EEException, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("Image.invented", {}, "Unknown algorithm"),
        ("Image.constant", {}, "'value' is required"),
        (
            "Image.constant",
            {"value": {"constantValue": 1}, "valeu": {"constantValue": 1}},
            "Unrecognized",
        ),
    ],
)
def test_calls_are_checked_against_the_signatures(standin, name, arguments, message):
    call = {"functionInvocationValue": {"functionName": name, "arguments": arguments}}
    with pytest.raises(Refusal, match=message):
        standin.evaluator.check({"result": "0", "values": {"0": call}})


def test_features_come_in_pages_and_export_as_a_table(standin):
    table = ee.FeatureCollection([ee.Feature(None, {"n": n}) for n in range(5)])
    asked = {"expression": table, "pageSize": 2, "fileFormat": "PANDAS_DATAFRAME"}
    assert ee.data.computeFeatures(asked)["n"].tolist() == list(range(5))
    assert len(standin.calls("table:computeFeatures")) == 3
    task = ee.batch.Export.table.toDrive(table, "numbers", folder="out")
    task.start()
    task.start()
    assert [task.status()["state"] for _ in range(2)] == ["RUNNING", "COMPLETED"]
    assert len(ee.data.listOperations()) == 1
    assert pd.read_csv(standin.files / "drive/out/numbers.csv")["n"].tolist() == list(range(5))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (lambda: ee.Image([1, 0.5]), {}, "compatible data types"),
        (lambda: ee.Image(1).toInt64(), {}, "Pixel type not supported"),
        (lambda: ee.Image(1), {"dimensions": "10001x10000"}, "Export too large"),
    ],
)
def test_exports_fail_as_the_services_do(image, options, message):
    grid = {"crs": GRID.crs, "crsTransform": list(GRID.transform), "dimensions": "2x2"}
    task = ee.batch.Export.image.toDrive(image(), "x", **grid | options)
    task.start()
    task.status()
    assert message in task.status()["error_message"]


def test_map_tiles_are_styled():
    ee.data.setWorkloadTag("maps")
    tiles = ee.Image(5).getMapId({"min": 0, "max": 10, "palette": ["000000", "ff0000"]})
    ee.data.resetWorkloadTag()
    tile = requests.get(tiles["tile_fetcher"].format_tile_url(0, 0, 1)).content
    assert PIL.Image.open(io.BytesIO(tile)).getpixel((9, 9)) == (128, 0, 0, 255)
