"""Indices, shortwave reflectance and albedo from a cube.

Each function returns a dataset with the cube's coordinates, attributes and `qa`, ready for
`seamcube.save`. A lazy cube gives a lazy result.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from numbers import Real
from operator import or_
from typing import Any

import numpy as np
import xarray as xr

from seamcube.errors import InputError, require_choice
from seamcube.model import grid, qa
from seamcube.model.cube import band_attributes
from seamcube.model.stack import REFLECTANCE, REFLECTANCE_RANGE, day_numbers
from seamcube.numerics.brdf import WHITE_SKY, black_sky
from seamcube.numerics.indices import INDICES, index_sigma
from seamcube.numerics.sun import nadir_geometry
from seamcube.products.table import KERNELS
from seamcube.seasons.phenology import phenology

__all__ = ["albedo", "indices", "phenology", "shortwave"]

_INDEX_NAMES = ("ndvi", "evi", "nbr", "nirv")
_SHORTWAVE_WEIGHTS = (0.3973, 0.2382, 0.3489, -0.2655, 0.1604, -0.0138, 0.0682)  # MODIS 1 to 7
_SHORTWAVE_INTERCEPT = 0.0036
_SKIES = {"bsa": "black-sky", "wsa": "white-sky"}


def indices(
    cube: xr.Dataset, names: str | Iterable[str] | None = None, *, sigma: bool = False
) -> xr.Dataset:
    """The indices in `names`; by default NDVI, EVI, NBR and NIRv, as far as the bands allow.

    The names are ndvi, evi, evi2, nbr, nirv, ndwi, ndmi, ndsi, savi, kndvi and ndre.
    An index is NaN where it would leave -1 to 1, as with negative reflectance or EVI over snow.
    `sigma` adds `<index>_sigma`, from the bands' own.
    """
    _require_dataset(cube)
    if names is None:
        possible = [name for name in _INDEX_NAMES if set(INDICES[name][1]) <= set(cube)]
        names = possible or _INDEX_NAMES
    found = {}
    for name in [names] if isinstance(names, str) else names:
        require_choice("index", name, INDICES)
        formula, bands = INDICES[name]
        found[name] = _apply(formula, *_bands(cube, bands, name)).assign_attrs(
            band_attributes(name), units="1"
        )
        if sigma:
            found[f"{name}_sigma"] = _sigma(cube, name)
    return _like(cube, found)


def shortwave(cube: xr.Dataset) -> xr.Dataset:
    """`shortwave`, the reflectance from 0.4 to 2.5 µm, from all seven MODIS bands.

    Gao et al. (2020), doi:10.3390/rs12213674, eq. 7 and table 4. Two of its weights are
    negative, and a sum below 0 is NaN.
    """
    _require_dataset(cube)
    values = _apply(_broadband, *_bands(cube, REFLECTANCE, "Shortwave reflectance"))
    attrs = {"long_name": "shortwave surface reflectance", "units": "1"}
    return _possible(cube, {"shortwave": values.assign_attrs(attrs)}, REFLECTANCE_RANGE[1])


def albedo(cube: xr.Dataset, *, solar_time: float = 12.0) -> xr.Dataset:
    """Black-sky `<band>_bsa` and white-sky `<band>_wsa`, and shortwave ones given all seven bands.

    Lucht et al. (2000), doi:10.1109/36.841980, eq. 45 and 46. Where the weights imply an albedo
    outside 0 to 1 it is NaN, and `qa` has quality 3.

    Parameters
    ----------
    cube
        From "rtlsr_mp" or "cascade" with `kernel_weights=True`, or MCD43A1 from `open_stack`.
    solar_time
        Apparent local solar time in hours, for black-sky albedo. That is NaN with the sun below
        the horizon, and holds the solar zenith at 80 degrees.
    """
    _require_dataset(cube)
    names = (*REFLECTANCE, "shortwave")
    bands = [band for band in names if all(f"{band}_{each}" in cube for each in KERNELS)]
    if not bands:
        raise InputError(
            "Albedo needs kernel weights such as red_iso, red_vol and red_geo. Reconstruct with "
            'method="rtlsr_mp" or "cascade" and kernel_weights=True, or open MCD43A1.'
        )
    sza, found = _solar_zenith(cube, solar_time, like=cube[f"{bands[0]}_iso"]), {}
    for sky, words in _SKIES.items():
        weights = {band: [cube[f"{band}_{each}"] for each in KERNELS] for band in bands}
        formula, more = (_black_sky, [sza]) if sky == "bsa" else (_white_sky, [])
        values = {band: _apply(formula, *each, *more) for band, each in weights.items()}
        if set(values) == set(REFLECTANCE):
            values["shortwave"] = _apply(_broadband, *values.values())
        for band, each in values.items():
            found[f"{band}_{sky}"] = each.assign_attrs(
                long_name=f"{band} {words} albedo", units="1"
            )
    result = _possible(cube, found, 1.0)
    result.attrs.pop("geometry", None)
    if cube.attrs.get("method") == "cascade" and "qa" in result and result["qa"].dtype.kind in "ui":
        marks = result["qa"]  # it keeps an observation of snow, but fits its weights without
        kept = (marks & qa.SNOW != 0) & (qa.source_of(marks) == qa.Source.OBSERVED)
        result["qa"] = marks.copy(data=(marks | kept * np.uint16(qa.QUALITY_MASK)).data)
    return result.assign_attrs(solar_time=float(solar_time))


def _sigma(cube: xr.Dataset, name: str) -> xr.DataArray:
    bands = INDICES[name][1]
    if not all(f"{band}_sigma" in cube for band in bands):
        raise InputError("This cube has no sigma. Use bayes or urobot_plus, or leave sigma= out.")
    snow = cube["qa"] & qa.SNOW != 0 if "qa" in cube else xr.DataArray(False)
    given = [cube[band + end] for end in ("", "_sigma") for band in bands]
    attrs = {"long_name": f"standard deviation of {name}", "units": "1"}
    return _apply(partial(index_sigma, name), snow, *given).assign_attrs(attrs)


def _broadband(*bands: np.ndarray) -> Any:
    return _SHORTWAVE_INTERCEPT + sum(map(np.multiply, _SHORTWAVE_WEIGHTS, bands))


def _white_sky(iso: np.ndarray, vol: np.ndarray, geo: np.ndarray) -> np.ndarray:
    return iso + WHITE_SKY[0] * vol + WHITE_SKY[1] * geo


def _black_sky(iso: np.ndarray, vol: np.ndarray, geo: np.ndarray, sza: np.ndarray) -> np.ndarray:
    h_vol, h_geo = black_sky(np.where(sza < 90, sza, np.nan))
    return iso + h_vol * vol + h_geo * geo


def _solar_zenith(cube: xr.Dataset, solar_time: Any, like: xr.DataArray) -> xr.DataArray:
    if not isinstance(solar_time, Real) or not 0 <= float(solar_time) <= 24:
        raise InputError(f"solar_time must be in hours from 0 to 24, as 12, not {solar_time!r}.")
    if "time" not in cube.coords:
        raise InputError("Black-sky albedo needs each day's date. Work it out before averaging.")
    days = cube["time"].copy(data=day_numbers(cube["time"])).variable.to_base_variable()
    parts = [xr.DataArray(each) for each in (days, *_positions(cube))]
    if like.chunks:
        sizes = like.variable.chunksizes
        parts = [each.chunk({dim: sizes[dim] for dim in each.dims}) for each in parts]
    return _apply(partial(_zenith_block, float(solar_time)), *parts)


def _positions(cube: xr.Dataset) -> list[xr.Variable]:
    """Latitude and longitude; a single pixel or row may have been selected."""
    if "lat" in cube.variables and "lon" in cube.variables:
        return [cube[name].variable for name in ("lat", "lon")]
    grid.require_position(cube)
    dims = (*cube["y"].dims, *cube["x"].dims)
    shape = [cube.sizes[dim] for dim in dims]
    return [xr.Variable(dims, each.reshape(shape)) for each in grid.positions(cube)]


def _zenith_block(
    solar_time: float, days: np.ndarray, lat: np.ndarray, lon: np.ndarray
) -> np.ndarray:
    zenith = nadir_geometry(np.ravel(days), lat, lon, solar_time)[0]
    return zenith.reshape(np.broadcast_shapes(np.shape(days), np.shape(lat)))


def _require_dataset(cube: Any) -> None:
    if not isinstance(cube, xr.Dataset):
        raise InputError(
            f"A cube is an xarray Dataset, not a {type(cube).__name__}. "
            "Open a saved one with `seamcube.open_cube`."
        )


def _bands(cube: xr.Dataset, names: Iterable[str], purpose: str) -> list[xr.DataArray]:
    if lacking := [name for name in names if name not in cube]:
        raise InputError(
            f"{purpose} needs {', '.join(lacking)}, which the cube lacks. "
            "Reconstruct it from a stack that includes them."
        )
    return [cube[name] for name in names]


def _apply(formula: Callable[..., Any], *arrays: xr.DataArray) -> xr.DataArray:
    result = xr.apply_ufunc(
        formula, *arrays, dask="parallelized", output_dtypes=[np.float32], keep_attrs="override"
    )
    return result.astype(np.float32, copy=False).drop_attrs(deep=False)


def _possible(cube: xr.Dataset, variables: Mapping[str, xr.DataArray], most: float) -> xr.Dataset:
    """`_like`, with NaN and the worst quality where a value is below 0 or above `most`."""
    wrong = {name: (each < 0) | (each > most) for name, each in variables.items()}
    result = _like(cube, {name: each.where(~wrong[name]) for name, each in variables.items()})
    if "qa" in result and result["qa"].dtype.kind in "ui":
        words = result["qa"] | reduce(or_, wrong.values()) * np.uint16(qa.QUALITY_MASK)
        result["qa"] = result["qa"].copy(data=words.data)
    return result


def _like(cube: xr.Dataset, variables: Mapping[str, xr.DataArray]) -> xr.Dataset:
    others = [name for name in cube if name not in ("qa", "flags", "day_offset", "lat", "lon")]
    result = cube.drop_vars(others).assign(variables)
    result.encoding = {}
    for name in variables if "spatial_ref" in cube.coords else ():
        result[name].encoding["grid_mapping"] = "spatial_ref"
    return result
