import numpy as np
import pytest

from seamcube_gee import assumptions, check, checking
from tests.gee import world
from tests.standin import images, reducers

CELLS = world.modis_lattice().around(world.parse_region(assumptions.REGION))


def test_every_point_holds_on_the_stand_in(standin, capsys):
    for name in checking.CHECKED_PRODUCTS:
        dates = {
            "LT05": ["2010-06-05"],
            "MCD12Q1": ["2021", "2022"],
            "SMAP": ["2022-06-10 01:30", "2022-06-10 04:30"],
        }
        world.simulated(standin, name, CELLS, dates.get(name, ["2022-06-10"]), seed=2)
    scene = world.raw("LC09", world.native("LC09", CELLS), ["2022-06-10 00:01"], seed=1)
    world.add(standin, "LC09", scene, index="second")
    world.simulated(standin, "MCD43A1", CELLS, ["2021-06-10"], seed=1)
    for name in ("MOD13Q1", "MYD13Q1", "MCD15A3H"):
        world.simulated(standin, name, CELLS, world.composite_dates(name, 2022, 2022)[::2])
    findings = check().set_index("point")
    relied_on = findings.drop(list(assumptions.OPEN_POINTS))
    assert set(relied_on["outcome"]) == {"held"}, relied_on.query("outcome != 'held'").to_string()
    assert "singular" in findings.loc["matrixSolve on a singular matrix", "detail"]
    assert findings.loc["The last date of MOD09GA", "detail"] == "2022-06-10"
    assert capsys.readouterr().out.endswith("All held.\n")


def test_a_service_that_takes_the_lower_middle_value_fails_its_point(standin, monkeypatch):
    monkeypatch.setattr(
        reducers, "even_median", lambda values: sorted(values)[(len(values) - 1) // 2]
    )
    assert not assumptions.RELIED_ON["The median of an even count is the mean of the middle two"]()


@pytest.mark.parametrize(
    ("name", "layer", "factor", "point"),
    [
        ("HLSS30", "B8A", 1e4, "HLS is already scaled"),
        ("VNP09GA", "SolarZenith", 100, "VNP09GA's angles are in degrees"),
        ("LC08", "SZA", 0.01, "Landsat's angles are in hundredths of a degree"),
    ],
)
def test_other_units_than_assumed_fail_their_point(standin, name, layer, factor, point):
    raw = world.raw(name, world.native(name, CELLS), ["2022-06-10"])
    raw[layer] = (raw[layer] * factor).astype(raw[layer].dtype)
    world.add(standin, name, raw)
    assert not assumptions.RELIED_ON[point]()


def test_a_server_that_computes_otherwise_fails_and_errors_are_findings(standin, monkeypatch):
    world.simulated(standin, "MCD43A4", CELLS, ["2022-06-10"])
    monkeypatch.setitem(
        standin.evaluator.operations,
        "Image.updateMask",
        lambda image, mask: images.bandwise(image, np.negative),
    )
    points = ("MCD43A4, decoded", "LC08, decoded")
    probes = {point: checking._probes(None)[point] for point in points}
    monkeypatch.setattr(checking, "_probes", lambda ids: probes)
    findings = check()
    assert findings["outcome"].tolist() == ["FAILED", "FAILED"]
    assert "largest difference" in findings["detail"][0]
    assert "not found" in findings["detail"][1]
