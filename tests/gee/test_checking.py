import ee
import numpy as np
import pytest
import xarray as xr

from seamcube_gee import check
from seamcube_gee.checks import assumptions, checking
from seamcube_gee.images import archive
from seamcube_gee.images.sentinel2 import SCORES_ID
from seamcube_gee.places.grids import Grid
from tests.gee import world
from tests.standin import images, reducers
from tests.standin.faults import Refusal

CELLS = world.modis_lattice().around(world.parse_region(assumptions.REGION))


def check_only(monkeypatch, *points):
    probes = {point: checking._probes(None)[point] for point in points}
    monkeypatch.setattr(checking, "_probes", lambda ids: probes)
    return check()


def test_every_point_holds_on_the_stand_in(standin, capsys):
    for name in checking.CHECKED_PRODUCTS:
        dates = {
            "LT05": ["2010-06-05"],
            "MCD12Q1": ["2021", "2022"],
            "SMAP": ["2022-06-10 01:30", "2022-06-10 04:30"],
        }
        raw = world.raw(name, world.native(name, CELLS), dates.get(name, ["2022-06-10"]), seed=2)
        if name == "ERA5-Land":
            ones = xr.ones_like(raw["volumetric_soil_water_layer_1"])
            raw = raw.assign(temperature_2m=290 * ones, total_precipitation_sum=0.004 * ones)
        world.add(standin, name, raw)
    scene = world.raw("LC09", world.native("LC09", CELLS), ["2022-06-10 00:01"], seed=1)
    world.add(standin, "LC09", scene, index="second")
    world.simulated(standin, "MCD43A1", CELLS, ["2021-06-10"], seed=1)
    for name in ("MOD13Q1", "MYD13Q1", "MCD15A3H"):
        world.simulated(standin, name, CELLS, world.composite_dates(name, 2022, 2022)[::2])
    cells = world.TILES["Sentinel-2"].around(world.parse_region(assumptions.REGION))
    world.add(standin, "Sentinel-2", world.raw("Sentinel-2", cells, ["2022-06-10"]))
    scores = world.dataset_on(cells, ["2022-06-10"], {"cs_cdf": np.full((1, *cells.shape), 0.9)})
    world.add_plain(standin, SCORES_ID, scores, scene=True)
    world.add_strays(standin, ["2022-06-03", "2022-06-04"])
    snow = {"Snow_BRDF_Albedo": np.zeros((1, *CELLS.shape), "u1")}
    world.add_plain(standin, world.SNOW_ID, world.dataset_on(CELLS, ["2021-06-10"], snow))
    cost = check(dry_run=True)["requests"].item()
    assert not standin.requests
    capsys.readouterr()
    findings = check().set_index("point")
    relied_on = findings.drop(list(assumptions.OPEN_POINTS))
    assert set(relied_on["outcome"]) == {"held"}, relied_on.query("outcome != 'held'").to_string()
    assert "singular" in findings.loc["matrixSolve on a singular matrix", "detail"]
    assert findings.loc["The last date of MOD09GA", "detail"] == "2022-06-10"
    printed = capsys.readouterr().out
    assert printed.startswith("seamcube ")
    assert printed.endswith("All held.\n")
    assert "earthengine-api 1." in printed
    assert cost == pytest.approx(len(standin.requests), rel=0.15)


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
    findings = check_only(monkeypatch, "MCD43A4, decoded", "LC08, decoded")
    assert findings["outcome"].tolist() == ["FAILED", "FAILED"]
    assert "largest difference" in findings["detail"][0]
    assert "not found" in findings["detail"][1]


@pytest.mark.parametrize(
    ("name", "value", "detail"),
    [
        ("scene_lattice", lambda *_: Grid("EPSG:32601", (30, 0, 0, 0, -30, 0)), "rows that head"),
        ("scene_lattice", lambda *_: world.UTM, "[0.5 0.5] of a pixel off"),
        ("_no_strays", lambda _: ee.Filter.notNull([]), "a scene in EPSG:32601"),
    ],
)
def test_a_grid_in_the_wrong_place_or_a_stray_fails(standin, monkeypatch, name, value, detail):
    world.simulated(standin, "HLSS30", CELLS, ["2022-06-10"])
    world.add_strays(standin, ["2022-06-03"])
    monkeypatch.setattr(archive, name, value)
    (finding,) = check_only(monkeypatch, "HLSS30, in its true place").itertuples()
    assert (finding.outcome, detail in finding.detail) == ("FAILED", True), finding


def test_a_prior_step_that_is_too_large_fails_and_names_no_project(standin, monkeypatch, capsys):
    world.simulated(standin, "MCD43A1", CELLS, ["2020-06-09", "2021-06-10"])
    world.simulated(standin, "MCD12Q1", CELLS, ["2021"])

    def crowded(request):
        if "reduceRegions" in str(request.body):
            raise Refusal("User memory limit exceeded in projects/stand-in.")

    standin.interfere = crowded
    assert check_only(monkeypatch, "A prior's step at full size")["outcome"].item() == "FAILED"
    assert "limit exceeded in projects/PROJECT" in capsys.readouterr().out
