"""A product's image decoded on the server, by the same table as the local readers use.

The result has seamcube's names and the product's stored units, as doubles, so that a pull loses
nothing and an export fits 16 bits. QA words never travel: xee's float32 would drop their low bits.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import attrgetter

import ee

from seamcube.model.stack import VEILED_BANDS, Flag
from seamcube.products.flags import faults_of, flags_at_fill
from seamcube.products.schema import Bits, Layer, Product, Rule

TIME = "system:time_start"
DAY = 86_400_000  # milliseconds
_LONGEST_COMPOSITE = 32  # days
_NO_CODE = Bits(0, values=())


@dataclass(frozen=True)
class Stored:
    """A variable as the server sends it. Its value is `stored * scale + offset`."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    step: float = 1.0  # in stored units, to which an export rounds it


def variables(product: Product, layers: Sequence[Layer]) -> tuple[Stored, ...]:
    """The bands of `decoded`, in order."""
    measured = [Stored(layer.name, layer.scale, layer.offset) for layer in layers]
    if angles := product.layers_of("angle"):
        measured += [Stored(name, angles[0].scale) for name in ("sza", "vza", "raa")]
    flags = [Stored("flags")] if product.rules else []
    days = [Stored("day_offset") for _ in product.layers_of("day")]
    veiled = [Stored(VEILED_BANDS[it.name], it.scale, it.offset) for it in _veiled(product, layers)]
    return (*measured, *flags, *days, *veiled)


def decoded(image: ee.Image, product: Product, layers: Sequence[Layer]) -> ee.Image:
    """`layers`, masked where they are unusable; and angles and flags, which always stay.

    What the mask takes from cloudy observations is kept in veiled layers, as evidence of snow.
    """
    result = stored_values(image, layers)
    if any(faults_of(product, layer.name, layer.ee_name) for layer in layers):
        result = result.updateMask(_sound(image, product, layers))
    flags = _flags(image, product) if product.rules else None
    parts = [*_angles(image, product), flags, *_day_offset(image, product)]
    if flags is not None:
        if names := [layer.name for layer in _veiled(product, layers)]:
            veiled = result.select(names, [VEILED_BANDS[name] for name in names])
            parts.append(veiled.updateMask(lacks(flags, Flag.CLOUD | Flag.SHADOW).Not()))
        result = result.updateMask(lacks(flags, Flag.UNUSABLE))
    result = reduce(ee.Image.addBands, [each for each in parts if each is not None], result)
    return ee.Image(result.toDouble().set(TIME, image.get(TIME)))


def lacks(flags: ee.Image, unwanted: Flag) -> ee.Image:
    return flags.toInt32().bitwiseAnd(int(unwanted)).eq(0)


def stored_values(image: ee.Image, layers: Sequence[Layer]) -> ee.Image:
    """Layers under their decoded names, masked at fill and outside their valid range."""
    parts = []
    for (fill, (low, high)), alike in itertools.groupby(layers, attrgetter("fill", "valid")):
        theirs, ours = zip(*((layer.ee_name, layer.name) for layer in alike), strict=True)
        values = image.select(list(theirs), list(ours)).toDouble()
        tests = [values.gte(low), values.lte(high)]
        tests += [values.neq(each) for each in fill if low <= each <= high]
        parts.append(values.updateMask(reduce(ee.Image.And, tests)))
    return reduce(ee.Image.addBands, parts)


def _veiled(product: Product, layers: Sequence[Layer]) -> list[Layer]:
    cloudy = any(rule.flags & Flag.CLOUD for rule in product.rules)
    return [layer for layer in layers if cloudy and layer.name in VEILED_BANDS]


def _sound(image: ee.Image, product: Product, layers: Sequence[Layer]) -> ee.Image:
    """A band for each of `layers`, 0 where a QA code of its own blanks it."""
    faults = [faults_of(product, layer.name, layer.ee_name) for layer in layers]
    parts = []
    for name in dict.fromkeys(fault.layer for its in faults for fault in its):
        # A code is looked up in a constant whose set bits are the bad codes.
        fields = [next((it.bits for it in its if it.layer == name), _NO_CODE) for its in faults]
        rows = [(it.bit, 2**it.width - 1, sum(1 << code for code in it.values)) for it in fields]
        shifts, masks, bad = (ee.Image.constant(list(each)) for each in zip(*rows, strict=True))
        word, known = _word(image, product.layer(name))
        faulty = bad.rightShift(word.rightShift(shifts).bitwiseAnd(masks)).bitwiseAnd(1)
        parts.append(faulty.updateMask(known).unmask(0, False).eq(0))
    return reduce(ee.Image.And, parts)


def _word(image: ee.Image, layer: Layer) -> tuple[ee.Image, ee.Image]:
    """A QA layer, and where it is not fill."""
    word = image.select([layer.ee_name]).toInt64()
    return word, reduce(ee.Image.And, (word.neq(int(fill)) for fill in layer.fill))


def _flags(image: ee.Image, product: Product) -> ee.Image:
    ruled = {rule.layer for rule in product.rules}
    parts = [_layer_flags(image, product, each) for each in product.layers if each.name in ruled]
    return reduce(ee.Image.bitwiseOr, parts).rename("flags")


def _layer_flags(image: ee.Image, product: Product, layer: Layer) -> ee.Image:
    """Each way for a rule to hold is a band, so that the graph stays small."""
    rules = (rule for rule in product.rules if rule.layer == layer.name)
    columns = zip(*(pattern for rule in rules for pattern in _patterns(rule)), strict=True)
    masks, values, flags = (ee.Image.constant(list(each)) for each in columns)
    word, known = _word(image, layer)
    found = word.bitwiseAnd(masks).eq(values).multiply(flags).reduce(ee.Reducer.bitwiseOr())
    return found.updateMask(known).unmask(flags_at_fill(product, layer.name), False).toInt32()


def _patterns(rule: Rule) -> Iterator[tuple[int, int, int]]:
    """The bits that a rule reads, each of their values at which it holds, and its flags."""
    mask = sum((2**bits.width - 1) << bits.bit for bits in rule.when)
    choices = ([value << bits.bit for value in bits.values] for bits in rule.when)
    return ((mask, sum(chosen), int(rule.flags)) for chosen in itertools.product(*choices))


def _angles(image: ee.Image, product: Product) -> Iterator[ee.Image]:
    if not (layers := product.layers_of("angle")):
        return
    angles, turn = stored_values(image, layers), round(360 / layers[0].scale)
    if any(layer.name == "raa" for layer in layers):
        apart = angles.select(["raa"]).abs().mod(turn)
    else:
        apart = angles.select(["saa"]).subtract(angles.select(["vaa"])).abs().mod(turn)
    yield angles.select(["sza", "vza"])
    yield apart.min(apart.multiply(-1).add(turn)).rename("raa")


def _day_offset(image: ee.Image, product: Product) -> Iterator[ee.Image]:
    """Days from a composite's date to each pixel's own, which may lie in the next year."""
    if not (layers := product.layers_of("day")):
        return
    day = stored_values(image, layers).subtract(1)

    def counted_from(days_later: int) -> ee.Image:
        date = ee.Date(ee.Number(image.get(TIME)).add(days_later * DAY))
        return day.subtract(ee.Image.constant(date.getRelative("day", "year"))).add(days_later)

    offset = counted_from(0)
    offset = offset.where(offset.lt(-_LONGEST_COMPOSITE), counted_from(_LONGEST_COMPOSITE))
    yield (
        offset.updateMask(offset.abs().lte(_LONGEST_COMPOSITE))
        .unmask(0, False)
        .rename("day_offset")
    )
