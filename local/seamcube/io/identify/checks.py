"""Whether the values bear a reading out. A decision stands or is refused, and never changes."""

import math
from collections.abc import Mapping
from warnings import warn

import numpy as np
from numpy.typing import NDArray

from seamcube.errors import InputError, InputWarning
from seamcube.io.identify.reading import LayerReading, Reading
from seamcube.io.identify.samples import ENOUGH, distinct, restored, telling
from seamcube.model.stack import ALL_REFLECTANCE, Flag
from seamcube.products.flags import qa_doubt
from seamcube.products.table import PRODUCTS

_LAI_CODES = tuple(range(248, 256))
_SENTINELS = 5  # distinct values out of range that may be undeclared fills
_CODES = 20  # more than any product has beyond its range
# Of products whose kin number their bands otherwise, a band that the kin lack.
_TELLTALES = {"HLSS30": "nir", "LC08": "swir16", "LC09": "swir16"}
# How near to 0 real values come, where any is 0.
_NEAR_ZERO = dict.fromkeys(ALL_REFLECTANCE, 0.005) | dict.fromkeys(
    ("ndvi", "evi", "nbr", "nirv", "fpar", "soil_moisture"), 0.05
)
_NEAR_ZERO["lai"] = 0.35
_USERS_WORD = ("`product=`", "the file's name", "the folder's name", "the files' or folders' names")


def check_layers(reading: Reading, values: Mapping[str, NDArray]) -> bool:
    """Judge the layers as a whole. `values` are by the input's names."""
    samples = {}
    for layer in (each for each in reading.layers if each.source in values):
        if layer.kind in ("band", "angle"):
            stored = restored(
                telling(values[layer.source], layer.scaling.fills), layer.scaling.restore
            )
            samples[layer] = distinct(stored, layer.scaling.fills)
            _check_range(layer, samples[layer])
        check_block(values[layer.source], layer, qa_product(reading), whole=True)
    _check_brightness(samples)
    witnesses = [values[each.source] for each in sensor_witnesses(reading)]
    if witnesses and witnesses[0].ndim > 1:  # a sample of blocks has no dates
        check_one_sensor(*witnesses, reading=reading)
    return True


def qa_product(reading: Reading) -> str:
    """Whose QA words to expect. Once the metadata have settled which Landsat, any's will do."""
    product = PRODUCTS.get(reading.product.value)
    named = not (reading.by_layers_alone or reading.product.evidence.startswith(_USERS_WORD))
    return (
        "Landsat-C2-L2"
        if named and product and "pixel" in product.cloud_layers
        else reading.product.value
    )


def check_block(given: NDArray, layer: LayerReading, product: str, whole: bool = False) -> NDArray:
    """Judge every value of a block by itself, and return the block."""
    if layer.kind == "qa":
        _check_qa(given, layer, product, whole)
    elif (layer.kind == "band" or layer.name == "sza") and given.itemsize > 2 and given.size:
        _check_one_scale(restored(given, layer.scaling.restore), layer)
    return given


def check_flags(given: NDArray, fills: tuple[float, ...]) -> NDArray:
    """Another tool's quality layer may be called `flags` too."""
    odd = given[(given < 0) | (given > sum(Flag))] if given.dtype != bool else np.zeros(0)
    if (odd := distinct(odd, (*fills, -1, 255))).size:
        raise InputError(
            f"flags holds {odd[0]:g}, which seamcube's flags never do. If it is your own quality "
            "layer, mask the bands with it and drop it, or make it 1 where they are unusable."
        )
    return given


def warn_of_zeros(decoded: NDArray, layer: LayerReading) -> NDArray:
    """One band cannot prove that its zeros are gaps, but real ones have neighbours in value."""
    zero = np.float32(layer.scaling.offset)
    if layer.name in _NEAR_ZERO and (count := np.count_nonzero(decoded == zero)) >= 3:
        near = -count
        for image in np.array_split(decoded, min(len(decoded), 8)):
            near += np.count_nonzero(np.abs(image - zero) <= _NEAR_ZERO[layer.name])
            if count <= 20 * near:
                return decoded
        if count < np.count_nonzero(np.isfinite(decoded)):
            warn(
                f"{layer.source} is exactly 0 in many places, and hardly ever near it. If those "
                "are gaps, say so with `nodata=0` (--nodata 0).",
                InputWarning,
                stacklevel=2,
            )
    return decoded


def _check_range(layer: LayerReading, sample: NDArray) -> None:
    """Refuse values that the chosen scale leaves outside their physical range."""
    if not sample.size:
        return
    scaling, (low, high) = layer.scaling, layer.scaling.limits
    values = sample * scaling.scale + scaling.offset
    outside = (values < low) | (values > high)
    mixed = np.sum(np.abs(values) > 10 * max(-low, high)) > _SENTINELS and outside.mean() > 0.05
    negative = layer.name in ALL_REFLECTANCE and np.quantile(values, 0.75) < -0.05
    fractions = values != np.rint(values)
    lost = outside[fractions] if scaling.scale == 1 and fractions.any() else outside
    if lost.mean() > 0.5 or mixed or negative:
        typical = np.median(sample[outside] if outside.any() else sample)
        raise _wrong_scale(layer, typical, f"does not fit its range of {low:g} to {high:g}")
    # Fills and codes are few. So many distinct values are measurements, as of LAI in tenths.
    if scaling.scale == 1 and np.sum(outside & fractions) > max(_CODES, 0.05 * fractions.sum()):
        warn(
            f"{layer.source} is often outside its range of {low:g} to {high:g}, such as "
            f"{np.median(values[outside & fractions]):g}, and those values are left out. If it is "
            "in another scale, the rest are wrong too: convert it to physical values.",
            InputWarning,
            stacklevel=2,
        )
    if layer.name == "sza" and fractions.sum() >= ENOUGH and values.max() < math.pi / 2:
        raise InputError(
            f"{layer.source} never exceeds {values.max():.2f}, so the angles seem to be in "
            "radians. Convert them to degrees, or set their `units` attribute to 'radians'."
        )


def _check_brightness(samples: Mapping[LayerReading, NDArray]) -> None:
    """Refuse what is darker than land: percent or bytes as stored integers, or a scale twice."""
    bands = {it: each for it, each in samples.items() if it.name in ALL_REFLECTANCE}
    scaled = {it: each for it, each in bands.items() if it.scaling.scale < 1e-3}
    scaled = {it: each for it, each in scaled.items() if "`scale=`" not in it.scale_evidence}
    values = np.concatenate([np.zeros(0), *scaled.values()])
    # Visible bands alone can be that dark, over forest.
    tells = any(it.name in ("nir", "swir12", "swir16") for it in scaled) or np.any(values % 1)
    if tells and values.size >= ENOUGH and 0 < np.median(values) <= values.max() <= 255:
        raise _wrong_scale(
            next(iter(scaled)), np.median(values), "is too small for a stored integer"
        )
    for layer, sample in bands.items():
        if layer.scaling.scale == 1 and sample.size >= ENOUGH and np.abs(sample).max() < 3e-4:
            raise _wrong_scale(layer, np.median(sample), "seems to have been scaled twice")


def _check_one_scale(stored: NDArray, layer: LayerReading) -> None:
    """Refuse stored integers among physical values, and the reverse, however few their dates."""
    scaling, reach = layer.scaling, max(map(abs, layer.scaling.limits))
    if not math.isfinite(reach):
        return
    if scaling.scale == 1:
        beyond = distinct(stored[np.abs(stored) > reach], (*scaling.fills, *_LAI_CODES))
        odd = beyond[beyond % 1 == 0]
        if odd.size <= _SENTINELS:
            return
    elif scaling.scale < 1 and stored.dtype.kind == "f":
        small = (np.abs(stored) <= reach) & (stored != np.rint(stored))
        odd = distinct(stored[small], scaling.fills)
        if not odd.size or not (
            layer.whole or (scaling.scale <= 1e-3 and _fill_a_date(small, stored))
        ):
            return
    else:
        return
    raise InputError(
        f"{layer.source} is partly in the wrong scale: it mixes stored integers with physical "
        f"values, such as {odd[odd.size // 2]:g}. Open the parts that were scaled differently as "
        "separate inputs of one list."
    )


def _fill_a_date(small: NDArray[np.bool_], stored: NDArray) -> bool:
    """Averaged integers are small fractions now and then, but not throughout."""
    held = np.isfinite(stored) & (stored != 0)
    counts, totals = (each.reshape(len(stored), -1).sum(axis=1) for each in (small, held))
    overall = counts.sum() > max(_SENTINELS, 0.05 * totals.sum())
    return bool(overall or np.any((counts >= ENOUGH) & (counts > 0.9 * totals)))


def _check_qa(given: NDArray, layer: LayerReading, product: str, whole: bool) -> None:
    if given.dtype.kind == "u" and given.itemsize <= 2:
        counts = np.bincount(given.reshape(-1))
        values = np.arange(counts.size)
    else:
        values, counts = np.unique(given, return_counts=True)
    kept = ~np.isin(values, layer.scaling.fills)
    stored = restored(values[kept], layer.scaling.restore)
    if doubt := qa_doubt(PRODUCTS[product], layer.name, stored, counts[kept], whole=whole):
        raise InputError(
            f"{layer.source} {doubt}. Name the true product with `product=` (--product), or mask "
            "the clouds yourself, leave this layer out and pass `masked=True` (--masked)."
        )


def sensor_witnesses(reading: Reading) -> list[LayerReading]:
    """A band that another sensor with the same layer names lacks, and then the other bands."""
    bands = {it.name: it for it in reading.of_kind("band") if it.source != it.name}
    telltale = bands.pop(_TELLTALES.get(reading.product.value, ""), None)
    if not (reading.by_layers_alone and telltale and bands):
        return []
    return [telltale, *bands.values()] if telltale.source.upper().startswith(("B", "SR_B")) else []


def check_one_sensor(*blocks: NDArray, reading: Reading) -> NDArray:
    """Dates that lack a band altogether are another sensor's, whose numbers mean other bands.

    `blocks` are those of `sensor_witnesses`. The first is returned.
    """
    layers = sensor_witnesses(reading)

    def held(given: NDArray, layer: LayerReading) -> NDArray:
        seen = np.isfinite(given) & (given != 0) & ~np.isin(given, layer.scaling.fills)
        return seen.reshape(len(given), -1).sum(axis=1)

    telltale, *others = map(held, blocks, layers)
    if np.max(others, axis=0)[telltale == 0].sum() >= 3:
        raise InputError(
            f"Some dates have no {layers[0].source}, so they seem to be of a sensor that numbers "
            f"its bands unlike {reading.product.value}. Name each date's scene in an `id` "
            "coordinate, or the product with `product=` (--product)."
        )
    return blocks[0]


def _wrong_scale(layer: LayerReading, typical: float, cause: str) -> InputError:
    way_out = "Convert the angles to degrees."
    if layer.kind == "band":
        way_out = (
            "Give the factor with `scale=` (--scale), such as 0.0001 for stored integers or 0.01 "
            "for percent, and any offset with `offset=` (--offset), such as -0.1 for Sentinel-2 "
            "from baseline 04.00; Landsat Collection 2 has 2.75e-5 and -0.2. Or name the product "
            "with `product=` (--product)."
        )
    return InputError(
        f"{layer.source} is in the wrong scale: a typical value, {typical:g}, {cause}. {way_out}"
    )
