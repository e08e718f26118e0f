"""From a prior to each pixel's curves: the nearest cell, then the class that fits best.

Liang et al. (2024), doi:10.5194/essd-16-177-2024, section 3.2.
"""

import warnings
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.errors import InputError, InputWarning
from seamcube.model import grid
from seamcube.model.stack import band_names
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.seasons import BANDS, SLOTS, YEAR_DAYS, year_position
from seamcube.prior import layout
from seamcube.prior.files import open_prior
from seamcube.prior.kernels import choose_curves
from seamcube.prior.smoothing import Mask, bare_slots, smoothed, snowy_slots

if TYPE_CHECKING:
    from seamcube.methods.strip import Geometry, Strip

# What else a pixel of each IGBP class may really be. The paper gives the first row.
ALTERNATIVES = {
    1: (2, 3, 5, 6),
    2: (1, 4, 5, 8),
    3: (1, 4, 5, 7, 8),
    4: (2, 3, 5, 8, 14),
    5: (1, 2, 3, 4, 8),
    6: (1, 7, 8, 9, 10),
    7: (6, 9, 10, 16),
    8: (1, 2, 4, 5, 6, 9),
    9: (7, 8, 10, 14),
    10: (7, 9, 12, 16),
    11: (8, 9, 10, 17),
    12: (9, 10, 14),
    13: (10, 12, 14, 16),
    14: (4, 9, 10, 12),
    15: (7, 16),
    16: (7, 10, 15),
    17: (11,),
}
_SNOW_AND_ICE = 15
# Row 0 is for an unknown class.
_CANDIDATES = np.array(
    [
        [own == 0 or other in (own, *ALTERNATIVES[own]) for other in layout.CLASSES]
        for own in (0, *layout.CLASSES)
    ]
)

Floats = NDArray[np.float32]
Curves = NDArray[np.int32]


@dataclass(frozen=True)
class PriorTable:
    """The part of a prior that serves one stack. A curve is one class in one cell."""

    bands: tuple[str, ...]  # of the stack, that the prior has
    cells: NDArray[np.int64]  # cell numbers
    curve_of: Curves  # (cell + 1, class): an index into `curves`, or -1; all -1 in the last row
    snowy_curve_of: Curves  # the same for the snow season
    class_of: NDArray[np.uint8]  # (curve,)
    # (curve, slot, parameter, band lane), on the slots of `seasons`. The last curve is all NaN.
    curves: Floats

    def choose(
        self, strip: "Strip", seen: "Geometry", use: NDArray[np.bool_], snow: bool = False
    ) -> Curves:
        """Each pixel's candidate that correlates best with the observations marked in `use`.

        It is -1 where the prior has nothing. `snow` takes the curves of snow, and adds
        snow and ice to the candidates.
        """
        own = strip.extra.get("land_cover", np.zeros(strip.lat.size, np.uint8))
        present = (self.snowy_curve_of if snow else self.curve_of)[
            layout.find_cells(self.cells, layout.nearest_cells(strip.lat, strip.lon))
        ]
        allowed = _CANDIDATES[own] & (present >= 0)
        allowed[~allowed.any(1)] = True
        allowed[:, _SNOW_AND_ICE - 1] |= snow
        days = strip.days[:, None] + (0 if strip.day_offset is None else strip.day_offset)
        return choose_curves(
            self.curves,
            np.where(allowed, present, np.int32(-1)),
            own.astype(np.int32) - 1,
            strip.values,
            np.ascontiguousarray(use),
            year_position(days),
            seen.k_vol,
            seen.k_geo,
        )

    def classes(self, curve: Curves) -> NDArray[np.uint8]:
        """The IGBP class of each curve; 0 for -1."""
        return self.class_of[curve]


def look_up(
    prior: Any, land_cover: Any, stack: xr.Dataset, plain: bool = False
) -> PriorTable | None:
    """The curves for a stack's pixels and bands, or None without a prior.

    `plain` takes the medians over all pixels as they are, for both seasons.
    """
    if prior is None:
        if land_cover is not None:
            raise InputError(
                "land_cover chooses among the classes of a prior, and none was given. "
                "Add prior= (--prior), or leave land_cover out."
            )
        return None
    grid.require_position(stack)
    pixels = _pixels_by_cell(stack)
    name = "The prior" if isinstance(prior, xr.Dataset) else f"The prior {prior}"
    with open_prior(prior) as stored:
        cells = layout.cell_numbers(stored["row"].values, stored["column"].values)
        needed = np.flatnonzero(np.isin(cells, list(pixels)))
        table = _table(stored.isel(cell=needed), cells[needed], band_names(stack), name, plain)
    served = table.cells[(table.curve_of[:-1] >= 0).any(1)]
    _check_cover(name, sum(pixels[cell] for cell in served), pixels.total())
    return table


def land_cover_extra(land_cover: Any, stack: xr.Dataset) -> xr.Dataset | None:
    """`land_cover` on the stack's pixels, 0 if unknown. Of several years, the stack's middle."""
    from seamcube.io.opening import open_land_cover

    if land_cover is None:
        return None
    cover = open_land_cover(land_cover)[["land_cover"]]
    if "time" in cover.dims:
        first, last = stack["time"].values[[0, -1]]
        middle = np.array([first + (last - first) / 2])
        cover = cover.isel(time=nearest_years(cover["time"].values, middle)[0], drop=True)
    return grid.align(cover, stack, "The land cover", "nan").fillna(0).astype(np.uint8)


def nearest_years(known: np.ndarray, dates: np.ndarray) -> NDArray[np.intp]:
    """For each date, the index of the known date in the same year, or else the nearest year."""
    years = [each.astype("datetime64[Y]").astype(int) for each in (known, dates)]
    return abs(years[0] - years[1][:, None]).argmin(1)


def _pixels_by_cell(stack: xr.Dataset) -> Counter[int]:
    pixels: Counter[int] = Counter()
    for _, lat, lon in layout.positions_in_pieces(stack):
        cells = layout.nearest_cells(lat, lon)
        pixels.update(dict(zip(*np.unique(cells[cells >= 0], return_counts=True), strict=True)))
    return pixels


def _table(
    prior: xr.Dataset, cells: np.ndarray, bands: tuple[str, ...], name: str, plain: bool
) -> PriorTable:
    stored = list(prior["band"].values)
    shared = tuple(band for band in bands if band in stored)
    if not shared:
        raise InputError(
            f"{name} has {', '.join(stored)} and the stack has {', '.join(bands)}: "
            "no band is in both. Leave the prior out."
        )
    seasons = _seasons(prior, stored, plain)
    count = sum(len(values) for _, values in seasons)
    curves = np.full((count + 1, SLOTS + 1, len(layout.PARAMETERS), BANDS), np.nan, np.float32)
    values = np.concatenate([each[..., list(map(stored.index, shared))] for _, each in seasons])
    curves[:-1, ..., list(map(bands.index, shared))] = _on_even_slots(values)
    present = np.array([each for each, _ in seasons])
    curve_of = np.full((len(seasons), cells.size + 1, len(layout.CLASSES)), -1, np.int32)
    curve_of[:, :-1][present] = np.arange(count)
    class_of = np.append(np.nonzero(present)[2] + 1, 0).astype(np.uint8)
    return PriorTable(shared, cells, curve_of[0], curve_of[-1], class_of, curves)


def _seasons(prior: xr.Dataset, bands: list[str], plain: bool) -> list[tuple[Mask, Floats]]:
    """For the ground and then for snow: which (cell, class) have a curve, and those curves."""
    medians, counts = _stored(prior, "")
    present = _present(medians)
    if plain:
        return [(present, medians[present])]
    shapes, snowy = fixed_shapes(tuple(bands)), snowy_slots(medians[present], bands)
    snowy[np.nonzero(present)[1] + 1 == _SNOW_AND_ICE] = True
    white = present.copy()
    white[present] = snowy.any(1)
    snow = smoothed(medians[white], counts[white], snowy[snowy.any(1)], 0 * shapes)
    if layout.has_snow_free(prior):
        flagged, flagged_counts = _stored(prior, layout.SNOW_FREE)
        thawed = _present(flagged).any(1)  # cells that were ever seen free of snow
        medians[thawed], counts[thawed] = flagged[thawed], flagged_counts[thawed]
        present = _present(medians)
    bare = bare_slots(snowy_slots(medians[present], bands))
    return [(present, smoothed(medians[present], counts[present], bare, shapes)), (white, snow)]


def _present(medians: Floats) -> Mask:
    return np.asarray(np.isfinite(medians).any((2, 3, 4)))


def _stored(prior: xr.Dataset, suffix: str) -> tuple[Floats, np.ndarray]:
    """Copies of the medians (cell, class, slot, parameter, band) and of their counts."""
    medians = np.stack([prior[name + suffix].values for name in layout.PARAMETERS], -2)
    return medians, prior["count" + suffix].values.copy()


def _on_even_slots(values: Floats) -> Floats:
    """Resample axis 1 to equal parts of the year: the stored days 365 and 1 are a day apart."""
    stored = np.append(np.array(layout.SLOT_DAYS) - 1, YEAR_DAYS)
    wanted = np.arange(SLOTS + 1) % SLOTS * YEAR_DAYS / SLOTS
    position = np.interp(wanted, stored, np.arange(stored.size))
    slot, share = position.astype(int), (position % 1).astype(np.float32)[:, None, None]
    return (1 - share) * values[:, slot] + share * values[:, (slot + 1) % len(layout.SLOT_DAYS)]


def _check_cover(name: str, covered: int, size: int) -> None:
    message = f"{name} covers {covered:,} of the stack's {size:,} pixels or sites."
    if not covered:
        raise InputError(f"{message} Build one for this region, or leave it out.")
    if covered < size:
        warnings.warn(f"{message} The others run without it.", InputWarning, stacklevel=2)
