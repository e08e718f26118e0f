"""What the products' QA bits say, as flags. Land and water bits never mask anything."""

from seamcube.model.stack import Flag
from seamcube.products.schema import Bits, Rule

_CLOUD = Flag.UNUSABLE | Flag.CLOUD
_SHADOW = Flag.UNUSABLE | Flag.SHADOW
_SNOW = Flag.SNOW | Flag.INTERNAL_SNOW


def _rule(layer: str, flags: Flag, *when: Bits) -> Rule:
    return Rule(layer, flags, when)


def _unset(bit: int) -> Bits:
    return Bits(bit, values=(0,))


# MOD09 carries two cloud masks, MOD35's (bits 0-1) and its own (bit 10), and each takes snow for
# cloud at times. Where one says cloud and the other sees snow, the observation is only doubtful.
MOD09 = (
    _rule("state", _CLOUD, Bits(0, 2, (1,)), _unset(15)),
    _rule("state", _CLOUD, Bits(10), Bits(0, 2, (1, 2))),
    _rule("state", _CLOUD, Bits(10), _unset(12)),
    _rule("state", Flag.DOUBTFUL, Bits(0, 2, (1,)), Bits(15)),
    _rule("state", Flag.DOUBTFUL, Bits(10), Bits(12)),
    _rule("state", Flag.DOUBTFUL, Bits(0, 2, (2,))),  # mixed
    _rule("state", _SHADOW, Bits(2)),
    _rule("state", Flag.DOUBTFUL, Bits(6, 2, (3,))),  # high aerosol
    _rule("state", Flag.DOUBTFUL, Bits(8, 2, (1, 2, 3))),  # cirrus
    _rule("state", Flag.DOUBTFUL, Bits(13)),  # next to a cloud
    _rule("state", Flag.SNOW, Bits(12)),
    _rule("state", _SNOW, Bits(15)),
    _rule("quality", Flag.DOUBTFUL, Bits(0, 2, (1,))),  # less than ideal
    _rule("quality", Flag.UNUSABLE, Bits(0, 2, (2, 3))),  # not produced
)

MOD13 = (
    _rule("reliability", Flag.DOUBTFUL, Bits(0, 2, (1,))),
    _rule("reliability", _SNOW, Bits(0, 2, (2,))),
    _rule("reliability", _CLOUD, Bits(0, 2, (3,))),
    _rule("quality", Flag.DOUBTFUL, Bits(0, 2, (1, 2))),
    _rule("quality", _CLOUD, Bits(0, 2, (2,)), _unset(14)),
    _rule("quality", Flag.UNUSABLE, Bits(0, 2, (3,))),
    _rule("quality", Flag.DOUBTFUL, Bits(10)),  # mixed cloud
    _rule("quality", _SNOW, Bits(14)),
    _rule("quality", Flag.DOUBTFUL, Bits(15)),  # possible shadow
)

MOD15 = (
    _rule("quality", _CLOUD, Bits(3, 2, (1,))),
    _rule("quality", Flag.DOUBTFUL, Bits(3, 2, (2,))),  # mixed
    _rule("quality", Flag.DOUBTFUL, Bits(5, 3, (2, 3))),  # back-up algorithm
    _rule("quality", Flag.UNUSABLE, Bits(5, 3, (4,))),
    _rule("extra", _SNOW, Bits(2)),
    _rule("extra", Flag.DOUBTFUL, Bits(4)),  # cirrus
    _rule("extra", _CLOUD, Bits(5), _unset(2)),
    _rule("extra", _SHADOW, Bits(6)),
)

VIIRS = (
    _rule("qf1", _CLOUD, Bits(2, 2, (2, 3))),
    _rule("qf1", Flag.UNUSABLE, Bits(4)),  # night
    _rule("qf2", _SHADOW, Bits(3)),
    _rule("qf2", Flag.DOUBTFUL, Bits(4)),  # heavy aerosol
    _rule("qf2", _SNOW, Bits(5)),
    _rule("qf2", Flag.DOUBTFUL, Bits(6, 2, (1, 2, 3))),  # cirrus
    _rule("qf7", _SNOW, Bits(0)),
    _rule("qf7", Flag.DOUBTFUL, Bits(1)),  # next to a cloud
    _rule("qf7", Flag.DOUBTFUL, Bits(4)),  # thin cirrus
)

_LANDSAT = (
    _rule("pixel", Flag.UNUSABLE, Bits(0)),  # fill
    _rule("pixel", Flag.DOUBTFUL, Bits(1, 2, (1, 2, 3))),  # next to a cloud, cirrus
    _rule("pixel", _CLOUD, Bits(3)),
    _rule("pixel", _SHADOW, Bits(4)),
    _rule("pixel", _SNOW, Bits(5)),
)
TM = (
    *_LANDSAT,
    *(_rule("saturation", Flag.DOUBTFUL, Bits(bit)) for bit in (0, 1, 2, 3, 4, 6)),
    _rule("saturation", Flag.UNUSABLE, Bits(9)),  # dropped pixel
)
OLI = (
    *_LANDSAT,
    *(_rule("saturation", Flag.DOUBTFUL, Bits(bit)) for bit in range(1, 7)),
    _rule("saturation", Flag.UNUSABLE, Bits(11)),  # hidden by terrain
    _rule("aerosol", Flag.DOUBTFUL, Bits(6, 2, (3,))),
)

HLS = (
    _rule("fmask", _CLOUD, Bits(1)),
    _rule("fmask", Flag.DOUBTFUL, Bits(2)),  # next to a cloud or shadow
    _rule("fmask", _SHADOW, Bits(3)),
    _rule("fmask", _SNOW, Bits(4)),
    _rule("fmask", Flag.DOUBTFUL, Bits(6, 2, (3,))),  # high aerosol
)

# The classes of Fmask 3, as in time series caches: 2 shadow, 3 snow, 4 cloud.
FMASK_CLASSES = (
    _rule("fmask", _SHADOW, Bits(0, 3, (2,))),
    _rule("fmask", _SNOW, Bits(0, 3, (3,))),
    _rule("fmask", _CLOUD, Bits(0, 3, (4,))),
)


def magnitude_inversions(layers: tuple[str, ...]) -> tuple[Rule, ...]:
    """MCD43's back-up inversion, in any band, makes the observation doubtful."""
    return tuple(_rule(layer, Flag.DOUBTFUL, Bits(0)) for layer in layers)
