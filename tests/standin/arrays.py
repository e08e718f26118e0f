"""Array-valued pixels. Every pixel's array must have one shape: ragged ones are refused."""

from itertools import product

import numpy as np

from tests.standin.faults import Refusal, Unsupported
from tests.standin.graph import operation
from tests.standin.images import bandwise, pairwise, spread, wider
from tests.standin.pixels import Band, Image, Pixels
from tests.standin.reducers import homogeneous


def _double(*dtypes):
    return np.dtype("f8")


def _require_axes(name, count, *arrays):
    if any(each.ndim - 2 != count for each in arrays):
        raise Refusal(f"Image.{name}: The arrays must have {count} dimensions.")


@operation("Array")
def array(values):
    return np.array(values, float)


@operation("Image.toArray")
def to_array(image, axis):
    def compute(grid):
        values, masks = zip(*(band.pixels(grid) for band in image.bands), strict=True)
        padded = [each.reshape(each.shape + (1,) * (axis + 3 - each.ndim)) for each in values]
        return np.concatenate(padded, axis + 2), np.min(masks, 0)

    pixels = Pixels(wider(*(band.dtype for band in image.bands)), compute)
    return Image((Band("array", pixels, image.bands[0].projection),), {}, image.footprint)


@operation("ImageCollection.toArray")
def collection_to_array(collection):
    """Images on axis 0 and bands on axis 1; a pixel omits images with any band masked there."""
    if not homogeneous(collection):
        return Image(())
    rows = [to_array(image, 0).bands[0] for image in collection.elements]

    def compute(grid):
        answers = [row.pixels(grid) for row in rows]
        values, valid = (np.stack(each, 2) for each in zip(*answers, strict=True))
        counts = (valid > 0).sum(2)
        if len(set(counts[counts > 0].tolist())) > 1:
            raise Unsupported("arrays whose length differs from pixel to pixel")
        kept = np.argsort(valid == 0, 2, kind="stable")[:, :, : max(1, counts.max())]
        return np.take_along_axis(values, kept[..., None], 2), counts > 0

    return Image((Band("array", Pixels(rows[0].dtype, compute)),))


@operation("Image.arraySlice")
def array_slice(image, axis, start, end):
    def sliced(band):
        def compute(grid):
            values, mask = band.pixels(grid)
            span = slice(
                *(each and _uniform(each.bands[0].pixels(grid)[0]) for each in (start, end))
            )
            return values[(slice(None),) * (axis + 2) + (span,)], mask

        return band.computed(band.dtype, compute)

    return Image(tuple(map(sliced, image.bands)), {}, image.footprint)


def _uniform(values):
    if values.min() != values.max():
        raise Unsupported("arrays whose length differs from pixel to pixel")
    return int(values.flat[0])


@operation("Image.arrayRepeat")
def array_repeat(image, axis, copies):
    def repeat(values, times, mask):
        return np.concatenate([values] * _uniform(times), axis + 2)

    return pairwise(image, copies, repeat, lambda own, _: own)


@operation("Image.arrayCat")
def array_cat(first, second, axis):
    return pairwise(first, second, lambda a, b, _: np.concatenate([a, b], axis + 2), wider)


@operation("Image.arrayGet")
def array_get(image, position):
    if any(band.dtype.kind == "f" for band in position.bands):
        raise Refusal("Image.arrayGet: The position must be an integer image.")

    def pick(values, index, mask):
        _require_axes("arrayGet", index.shape[2], values)
        index = np.where(spread(mask > 0, index), index, 0)
        if (index < 0).any() or (index >= values.shape[2:]).any():
            raise Refusal("Image.arrayGet: Array index is out of bounds.")
        return values[(*np.indices(mask.shape), *np.moveaxis(index, 2, 0))]

    return pairwise(image, to_array(position, 0), pick, lambda own, _: own)


@operation("Image.arraySort")
def array_sort(image):
    def sort(values):
        if sum(length > 1 for length in values.shape[2:]) > 1:
            raise Refusal("Image.arraySort: Only one axis may be longer than 1.")
        return np.sort(values, 2 + int(np.argmax(values.shape[2:])))

    return bandwise(image, sort)


@operation("Image.arrayReduce")
def array_reduce(image, reducer, axes):
    axes = tuple(axis + 2 for axis in axes)
    function = {"sum": np.sum, "max": np.max}.get(reducer.outputs[0])
    if function is None:
        raise Unsupported(f"arrayReduce with {reducer.outputs}")
    return bandwise(image, lambda values: function(values.astype(float), axes, keepdims=True), "f8")


@operation("Image.arrayTranspose", "Image.matrixTranspose")
def transpose(image, first, second):
    return bandwise(image, lambda values: np.swapaxes(values, first + 2, second + 2))


@operation("Image.arrayProject")
def array_project(image, axes):
    def project(values):
        dropped = [axis for axis in range(2, values.ndim) if axis - 2 not in axes]
        if any(values.shape[axis] > 1 for axis in dropped):
            raise Refusal("Image.arrayProject: Dropped axes must be at most length 1.")
        return values.squeeze(tuple(dropped))

    return bandwise(image, project)


@operation("Image.arrayFlatten")
def array_flatten(image, labels, separator):
    def element(index):
        def pick(values):
            if values.shape[2:] != tuple(map(len, labels)):
                raise Refusal("Image.arrayFlatten: The labels do not match the array's shape.")
            return values[(..., *index)]

        name = separator.join(axis[at] for axis, at in zip(labels, index, strict=True))
        return bandwise(image, pick).bands[0]._replace(name=name)

    indices = product(*(range(len(axis)) for axis in labels))
    return Image(tuple(map(element, indices)), {}, image.footprint)


@operation("Image.matrixMultiply")
def matrix_multiply(first, second):
    def multiply(a, b, mask):
        _require_axes("matrixMultiply", 2, a, b)
        if a.shape[-1] != b.shape[-2]:
            raise Refusal("Image.matrixMultiply: The dimensions do not match.")
        return a.astype(float) @ b

    return pairwise(first, second, multiply, _double)


@operation("Image.matrixSolve")
def matrix_solve(first, second):
    def solve(a, b, mask):
        _require_axes("matrixSolve", 2, a, b)
        a, b, solution = a[mask > 0].astype(float), b[mask > 0], np.zeros(_solved_shape(a, b))
        if a.size and (np.linalg.matrix_rank(a) < a.shape[-1]).any():
            raise Unsupported("matrixSolve on a singular matrix")
        square = a.shape[-1] == a.shape[-2]
        solution[mask > 0] = np.linalg.solve(a, b) if square else np.linalg.pinv(a) @ b
        return solution

    return pairwise(first, second, solve, _double)


def _solved_shape(a, b):
    return (*a.shape[:2], a.shape[-1], b.shape[-1])
