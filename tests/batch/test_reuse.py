"""An earlier result stands only if all that it depends on is known to be the same."""

import json
import os
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from affine import Affine

import seamcube
from seamcube import InputError, InputWarning, simulate
from seamcube.batch.lazy import lazy_cube
from seamcube.batch.run import run_job
from seamcube.batch.work import Crew
from seamcube.fusion.chain import fusion_job
from seamcube.methods import METHODS, MODEL_VERSIONS
from seamcube.methods.reconstruction import reconstruction_job
from seamcube.model.grid import grid_coords
from seamcube.storage.staging import publish
from tests.batch.test_run import assert_right, fail_after, run
from tests.batch.toy import DAMAGE, stopped_store, toy_job, toy_stack
from tests.fusion.scenes import landsat
from tests.storage.test_replacing import TABLE, command

STACK = toy_stack(days=150, shape=(16, 50))
EARLY = STACK.isel(time=slice(140))
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 100}


@pytest.fixture
def output(tmp_path):
    return tmp_path / "cube.zarr"


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """A stack on disk that opens lazily, as one over 256 MB does."""
    monkeypatch.setattr("seamcube.io.limits.IN_MEMORY_BYTES", 0)
    seamcube.save(STACK, tmp_path / "stack.zarr")
    return tmp_path / "stack.zarr"


def stop(job, output, after=1, **running):
    hook = fail_after(after, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        run(replace(job, compute=lambda tile: hook(tile) or job.compute(tile)), output, **running)


def at_version(version, job):
    def for_dates(dates):
        return at_version(version, job.for_dates(dates=dates))

    def compute(tile):
        made = job.compute(tile)
        return made | {"red": made["red"] / version}

    frame = job.frame.assign_attrs(method_version=version)
    return replace(job, frame=frame, compute=compute, for_dates=for_dates)


def masked_by_where(stack):
    return stack.assign(red=stack.red.where(stack.time.dt.month != 1))


def masked_in_place(stack):
    stack.red[30:60, 0, 3] = np.nan
    return stack


@pytest.mark.parametrize("mask", [masked_by_where, masked_in_place])
@pytest.mark.parametrize("finished", [True, False])
def test_a_lazy_stack_that_was_masked_since_is_noticed(saved, output, mask, finished):
    (run if finished else stop)(reconstruction_job(saved, "hants"), output)
    cube = seamcube.reconstruct(mask(seamcube.open_stack(saved)), "hants")
    with pytest.raises(InputError, match=r"differ.*: stack"):
        seamcube.save(cube, output)
    seamcube.save(cube, output, overwrite=True, packed=False)
    np.testing.assert_array_equal(seamcube.open_cube(output).red, cube.red)


def test_overwrite_starts_again_although_nothing_seems_changed(output):
    stop(toy_job(STACK), output)
    seen = []
    run(toy_job(STACK, hook=seen.append), output, overwrite=True)
    assert seen[0].origin == (0, 0)


@pytest.mark.parametrize("name", ["cube.zarr", "cube.nc"])
def test_a_stopped_overwrite_is_finished_without_the_flag(tmp_path, name):
    run(toy_job(STACK / 2), tmp_path / name)
    stop(toy_job(STACK), tmp_path / name, overwrite=True)
    seen = []
    run(toy_job(STACK, hook=seen.append), tmp_path / name)
    assert seen[0].origin != (0, 0)
    assert_right(tmp_path / name, STACK)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--crs", "EPSG:32633"], "crs"), (["--crs", "EPSG:32632", "--nodata", "0"], "stack")],
)
def test_other_ways_of_reading_are_noticed(tmp_path, output, monkeypatch, capsys, flags, cause):
    monkeypatch.setattr("seamcube.io.limits.IN_MEMORY_BYTES", 0)
    stack = STACK.assign_coords(grid_coords(32632, Affine(30, 0, 5e5, 0, -30, 5e6), (16, 50)))
    stack = stack.drop_vars("spatial_ref").rename(red="ndvi").copy(deep=True)
    stack.ndvi[5, 1, 1] = 0
    stack.to_netcdf(tmp_path / "in.nc")
    same = "reconstruct", tmp_path / "in.nc", "-o", output, "--method", "hants"
    assert command(*same, "--crs", "EPSG:32632", capsys=capsys)[0] == 0
    assert "already complete" in command(*same, "--crs", "EPSG:32632", capsys=capsys)[1]
    code, said = command(*same, *flags, capsys=capsys)
    assert code == 2
    assert f"these differ: {cause}" in said


def test_untouched_files_are_not_read_again_and_touched_ones_are_compared(
    saved, output, monkeypatch
):
    run(reconstruction_job(saved, "hants"), output)
    with monkeypatch.context() as patch:
        patch.delattr(Crew, "inspect")
        assert "already complete" in str(run(reconstruction_job(saved, "hants"), output))
    seamcube.save(STACK, saved, overwrite=True)
    assert "already complete" in str(run(reconstruction_job(saved, "hants"), output))


def test_a_file_rewritten_with_its_old_size_and_time_is_noticed(tmp_path, output, monkeypatch):
    monkeypatch.setattr("seamcube.io.limits.IN_MEMORY_BYTES", 0)
    STACK.to_netcdf(path := tmp_path / "in.nc")
    run(reconstruction_job(path, "hants"), output)
    before = path.stat()
    masked_in_place(STACK.copy(deep=True)).to_netcdf(tmp_path / "new.nc")
    (tmp_path / "new.nc").replace(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    with pytest.raises(InputError, match="differ: stack"):
        run(reconstruction_job(path, "hants"), output)


def test_an_input_that_changes_during_the_run_is_not_published(saved, output):
    def hook(tile):
        if tile.origin == (0, 0):
            seamcube.save(STACK / 2, saved.with_name("new.zarr"))
            saved.rename(saved.with_name("old.zarr"))
            saved.with_name("new.zarr").rename(saved)

    with pytest.raises(InputError, match="stack"):
        run(toy_job(seamcube.open_stack(saved), hook=hook), output)
    assert not output.exists()


@pytest.mark.parametrize("form", ["path", "lazy", "memory"])
def test_any_value_of_a_further_input_counts(tmp_path, output, form):
    def job(drivers):
        drivers.to_netcdf(path := tmp_path / "drivers.nc")
        given = {"path": path, "lazy": drivers.chunk(), "memory": drivers}[form]
        return replace(toy_job(STACK), origins={"stack": STACK, "drivers": given})

    run(job(EARLY), output)
    assert "already complete" in str(run(job(EARLY), output))
    with pytest.raises(InputError, match="differ: drivers"):
        run(job(masked_in_place(EARLY.copy(deep=True))), output)


def test_an_option_that_the_old_run_did_not_know_was_at_its_default(output):
    def job(**options):
        plain = toy_job(STACK)
        frame = plain.frame.assign_attrs(options=json.dumps({"margin": 1} | options))
        return replace(plain, frame=frame, defaults={"snow_free": "false"})

    run(job(), output)
    assert "already complete" in str(run(job(snow_free=False), output))
    with pytest.raises(InputError, match="differ: snow_free"):
        run(job(snow_free=True), output)


@pytest.mark.parametrize("before", ["stopped", "finished", "shorter"])
def test_two_versions_of_a_model_are_never_mixed(output, capsys, before):
    first = at_version(1, toy_job(EARLY if before == "shorter" else STACK))
    (stop if before == "stopped" else run)(first, output)
    run(at_version(2, toy_job(STACK)), output)
    assert_right(output, STACK / 2)
    assert "another version" in capsys.readouterr().err
    assert seamcube.open_cube(output).attrs["method_version"] == 2


def test_every_method_has_a_version():
    assert set(MODEL_VERSIONS) == set(METHODS)
    cube = seamcube.reconstruct(STACK.chunk(), "hants", seams=True)
    assert (cube.attrs["method_version"], cube.attrs["seams_version"]) == (2, 2)


def test_a_worker_with_another_release_is_refused(output, monkeypatch):
    monkeypatch.setattr("seamcube.batch.tasks.__version__", "0.0.1")
    with pytest.raises(InputError, match=r"A worker has seamcube 0\.0\.1"):
        run(toy_job(STACK), output)


@pytest.mark.parametrize("name", ["fine", "coarse"])
def test_either_input_of_a_fusion_counts_and_its_model_has_a_version(output, name):
    inputs = dict(zip(("fine", "coarse"), landsat(), strict=False))
    for _ in range(2):
        summary = run_job(
            fusion_job(*(each.chunk() for each in inputs.values()), calibrate=False), output
        )
    assert "already complete" in str(summary)
    assert seamcube.open_cube(output).attrs["method_version"] == 2
    inputs[name] = inputs[name].assign(red=inputs[name].red * 1.01)
    with pytest.raises(InputError, match=f"differ: {name}"):
        run_job(fusion_job(*(each.chunk() for each in inputs.values()), calibrate=False), output)


@pytest.mark.parametrize("damage", ["deleted", "emptied", "flipped"])
@pytest.mark.parametrize("part", ["cube.zarr/qa/0.0.0", "cube.zarr/time/0", "done/*"])
def test_what_an_unfinished_run_has_lost_is_computed_again(output, part, damage):
    stop(toy_job(STACK), output)
    DAMAGE[damage](min(Path(stopped_store(output)).parent.glob(part)))
    summary = run(toy_job(STACK), output)
    assert_right(output, STACK)
    assert summary.counts.sum() == STACK.red.size


def test_a_chunk_lost_while_the_run_lives_is_computed_again(output):
    seen = []

    def hook(tile):
        seen.append(tile.origin)
        if len(seen) == 2:
            Path(stopped_store(output), "qa/0.0.0").unlink()

    run(toy_job(STACK, hook=hook), output)
    assert_right(output, STACK)
    assert seen.count((0, 0)) == 2


def test_a_damaged_scratch_file_is_named_and_made_again(output):
    def hook(tile):
        for path in output.parent.glob("*.partial/*/scratch/*/*") if tile.origin == (0, 0) else ():
            path.write_bytes(path.read_bytes()[:-9] + bytes(9))

    stack = toy_stack(days=150)
    with pytest.raises(InputError, match=r"scratch file .*input-stack.* Repeat"):
        run(toy_job(stack.chunk(time=1), hook=hook), output)
    run(toy_job(stack.chunk(time=1)), output)
    assert_right(output, stack)


@pytest.mark.parametrize("damage", ["deleted", "flipped"])
def test_a_damaged_cube_is_neither_complete_nor_kept(output, damage):
    run(toy_job(EARLY), output, memory="9MB")
    DAMAGE[damage](output / "red/0.0.0")
    with pytest.raises(InputError, match=r"red/0\.0\.0.*overwrite"):
        run(toy_job(EARLY), output)
    assert "0 stood unchanged" in str(run(toy_job(STACK), output))
    assert_right(output, STACK)


@pytest.mark.parametrize(
    ("method", "late_pixel"),
    [("hants", False), ("rtlsr_mp", False), ("cascade", False), ("hants", True)],
)
def test_extending_after_a_long_gap_equals_a_full_run(output, method, late_pixel):
    stack = simulate.scene((2, 2), "2014-01-01", "2020-12-31", seed=1).stack
    early, late = stack.sel(time=slice("2017-12-31")), stack.sel(time=slice("2020-05-19", None))
    if late_pixel:  # its `qa` says on every day that it has no observation at all
        early = early.copy(deep=True)
        early["flags"][:, 0, 0] = 1
    stack = xr.concat([early, late], "time")
    for each in (early, stack):
        summary = run_job(reconstruction_job(each, method), output, packed=False)
    assert ("which 0 stood" in str(summary)) == late_pixel
    xr.testing.assert_equal(seamcube.open_cube(output), seamcube.reconstruct(stack, method))


def test_the_users_notes_survive_every_extension(output):
    run(toy_job(STACK.isel(time=slice(130))), output)
    group = zarr.open_group(output, mode="r+", use_consolidated=False)
    group.attrs.update(note="checked in the field", title="My cube")
    group["red"].attrs["comment"] = "see the notebook"
    for stack in (EARLY, STACK):
        run(toy_job(stack), output)
    assert "already complete" in str(run(toy_job(STACK), output))
    with xr.open_zarr(output) as cube:
        assert (cube.note, cube.title) == ("checked in the field", "My cube")
        assert cube.red.comment == "see the notebook"


def test_notes_given_in_python_are_kept_up_to_date_and_ours_are_not_carried(output):
    def saved(stack, comment=None, **notes):
        cube = seamcube.reconstruct(stack.chunk(), "hants").assign_attrs(notes)
        cube.red.attrs |= {"comment": comment} if comment else {}
        seamcube.save(cube, output)
        stored = xr.open_zarr(output, consolidated=True)
        assert stored.red.comment == seamcube.open_cube(output).red.comment
        return stored.red.comment, *map(stored.attrs.get, ("author", "made", "simulated"))

    early = EARLY.assign_attrs(simulated="yes")
    assert saved(early, "one", author="me", made="Monday") == ("one", "me", "Monday", "yes")
    assert saved(early, "two", made="Tuesday") == ("two", "me", "Tuesday", "yes")
    assert saved(STACK, made="Friday") == ("two", "me", "Friday", None)


def test_a_lazy_cube_whose_attributes_were_cleared_is_saved_as_it_is(output):
    cube = seamcube.reconstruct(STACK.chunk(), "hants")
    cube.attrs.clear()
    seamcube.save(cube, output)
    assert "options" not in seamcube.open_cube(output).attrs


@pytest.mark.parametrize("finished", [True, False])
def test_an_input_with_other_attributes_is_computed_again(output, finished):
    (run if finished else stop)(toy_job(STACK.assign_attrs(fetched="Monday")), output)
    seen = []
    run(toy_job(STACK.assign_attrs(fetched="Friday"), hook=seen.append), output)
    assert seen[0].origin == (0, 0)
    with pytest.raises(InputError, match="differ: stack"):
        run(toy_job(STACK / 2), output)
    assert_right(output, STACK)


def test_a_stopped_extension_does_not_block_the_next_days_command(output):
    run(toy_job(STACK.isel(time=slice(130))), output)
    stop(toy_job(EARLY), output)
    assert "Extended from 130 days" in str(run(toy_job(STACK), output))
    assert_right(output, STACK)


@pytest.mark.parametrize("name", ["cube.nc", "days"])
@pytest.mark.parametrize("published", [False, True])
def test_a_stopped_export_replaces_only_its_own_output(tmp_path, monkeypatch, name, published):
    def interrupted(*places):
        if published:
            publish(*places)
        raise KeyboardInterrupt

    stack, path = STACK.isel(time=slice(3)), tmp_path / name
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr("seamcube.storage.cubes.publish", interrupted)
        run(toy_job(stack), path)
    if published:
        run(toy_job(stack), path)
        assert_right(path, stack)
    else:
        seamcube.save(seamcube.reconstruct(stack, "hants"), path)
        with pytest.raises(InputError, match="already exists"):
            run(toy_job(stack), path)


@pytest.mark.parametrize("part", ["time/seamcube-contents.npz", "red/.zattrs", ".zgroup"])
@pytest.mark.parametrize("damage", ["deleted", "cut"])
def test_a_cube_with_damaged_metadata_is_not_complete_and_the_advice_works(output, part, damage):
    run(toy_job(STACK), output)
    DAMAGE[damage](output / part)
    for attempt in (seamcube.open_cube, lambda path: run(toy_job(STACK), path)):
        with pytest.raises(InputError, match=f"{part}.*overwrite"):
            attempt(output)
    run(toy_job(STACK), output, overwrite=True)
    assert_right(output, STACK)


@pytest.mark.parametrize("stack", [EARLY, STACK], ids=["same", "grown"])
@pytest.mark.parametrize("changed", ["time", "red"])
def test_a_cube_with_days_added_or_a_band_removed_is_the_users(output, stack, changed):
    run(toy_job(EARLY), output)
    if changed == "time":
        last = xr.open_zarr(output).isel(time=[-1]).load()
        last.assign_coords(time=STACK.time[[140]]).to_zarr(output, append_dim="time")
    else:
        del zarr.open_group(output, mode="r+")["red"]
        zarr.consolidate_metadata(output, zarr_format=2)
    with pytest.raises(InputError, match=f"Another tool has changed {changed} in"):
        run(toy_job(stack), output)


@pytest.mark.parametrize("added", ["mean", "README.md", "red"])
def test_a_cube_that_the_user_has_added_to_is_not_extended(output, added):
    run(toy_job(EARLY), output)
    if added == "mean":
        xr.Dataset({"mean": EARLY.red.mean("time")}).to_zarr(output, mode="a")
    elif added == "red":
        zarr.open_array(output / "red", mode="r+")[:9] = 0
    else:
        (output / added).write_text("mine")
    if added != "red":
        assert_right(output, EARLY)
        assert "already complete" in str(run(toy_job(EARLY), output))
    with pytest.raises(InputError, match=f"(removes:|changed) {added}"):
        run(toy_job(STACK), output)
    assert (output / added).exists()


@pytest.mark.parametrize("name", ["cube.zarr", "cube.nc", "days"])
def test_an_output_inside_the_input_folder(tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    stack = toy_stack(days=9, shape=(120, 130))
    stack.to_netcdf("in.nc")
    stop(reconstruction_job(".", "hants"), name, after=1)
    same = "reconstruct", ".", "-o", name, "--method", "hants"
    assert command(*same, capsys=capsys)[0] == 0
    assert command(*same, "--overwrite", capsys=capsys)[0] == 0
    with seamcube.open_cube(name) as cube:
        np.testing.assert_allclose(cube.red, seamcube.reconstruct(stack, "hants").red, atol=5.1e-5)


def test_a_table_is_not_hidden_by_its_own_cube(tmp_path, output, capsys):
    (tmp_path / "a.csv").write_text(TABLE)
    same = "reconstruct", tmp_path, "-o", output, "--method", "hants"
    assert command(*same, capsys=capsys)[0] == 0
    assert "already complete" in command(*same, capsys=capsys)[1]


BEGUN, GO_ON = threading.Event(), threading.Event()


def linger(tile):
    BEGUN.set()
    GO_ON.wait(60)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("wake", ["during", "after"])
def test_workers_of_an_ended_run_cannot_touch_a_later_one(tmp_path, output, monkeypatch, wake):
    from distributed import LocalCluster

    def interrupted(*arguments):
        assert BEGUN.wait(60)
        raise KeyboardInterrupt

    def let_them_finish(tile=None):
        if tile is None or (wake == "during" and min(tile.origin) > 0):
            GO_ON.set()
            cluster.workers[0].executor.shutdown()

    BEGUN.clear(), GO_ON.clear()
    monkeypatch.setattr("seamcube.batch.cluster._Workers._next", interrupted)
    stack = toy_stack(days=150)
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        worker_dashboard_address="127.0.0.1:0",
        **LOOPBACK,
    ) as cluster:
        with pytest.raises(KeyboardInterrupt):
            run(toy_job(stack / 2, hook=linger), output, scheduler=cluster.scheduler_address)
        run(toy_job(stack, hook=let_them_finish), output, overwrite=True)
        let_them_finish()
    assert_right(output, stack)
    assert list(tmp_path.iterdir()) == [output]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_scheduler_with_no_workers_says_so(output, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("seamcube.batch.cluster._SILENT_SECONDS", 0)
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        pytest.raises(InputWarning, match=r"has no workers.*dask worker tcp://127.0.0.1"),
    ):
        run(toy_job(STACK), output, scheduler=cluster.scheduler_address)


def test_dask_says_when_margins_multiply_the_work():
    cube = lazy_cube(toy_job(toy_stack(days=200, shape=(96, 96)).chunk(), margin=8), "1MB")
    with pytest.warns(InputWarning, match=r"takes \d+ times the work.*seamcube.save"):
        cube.red[0, 0, 0].compute()
