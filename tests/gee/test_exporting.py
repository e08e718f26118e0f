import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from google.oauth2.credentials import Credentials

import seamcube
from seamcube import InputError
from seamcube_gee import EarthEngineError, Export, export, pull
from seamcube_gee.transfer import downloads, exporting
from tests.gee import world
from tests.standin.faults import CutOff, Refusal

DAYS = pd.date_range("2021-06-01", periods=6)
DATES = ("2021-06-01", "2021-06-06")
CELLS, REGION = world.area(4, 5)

pytestmark = pytest.mark.usefixtures("pauses")


@pytest.fixture
def terra(standin, monkeypatch):
    """Six days, which make three tasks."""
    monkeypatch.setattr(exporting, "_MOST_BANDS", 32)
    raw = world.raw("MOD09GA", CELLS, DAYS)
    raw["sur_refl_b01"].values[0, 0, :3], raw["state_1km"].values[0, 0, :3] = [0, -50, -28672], 8
    raw["QC_500m"].values[0, 0, :3] = 0
    world.add(standin, "MOD09GA", raw)
    return world.masked(seamcube.open_stack(raw))


def downloaded(standin, folder):
    shutil.copytree(standin.files, folder, dirs_exist_ok=True)
    return seamcube.open_stack(folder)


def descriptions(standin):
    return [each.body["description"] for each in standin.calls("image:export")]


@pytest.mark.parametrize("to", [None, "drive:Mes données", "gs://my-bucket/some/path"])
def test_export_download_and_open(standin, terra, tmp_path, to):
    standin.split_above = 3
    tasks = export("MOD09GA", REGION, *DATES, tmp_path / "out", to=to)
    assert tasks.wait()["state"].tolist() == ["SUCCEEDED"] * 3
    assert f"Download the files from {to or 'drive:out'}" in str(tasks)
    assert len(list(standin.files.rglob("*-0000000003-0000000003.tif"))) == 3
    stack = downloaded(standin, tmp_path / "out")
    world.assert_same_stack(stack, terra)
    np.testing.assert_array_equal(stack["red"][0, 0, :3], np.float32([0, -0.005, np.nan]))
    assert (stack.attrs["geometry"], set(stack["sensor"].values)) == ("observed", {"terra"})


@pytest.mark.parametrize(
    ("product", "sources", "step"),
    [
        ("modis", ["MOD09GA", "MYD09GA"], 0),
        ("MYD09A1", ["MYD09A1"], 0),
        ("VNP09GA", ["VNP09GA"], 0),
        ("MCD43A1", ["MCD43A1"], 0),
        (["LE07", "LC08"], ["LE07", "LC08"], 0),
        ("HLSS30", ["HLSS30"], 0),
        ("ERA5-Land", ["ERA5-Land"], 1e-4),
        ("lai", ["MCD15A3H"], 1e-3),
    ],
)
def test_every_kind_of_export_opens_as_its_pull(standin, tmp_path, product, sources, step):
    cells, region = world.area(2, 2)
    for seed, name in enumerate(sources):
        dates = (
            world.composite_dates(name, 2021, 2021)[30:50] if product == "lai" else DAYS[seed::3]
        )
        world.simulated(standin, name, cells, dates, seed)
    export(product, region, *DATES, tmp_path / "out").wait()
    found, expected = downloaded(standin, tmp_path / "out"), pull(product, region, *DATES).compute()
    if step:
        np.testing.assert_allclose(
            found.to_dataarray(), expected.to_dataarray(), rtol=0, atol=0.51 * step
        )
    else:
        world.assert_same_stack(found, expected)
    assets = export(product, region, *DATES, tmp_path / "assets", to="projects/my-project/assets")
    assets.wait()
    world.assert_same_stack(pull(assets, region, *DATES).compute(), found)


def test_an_asset_samples_its_flags_in_pyramids(standin, terra, tmp_path):
    export(
        "MOD09GA", REGION, *DATES, tmp_path / "out", to="projects/my-project/assets/cubes"
    ).wait()
    assert len(standin.assets) == 3
    assert all(
        name.startswith("projects/my-project/assets/cubes/out_MOD09GA_") for name in standin.assets
    )
    options = standin.calls("image:export")[0].body["assetExportOptions"]
    assert options["pyramidingPolicyOverrides"] == {
        "flags_20210601": "SAMPLE",
        "flags_20210602": "SAMPLE",
    }


def test_a_failed_task_gives_its_reason_and_only_it_is_submitted_again(standin, terra, tmp_path):
    tasks = export("MOD09GA", REGION, *DATES, tmp_path / "out")
    failing = descriptions(standin)[1]
    standin.failing_tasks[failing] = "Not enough space in Google Drive."
    with pytest.raises(EarthEngineError, match=f"{failing} failed: Not enough space.*Repeat"):
        tasks.wait()
    with pytest.raises(InputError, match="Not enough space"):
        downloaded(standin, tmp_path / "out")
    standin.failing_tasks.clear()
    export("MOD09GA", REGION, *DATES, tmp_path / "out").wait()
    assert descriptions(standin)[3:] == [failing]
    world.assert_same_stack(downloaded(standin, tmp_path / "out"), terra)


def test_a_task_out_of_memory_returns_in_halves(standin, terra, tmp_path):
    tasks = export("MOD09GA", REGION, *DATES, tmp_path / "out")
    standin.failing_tasks[descriptions(standin)[0]] = "User memory limit exceeded."
    with pytest.raises(EarthEngineError, match="in smaller parts"):
        tasks.wait()
    assert len(export("MOD09GA", REGION, *DATES, tmp_path / "out").wait()) == 4
    world.assert_same_stack(downloaded(standin, tmp_path / "out"), terra)


def test_a_rerun_adds_only_new_days(standin, terra, tmp_path):
    export("MOD09GA", REGION, DAYS[1], DAYS[4], tmp_path / "out")
    export("MOD09GA", REGION, *DATES, tmp_path / "out").wait()
    assert [each[-17:] for each in descriptions(standin)[2:]] == [
        "20210601_20210601",
        "20210606_20210606",
    ]
    world.assert_same_stack(downloaded(standin, tmp_path / "out"), terra)


def test_cancelled_and_forgotten_tasks_are_submitted_again(standin, terra, tmp_path):
    export("MOD09GA", REGION, *DATES, tmp_path / "out")
    standin.tasks.pop(next(iter(standin.tasks)))
    assert Export(tmp_path / "out").cancel()["state"].tolist() == [
        "FORGOTTEN",
        "CANCELLED",
        "CANCELLED",
    ]
    export("MOD09GA", REGION, *DATES, tmp_path / "out").wait()
    assert len(descriptions(standin)) == 6


def test_an_image_that_arrived_late_joins_a_task_that_is_submitted_again(standin, tmp_path):
    world.simulated(standin, "MCD43A4", CELLS, DAYS[::2])
    export("MCD43A4", REGION, *DATES, tmp_path / "out").cancel()
    world.simulated(standin, "MCD43A4", CELLS, DAYS[1:2], seed=1)
    assert len(export("MCD43A4", REGION, *DATES, tmp_path / "out").wait()) == 1
    world.assert_same_stack(downloaded(standin, tmp_path / "out"), pull("MCD43A4", REGION, *DATES))


def test_a_full_queue_keeps_what_was_submitted(standin, terra, tmp_path):
    standin.queue_length = 2
    with pytest.raises(EarthEngineError, match=r"Too many tasks.*Wait for tasks"):
        export("MOD09GA", REGION, *DATES, tmp_path / "out")
    assert Export(tmp_path / "out").status()["state"].tolist() == [
        "RUNNING",
        "RUNNING",
        "UNSUBMITTED",
    ]
    export("MOD09GA", REGION, *DATES, tmp_path / "out").wait()
    assert len(standin.tasks) == 3


@pytest.mark.parametrize("name", ["<b>Forêt & 'prés' $(x)!", "森林", "x" * 200])
def test_any_folder_name_gives_a_valid_description(standin, terra, tmp_path, name):
    export("MOD09GA", REGION, DAYS[0], DAYS[0], tmp_path / name).wait()
    assert downloaded(standin, tmp_path / name).sizes["time"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": world.area(2, 2)[1]}, "another `region`"),
        ({"to": "drive:elsewhere"}, "another `to`"),
        ({"to": "drive:a/b"}, "a name, not a path"),
        ({"to": "s3://bucket"}, "Cannot export to"),
        ({"region": REGION.centroid}, "Fetch sites with `pull`"),
    ],
)
def test_bad_exports_start_no_task(standin, terra, tmp_path, change, message):
    request = {"region": REGION, "start": DAYS[0], "end": DAYS[0], "output": tmp_path / "out"}
    export("MOD09GA", **request)
    with pytest.raises(InputError, match=message):
        export("MOD09GA", **request | change)
    assert len(standin.tasks) == 1


def test_a_folder_without_a_manifest(tmp_path):
    with pytest.raises(InputError, match="no export manifest"):
        Export(tmp_path)


def media(standin):
    return [it for it in standin.requests if re.search(r"/(files|o)/.", it.call)]


@pytest.mark.parametrize(
    "to", ["drive:l'été \\ 2021", "gs://my-bucket/some/path", "gs://my-bucket"]
)
def test_finished_files_are_downloaded_once_and_a_damaged_one_again(standin, terra, tmp_path, to):
    standin.split_above, standin.twin_folders = 3, True
    export("MOD09GA", world.area(2, 2)[1], *DATES, tmp_path / "other/out", to=to).wait()
    tasks = export("MOD09GA", REGION, *DATES, tmp_path / "out", to=to)
    assert (set(tasks.download()["state"]), media(standin)) == ({"RUNNING"}, [])
    tasks.download()
    world.assert_same_stack(seamcube.open_stack(tmp_path / "out"), terra)
    assert "Download" not in str(tasks)
    damaged = next((tmp_path / "out").glob("*.tif"))
    damaged.write_bytes(damaged.read_bytes()[::-1])
    tasks.download()
    assert len(media(standin)) == 3 * 4 + 1
    world.assert_same_stack(seamcube.open_stack(tmp_path / "out"), terra)


def test_a_download_outlasts_a_broken_line_and_names_what_is_wrong(standin, terra, tmp_path):
    tasks = export("MOD09GA", REGION, *DATES, tmp_path / "out")
    tasks.wait()

    def disabled(request):
        raise Refusal(
            "Google Drive API has not been used in project 1 before or it is disabled.", 403
        )

    def cut_at_first(request):
        if len(media(standin)) == 1:
            raise CutOff

    standin.interfere = disabled
    with pytest.raises(EarthEngineError, match=r"list drive:out.*Enable the Google Drive API"):
        tasks.download()
    standin.interfere = cut_at_first
    lost = min(standin.files.rglob("*.tif"))
    lost.unlink()
    with pytest.raises(InputError, match=f"holds no file of the finished task {lost.stem}"):
        tasks.download()
    assert sorted(each.suffix for each in (tmp_path / "out").iterdir()) == [".json", ".tif", ".tif"]


def test_a_day_that_gained_images_is_exported_again(standin, tmp_path):
    hours = pd.date_range("2021-06-01 01:30", periods=16, freq="3h")
    world.simulated(standin, "SMAP", CELLS, hours[:10])
    export("SMAP", REGION, *DATES, tmp_path / "out").wait()
    downloaded(standin, tmp_path / "out")
    world.simulated(standin, "SMAP", CELLS, hours[10:], seed=1)
    for _ in range(2):
        export("SMAP", REGION, *DATES, tmp_path / "out").wait()
    assert len(set(descriptions(standin))) == len(descriptions(standin)) == 2
    with pytest.raises(InputError, match="incomplete"):
        seamcube.open_stack(tmp_path / "out")
    found = downloaded(standin, tmp_path / "out")["soil_moisture"]
    np.testing.assert_allclose(found, pull("SMAP", REGION, *DATES)["soil_moisture"], atol=5.1e-5)


def test_an_export_to_assets_is_pulled(standin, terra, tmp_path):
    tasks = export(
        "MOD09GA", REGION, *DATES, tmp_path / "out", to="projects/my-project/assets/cubes"
    )
    with pytest.raises(InputError, match="is running, so its asset does not exist"):
        pull(tasks, REGION, *DATES)
    tasks.wait()
    assert "seamcube gee pull" in str(tasks)
    world.assert_same_stack(pull(tasks, REGION, *DATES, tmp_path / "stack.zarr"), terra)
    part = pull(str(tmp_path / "out"), world.area(2, 3)[1], DAYS[1], DAYS[2])
    world.assert_same_stack(part.compute(), terra.isel(time=[1, 2], y=[0, 1], x=[0, 1, 2]))
    assert (part.attrs["geometry"], part["sensor"][0].item()) == ("observed", "terra")
    with pytest.raises(InputError, match="reaches beyond the export"):
        pull(tasks, world.area(5, 5)[1], *DATES)
    with pytest.raises(InputError, match="has no files"):
        tasks.download()


def test_a_dry_run_counts_the_tasks_and_starts_none(standin, terra, tmp_path):
    request = ("MOD09GA", REGION, *DATES, tmp_path / "out")
    cost = export(*request, dry_run=True).iloc[0]
    assert (cost.tasks, cost.bytes, standin.tasks) == (3, 6 * 16 * 20 * 2, {})
    assert not list(tmp_path.iterdir())
    export(*request)
    assert {each.body["workloadTag"] for each in standin.calls("image:export")} == {"seamcube"}
    assert (len(standin.tasks), export(*request, dry_run=True)["tasks"].item()) == (3, 0)


def test_the_sample_of_manifest_2_opens_without_its_superseded_file(tmp_path):
    """Simulated soil moisture of one day: 0.1 from its first image, then 0.2 from both."""
    shutil.unpack_archive(Path(__file__).parents[1] / "samples/more/export-2.zip", tmp_path)
    assert len(list(tmp_path.glob("*.tif"))) == 2
    np.testing.assert_allclose(seamcube.open_stack(tmp_path)["soil_moisture"], 0.2, rtol=1e-6)


def test_drive_is_asked_in_the_project_where_its_api_is_enabled(standin, monkeypatch):
    login = Credentials("dummy"), standin.url
    monkeypatch.setattr(downloads, "credentials_and_host", lambda: login)
    headers = {}
    downloads._service("drive", "v3")._http.credentials.apply(headers)
    assert headers["x-goog-user-project"] == "stand-in"
