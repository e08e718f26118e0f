import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer

from seamcube.batch import tiles
from seamcube.errors import InputError
from seamcube.fusion import mgrs
from seamcube.fusion.chain import fusion_job
from seamcube.model import qa
from seamcube.model.grid import crs_of, transform_of
from tests.fusion.scenes import dates, raster, still_land


def test_a_tile_is_3661_pixels_centred_on_multiples_of_30_metres():
    grid = mgrs.tile_grid("t10tek")
    assert dict(grid.sizes) == {"y": 3661, "x": 3661}
    assert (crs_of(grid).to_epsg(), grid.attrs["tile"]) == (32610, "10TEK")
    assert tuple(transform_of(grid))[:6] == (30, 0, 499_965, 0, -30, 4_500_015)


def test_every_listed_sentinel_2_tile_has_its_corner(real_data):
    for name, *corner in pd.read_csv(real_data / "landsat/s2_tile_origins.csv").values:
        assert mgrs.sentinel_corner(name) == tuple(corner), name


def test_positions_find_the_listed_tiles(real_data):
    table, checked = pd.read_csv(real_data / "landsat/s2_tile_origins.csv"), 0
    for epsg, rows in table.groupby("epsg"):
        to_degrees = Transformer.from_crs(epsg, 4326)
        centres = to_degrees.transform(list(rows.ulx + 50_000), list(rows.uly - 50_000))
        for name, left, top, lat, lon in zip(rows.tile, rows.ulx, rows.uly, *centres, strict=True):
            if -80 <= lat <= 84 and (found := mgrs.tile_at(lat, lon))[:2] == name[:2]:
                assert mgrs.sentinel_corner(found) == (epsg, left, top)
                checked += 1
    assert checked > 1000


@pytest.mark.parametrize(
    ("lat", "lon", "name"),
    [
        (38.8895, -77.0353, "18SUJ"),  # the Washington Monument
        (-33.8568, 151.2153, "56HLH"),  # Sydney
        (60.39, 5.32, "32VKN"),  # Bergen, in the widened zone
        (78.22, 15.63, "33XWG"),  # Longyearbyen
        (38.8895, 282.9647, "18SUJ"),
    ],
)
def test_known_places(lat, lon, name):
    assert mgrs.tile_grid((lat, lon)).attrs["tile"] == name


@pytest.mark.parametrize("tile", ["", "61SWD", "15SAD", "15IWD", "15SWK", "15SWD1", (95.0, 10.0)])
def test_impossible_tiles_are_refused(tile):
    with pytest.raises(InputError, match="MGRS"):
        mgrs.tile_grid(tile)


def test_southern_landsat_pixels_land_on_the_tile_unchanged():
    """Landsat gives southern scenes a northern zone's code and negative northings."""
    grid, layers = mgrs.tile_grid("35KLV"), still_land(1, (20, 24))
    corner = (300_000 - 15 + 30 * 40, 8_000_020 + 15 - 30 * 50 - 10_000_000)
    fine = raster(layers, [0], corner=corner, crs=32635)
    coarse = raster(still_land(1, (3, 3)), [0], 500.0, (corner[0] - 200, corner[1] + 200), 32635)
    job = fusion_job(fine, coarse, dates=dates(0), tile="35KLV")
    assert job.frame.x.equals(grid.x)
    assert job.frame.attrs["tile"] == "35KLV"
    near = job.compute(tiles.tile_of(job, (slice(0, 32),) * 2))
    np.testing.assert_array_equal(near["nir"][:, 50:70, 40:64], layers["nir"])
    assert np.isfinite(near["nir"]).sum() == 20 * 24
    far = job.compute(tiles.tile_of(job, (slice(3650, 3661),) * 2))
    assert (far["qa"] == qa.word(qa.Source.NO_DATA)).all()
    with pytest.raises(InputError, match="Tile 35KLU does not overlap"):
        fusion_job(fine, coarse, tile="35KLU")
