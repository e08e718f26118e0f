import pytest

from seamcube.fusion.chain import fuse
from seamcube.fusion.options import METHODS
from seamcube.simulate import fusion_scene


@pytest.fixture(scope="session")
def farmland():
    scene = fusion_scene((64, 80), "2021-03-01", "2021-08-31", seed=2)
    bands = ["red", "nir", "swir16"]
    return scene.fine[[*bands, "flags"]], scene.coarse[bands], scene.truth[bands]


@pytest.fixture(params=METHODS, scope="session")
def method(request):
    return request.param


@pytest.fixture(scope="session")
def season(farmland, method):
    return fuse(*farmland[:2], method=method)
