import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Before numpy loads. BLAS's idle threads would spin on the cores of the other test processes.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Imports and compiling make millions of lasting objects, which the collector would keep going over.
gc.set_threshold(50_000)

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=25,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = Path(os.environ.get("SEAMCUBE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_collection_finish():
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def real_data():
    """The folder of real observations, which is not part of the repository."""
    if not DATA.is_dir():
        pytest.skip("real observations are absent: set SEAMCUBE_DATA to their folder")
    return DATA
