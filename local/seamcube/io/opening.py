"""`open_stack`: files or datasets, in any product's names, to one decoded stack."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from seamcube.errors import InputError, require_choice
from seamcube.io import arrays, limits
from seamcube.io.axes import as_crs, standardise
from seamcube.io.dates import parse_day
from seamcube.io.decoding.fields import identify, listed
from seamcube.io.decoding.stacks import decode, layer_names, source_parts
from seamcube.io.merging import merge
from seamcube.io.options import CorruptFileError, ReadOptions, naming, skipping_corrupt
from seamcube.io.sites import check_positions
from seamcube.io.sources import read_sources
from seamcube.products.recognition import match_layers
from seamcube.products.schema import fold
from seamcube.products.table import IGBP, get_product


def open_stack(
    source: Any,
    product: str | None = None,
    *,
    masked: bool = False,
    bands: Mapping[str, str] | Sequence[str] | None = None,
    lat: float | None = None,
    lon: float | None = None,
    crs: Any = None,
    scale: float | None = None,
    nodata: float | None = None,
    year: int | None = None,
    date_format: str | None = None,
    start: Any = None,
    end: Any = None,
    skip_corrupt: bool = False,
) -> xr.Dataset:
    """Read observations, decode their scales and QA, and merge them into one stack.

    Files of up to 256 MB of values come back in memory, and larger ones lazy. A dataset stays as
    lazy as it was, and one that is a stack already is returned as it is.

    Parameters
    ----------
    source
        A file, folder, glob pattern, URL of a Zarr store, xarray Dataset or pandas DataFrame, or
        a list of them.
    product
        Such as "MYD09GA", where band names, file names and metadata do not show it.
    masked
        The clouds are removed already, so a raw product may lack its QA layers.
    bands
        Our names for the file's: `{"red": "B4"}`, or a name for each band in order. In a table it
        may also map `site`, `time`, `lat` and `lon`.
    lat, lon
        The position of a single site, in degrees.
    crs
        The raster's coordinate reference system, such as "EPSG:32633".
    scale
        The factor from stored to physical values, such as 0.0001.
    nodata
        A stored value that means missing, beside those that the file and the product state.
    year
        The year of a table that has only days of the year.
    date_format
        The form of a table's dates, such as "%d/%m/%Y", where they are ambiguous.
    start, end
        The first and last day to keep.
    skip_corrupt
        Warn of a truncated or corrupt file and go on without it.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    return read_stack(source, read_options(**given))


def open_land_cover(source: Any, **options: Any) -> xr.Dataset:
    """IGBP classes 1 to 17 as `land_cover`, NaN where unknown; on `time` only if they are dated.

    `source` is MCD12Q1, or has a `land_cover` layer, or `igbp` with abbreviations such as "DBF".
    The options are those of `open_stack`.
    """
    stack = read_stack(source, read_options(**options), land_cover=True)
    if "land_cover" not in stack:
        raise InputError(
            f"The land cover has no classes, only {listed(stack.data_vars)}. Give MCD12Q1's "
            "LC_Type1, or a `land_cover` layer of IGBP classes."
        )
    return stack[["land_cover"]]


def read_options(**given: Any) -> ReadOptions:
    """The options of `open_stack`, checked."""
    for name in given:
        require_choice("option", name, [field.name for field in fields(ReadOptions)])
    given |= {name: parse_day(given.get(name), name) for name in ("start", "end")}
    options = ReadOptions(**given)
    _check_numbers(options)
    if options.product is not None:
        get_product(options.product)
    if options.crs is not None:
        as_crs(options.crs)
    if isinstance(options.bands, str):
        raise InputError("`bands` must be a list of names, or a mapping such as {'red': 'B4'}.")
    if options.start is not None and options.end is not None and options.end < options.start:
        raise InputError(f"The date range from {options.start} to {options.end} is empty.")
    return options


@dataclass
class _Part:
    """One raw dataset on standard axes."""

    dataset: xr.Dataset
    files: list[str]
    label: str


def read_stack(source: Any, options: ReadOptions, land_cover: bool = False) -> xr.Dataset:
    parts, spans = [], []
    for raw, files in read_sources(source, options):
        label = str(raw.attrs.get("source", files[0])) if files else ""
        with skipping_corrupt(options), naming(label), _reading(label):
            arrays.check_format(raw)
            dataset = _with_classes(raw) if land_cover else raw
            dataset = arrays.chunked(dataset) if files or _is_large_file(raw) else dataset
            dataset = standardise(dataset, options, timeless=land_cover)
            if dataset.sizes.get("time", 1):
                parts.append(_Part(dataset, files, label))
            else:
                spans.append(label or "The input")
    if not parts:
        raise _nothing_left(spans, options)
    small = sum(part.dataset.nbytes for part in parts) <= 2 * limits.IN_MEMORY_BYTES
    stacks = [each for part in _joined(parts, options) for each in _decoded(part, options, small)]
    if not stacks:
        raise _nothing_left([], options)
    return _merged(stacks, parts)


def _decoded(part: _Part, options: ReadOptions, small: bool) -> list[xr.Dataset]:
    with skipping_corrupt(options), naming(part.label), _reading(part.label):
        stack = decode(part.dataset, options, load_small=small and bool(part.files))
        if part.files:
            stack = stack.copy()
            stack.attrs.pop("source", None)
            stack.encoding["sources"] = part.files
        return [stack]
    return []


def _merged(stacks: list[xr.Dataset], parts: list[_Part]) -> xr.Dataset:
    if len(stacks) == 1 and stacks[0].chunks and not parts[0].files:
        return stacks[0]  # looking for repeats would compute it
    stack = merge(stacks)
    if len(stacks) > 1:
        if "time" in stack.dims:
            limits.check_dates(stack["time"].values, "The input")
        if all(part.files for part in parts) and stack.nbytes <= limits.IN_MEMORY_BYTES:
            stack = stack.compute()
        files = {file for each in stacks for file in each.encoding.get("sources", [])}
        scales = [each.encoding.get("scales", {}) for each in stacks]
        stack.encoding = {
            "sources": sorted(files),
            "scales": dict(i for s in scales for i in s.items()),
        }
    return stack


def _joined(parts: list[_Part], options: ReadOptions) -> list[_Part]:
    """Files that hold different layers of one product, for the same dates and places, as one."""
    joined: dict[bytes, list[_Part]] = {}
    for part in parts:
        times = part.dataset["time"].values.tobytes() if "time" in part.dataset.dims else b""
        peers = joined.setdefault(times, [])
        host = next((each for each in peers if _complete(each, part, options)), None)
        if host is None:
            peers.append(part)
        else:
            layers = {name: part.dataset.variables[name] for name in layer_names(part.dataset)}
            host.dataset, host.files = host.dataset.assign(layers), host.files + part.files
    return [part for peers in joined.values() for part in peers]


def _complete(one: _Part, other: _Part, options: ReadOptions) -> bool:
    first, second = layer_names(one.dataset), layer_names(other.dataset)
    if set(first) & set(second) or not one.dataset.coords.equals(other.dataset.coords):
        return False
    stated = {each.dataset.attrs.get("product") for each in (one, other)}
    if len(stated) > 1 or "flags" in (*first, *second):
        return False
    product = identify(first + second, stated.pop(), source_parts(one.dataset), options)
    return product is None or all(match_layers(product, names) for names in (first, second))


@contextmanager
def _reading(label: str) -> Iterator[None]:
    """Damage inside a compressed file shows only when its values are read."""
    try:
        yield
    except InputError:
        raise
    except arrays.READ_ERRORS as error:
        if not label:
            raise
        raise CorruptFileError(label, error) from error


def _is_large_file(dataset: xr.Dataset) -> bool:
    """Whether xarray opened it without dask, and decoding would read it all."""
    backed = any("preferred_chunks" in each.encoding for each in dataset.data_vars.values())
    on_disk = backed or "source" in dataset.encoding
    return on_disk and "sources" not in dataset.encoding and dataset.nbytes > limits.IN_MEMORY_BYTES


def _with_classes(dataset: xr.Dataset) -> xr.Dataset:
    name = next((each for each in dataset.variables if fold(each) == "igbp"), None)
    if name is None or "land_cover" in dataset:
        return dataset
    numbers = {text: n for n, code in enumerate(IGBP, 1) for text in (code, str(n), f"{n}.0")}
    given = dataset[name]
    texts = np.char.upper(np.char.strip(given.values.astype(str)))
    classes = np.reshape([numbers.get(text, np.nan) for text in texts.flat], given.shape)
    found = given.copy(data=classes.astype(np.float32)).to_dataset(name="land_cover")
    placing = {key: dataset[key] for key in ("lat", "lon") if key in dataset.data_vars}
    return found.assign_coords(placing).assign_attrs(crs=dataset.attrs.get("crs", ""))


def _nothing_left(empty: list[str], options: ReadOptions) -> InputError:
    if not empty:
        return InputError("There is nothing to read. Give at least one sound file or dataset.")
    if options.start is None and options.end is None:
        return InputError(f"{listed(empty, 3)} holds no dates. Check how it was made.")
    first, last = ("any" if day is None else day for day in (options.start, options.end))
    return InputError(
        f"{listed(empty, 3)} has no observation from start {first} to end {last}. Widen the date "
        "range; `seamcube info` shows the input's."
    )


def _check_numbers(options: ReadOptions) -> None:
    for name in ("lat", "lon", "scale", "nodata", "year"):
        value, kind = getattr(options, name), Integral if name == "year" else Real
        if value is not None and not isinstance(value, kind):
            raise InputError(f"`{name}` must be a number, not {value!r}.")
    if options.scale is not None and not 0 < options.scale < math.inf:
        raise InputError(f"`scale` must be above 0, as 0.0001, not {options.scale}.")
    if (options.lat is None) != (options.lon is None):
        raise InputError("Give both `lat` and `lon` (--lat, --lon), or neither.")
    if options.lat is not None:
        check_positions([options.lat], [options.lon])
