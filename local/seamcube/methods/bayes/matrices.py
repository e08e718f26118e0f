"""Products and transposes of small matrices, eight rows at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from seamcube.methods.bayes.arrays import Floats, item
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, splat, store
from seamcube.numerics.lanes_codegen import LanesType, register
from seamcube.numerics.seasons import BANDS

TILE = BANDS

Tile = tuple[Lanes, ...]  # its rows


def interleave(first: Lanes, second: Lanes, half: int) -> Lanes:
    """The lanes of one half of each, in turn. `half` is a constant, 0 or 1."""
    return np.column_stack([first, second]).reshape(2, -1)[half]


def _compiled_interleave(first: Any, second: Any, half: Any) -> Any:
    if not hasattr(half, "literal_value"):
        return None
    places = np.arange(first.width)
    order = interleave(places, places + first.width, half.literal_value).tolist()
    picks = ir.VectorType(ir.IntType(32), first.width)(order)
    return first(first, second, half), lambda c, b, _, args: b.shuffle_vector(*args[:2], picks)


def take(line: np.ndarray, places: Lanes) -> Lanes:
    return line[places]


def _compiled_take(line: Any, places: Any) -> Any:
    kind = LanesType(line.dtype, places.width)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(line)(context, builder, args[0]).data
        lanes = context.get_value_type(kind)(None)
        for place in map(ir.IntType(32), range(places.width)):
            value = builder.load(builder.gep(data, [builder.extract_element(args[1], place)]))
            lanes = builder.insert_element(lanes, value, place)
        return lanes

    return kind(line, places), generate


register(take, _compiled_take)
register(interleave, _compiled_interleave, from_scalars=True)


@inline
def transposed(tile: Tile) -> Tile:
    return _shuffled(_shuffled(_shuffled(tile)))


@inline
def _shuffled(tile: Tile) -> Tile:
    return _zipped(tile[:4], tile[4:])


@inline
def _zipped(first: Tile, second: Tile) -> Tile:
    (a, b, c, d), (e, f, g, h) = first, second
    return (
        interleave(a, e, 0),
        interleave(a, e, 1),
        interleave(b, f, 0),
        interleave(b, f, 1),
        interleave(c, g, 0),
        interleave(c, g, 1),
        interleave(d, h, 0),
        interleave(d, h, 1),
    )


@step
def transpose(source: Floats, row: int, column: int, into: Floats, top: int, left: int) -> None:
    """A square of `WIDTH`, from one corner to another; in place too."""
    upper, lower = _wide_rows(source, row, column), _wide_rows(source, row + TILE, column)
    for _ in range(4):
        upper, lower = _zipped(upper[:4], lower[:4]), _zipped(upper[4:], lower[4:])
    store_tile(into, top, left, upper)
    store_tile(into, top + TILE, left, lower)


@inline
def _wide_rows(matrix: Floats, row: int, column: int) -> Tile:
    return (
        load(matrix, (row, column), WIDTH),
        load(matrix, (row + 1, column), WIDTH),
        load(matrix, (row + 2, column), WIDTH),
        load(matrix, (row + 3, column), WIDTH),
        load(matrix, (row + 4, column), WIDTH),
        load(matrix, (row + 5, column), WIDTH),
        load(matrix, (row + 6, column), WIDTH),
        load(matrix, (row + 7, column), WIDTH),
    )


@inline
def load_rows(matrix: Floats, rows: np.ndarray, first: int, column: int) -> Tile:
    """The rows that `rows` lists from `first` on."""
    return (
        load(matrix, (item(rows, first), column), TILE),
        load(matrix, (item(rows, first + 1), column), TILE),
        load(matrix, (item(rows, first + 2), column), TILE),
        load(matrix, (item(rows, first + 3), column), TILE),
        load(matrix, (item(rows, first + 4), column), TILE),
        load(matrix, (item(rows, first + 5), column), TILE),
        load(matrix, (item(rows, first + 6), column), TILE),
        load(matrix, (item(rows, first + 7), column), TILE),
    )


@inline
def store_tile(matrix: Floats, row: int, column: int, tile: Tile) -> None:
    store(matrix, (row, column), tile[0])
    store(matrix, (row + 1, column), tile[1])
    store(matrix, (row + 2, column), tile[2])
    store(matrix, (row + 3, column), tile[3])
    store(matrix, (row + 4, column), tile[4])
    store(matrix, (row + 5, column), tile[5])
    store(matrix, (row + 6, column), tile[6])
    store(matrix, (row + 7, column), tile[7])


@inline
def _plain(matrix: Floats, row: int, column: int) -> Any:
    return item(matrix, (row, column))


@inline
def _flipped(matrix: Floats, row: int, column: int) -> Any:
    return item(matrix, (column, row))


def _product(entry: Callable, width: int) -> Callable:
    def multiply(left: Floats, row: int, right: Floats, column: int, depth: int) -> Tile:
        """One tile of the product, over the first `depth` rows of `right`."""
        a = b = c = d = e = f = g = h = splat(np.float32(0), width)
        for k in range(depth):
            lanes = load(right, (k, column), width)
            a, b = a + entry(left, row, k) * lanes, b + entry(left, row + 1, k) * lanes
            c, d = c + entry(left, row + 2, k) * lanes, d + entry(left, row + 3, k) * lanes
            e, f = e + entry(left, row + 4, k) * lanes, f + entry(left, row + 5, k) * lanes
            g, h = g + entry(left, row + 6, k) * lanes, h + entry(left, row + 7, k) * lanes
        return a, b, c, d, e, f, g, h

    multiply.__qualname__ += entry.__name__  # numba names compiled functions by this
    return inline(multiply)


multiply = _product(_plain, TILE)
multiply_wide = _product(_flipped, WIDTH)  # with `left` transposed
