"""A lazy dataset read straight into arrays that the caller provides."""

from collections.abc import Callable
from typing import Any
from uuid import uuid4

import dask.array
import numpy as np
import xarray as xr


def loaded(dataset: xr.Dataset, allocate: Callable[..., np.ndarray], workers: int) -> xr.Dataset:
    """As `compute`, which would hold every chunk and then copy them all into new memory."""
    lazy = {name: each.variable for name, each in dataset.items() if each.chunks}
    arrays = {name: allocate(*each.shape, dtype=each.dtype) for name, each in lazy.items()}
    scheduler = "threads" if workers > 1 else "synchronous"
    if lazy:
        sources = [each.data for each in lazy.values()]
        targets: Any = [_Target(each) for each in arrays.values()]
        dask.array.store(sources, targets, lock=False, scheduler=scheduler, num_workers=workers)
    filled = {name: each.copy(deep=False, data=arrays[name]) for name, each in lazy.items()}
    return dataset.assign(filled).compute(scheduler=scheduler)


class _Target:
    """Hides an array from dask, which would hash its contents."""

    def __init__(self, array: np.ndarray) -> None:
        self._array, self._token = array, uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self._array[index] = values
