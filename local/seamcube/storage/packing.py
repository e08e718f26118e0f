"""Variables as they are stored: int16 with a scale that suits each, in chunks."""

from typing import Any

import numpy as np
import xarray as xr

from seamcube.errors import InputError
from seamcube.model.cube import TIME_BOUNDS, TIME_ENCODING, with_cf_labels
from seamcube.model.stack import valid_range
from seamcube.storage.kernels import FILL, pack

_SITES_A_CHUNK = 1024
LARGEST_CHUNK_SIDE = 128


def scale_of(name: str, dtype: Any) -> float | None:
    """The finest decimal step that holds the variable's range; None if that is unknown."""
    reach = np.abs(valid_range(name.removesuffix("_sigma").removesuffix("_change"))).max()
    if np.dtype(dtype).kind != "f" or not np.isfinite(reach):
        return None
    return float(10.0 ** np.ceil(np.log10(2 * reach / 32767)))


def packed_values(values: np.ndarray, scale: float, name: str) -> np.ndarray:
    flat = np.ascontiguousarray(values, np.float32).reshape(-1)
    flat.flags.writeable = False  # one array type, so one compilation
    packed = np.empty(values.shape, np.int16)
    if pack(flat, np.float32(1 / scale), packed.reshape(-1)):
        raise InputError(
            f"{name} reaches {np.nanmax(np.abs(flat)):g}, more than int16 holds in steps of "
            f"{scale:g}. Check its scale, or save with packed=False (--no-packed)."
        )
    return packed


def unpacking_table(scale: float) -> np.ndarray:
    """The value of each bit pattern of an int16."""
    stored = np.arange(1 << 16, dtype=np.uint16).view(np.int16)
    return np.where(stored == FILL, np.nan, stored * scale).astype(np.float32)


def encoded(dataset: xr.Dataset, packed: bool) -> xr.Dataset:
    """The stored values of a dataset, with the CF attributes that decode them. Lazy stays lazy."""
    dataset = with_cf_labels(dataset)
    stored = dataset.drop_encoding()
    for each in ("time", TIME_BOUNDS) if TIME_BOUNDS in stored.coords else ():
        stored[each].encoding = dict(TIME_ENCODING)
    for name, variable in dataset.data_vars.items():
        attrs, values = dict(variable.attrs), variable.variable
        attrs.pop("_CRS", None)  # a dict, from stores of the first release
        if "spatial_ref" in dataset.coords:
            attrs["grid_mapping"] = "spatial_ref"
        if packed and (scale := scale_of(str(name), variable.dtype)):
            values = xr.apply_ufunc(
                packed_values,
                values,
                kwargs={"scale": scale, "name": name},
                dask="parallelized",
                output_dtypes=[np.int16],
            )
            attrs |= {"scale_factor": scale, "add_offset": 0.0, "_FillValue": np.int16(FILL)}
        stored[name] = xr.Variable(variable.dims, values.data, attrs)
    return stored


def decoded(stored: xr.Dataset) -> xr.Dataset:
    """The inverse of `encoded`, in float32."""
    dataset = stored.copy()
    for name, variable in stored.data_vars.items():
        attrs, values = dict(variable.attrs), variable.variable
        scale, fill = attrs.pop("scale_factor", None), attrs.pop("_FillValue", None)
        offset, mapping = attrs.pop("add_offset", 0), attrs.pop("grid_mapping", None)
        attrs.pop("_CRS", None)
        if scale is not None:
            # Dividing by the whole number gives the float nearest to the decimal that was meant.
            physical = values.astype(np.float32) / np.float32(f"{1 / scale:.6g}") + np.float32(
                offset
            )
            values = physical.where(values != fill)
        if "flag_masks" in attrs:  # JSON keeps no types
            attrs |= {
                key: np.array(attrs[key], values.dtype)
                for key in ("flag_masks", "flag_values")
                if key in attrs
            }
        encoding = {"grid_mapping": mapping} if mapping else {}
        dataset[name] = xr.Variable(variable.dims, values.data, attrs, encoding)
    return dataset


def chunk_sizes(sizes: Any, side: int | None = None) -> dict[str, int]:
    """A season of a small square: a map and a pixel's series both read a modest number.

    By default the square is smaller for long series, of which a tile holds fewer pixels.
    """
    steps = sizes.get("time", 1)
    side = side or (LARGEST_CHUNK_SIDE if steps <= 400 else 64 if steps <= 1600 else 32)
    wanted = {
        "time": min(64 * LARGEST_CHUNK_SIDE // side, 256),
        "y": side,
        "x": side,
        "site": min(side * side, _SITES_A_CHUNK),
    }
    return {dim: min(wanted.get(dim, size), size) for dim, size in sizes.items()}
