"""Jobs in stages: each is cut its own way, and the result is that of plain numpy."""

import math
from collections import Counter
from dataclasses import replace
from uuid import uuid4

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter

import seamcube
from seamcube import InputError
from seamcube.batch import cutting, resources
from seamcube.batch.evaluate import evaluate
from seamcube.batch.run import run_job
from seamcube.batch.stages import Layer, Stage, nothing, same_steps
from seamcube.model.cube import standard_outputs
from tests.batch.toy import DAMAGE, staged_answer, staged_job, toy_job, toy_stack

STACK = toy_stack(150, (40, 200))


def run(job, output, **limits):
    return run_job(job, output, **{"memory": "4MB", "workers": 1} | limits)


def assert_right(cube, stack=STACK):
    np.testing.assert_allclose(cube.red, staged_answer(stack.red.values), atol=6e-5)
    np.testing.assert_allclose(cube.red_sigma, stack.red / 2, atol=6e-5)


class Watch:
    """Counts each stage's pixels, and may interrupt the run at a tile of the last."""

    def __init__(self, stop_at=math.inf, then=None):
        self.pixels, self.tiles, self.stop_at, self.then = Counter(), Counter(), stop_at, then

    def __call__(self, stage, tile):
        if stage == "join" and self.tiles[stage] == self.stop_at:
            raise KeyboardInterrupt
        self.tiles[stage] += 1
        self.pixels[stage] += tile.frame.sizes["y"] * tile.frame.sizes["x"]
        if self.then:
            self.then()


@settings(max_examples=20)
@given(
    days=st.integers(31, 300),
    shape=st.tuples(st.integers(2, 70), st.integers(2, 70)),
    chunks=st.sampled_from([None, {"time": 1}, {"time": 7, "y": 30}, {"x": 13}]),
    megabytes=st.sampled_from([2, 5, 100]),
    workers=st.integers(1, 3),
    cut_last=st.booleans(),
    packed=st.booleans(),
)
def test_any_cut_gives_the_whole_and_takes_each_series_once(
    days, shape, chunks, megabytes, workers, cut_last, packed
):
    stack, watch, output = toy_stack(days, shape), Watch(), f"memory://{uuid4()}/cube.zarr"
    job = staged_job(stack.chunk(chunks) if chunks else stack, watch, cut_last)
    run(job, output, memory=f"{megabytes}MB", workers=workers, packed=packed)
    assert_right(seamcube.open_cube(output), stack)
    assert watch.pixels["series"] == math.prod(shape)


@pytest.mark.parametrize("lazy", [False, True])
def test_in_memory_and_lazily(lazy, monkeypatch):
    monkeypatch.setattr(resources, "_BYTES_A_WORKER", 8e6)
    assert_right(evaluate(staged_job(STACK.chunk(time=50) if lazy else STACK)))


def test_a_coordinate_may_have_chunks_of_its_own(tmp_path):
    """As `sensor` has, from `xarray.open_zarr`."""
    sensor = xr.Variable("time", np.full(STACK.time.size, "terra")).chunk()
    run(staged_job(STACK.chunk(time=50).assign_coords(sensor=sensor)), tmp_path / "cube.zarr")
    assert_right(seamcube.open_cube(tmp_path / "cube.zarr"))


def test_a_summed_layer_of_whole_cells_is_read_with_its_halo(tmp_path):
    stack, blocks, origins = toy_stack(300, (37, 203)).fillna(0), set(), set()

    def points(red):
        return np.pad(red.sum(0, float), [(0, -size % 8) for size in red.shape[1:]], "edge")[
            ::2, ::2
        ]

    def pixels(values, corner, frame):
        values = maximum_filter(values, 9).repeat(2, 0).repeat(2, 1)[corner[0] :, corner[1] :]
        return np.broadcast_to(values[: frame.y.size, : frame.x.size] / 300, frame_shape(frame))

    def frame_shape(frame):
        return frame.time.size, frame.y.size, frame.x.size

    def add(tile):
        blocks.add(tile.steps.start)
        return {"sum": points(tile.inputs["stack"].red.values)}

    def widen(tile):
        origins.add(tile.origin)
        assert tile.layers["sum"].shape[1] == -(-tile.halo.frame.x.size // 8) * 4
        red = pixels(tile.layers["sum"], tile.halo.corner, tile.frame)
        return {"red": red, "qa": np.zeros(red.shape, np.uint16)}

    layer = Layer((), "float64", shrink=2, whole_cells=8, summed=True)
    stages = [
        Stage("add", add, {"sum": layer}, (), {"stack": None}, 300, same_steps("stack"), 0, 8),
        Stage("widen", widen, reads=["sum"], alignment=8, halo=8),
    ]
    run(replace(toy_job(stack, 8), for_dates=None).in_stages(stages), tmp_path / "cube.zarr")
    expected = pixels(points(stack.red.values), (0, 0), stack)
    np.testing.assert_allclose(seamcube.open_cube(tmp_path / "cube.zarr").red, expected, atol=6e-5)
    assert min(len(blocks), len(origins)) > 1


def test_scratch_files_are_cleared_as_the_run_moves_on(tmp_path):
    sizes, stack = [], toy_stack(40, (16, 4000))

    def measure():
        sizes.append(sum(each.stat().st_size for each in tmp_path.glob("**/scratch/*/*")))

    run(staged_job(stack, Watch(then=measure)), tmp_path / "cube.zarr")
    assert 0 < max(sizes) < stack.red.nbytes * 3 / 2


@pytest.mark.parametrize("memory", ["4MB", "7MB"])
@pytest.mark.parametrize("lazy", [False, True], ids=["known", "compared"])
def test_a_stopped_run_is_finished(tmp_path, memory, lazy):
    stack, output, watch = STACK.chunk(x=8) if lazy else STACK, tmp_path / "cube.zarr", Watch()
    with pytest.raises(KeyboardInterrupt):
        run(staged_job(stack, Watch(stop_at=9)), output)
    run(staged_job(stack, watch), output, memory=memory)
    assert_right(seamcube.open_cube(output))
    assert watch.pixels["join"] < STACK.red[0].size
    assert lazy or memory != "4MB" or watch.pixels["series"] < STACK.red[0].size / 2
    assert "already complete" in str(run(staged_job(stack), output))
    with pytest.raises(InputError, match="stack"):
        run(staged_job(stack.where(stack.x != stack.x[-1], 0.5)), output)


def test_input_that_changes_beside_finished_tiles_reaches_them(tmp_path):
    output, origins = tmp_path / "cube.zarr", []
    with pytest.raises(KeyboardInterrupt):
        run(staged_job(STACK.chunk(), Watch(stop_at=2)), output)
    for mark in tmp_path.glob("**/done/*.npz"):
        origins.append([slice(*map(int, each.split("-"))) for each in mark.stem.split("_")])
    changed = STACK.copy(data={"red": STACK.red.values[::-1].copy()})
    for window in origins:
        changed.red[:, *window] = STACK.red[:, *window]
    run(staged_job(changed.chunk()), output)
    assert_right(seamcube.open_cube(output), changed)


@pytest.mark.parametrize("part", ["scratch/images", "red_sigma"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_the_damaged_work_of_an_early_stage_is_never_used(tmp_path, damage, part):
    output = tmp_path / "cube.zarr"
    with pytest.raises(KeyboardInterrupt):
        run(staged_job(STACK, Watch(stop_at=0)), output)
    DAMAGE[damage](min(tmp_path.glob(f"**/{part}/0*")))
    if damage != "deleted" or part == "red_sigma":
        with pytest.raises(InputError, match=f"{part}.* damaged. Repeat"):
            run(staged_job(STACK), output)
    run(staged_job(STACK), output)
    assert_right(seamcube.open_cube(output))


def test_a_job_that_cannot_fit_is_refused_before_any_work(tmp_path):
    watch, stack = Watch(), toy_stack(3000, (9, 9))
    with pytest.raises(InputError, match=r"needs .*--memory (\d+MB)") as refusal:
        run(staged_job(stack, watch), tmp_path / "cube.zarr", memory="1MB")
    assert not watch.tiles
    assert not list(tmp_path.iterdir())
    advised = str(refusal.value).partition("--memory ")[2].partition(")")[0]
    run(staged_job(stack), tmp_path / "cube.zarr", memory=advised)


@pytest.mark.parametrize(
    ("groups", "file"),
    [("0::/batch/job", "batch/memory.max"), ("5:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_containers_limit_counts(tmp_path, monkeypatch, groups, file):
    (tmp_path / "own").write_text(f"3:cpu:/\n{groups}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1500000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(resources, "_GROUPS", str(tmp_path))
    assert resources.memory_bytes(None, 8) == 0.75e9
    assert resources.within_reach(8e9) == 1e9


def test_scratch_files_cut_for_other_readers_are_not_misread(tmp_path, monkeypatch):
    """Pieces follow the memory. Those of one size would pass each other's checksums."""
    stack, output = toy_stack(64, (32, 64)), tmp_path / "cube.zarr"

    def pieces(*shape):
        return lambda name, *_: shape if name == "smooth" else (64, 32)

    monkeypatch.setattr(cutting, "_piece", pieces(16, 8))
    with pytest.raises(KeyboardInterrupt):
        run(staged_job(stack, Watch(stop_at=0)), output)
    monkeypatch.setattr(cutting, "_piece", pieces(4, 16))
    run(staged_job(stack), output)
    assert_right(seamcube.open_cube(output), stack)


def test_a_variable_may_be_named_checksums(tmp_path):
    stack = toy_stack(40, (9, 9))

    def copy(tile):
        red = tile.inputs["stack"].red.values
        return {"checksums": red, "qa": np.zeros(red.shape, np.uint16)}

    layers = {"checksums": Layer((40,)), "qa": Layer((40,), "uint16")}
    stages = [Stage("copy", copy, layers, inputs={"stack": None}), Stage("write", nothing)]
    job = replace(toy_job(stack), outputs=standard_outputs(("checksums",), sigma=False))
    run(job.in_stages(stages), tmp_path / "cube.zarr")
    np.testing.assert_array_equal(seamcube.open_cube(tmp_path / "cube.zarr").checksums, stack.red)
