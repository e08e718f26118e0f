"""A product's QA rules, evaluated with numpy."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from seamcube.model.stack import Flag
from seamcube.products.schema import Product


@cache
def flag_table(product: Product, layer: str) -> NDArray[np.uint8]:
    """The flags for each value of a QA layer's low 16 bits, which hold every rule."""
    words = np.arange(1 << 16)
    table = np.zeros(words.size, np.uint8)
    for rule in (each for each in product.rules if each.layer == layer):
        assert all(bits.bit + bits.width <= 16 for bits in rule.when)
        holds = [np.isin((words >> b.bit) & (2**b.width - 1), b.values) for b in rule.when]
        table[np.all(holds, axis=0)] |= np.uint8(rule.flags)
    table.flags.writeable = False
    return table


def flags_at_fill(product: Product, layer: str) -> int:
    """Without its cloud mask an observation is unusable; other QA layers may be absent."""
    return int(Flag.UNUSABLE) if layer in product.cloud_layers else 0
