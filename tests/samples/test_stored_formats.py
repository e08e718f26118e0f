"""What a released version stored still opens whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import seamcube
from seamcube.fusion.calibration import as_calibration
from tests.samples.make import run_stack, summary

OPENERS = {"cube": seamcube.open_cube, "stac": seamcube.open_stack, "prio": seamcube.open_prior}


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.zip")), ids=lambda path: path.stem)
def samples(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def test_cubes_stacks_exports_and_priors(samples):
    for name, expected in json.loads((samples / "expected.json").read_text()).items():
        with OPENERS[name[:4]](samples / name) as dataset:
            found = summary(dataset)
        assert found["sizes"] == expected["sizes"], name
        assert found["sums"] == pytest.approx(expected["sums"], rel=1e-6, abs=1e-3), name


def test_a_calibration(samples):
    assert dict(as_calibration(samples / "calibration.json").coefficients) == {"nir": (0.85, 0.04)}


@pytest.mark.parametrize(("name", "days"), [("stopped.zarr", 400), ("finished.zarr", 410)])
def test_a_run_is_resumed_or_extended(samples, name, days):
    from seamcube.batch.run import run_job
    from seamcube.methods.reconstruction import reconstruction_job

    assert (samples / name).exists() != any(samples.glob(f"{name}.partial/done/*"))
    run_job(reconstruction_job(run_stack(days), "hants"), samples / name)
    cube = seamcube.open_cube(samples / name)
    assert dict(cube.sizes) == {"time": days, "site": 1030}
    np.testing.assert_allclose(cube.ndvi, 0.5 + 1 / 128, atol=0.01)
