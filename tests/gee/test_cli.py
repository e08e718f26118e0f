import subprocess
import sys

import pandas as pd
import pytest

import seamcube
import seamcube_gee
from seamcube.cli import main
from tests.gee import world

BOX = ",".join(map(str, world.BOX))
REQUEST = f"--region {BOX} --start 2021-06-01 --end 2021-06-20"


@pytest.fixture
def run(standin, tmp_path, monkeypatch, capsys, pauses):
    """Run `seamcube gee ...`, and return its exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command):
        with pytest.raises(SystemExit) as ended:
            main(["gee", *command.split()])
        return ended.value.code, "".join(capsys.readouterr())

    return run


def test_importing_loads_nothing_heavy_and_never_logs_in():
    code = (
        "import sys, seamcube_gee, seamcube_gee.cli;"
        "assert not {'ee', 'xee', 'geemap', 'xarray', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_public_name_loads():
    assert all(getattr(seamcube_gee, name) for name in seamcube_gee.__all__)


def test_pull_prior_and_cube(standin, run):
    world.landscape(standin, "2021-06-01", "2021-06-30")
    status, printed = run(
        f"pull MOD09GA {REQUEST} --bands red,nir -o stack.zarr --project stand-in"
    )
    assert (status, "10 images of" in printed) == (0, True)
    layers = {"red", "nir", "sza", "vza", "raa", "flags", "veiled_red", "veiled_nir"}
    assert set(seamcube.open_stack("stack.zarr")) == layers
    status, printed = run(f"prior --region {BOX} --bands nir --start 2021 -o prior.nc")
    assert (status, "Wrote prior.nc" in printed) == (0, True)
    status, printed = run(f"cube {REQUEST} -o cube.zarr -O solar_time=12")
    assert (status, "Filled" in printed) == (0, True)
    assert seamcube.open_cube("cube.zarr").attrs["solar_time"] == 12


def test_export_status_and_cancel(standin, run):
    world.landscape(standin, "2021-06-01", "2021-06-04")
    assert run(f"export MOD09GA {REQUEST} -o out") == (0, "1 pending.\n")
    assert "CANCELLED" in run("status out --cancel")[1]
    run(f"export MOD09GA {REQUEST} -o out")
    standin.failing_tasks[standin.calls("image:export")[0].body["description"]] = "Disk full."
    status, printed = run("status out --wait")
    assert (status, "failed: Disk full." in printed) == (2, True)
    standin.failing_tasks.clear()
    assert "Download the files from drive:out" in run(f"export MOD09GA {REQUEST} -o out --wait")[1]


def test_errors_are_a_line_with_status_2(run):
    status, printed = run("pull MOD09GA --region -179,5,179,6 --start 2021 --end 2021 -o x.zarr")
    assert (status, printed.count("\n"), "antimeridian" in printed) == (2, 1, True)
    assert "PRODUCT=ID" in run(f"pull MOD09GA {REQUEST} -o x.zarr --collection mine")[1]


@pytest.mark.parametrize(("outcome", "status"), [("noted", 0), ("FAILED", 1)])
def test_check_exits_1_if_a_point_failed(run, monkeypatch, outcome, status):
    findings = pd.DataFrame({"outcome": ["held", outcome]})
    monkeypatch.setattr("seamcube_gee.checks.checking.check", lambda **options: findings)
    assert run("check")[0] == status


@pytest.mark.parametrize(
    "command",
    [
        f"cube {REQUEST} -o cube.zarr --high-volume",
        f"pull modis {REQUEST} -o stack.zarr --high-volume",
        f"export modis {REQUEST} -o out --wait",
        f"prior --region {BOX} -o prior.nc --to drive:priors",
        "check",
    ],
)
def test_a_dry_run_only_lists_images(standin, run, tmp_path, command):
    world.landscape(standin, "2021-06-01", "2021-06-04")
    status, printed = run(f"{command} --dry-run")
    assert (status, "Requests   Download      Tasks" in printed, "Wrote" in printed) == (
        0,
        True,
        False,
    )
    assert {each.call for each in standin.requests} <= {"value:compute"}
    assert not any("reduceRegion" in str(each.body) for each in standin.requests)
    assert not list(tmp_path.iterdir())


def test_files_are_downloaded_and_assets_pulled(standin, run):
    world.landscape(standin, "2021-06-01", "2021-06-04")
    run(f"export MOD09GA {REQUEST} -o files")
    run(f"export MOD09GA {REQUEST} -o assets --to projects/my-project/assets/cubes --wait")
    assert run("status files --wait --download")[0] == 0
    assert run(f"pull assets {REQUEST} -o stack.zarr")[0] == 0
    world.assert_same_stack(seamcube.open_stack("stack.zarr"), seamcube.open_stack("files"))
