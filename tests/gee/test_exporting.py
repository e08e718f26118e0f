import shutil

import numpy as np
import pandas as pd
import pytest

import seamcube
from seamcube import InputError
from seamcube_gee import EarthEngineError, Export, export, exporting, pull
from tests.gee import world

DAYS = pd.date_range("2021-06-01", periods=6)
DATES = ("2021-06-01", "2021-06-06")
CELLS, REGION = world.area(4, 5)

pytestmark = pytest.mark.usefixtures("pauses")


@pytest.fixture
def terra(standin, monkeypatch):
    """Six days, which make three tasks."""
    monkeypatch.setattr(exporting, "_MOST_BANDS", 22)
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
        np.testing.assert_allclose(found.to_array(), expected.to_array(), rtol=0, atol=0.51 * step)
    else:
        world.assert_same_stack(found, expected)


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
    with pytest.raises(EarthEngineError, match="in halves"):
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
