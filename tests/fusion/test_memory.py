"""What a run of fusion holds at its peak, as traced."""

import tracemalloc

import pytest

from seamcube.batch.run import run_job
from seamcube.fusion.chain import fusion_job

ALLOWED = 30_000_000


@pytest.fixture(scope="module")
def peaks(farmland, method, tmp_path_factory):
    """For every second day, and for every day."""
    output = tmp_path_factory.mktemp("peaks") / "cube.zarr"

    def peak(step):
        job = fusion_job(*farmland[:2], dates=slice(None, None, step), method=method)
        tracemalloc.start()
        run_job(job, output, overwrite=True, memory=ALLOWED, workers=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(1)  # loads the compiled code
    return peak(2), peak(1)


def test_memory_stays_within_what_is_allowed(peaks):
    assert max(peaks) < ALLOWED + 3e6  # the kernels' own tables


def test_memory_does_not_grow_with_the_days(peaks):
    few, many = peaks
    assert many < 1.1 * few
