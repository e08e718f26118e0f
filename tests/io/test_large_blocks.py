"""Large blocks are decoded by tables and compiled passes, small ones by plain numpy."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from seamcube.io.decode import blocks
from seamcube.io.identify.reading import Scaling
from seamcube.products.table import PRODUCTS

PRODUCT, SIZE = PRODUCTS["MOD09GA"], 70_000


def in_halves(function, *arrays):
    halves = zip(*(np.split(each, 2) for each in arrays), strict=True)
    return np.concatenate([function(*half) for half in halves])


def drawn(low, high, dtype, special):
    rng = np.random.default_rng(0)
    values = rng.integers(low, high, SIZE)
    special = [each for each in special if low <= each < high]
    values[::5] = rng.choice(special, SIZE // 5)
    return values.astype(dtype)


@pytest.mark.parametrize("dtype", ["i4", ">i4", "i8"])
@pytest.mark.parametrize("span", [(-(2**15), 2**15), (0, 2**16), (-(2**15), 2**16)])
def test_values_stored_in_wider_integers(dtype, span):
    scaling = Scaling(scale=1e-4, offset=0.0, fills=(-28672, 65535), limits=(-0.01, 1.6))
    stored = drawn(*span, dtype, (-28672, 65535, 0))
    decoded = blocks.scaled(stored, scaling)
    assert_array_equal(decoded, in_halves(lambda part: blocks.scaled(part, scaling), stored))
    valid = (stored >= -100) & (stored <= 16_000)
    assert_array_equal(decoded, np.where(valid, np.float32(stored * 1e-4), np.nan))


@pytest.mark.parametrize("dtype", ["u4", "i4", ">u4", "i8"])
@pytest.mark.parametrize("layer", ["state", "quality"])
@pytest.mark.parametrize("span", [(0, 2**16), (-(2**15), 2**15), (-(2**31), 2**32)])
def test_flags_and_faults(dtype, layer, span):
    fills = PRODUCT.layer(layer).fill
    words = drawn(*span, dtype, (*fills, -9999, -1, 7))

    def flags(part):
        return blocks.flags_of(part, PRODUCT, layer, (7,), None)

    assert_array_equal(flags(words), in_halves(flags, words))
    for fault in (each for each in PRODUCT.faults if each.layer == layer):

        def sound(*parts, fault=fault):
            return blocks.without_faults(*parts, PRODUCT, fault)

        values = np.ones(SIZE, np.float32)
        assert_array_equal(sound(values, words), in_halves(sound, values, words))
        assert 0 < np.isnan(sound(values, words)).sum() < SIZE or span[1] <= 2**16
