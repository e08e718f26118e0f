import pickle
import random
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import ee
import numpy as np
import pandas as pd
import pytest
from google.auth.exceptions import DefaultCredentialsError

import seamcube
from seamcube import InputError, InputWarning
from seamcube.model import grid
from seamcube.model.stack import REFLECTANCE, band_names
from seamcube_gee import EarthEngineError, connect, pull
from seamcube_gee.service import connection
from seamcube_gee.transfer import fetching
from tests.gee import client, world
from tests.standin.faults import CutOff, Refusal

DAYS = pd.date_range("2021-06-01", periods=6)
DATES = ("2021-06-01", "2021-06-06")
PIXELS = "image:computePixels"
MEMORY = "User memory limit exceeded."


@pytest.fixture
def nbar(standin):
    """Six tiles of one band, as a request and the stack that it should give."""
    cells, region = world.area(130, 260)
    raw = world.simulated(standin, "MCD43A4", cells, DAYS[:2])
    expected = world.masked(seamcube.open_stack(raw))[["red", "flags"]]

    def request(output=None, **options):
        return pull("MCD43A4", region, *DATES, output, **{"bands": ["red"]} | options).compute()

    return request, expected


@pytest.fixture
def terra(standin):
    cells, region = world.area(4, 5)
    return region, world.masked(
        seamcube.open_stack(world.simulated(standin, "MOD09GA", cells, DAYS))
    )


def on_pixels(standin, interfere):
    standin.requests.clear()
    standin.interfere = lambda request: request.call == PIXELS and interfere(request)


def refuse(message, code=400):
    raise Refusal(message, code)


def in_last_tile(request):
    return request.shape == (2, 4)


def test_it_says_its_size_and_fetches_no_pixel_until_read(standin, terra, capsys):
    stack = pull("MOD09GA", terra[0], *DATES)
    assert "MOD09GA: 6 images of 4 x 5 pixels, 0.0 MB in 2 requests" in capsys.readouterr().err
    assert seamcube.open_stack(stack) is stack
    assert not standin.calls(PIXELS)
    assert stack["red"][2, 1, 1].values == pytest.approx(terra[1]["red"][2, 1, 1], nan_ok=True)
    assert [each.shape for each in standin.calls(PIXELS)] == [(4, 5)]


@pytest.mark.parametrize(
    "key",
    [
        {"time": slice(0, 6, 2)},
        {"x": slice(None, None, -2), "y": 1},
        {"time": [4, 0]},
        {"y": slice(0)},
    ],
)
def test_slices_keep_their_steps(terra, key):
    found = pull("MOD09GA", terra[0], *DATES)["sza"].isel(key)
    np.testing.assert_array_equal(found, terra[1]["sza"].isel(key))


def test_a_lazy_stack_saves_without_xees_scale_factor(terra, tmp_path):
    pull("MOD09GA", terra[0], *DATES).to_netcdf(tmp_path / "stack.nc")
    world.assert_same_stack(seamcube.open_stack(tmp_path / "stack.nc"), terra[1])


def test_terra_and_aqua_make_one_stack(standin, terra, monkeypatch, tmp_path):
    monkeypatch.setattr(fetching, "_MOST_STEPS", 3)  # so that blocks part a day's two images
    aqua = world.simulated(standin, "MYD09GA", world.area(4, 5)[0], DAYS[1:4], seed=1)
    expected = seamcube.open_stack([terra[1], world.masked(seamcube.open_stack(aqua, "MYD09GA"))])
    found = pull("modis", terra[0], *DATES, tmp_path / "stack.zarr", bands="red,nir")
    world.assert_same_stack(found, expected[list(found)])
    assert found["sensor"].values.tolist() == expected["sensor"].values.tolist()


def test_sites_read_the_pixel_that_they_lie_in(standin, terra, tmp_path):
    scene = world.raw("LC08", world.native("LC08", world.area(4, 5)[0]), DAYS[:2])
    world.add(standin, "LC08", scene)
    lat, lon = (each[[1, 2], [1, 3]] + 0.0007 for each in grid.positions(terra[1]))
    table = pd.DataFrame({"site": ["=cmd()", "b"], "lat": lat, "lon": lon})
    for name, local in (("MOD09GA", terra[1]), ("LC08", world.masked(seamcube.open_stack(scene)))):
        found = pull(name, table, *DATES, tmp_path / f"{name}.zarr", bands=["nir"])
        assert found["site"].values.tolist() == ["=cmd()", "b"]
        world.assert_same_stack(found, grid.align(local[list(found)], found, "It"))


def test_a_box_inside_one_cell_gives_that_cell(standin, terra, tmp_path):
    lat, lon = (each[1, 2] for each in grid.positions(terra[1]))
    found = pull("MOD09GA", (lon, lat, lon + 1e-4, lat + 1e-4), *DATES, tmp_path / "one.zarr")
    world.assert_same_stack(found, terra[1].isel(y=[1], x=[2]))
    cube = seamcube.reconstruct(found, "hants", min_observations=1)
    assert grid.transform_of(cube).a == pytest.approx(463.3127, abs=1e-4)


def test_masked_floats_arrive_as_nan_and_mixed_types_stay_right(standin):
    cells = world.DEGREES.around(world.area(4, 5)[0].footprint(1))
    for day, values in zip(DAYS, (np.float32(0.2), np.float32("nan"), np.int32(1)), strict=False):
        layers = {"volumetric_soil_water_layer_1": np.full((1, *cells.shape), values)}
        world.add(standin, "ERA5-Land", world.dataset_on(cells, [day], layers))
    found = pull("ERA5-Land", world.BOX, *DATES)["soil_moisture"][:, 0, 0]
    np.testing.assert_array_equal(found, np.float32([0.2, np.nan, 1]))


def test_tiles_in_any_order_give_one_stack_within_the_bound_on_requests(standin, nbar, tmp_path):
    rng = random.Random(0)
    on_pixels(standin, lambda request: threading.Event().wait(rng.uniform(0, 0.03)))
    for run in range(5):
        world.assert_same_stack(nbar[0](tmp_path / f"{run}.zarr", workers=3), nbar[1])
    assert len(standin.calls(PIXELS)) == 5 * 6
    assert 2 <= standin.most_at_once <= 3
    standin.most_at_once = 0
    world.assert_same_stack(nbar[0](workers=1), nbar[1])
    assert standin.most_at_once == 1


def test_a_lost_tile_is_an_error_and_a_rerun_fetches_only_that(standin, nbar, tmp_path):
    store = tmp_path / "stack.zarr"
    on_pixels(standin, lambda request: in_last_tile(request) and refuse("Tile lost."))
    for output in (None, store):
        with pytest.raises(EarthEngineError, match="rows 128-129, columns 256-259: Tile lost"):
            nbar[0](output, workers=1)
    with pytest.raises(InputError, match="unfinished"):
        seamcube.open_stack(store)
    on_pixels(standin, lambda request: None)
    world.assert_same_stack(nbar[0](store), nbar[1])
    assert [each.shape for each in standin.calls(PIXELS)] == [(2, 4)]
    assert [each.name for each in tmp_path.iterdir()] == ["stack.zarr"]


def test_a_finished_store_is_left_alone_and_grows_by_new_days(
    standin, terra, tmp_path, monkeypatch
):
    monkeypatch.setattr(fetching, "_MOST_STEPS", 2)
    store = tmp_path / "stack.zarr"

    def stamps():
        return {each: each.stat().st_mtime_ns for each in store.rglob("*")}

    pull("MOD09GA", terra[0], DAYS[0], DAYS[2], store)
    before = stamps()
    standin.requests.clear()
    pull("MOD09GA", terra[0], DAYS[0], DAYS[2], store)
    assert stamps() == before
    world.assert_same_stack(pull("MOD09GA", terra[0], *DATES, store), terra[1])
    assert len(standin.calls(PIXELS)) == 2


def test_a_store_takes_earlier_days_too(terra, tmp_path, monkeypatch):
    monkeypatch.setattr(fetching, "_MOST_STEPS", 2)
    pull("MOD09GA", terra[0], DAYS[2], DAYS[-1], tmp_path / "stack.zarr", bands=["red"])
    found = pull("MOD09GA", terra[0], *DATES, tmp_path / "stack.zarr", bands=["red"])
    world.assert_same_stack(found, terra[1][list(found)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": world.area(2, 2)[1]}, "another region"),
        ({"bands": ["nir"]}, "other bands"),
        ({"end": DAYS[1]}, "dates that this one lacks"),
    ],
)
def test_another_request_needs_overwrite(terra, tmp_path, change, message):
    request = {"region": terra[0], "start": DAYS[0], "end": DAYS[2], "bands": ["red"]}
    pull("MOD09GA", **request, output=tmp_path / "stack.zarr")
    with pytest.raises(InputError, match=message):
        pull("MOD09GA", **request | change, output=tmp_path / "stack.zarr")
    found = pull("MOD09GA", **request | change, output=tmp_path / "stack.zarr", overwrite=True)
    world.assert_same_stack(found, pull("MOD09GA", **request | change))


def test_other_files_are_never_replaced(terra, tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr/notes.txt").write_text("keep")
    with pytest.raises(InputError, match="other files"):
        pull("MOD09GA", terra[0], *DATES, tmp_path / "mine.zarr", overwrite=True)
    assert (tmp_path / "mine.zarr/notes.txt").exists()


def test_two_runs_cannot_write_one_store(standin, terra, tmp_path):
    errors = []

    def second_run(request):
        standin.interfere = lambda request: None
        try:
            pull("MOD09GA", terra[0], *DATES, tmp_path / "stack.zarr")
        except InputError as error:
            errors.append(str(error))

    on_pixels(standin, second_run)
    world.assert_same_stack(pull("MOD09GA", terra[0], *DATES, tmp_path / "stack.zarr"), terra[1])
    assert "Another run" in errors[0]


def test_tiles_too_large_are_split_and_no_request_is_resent(standin, nbar):
    on_pixels(standin, lambda request: max(request.shape) > 64 and refuse(MEMORY))
    world.assert_same_stack(nbar[0](workers=1), nbar[1])
    bodies = [str(each.body) for each in standin.calls(PIXELS)]
    assert len(set(bodies)) == len(bodies) < 40  # a refused shape is not tried for other tiles


def test_splitting_stops_with_the_reason_the_tile_and_no_file(standin, nbar, tmp_path):
    on_pixels(standin, lambda request: refuse(MEMORY))
    message = "MCD43A4 for 2021-06-01 to 2021-06-01, rows 0-15, columns 0-15: User memory"
    with pytest.raises(EarthEngineError, match=f"{message}.*`workers`.*export"):
        nbar[0](tmp_path / "stack.zarr", workers=1)
    bodies = [str(each.body) for each in standin.calls(PIXELS)]
    assert len(set(bodies)) == len(bodies) == 8
    assert not list(tmp_path.iterdir())


def test_passing_faults_are_waited_out(standin, terra, pauses):
    busy = Refusal("Too Many Requests: Request was rejected.", 429)
    faults = [busy, busy, CutOff(), Refusal("Too many concurrent aggregations.")]

    def next_fault(request):
        if faults and (fault := faults.pop(0)):
            raise fault

    on_pixels(standin, next_fault)
    world.assert_same_stack(pull("MOD09GA", terra[0], *DATES, workers=1).compute(), terra[1])
    assert len(standin.calls(PIXELS)) == 1 + 4
    assert 20 < sum(pauses) < 40


@pytest.mark.parametrize(
    ("message", "code", "requests", "way_out"),
    [
        ("Too Many Requests", 429, 18, "Lower `workers`"),
        ("Asset not found.", 400, 1, "collections"),
    ],
)
def test_retries_are_bounded_and_lasting_faults_get_none(
    standin, terra, pauses, message, code, requests, way_out
):
    on_pixels(standin, lambda request: refuse(message, code))
    with pytest.raises(EarthEngineError, match=f"{message.rstrip('.')}.*{way_out}") as raised:
        pull("MOD09GA", terra[0], *DATES)["red"].compute()
    assert len(standin.calls(PIXELS)) == requests
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


def test_an_image_without_a_time_is_named_before_any_pixel(standin, terra):
    bands = standin.catalogue.create("MODIS/061/MOD09GA")[0].bands
    standin.catalogue.add("MODIS/061/MOD09GA", None, bands, index="stray")
    with pytest.raises(InputError, match="MOD09GA/stray has no system:time_start"):
        pull("MOD09GA", terra[0], *DATES)
    assert not standin.calls(PIXELS)


def test_an_image_that_arrives_midway_is_noticed(standin):
    cells, region = world.area(2, 2)
    world.simulated(standin, "MOD09GA", cells, DAYS[::2])
    stack = pull("MOD09GA", region, *DATES)
    world.simulated(standin, "MOD09GA", cells, DAYS[1:2])
    with pytest.raises(InputError, match="gained or lost images"):
        stack["red"].compute()


def test_collection_ids_can_be_overridden(standin):
    cells, region = world.area(2, 2)
    raw = world.raw("VJ109GA", cells, DAYS[:1])
    raw = raw.assign(
        {name: (each * 0 + 0.25).astype("f4") for name, each in raw.items() if name[0] in "IM"}
    )
    world.add(standin, "VJ109GA", raw, "projects/mine/assets/noaa20")
    found = pull("VJ109GA", region, *DATES, collections={"vj109ga": "projects/mine/assets/noaa20"})
    assert found["sensor"].item() == "noaa20"
    assert found["red"].max() == 0.25


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"product": "MOD09G"}, "Unknown product"),
        ({"product": "VJ109GA"}, "Earth Engine has no VJ109GA"),
        ({"product": ["MOD09GA", "MCD43A4"]}, "Ask for each by itself"),
        ({"product": "LT05"}, "LT05 runs from 1984-03-16 to 2012-05-05"),
        ({"start": 1998, "end": 1999}, "MOD09GA runs from 2000-02-24 to now"),
        ({"start": 2022, "end": 2022}, "has no image of this region from 2022-01-01 to 2022-12-31"),
        ({"end": "2020-01-01"}, "in order"),
        ({"end": "20221-01-01"}, "no date"),
        ({"bands": ["rde"]}, "Did you mean 'red'"),
        ({"region": (-80, -60, 80, 60)}, "too large"),
        ({"product": "LC08", "region": (0, 0, 13, 0.1)}, "too large"),
        ({"collections": {"MOD09GA": "users/typo"}}, "'users/typo' not found.*collections"),
        ({"workers": 0}, "workers must be"),
        ({"output": "stack.nc"}, "End stack.nc in .zarr"),
    ],
)
def test_bad_requests_get_the_cause_and_the_way_out(standin, terra, change, message):
    world.simulated(standin, "MCD43A4", world.area(4, 5)[0], DAYS[:1])
    request = {"product": "MOD09GA", "region": terra[0], "start": DAYS[0], "end": DAYS[-1]}
    with pytest.raises(InputError, match=message):
        pull(**request | change)
    assert not standin.calls(PIXELS)


def test_a_named_product_with_no_images_warns_and_one_of_a_group_does_not(standin, terra):
    standin.catalogue.create("MODIS/061/MYD09GA")
    assert pull("modis", terra[0], *DATES).attrs["product"] == "MOD09GA"
    with pytest.warns(InputWarning, match="MYD09GA has no image"):
        pull(["MOD09GA", "MYD09GA"], terra[0], *DATES)


def no_credentials():
    raise DefaultCredentialsError("Your default credentials were not found.")


@pytest.mark.parametrize(
    ("project", "credentials", "message"),
    [
        ("stand-in", no_credentials, "were not found.*earthengine authenticate"),
        (None, client.anonymous, "no project found.*--project"),
        ("theirs", client.anonymous, "permission to use project theirs.*registered"),
        ("stnad-in", client.anonymous, "'projects/stnad-in' not found.*--project"),
    ],
)
def test_a_failed_login_says_why_and_leaves_no_connection(standin, project, credentials, message):
    with pytest.raises(EarthEngineError, match=message):
        connect(project, url=standin.url, credentials=credentials)
    with pytest.raises(InputError, match=r"Not connected.*connect"):
        pull("MOD09GA", world.BOX, *DATES)


def test_connecting_twice_logs_in_once(standin):
    connect("stand-in")
    connect()
    assert not standin.requests


def test_a_fresh_process_connects_itself(terra, tmp_path):
    (tmp_path / "stack.pickle").write_bytes(pickle.dumps(pull("MOD09GA", terra[0], *DATES)["sza"]))
    code = (
        "import pickle, sys, ee; from tests.gee import client; client.confine_process();"
        "stack = pickle.load(open(sys.argv[1], 'rb')); assert not ee.data.is_initialized();"
        "print(float(stack.max()))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "stack.pickle"])
    assert float(printed) == terra[1]["sza"].max()


def test_a_worker_that_cannot_connect_says_how(terra, monkeypatch):
    monkeypatch.setattr(connection, "_login", None)  # as after the user's own `ee.Initialize`
    stack = pull("MOD09GA", terra[0], *DATES)
    ee.Reset()
    with pytest.raises(InputError, match=r"worker is not connected.*seamcube_gee.connect"):
        stack.compute()


def sites_of(stack, count):
    lat, lon = (each.ravel()[:count] for each in grid.positions(stack))
    return pd.DataFrame({"site": [f"s{n}" for n in range(count)], "lat": lat, "lon": lon})


def tables(standin):
    return [each for each in standin.calls("value:compute") if "reduceRegions" in str(each.body)]


def test_sites_of_terra_and_aqua_come_in_one_table(standin, terra):
    world.simulated(standin, "MYD09GA", world.area(4, 5)[0], DAYS[1:], seed=1)
    found = pull("modis", sites_of(terra[1], 3), *DATES).compute()
    assert (len(tables(standin)), len(standin.requests)) == (1, 3)  # and a listing of each
    world.assert_same_stack(
        found, grid.align(pull("modis", terra[0], *DATES).compute(), found, "It")
    )


def test_tables_split_by_time_and_resume(standin, terra, tmp_path, monkeypatch):
    monkeypatch.setattr(fetching, "_SITES", 4)
    request = ("MOD09GA", sites_of(terra[1], 10), *DATES, tmp_path / "sites.zarr")

    def short_of_memory_then_lost(request):
        if "'v40'" in str(request.body):
            refuse("Earth Engine memory capacity exceeded.")
        if len(tables(standin)) > 5:
            refuse("Lost.")

    standin.interfere = short_of_memory_then_lost
    with pytest.raises(EarthEngineError, match="site 's8' and the next 1: Lost"):
        pull(*request, workers=1)
    on_pixels(standin, lambda request: None)
    assert pull(*request, dry_run=True)["requests"].item() == 1
    found = pull(*request)
    assert len(tables(standin)) == 1
    world.assert_same_stack(found, grid.align(terra[1], found, "It"))


@pytest.mark.parametrize("kind", ["area", "sites"])
def test_a_store_of_the_first_release_opens_and_grows(standin, terra, tmp_path, kind):
    """Its first three days. It has no veiled layers, and each site is a chunk."""
    shutil.unpack_archive(Path(__file__).parent / "pulls-1.zip", tmp_path)
    region = terra[0] if kind == "area" else sites_of(terra[1], 3)
    found = pull("MOD09GA", region, *DATES, tmp_path / f"{kind}.zarr")
    assert not any(name.startswith("veiled") for name in found)
    world.assert_same_stack(found, grid.align(terra[1][list(found)], found, "It"))


@pytest.mark.parametrize("sites", [0, 7])
def test_a_dry_run_counts_what_the_pull_then_sends(standin, terra, tmp_path, monkeypatch, sites):
    for name, value in (("_SIDE", 3), ("_BANDS_OF_PIXELS", 44), ("_BANDS_IN_A_TABLE", 22)):
        monkeypatch.setattr(fetching, name, value)
    request = ("MOD09GA", sites_of(terra[1], sites) if sites else terra[0], *DATES)
    cost = pull(*request, tmp_path / "stack.zarr", dry_run=True).iloc[0]
    assert (len(standin.requests), list(tmp_path.iterdir())) == (1, [])
    standin.bytes_sent = 0
    pull(*request, tmp_path / "stack.zarr")
    assert cost.requests == len(standin.requests) - 2 == (3 if sites else 10)
    assert cost.bytes == 6 * 11 * (16 * sites or 2 * 20) <= standin.bytes_sent
    assert pull(*request, tmp_path / "stack.zarr", dry_run=True)["requests"].item() == 0


def test_pixels_travel_in_16_bits(standin, nbar):
    nbar[0]()
    assert 1 < standin.bytes_sent / (2 * 2 * 130 * 260 * 2) < 1.05


@pytest.mark.parametrize(
    "fault",
    [
        Refusal("Earth Engine capacity exceeded."),
        Refusal("Bad Gateway"),
        Refusal("The server encountered a temporary error.", 502),
    ],
)
def test_a_busy_service_is_waited_for(standin, terra, pauses, fault):
    def at_first(request):
        if len(standin.calls(PIXELS)) <= (6 if fault.code > 500 else 1):
            raise fault

    on_pixels(standin, at_first)
    world.assert_same_stack(pull("MOD09GA", terra[0], *DATES).compute(), terra[1])
    assert {each.shape for each in standin.calls(PIXELS)} == {(4, 5)}
    assert 20 in pauses


def test_steps_that_are_too_many_to_open_are_split_and_remembered(standin, terra, monkeypatch):
    monkeypatch.setattr(fetching, "_SIDE", 2)
    stack, refused = pull("MOD09GA", terra[0], *DATES), []

    def short_of_memory(request):
        opening = request.call == "value:compute"
        if opening and standin.evaluator.run(request.body["expression"])[0] > 33:
            refused.append(request)
            refuse("Earth Engine memory capacity exceeded.")

    standin.interfere = short_of_memory
    world.assert_same_stack(stack.compute(scheduler="synchronous"), terra[1])
    assert len(refused) == 1


def test_our_requests_are_tagged_and_a_users_tag_is_kept(standin, terra):
    pull("MOD09GA", terra[0], *DATES).compute()
    ee.Number(1).getInfo()
    with ee.data.workloadTagContext("thesis"):
        pull("MOD09GA", terra[0], *DATES)
    tags = [each.body.get("workloadTag") for each in standin.requests]
    assert tags == [*["seamcube"] * 3, None, "thesis"]


def test_the_high_volume_endpoint_is_used_unless_another_was_named(standin, monkeypatch):
    monkeypatch.setattr(ee.data, "HIGH_VOLUME_API_BASE_URL", standin.url)
    connect(high_volume=True)
    assert not standin.requests
    connect("stand-in", credentials=client.anonymous, high_volume=True)
    assert connection.current_login().url == standin.url
    assert standin.calls("algorithms")


def test_weather_comes_in_our_units(standin, tmp_path):
    scene = world.landscape(standin, *DATES)
    found = pull("weather", world.BOX, *DATES, tmp_path / "weather.zarr").isel(y=0, x=0)
    theirs = scene.weather.isel(y=0, x=0)
    np.testing.assert_allclose(
        found["air_temperature"], theirs["temperature_2m"] - 273.15, atol=1e-4
    )
    np.testing.assert_allclose(
        found["precipitation"], theirs["total_precipitation_sum"] * 1000, 1e-6
    )
    assert [found[name].attrs["units"] for name in found] == ["degC", "mm"]


@pytest.mark.parametrize("name", ["stack.nc", "stack.zarr", "days", "stack.csv"])
def test_veiled_layers_survive_saving(terra, tmp_path, name):
    stack = pull("MOD09GA", sites_of(terra[1], 20) if "csv" in name else terra[0], *DATES).compute()
    seamcube.save(stack, tmp_path / name)
    found = seamcube.open_stack(tmp_path / name)
    assert stack["veiled_red"].notnull().any()
    np.testing.assert_allclose(found["veiled_red"], stack["veiled_red"], atol=1e-6)
    assert band_names(found) == REFLECTANCE
