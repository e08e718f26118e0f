"""How seamcube compiles: cached on disk, free of the GIL, and never assuming away NaN."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from numba import njit
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable)

# numba's C wrapper is never called here, and would have every step optimised a second time.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
_SOURCES_CHECKSUM = zlib.crc32(b"".join(path.read_bytes() for path in _SOURCES))


def kernel(function: Function) -> Function:
    """An entry point that Python calls. It may allocate."""
    # numba names its cache after the function, and sees changes to that function's file only.
    # After an upgrade it would go on running the old code of a step from another file.
    function.__qualname__ += f"_{_SOURCES_CHECKSUM:08x}"
    return njit(cache=True, nogil=True, **_OPTIONS)(function)


def step(function: Function) -> Function:
    """A part of a kernel; plain Python when Python calls it.

    It counts no references, which keeps array arguments free of charge. So it must neither
    allocate nor return an array.
    """
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def inline(function: Function) -> Function:
    """A small `step` that is always merged into its caller."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)
