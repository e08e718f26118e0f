import errno
import json
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from uuid import uuid4

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import seamcube
from seamcube import InputError
from seamcube.batch import tiles
from seamcube.batch.evaluate import evaluate
from seamcube.batch.identity import checksums
from seamcube.batch.run import run_job
from seamcube.storage import lock
from seamcube.storage.place import Place
from tests.batch.toy import (
    box_mean,
    staged_answer,
    staged_job,
    stall_once,
    stopped_store,
    toy_job,
    toy_stack,
    wait_for_stall,
)

run = partial(run_job, memory="1MB", workers=1)
STACK = toy_stack(days=150)


def assert_right(path, stack=STACK, margin=1):
    found = seamcube.open_cube(path).load()
    np.testing.assert_array_equal(found.time, stack.time)
    np.testing.assert_allclose(found.red, box_mean(stack.red.values, margin), atol=5.1e-5)


def fail_after(count, error):
    seen = []

    def hook(tile):
        if len(seen) == count:
            raise error
        seen.append(tile.origin)

    return hook


@pytest.fixture(params=["disk", "url"])
def output(request, tmp_path):
    return (
        tmp_path / "cube [1].zarr" if request.param == "disk" else f"memory://{uuid4()}/cube.zarr"
    )


@pytest.mark.parametrize("name", ["cube.zarr", "cube.nc", "days"])
def test_tiles_give_the_untiled_result_and_leave_nothing_else(tmp_path, name):
    stack, seen = STACK if name != "days" else toy_stack(9, (120, 130)), []
    job = toy_job(stack, hook=seen.append)
    summary = run(job, tmp_path / name, workers=2)
    assert_right(tmp_path / name, stack)
    assert len(seen) > 1
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert summary.counts[15] == 4 * stack.sizes["time"]
    assert "Empty: no_data" in str(summary)


def test_a_lazy_cube_computes_nothing_until_asked(monkeypatch):
    monkeypatch.setattr("seamcube.batch.resources._BYTES_A_WORKER", 1e6)
    seen = []
    cube = evaluate(toy_job(STACK.chunk(time=7, x=20), margin=2, hook=lambda tile: seen.append(1)))
    assert not seen
    cube.isel(y=0, x=0).load()
    assert len(seen) == 1
    np.testing.assert_array_equal(cube.red, box_mean(STACK.red.values, 2))


def test_save_runs_an_untouched_lazy_cube_as_a_job_and_a_changed_one_as_it_is(tmp_path):
    cube = evaluate(toy_job(STACK.chunk(time=50))).assign_attrs(title="mine")
    for _ in range(2):  # only a job knows that it is already complete
        seamcube.save(cube, tmp_path / "job.zarr")
    assert_right(tmp_path / "job.zarr")
    assert seamcube.open_cube(tmp_path / "job.zarr").attrs["title"] == "mine"
    cube["red"] = cube.red * 0.5
    seamcube.save(cube, tmp_path / "changed.zarr")
    assert_right(tmp_path / "changed.zarr", STACK * 0.5)


@pytest.mark.parametrize("rows", [37, 30])
@pytest.mark.parametrize("by_dask", [False, True])
def test_daily_images_are_read_once_however_many_tiles(tmp_path, monkeypatch, rows, by_dask):
    monkeypatch.setattr("seamcube.batch.resources._BYTES_A_WORKER", 1e6)
    reads, lazy = Counter(), STACK.chunk(time=1, y=rows)

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy["red"].data = lazy.red.data.map_blocks(counted, meta=np.empty((0, 0, 0), np.float32))
    cube = evaluate(toy_job(lazy))
    seamcube.save(cube.load() if by_dask else cube, tmp_path / "cube.zarr", memory="1MB")
    assert_right(tmp_path / "cube.zarr")
    assert set(reads.values()) == {1}


@pytest.mark.parametrize("memory", ["1MB", "3MB"])
def test_after_a_full_disk_only_the_rest_is_computed(output, memory):
    full = OSError(errno.ENOSPC, "No space left on device")
    with pytest.raises(InputError, match=r"No space left.*repeat the command"):
        run(toy_job(STACK, margin=0, hook=fail_after(3, full)), output)
    with pytest.raises(InputError, match="has not finished"):
        seamcube.open_cube(output)
    with pytest.raises(InputError, match="unfinished"):
        seamcube.open_cube(stopped_store(output))
    seen = []
    summary = run(toy_job(STACK, margin=0, hook=seen.append), output, memory=memory)
    assert_right(output, margin=0)
    assert (0, 0) not in [tile.origin for tile in seen]
    assert summary.counts.sum() == STACK.red.size
    assert not Place.of(f"{output}.partial").files()


def test_a_live_run_keeps_others_out_and_a_killed_one_is_finished(tmp_path, capsys):
    marker, output = tmp_path / "stalled", tmp_path / "cube.zarr"
    script = (
        "import sys, functools; from seamcube.batch.run import run_job;"
        "from tests.batch.toy import *;"
        "job = toy_job(toy_stack(150), hook=functools.partial(stall_once, sys.argv[1]));"
        "run_job(job, sys.argv[2], memory='1MB', workers=1)"
    )
    command = [sys.executable, "-c", script, marker, output]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as process:
        try:
            wait_for_stall(marker)
            with pytest.raises(InputError, match="Another run"):
                run(toy_job(STACK), output, overwrite=True)
        finally:
            process.kill()
    assert not output.exists()
    seen = []
    run(toy_job(STACK, hook=seen.append), output)
    assert_right(output)
    assert (0, 0) not in [tile.origin for tile in seen]
    assert "Continuing the unfinished run" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_a_cluster_finishes_although_a_worker_is_killed(tmp_path):
    import psutil
    from distributed import LocalCluster

    marker = tmp_path / "stalled"
    job = toy_job(STACK.chunk(time=1), hook=partial(stall_once, marker))
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": 100,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        ThreadPoolExecutor() as pool,
    ):
        address = cluster.scheduler_address
        running = pool.submit(run, job, tmp_path / "cube.zarr", scheduler=address)
        stalled = wait_for_stall(marker)
        assert stalled in [nanny.pid for nanny in cluster.workers.values()]
        psutil.Process(stalled).kill()
        assert running.result(timeout=110).counts.sum() == STACK.red.size
        run(staged_job(STACK.chunk(time=1)), tmp_path / "staged.zarr", scheduler=address)
    assert_right(tmp_path / "cube.zarr")
    found = seamcube.open_cube(tmp_path / "staged.zarr").red
    np.testing.assert_allclose(found, staged_answer(STACK.red.values), atol=6e-5)


def test_a_lease_behind_a_url_excludes_and_expires(monkeypatch):
    place = Place.of(f"memory://{uuid4()}/lock")
    with lock.locked(place, place), pytest.raises(InputError, match="Another run"):
        lock.locked(place, place).__enter__()
    place.write(b"1000.0 of-a-killed-run")
    with lock.locked(place, place):
        assert b"killed" not in place.read()


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize("change", ["margin", "stack"])
def test_changes_are_noticed(tmp_path, finished, change):
    output = tmp_path / "cube.zarr"
    if finished:
        run(toy_job(STACK), output)
    else:
        with pytest.raises(KeyboardInterrupt):
            run(toy_job(STACK, hook=fail_after(2, KeyboardInterrupt())), output)
    stack, margin = (STACK, 0) if change == "margin" else (STACK * 0.9, 1)
    with pytest.raises(InputError, match=f"{change}.*overwrite"):
        run(toy_job(stack, margin), output)
    run(toy_job(stack, margin), output, overwrite=True)
    assert_right(output, stack, margin)


def test_a_rewritten_input_file_is_noticed(tmp_path):
    def job(stack):
        seamcube.save(stack, tmp_path / "stack.zarr", overwrite=True)
        lazy = xr.open_zarr(tmp_path / "stack.zarr", decode_coords="all")
        lazy.encoding["sources"] = [str(tmp_path / "stack.zarr")]
        return toy_job(lazy)

    first = job(STACK)
    run(first, tmp_path / "cube.zarr")
    assert "already complete" in str(run(first, tmp_path / "cube.zarr"))
    with pytest.raises(InputError, match="stack"):
        run(job(STACK.where(STACK.time > STACK.time[0])), tmp_path / "cube.zarr")


def test_five_batches_across_new_year_match_one_run(output):
    stack = toy_stack(days=300, shape=(9, 20))
    for days in (20, 128, 129, 131, 257, 300):
        seen = []
        summary = run(toy_job(stack.isel(time=slice(days)), hook=seen.append), output, memory="9MB")
        assert_right(output, stack.isel(time=slice(days)))
        assert summary.counts.sum() == days * 9 * 20
    assert seen[0].frame.sizes["time"] < 100


def test_growth_that_also_changes_old_days_is_refused_and_the_cube_kept(tmp_path):
    early, changed = STACK.isel(time=slice(140)), STACK.copy(deep=True)
    changed.red[3, 5, 5] += 1e-4
    run(toy_job(early), tmp_path / "cube.zarr")
    with pytest.raises(
        InputError, match="other values on 1 of its input's dates, the first being 2020-12-07"
    ):
        run(toy_job(changed), tmp_path / "cube.zarr")
    assert_right(tmp_path / "cube.zarr", early)
    run(toy_job(changed), tmp_path / "cube.zarr", overwrite=True)
    assert_right(tmp_path / "cube.zarr", changed)


def test_bad_input_found_in_the_first_tile_leaves_nothing(tmp_path):
    with pytest.raises(InputError, match="wrong"):
        run(toy_job(STACK, hook=fail_after(0, InputError("wrong"))), tmp_path / "cube.nc")
    assert not list(tmp_path.iterdir())


def test_a_newer_run_format_is_refused(tmp_path):
    run(toy_job(STACK), tmp_path / "cube.zarr", memory="1GB")
    record = tmp_path / "cube.zarr/time/seamcube-run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 3}))
    with pytest.raises(InputError, match="newer"):
        run(toy_job(STACK), tmp_path / "cube.zarr")


def test_a_long_run_says_what_it_needs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("seamcube.batch.report._LONG_SECONDS", 0)
    run(toy_job(STACK), tmp_path / "cube.zarr", memory="1GB")
    said = capsys.readouterr().err
    assert all(words in said for words in ("Output: about 0.8 MB", "Free disk", "Time: roughly"))


@pytest.mark.parametrize("limits", [{"memory": "lots"}, {"memory": "500"}, {"workers": 0}])
def test_bad_limits(tmp_path, limits):
    with pytest.raises(InputError, match=next(iter(limits))):
        run(toy_job(STACK), tmp_path / "cube.zarr", **limits)


@given(st.integers(1, 60), st.integers(1, 60))
def test_checksums_of_any_tiling_add_up_to_the_whole(rows, columns):
    stack, shape = STACK.isel(time=slice(3), y=slice(9), x=slice(11)), (9, 11)
    parts = [
        checksums(stack.isel(y=window[0], x=window[1]), window, shape)
        for window in tiles.windows(tiles.whole(shape), (rows, columns))
    ]
    whole = checksums(stack, tiles.whole(shape), shape)
    np.testing.assert_array_equal(np.sum(parts, 0, np.uint32), whole)
    assert (
        checksums(stack.isel(x=slice(None, None, -1)), tiles.whole(shape), shape) != whole
    ).all()


def test_an_input_on_another_grid_reaches_each_tile_and_is_read_once(tmp_path):
    reads, lazy = [], STACK.chunk(time=1)
    meta = np.empty((0, 0, 0), np.float32)
    lazy["red"].data = lazy.red.data.map_blocks(lambda block: reads.append(1) or block, meta=meta)
    inner = STACK.isel(y=slice(3, None), x=slice(5, 47))
    plain = toy_job(inner)

    def compute(tile):
        picked = tile.inputs["stack"].sel(y=tile.frame.y, x=tile.frame.x)
        return plain.compute(replace(tile, inputs={"stack": picked}))

    run(
        replace(plain, inputs={}, coarse_inputs={"stack": lazy}, compute=compute),
        tmp_path / "a.zarr",
    )
    assert_right(tmp_path / "a.zarr", inner)
    assert len(reads) == 150
