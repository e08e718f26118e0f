"""Which product a set of layer names belongs to."""

import re
from collections.abc import Iterable, Sequence
from functools import cache

from seamcube.errors import InputError
from seamcube.model.stack import ANGLES, REFLECTANCE
from seamcube.products.schema import Layer, Product, fold
from seamcube.products.table import KERNELS, PRODUCTS

# seamcube's own names for values, which are valid in any product.
OWN_BANDS = (
    *REFLECTANCE,
    *("ndvi", "evi", "nbr", "nirv", "lai", "fpar", "soil_moisture", "land_cover"),
    *(
        f"{band}_{part}"
        for band in (*REFLECTANCE, "shortwave")
        for part in (*KERNELS, "quality", "bsa", "wsa")
    ),
)
OWN_ANGLES = (*ANGLES, "saa", "vaa")
# No ground is 0 in all of these at once, but an export's undeclared gaps are.
NEVER_ALL_ZERO = (*REFLECTANCE, "ndvi", "evi", *(f"{band}_iso" for band in REFLECTANCE))

# Names that many products share, and so prove nothing.
_NUMBERED = re.compile(r"(b|band|m|i)\d+a?")
_AMBIGUOUS = {"qa", "dayofyear"}
_COMMON = {*_AMBIGUOUS, *map(fold, (*OWN_BANDS, *OWN_ANGLES))}
_NASA_NAME = re.compile(r"(?<![A-Z])(M[OYC]D|VNP|VJ[12])\d\d[A-Z]{1,3}\d?H?")


def is_numbered(name: str) -> bool:
    """Whether a name is a bare band number, whose meaning depends on the sensor."""
    return bool(_NUMBERED.fullmatch(fold(name)))


def product_in_text(text: str, among: Iterable[Product] = PRODUCTS.values()) -> Product | None:
    """The one product that a file name or a title mentions."""
    found = [each for each in among if _mention(each.name).search(text)]
    return found[0] if len(found) == 1 else None


def unread_product_in(text: str) -> str | None:
    """The name of a MODIS or VIIRS product in `text` that the table lacks."""
    match = _NASA_NAME.search(text.upper())
    return match[0] if match and not product_in_text(match[0]) else None


def match_layers(product: Product, names: Iterable[str]) -> dict[str, Layer]:
    """The product's layers among `names`, keyed by those names. Decoded names count too."""
    folded = {fold(name): name for name in reversed(list(names))}
    found = {}
    for layer, spellings in _spellings(product):
        name = next((folded[each] for each in spellings if each in folded), None)
        if name is not None:
            found[name] = layer
    return found


def recognise(names: Sequence[str], hints: Sequence[str] = ()) -> Product | None:
    """The product that has most of these layers; None if they are in no product's own names.

    `hints` are file names or titles, which settle ties such as Terra against Aqua.
    """
    folded = set(map(fold, names))
    telling = {name for name in folded if name not in _COMMON and not is_numbered(name)}
    candidates = [each for each in PRODUCTS.values() if telling & _known(each)]
    scores = {each.name: len(folded & _known(each)) for each in candidates}
    best = [each for each in candidates if scores[each.name] == max(scores.values())]
    foreign = {fold(name) for name in names if name not in (*OWN_BANDS, *OWN_ANGLES)}
    foreign -= _AMBIGUOUS
    possible = [each for each in PRODUCTS.values() if foreign & _known(each)]
    hinted = next(filter(None, (product_in_text(hint, possible) for hint in hints)), None)
    if hinted and _at_least_as_fit(hinted, best, names):
        return hinted
    if len({_meanings(each, names) for each in best}) > 1:
        raise InputError(
            f"These layer names mean different bands in {', '.join(each.name for each in best)}. "
            "Say which it is with `product=` (--product)."
        )
    if _names_aqua(hints):
        best = [each for each in best if each.sensor == "aqua"] or best
    return best[0] if best else None


def _names_aqua(hints: Sequence[str]) -> bool:
    named = (set(re.findall(r"(?<![a-z])(terra|aqua)(?![a-z])", hint.lower())) for hint in hints)
    return next(filter(None, named), None) == {"aqua"}


def _at_least_as_fit(hinted: Product, best: list[Product], names: Sequence[str]) -> bool:
    # An empty column, such as SR_B6 in a Landsat 5 table, must not outvote the file's name.
    same_layout = any(each.cloud_layers == hinted.cloud_layers == ("pixel",) for each in best)
    counts = [len(match_layers(each, names)) for each in best]
    return same_layout or hinted in best or len(match_layers(hinted, names)) >= max(counts or [0])


def _meanings(product: Product, names: Sequence[str]) -> frozenset[tuple[str, str, float]]:
    found = match_layers(product, names).items()
    return frozenset((name, layer.name, layer.scale) for name, layer in found)


@cache
def _spellings(product: Product) -> tuple[tuple[Layer, tuple[str, ...]], ...]:
    def decoded(layer: Layer) -> tuple[str, ...]:
        return (layer.name,) if layer.kind in ("band", "angle", "class") else ()

    return tuple(
        (layer, tuple(map(fold, (*layer.spellings, *decoded(layer))))) for layer in product.layers
    )


@cache
def _known(product: Product) -> frozenset[str]:
    read = (spelling for layer in product.layers for spelling in layer.spellings)
    return frozenset(map(fold, (*read, *product.unread)))


@cache
def _mention(name: str) -> re.Pattern[str]:
    spellings = (re.sub("[-_]", "[-_ ]?", each) for each in (name, *PRODUCTS[name].aliases))
    return re.compile(rf"(?<![a-z])({'|'.join(spellings)})", re.IGNORECASE)
