"""What a user's own collection holds of its product: which layers, and in which units."""

import warnings
from dataclasses import replace
from itertools import product as pairs

import ee
import numpy as np

from seamcube.errors import InputError, InputWarning
from seamcube.io.identify.layers import listed
from seamcube.io.regions import Region
from seamcube.products.recognition import match_layers
from seamcube.products.schema import Layer, Product
from seamcube_gee.images.sources import SERVED, Source, with_linked
from seamcube_gee.places.geometry import table_at, table_values
from seamcube_gee.places.grids import POINTS
from seamcube_gee.service.faults import fetch

_IMAGES_SAMPLED, _POINTS_SAMPLED = 200, 25
# How far a user's correction may move a value: a floor, and a share of the catalogue's value less
# its offset. Weather, which the catalogue keeps as floats, is corrected by more.
_NEAR, _NEAR_SHARE, _NEAR_SHARE_OF_FLOATS = 0.02, 0.15, 0.75
_LEAST_AGREEMENT = 0.2  # of the samples; the others may be gaps that the user has filled


def inspect(
    images: ee.ImageCollection, name: str, product: Product, region: Region, added: set[str]
) -> tuple[Product, frozenset[str]]:
    """The product as these images have it, and the bands that are physical, not stored integers.

    Integer bands are as stored. Floats may be either, so their values decide. The layers in
    `added` are not among the images' bands, and stay.
    """
    first = ee.Image(images.first())
    types, properties = fetch(ee.List([first.bandTypes(), first.propertyNames()]), f"open {name}")
    found = {
        layer.name: replace(layer, spellings=(band,))
        for band, layer in match_layers(product, types).items()
    }
    found |= {it.name: it for it in product.layers if it.ee_name in (*added, *properties)}
    precisions = {band: each["precision"] for band, each in types.items()}
    floats = [
        layer
        for layer in found.values()
        if precisions.get(layer.ee_name, "int") != "int" and layer.dtype != "float32"
    ]
    changed = _not_as_stored(images, name, floats, region) if floats else set()
    changed |= {it for it in floats if it.dtype == "uint32" and precisions[it.ee_name] == "float"}
    lost = {layer.name for layer in changed if layer.kind not in ("band", "angle")}
    if any(layer.name not in found for layer in product.layers_of("angle")):
        lost |= {layer.name for layer in product.layers_of("angle")}
    kept = tuple(found[it.name] for it in product.layers if it.name in found.keys() - lost)
    held = _with_layers(product, kept)
    _report(name, product, held, list(types), sorted(found[it].ee_name for it in lost & set(found)))
    return held, frozenset(layer.ee_name for layer in changed if layer.name not in lost)


def require_units(
    images: ee.ImageCollection,
    source: Source,
    held: Product,
    physical: frozenset[str],
    catalogue: ee.ImageCollection,
    region: Region,
) -> None:
    """Refuse bands that, as we would read them, are unlike the `catalogue`'s that they came from.

    No range of values tells Landsat's integers from reflectance times 10,000.
    """
    whole, layers = SERVED[held.name], held.layers_of("band")
    if not layers:
        return
    names = [whole.layer(layer.name).ee_name for layer in layers]
    shares = [_NEAR_SHARE_OF_FLOATS if it.dtype == "float32" else _NEAR_SHARE for it in layers]

    def less_offset(values: ee.Image, scaled: list[bool]) -> ee.Image:
        steps = [
            (1.0, -it.offset) if done else (it.scale, 0.0)
            for it, done in zip(layers, scaled, strict=True)
        ]
        scales, shifts = (
            ee.Image.constant(list(map(float, it))) for it in zip(*steps, strict=True)
        )
        return values.toDouble().multiply(scales).add(shifts)

    def agreement(image: ee.Image) -> ee.Image:
        given = image.select([layer.ee_name for layer in layers])
        own = less_offset(given, [layer.ee_name in physical for layer in layers])
        original = with_linked(image, source, catalogue, names).select(names)
        original = less_offset(original, [whole.ee_scaled] * len(layers))
        allowed = original.abs().multiply(ee.Image.constant(shares)).add(_NEAR)
        return own.subtract(original).abs().lte(allowed).updateMask(given.neq(0)).toDouble()

    mean = images.limit(_IMAGES_SAMPLED).map(agreement).mean()
    table = table_at(mean, len(layers), _points(region), POINTS)
    found = table_values(fetch(table, f"sample {source}"), len(layers))
    for layer, name, agreed in zip(layers, names, found, strict=True):
        if np.isfinite(agreed).any() and np.nanmean(agreed) < _LEAST_AGREEMENT:
            scaled = f", or multiply it by {layer.scale:g}" + f" and add {layer.offset:g}" * bool(
                layer.offset
            )
            raise InputError(
                f"{layer.ee_name} of {source} is far from the catalogue's {name} in the same "
                "images, so it is another band or in unknown units. Leave it as the catalogue has "
                f"it{'' if whole.ee_scaled or layer.dtype == 'float32' else scaled}."
            )


def _not_as_stored(
    images: ee.ImageCollection, name: str, layers: list[Layer], region: Region
) -> set[Layer]:
    """Those with fractions, and within the physical range if they measure anything."""

    def sizes(image: ee.Image) -> ee.Image:
        values = image.select([layer.ee_name for layer in layers]).toDouble().abs()
        return values.addBands(values.mod(1))

    count, points = 2 * len(layers), _points(region)
    table = table_at(images.limit(_IMAGES_SAMPLED).map(sizes).max(), count, points, POINTS)
    values = table_values(fetch(table, f"sample {name}"), count)
    largest, fraction = np.fmax.reduce(values, axis=1).reshape(2, -1)
    changed = set()
    for layer, size, part in zip(layers, largest, fraction, strict=True):
        if np.isnan(size):
            raise InputError(
                f"{layer.ee_name} of {name} holds floats, and no value was found in the region to "
                "tell whether they are scaled. Leave it as the product's integers."
            )
        reach = max(abs(each * layer.scale + layer.offset) for each in layer.valid)
        if part > 0 and size <= reach + 2:
            changed.add(layer)
    angles = {layer for layer in layers if layer.kind == "angle"}
    # They follow the sun's zenith: a view zenith of 90 may be 0.9 degrees.
    return changed | angles if any(it.name == "sza" for it in changed) else changed - angles


def _points(region: Region) -> list[tuple[float, float]]:
    if region.names:
        return list(
            zip(*(each[:_POINTS_SAMPLED].tolist() for each in region.outline()), strict=True)
        )
    west, south, east, north = region.shape.bounds
    across, up = (np.linspace(*each, 7)[1:-1].tolist() for each in ((west, east), (south, north)))
    return [*pairs(across, up), region.shape.representative_point().coords[0]]


def _with_layers(product: Product, layers: tuple[Layer, ...]) -> Product:
    names = {layer.name for layer in layers}
    return replace(
        product,
        layers=layers,
        rules=tuple(each for each in product.rules if each.layer in names),
        faults=tuple(each for each in product.faults if each.layer in names),
    )


def _report(name: str, whole: Product, held: Product, bands: list[str], lost: list[str]) -> None:
    if not held.layers_of("band", "class"):
        wanted = listed([layer.ee_name for layer in whole.layers_of("band", "class")])
        raise InputError(
            f"No band of {whole.name} is in {name}, only {listed(bands)}. Keep some of {wanted}."
        )
    if lost:
        message = f"{listed(lost)} of {name} cannot be used: QA must stay whole numbers, and angles"
        warnings.warn(f"{message} need all of their set.", InputWarning, stacklevel=2)
    elif whole.layers_of("angle") and not held.layers_of("angle"):
        message = f"There are no angles in {name}, so its views cannot be adjusted. Keep all of"
        wanted = listed([layer.ee_name for layer in whole.layers_of("angle")])
        warnings.warn(f"{message} {wanted}.", InputWarning, stacklevel=2)
    if whole.cloud_layers and not {rule.layer for rule in held.rules} & set(whole.cloud_layers):
        mask = whole.layer(whole.cloud_layers[0]).ee_name
        message = f"There is no {mask} in {name}, so clouds that you have not masked may count as"
        warnings.warn(f"{message} clear. Keep that band to mask them.", InputWarning, stacklevel=2)
