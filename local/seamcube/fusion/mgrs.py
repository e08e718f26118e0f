"""SDC30's grid: Sentinel-2's MGRS tiles, 15 m wider on each side to meet Landsat's pixels.

Chen et al. (2024), doi:10.5194/essd-16-5449-2024, section 3.1.
"""

import math
import re
from functools import cache

import xarray as xr
from affine import Affine
from pyproj import Proj

from seamcube.errors import InputError
from seamcube.model.grid import grid_coords

SIDE = 3661
PIXEL = 30.0

_SQUARE = 100_000
_SENTINEL_PIXEL = 60
_FALSE_NORTHING = 10_000_000
_BANDS = "CDEFGHJKLMNPQRSTUVWX"  # 8 degrees each from 80 south; the outer two run on to 84
_COLUMNS = ("STUVWXYZ", "ABCDEFGH", "JKLMNPQR")  # by zone modulo 3
_ROWS = "ABCDEFGHJKLMNPQRSTUV"
_NAME = re.compile(rf"T?(\d\d?)([{_BANDS}])([A-Z])([{_ROWS}])")
_BAND_SLACK = 2.0  # degrees: a square may straddle its band's edge


def tile_grid(tile: str | tuple[float, float]) -> xr.Dataset:
    """The empty raster of a tile, given by name ("15SWD") or by a (lat, lon) inside it."""
    name = tile if isinstance(tile, str) else tile_at(*tile)
    epsg, left, top = sentinel_corner(name)
    transform = Affine(PIXEL, 0, left - PIXEL / 2, 0, -PIXEL, top + PIXEL / 2)
    coords = grid_coords(epsg, transform, (SIDE, SIDE))
    return xr.Dataset(coords=coords, attrs={"tile": "{:02}{}{}{}".format(*_parts(name))})


def sentinel_corner(name: str) -> tuple[int, int, int]:
    """The EPSG code and upper-left corner of Sentinel-2's own tile."""
    zone, band, column, row = _parts(name)
    left = (_COLUMNS[zone % 3].index(column) + 1) * _SQUARE
    top = _northing(zone, band, row, left) + _SQUARE
    # Corners are rounded outwards to 60 m pixels, counted from the equator on both sides.
    left = left // _SENTINEL_PIXEL * _SENTINEL_PIXEL
    top = math.ceil(top / _SENTINEL_PIXEL) * _SENTINEL_PIXEL
    return (32700 + zone, left, top + _FALSE_NORTHING) if band < "N" else (32600 + zone, left, top)


def tile_at(lat: float, lon: float) -> str:
    """The name of the 100 km MGRS square that holds a position."""
    if not (-80 <= lat <= 84 and -180 <= lon <= 360):
        raise InputError(
            f"No MGRS tile holds latitude {lat}, longitude {lon}. Give (lat, lon) in that order, "
            "between 80 south and 84 north."
        )
    zone = _zone(lat, (lon + 180) % 360 - 180)
    east, north = _utm(zone)(lon, lat)
    band = _BANDS[min(int((lat + 80) // 8), len(_BANDS) - 1)]
    column = _COLUMNS[zone % 3][int(east // _SQUARE) - 1]
    return f"{zone:02}{band}{column}{_row_letter(zone, int(north // _SQUARE))}"


def _parts(name: str) -> tuple[int, str, str, str]:
    found = _NAME.fullmatch(name.replace(" ", "").upper())
    if not found or not 1 <= int(found[1]) <= 60 or found[3] not in _COLUMNS[int(found[1]) % 3]:
        raise InputError(f"{name!r} is not an MGRS tile. Give a name like 15SWD, or (lat, lon).")
    return int(found[1]), found[2], found[3], found[4]


def _northing(zone: int, band: str, row: str, left: int) -> int:
    """Of the square's lower edge, from the equator. Row letters repeat every 2000 km."""
    edge = _BANDS.index(band) * 8 - 80
    south, north = edge - 4 * (band == "C"), edge + 8 + 4 * (band == "X")
    for square in range(-96, 0) if band < "N" else range(96):
        if _row_letter(zone, square) == row:
            _, lat = _utm(zone)(left + _SQUARE / 2, (square + 0.5) * _SQUARE, inverse=True)
            if south - _BAND_SLACK <= lat <= north + _BAND_SLACK:
                return square * _SQUARE
    raise InputError(f"MGRS zone {zone}{band} has no row {row}. Check the tile's name.")


def _row_letter(zone: int, square: int) -> str:
    return _ROWS[(square + (0 if zone % 2 else 5)) % len(_ROWS)]


def _zone(lat: float, lon: float) -> int:
    if 56 <= lat < 64 and 3 <= lon < 12:  # Norway
        return 32
    if lat >= 72 and 0 <= lon < 42:  # Svalbard
        return 31 + 2 * int((lon + 3) // 12)
    return int((lon + 180) // 6) + 1


@cache
def _utm(zone: int) -> Proj:
    return Proj(proj="utm", zone=zone, ellps="WGS84")
