"""How seamcube compiles: cached on disk, free of the GIL, and never assuming away NaN."""

import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TypeVar

from numba import njit
from numba.extending import register_jitable

from seamcube.numerics.compiler import STEP_OPTIONS

Function = TypeVar("Function", bound=Callable)

# numba's C wrapper is never called here, and would have every step optimised a second time.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_NO_CACHE = (
    "Compiled code cannot be kept, since both seamcube's folder and your home are read-only, so "
    "every run compiles again. Set NUMBA_CACHE_DIR to a folder that you can write to."
)
_SHARED = Path(__file__).parent


def kernel(function: Function) -> Function:
    """An entry point that Python calls. It may allocate."""
    # numba names its cache after the function, and sees changes to that function's file only.
    # After an upgrade it would go on running the old code of a step from another file.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        warnings.warn(_NO_CACHE, stacklevel=1)
        return njit(nogil=True, **_OPTIONS)(function)


@cache
def _checksum(folder: Path) -> int:
    """Of the shared numerics, and of the files in a method's own folder that are compiled."""
    shared = [path.read_bytes() for path in sorted(_SHARED.rglob("*.py"))]
    own = [path.read_bytes() for path in sorted(folder.glob("*.py"))]
    return zlib.crc32(b"".join(shared + [text for text in own if __name__.encode() in text]))


def step(function: Function) -> Function:
    """A part of a kernel; plain Python when Python calls it.

    It counts no references, which keeps array arguments free of charge. So it must neither
    allocate nor return an array.
    """
    # Unless told, it would take `forceinline` from its caller, and be compiled again for that.
    return register_jitable(_nrt=False, forceinline=False, **_OPTIONS, **STEP_OPTIONS)(function)


def allocating(function: Function) -> Function:
    """A `step` that may allocate. As a `kernel` it would be compiled for each constant given."""
    return register_jitable(forceinline=False, **_OPTIONS, **STEP_OPTIONS)(function)


def inline(function: Function) -> Function:
    """A small `step` that is always merged into its caller."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS, **STEP_OPTIONS)(function)
