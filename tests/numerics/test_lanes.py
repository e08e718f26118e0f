import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError

from seamcube.numerics import brdf, jit
from seamcube.numerics.elementary import arccos, clip, exp, log, sin_quadrant
from seamcube.numerics.lanes import convert, lane, load, splat, store, total, where


def every_operation(values, flags, out):
    for row in range(values.shape[0]):
        x, bits = load(values, (row, 0), 8), load(flags, (row, 0), 8)
        usable = ((bits & 1) == 0) & ~(x != x)
        sums = splat(np.float32(0), 8)
        sums += where(usable, -x * 2 - 1 / (1 + abs(x)), 0.5)
        sums *= convert((bits >> 1) | 4, np.float32) + where(x <= 0, 1.0, 2.0)
        wide = convert(clip(sums, -3.0, 9.0), np.float64) + total(sums) + lane(sums, 3)
        store(out, (row, 0), wide + convert(usable, np.float64) + total(x > 1.5))


def test_compiled_lanes_do_what_numpy_does():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((50, 8)) < 0.2, np.nan, rng.normal(size=(50, 8)))
    inputs = values.astype(np.float32), rng.integers(0, 256, (50, 8), np.uint8)
    compiled, plain = np.zeros((2, 50, 8), np.float32)
    njit(every_operation)(*inputs, compiled)
    every_operation(*inputs, plain)
    np.testing.assert_allclose(compiled, plain, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (exp, np.exp, np.linspace(-80, 80, 1599)),
        (log, np.log, np.geomspace(1e-20, 1e20, 1599)),
        (arccos, np.arccos, np.linspace(-1, 1, 1599)),
        (sin_quadrant, lambda x: np.sin(np.radians(x)), np.linspace(-90, 90, 1599)),
    ],
)
def test_elementary_functions(ours, theirs, points):
    @njit
    def apply(values):
        for at in range(0, values.size, 16):
            store(values, at, ours(load(values, at, 16)))
        return values

    points = np.append(points, np.nan).astype(np.float32)
    np.testing.assert_allclose(apply(points.copy()), theirs(points.astype(float)), rtol=5e-7)


def test_strided_arrays_and_mixed_types_are_refused():
    with pytest.raises(TypingError):
        njit(lambda a: total(load(a, 0, 4)))(np.zeros(8)[::2])
    with pytest.raises(TypingError):
        njit(lambda a: total(load(a, 0, 4) * 0.5))(np.zeros(4, np.int32))


def test_the_kernels_compile_to_vector_instructions():
    fresh = njit(brdf._fill_kernels.py_func)
    fresh(*np.zeros((5, 16), np.float32))
    assembly = fresh.inspect_asm(fresh.signatures[0])
    assert re.search(r"sqrtps|fsqrt(\.4s|\s+v)", assembly)
    assert "sqrtss" not in assembly


def test_editing_a_step_in_another_file_is_not_hidden_by_the_cache(tmp_path):
    package = tmp_path / "copied"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    (package / "outer.py").write_text(
        "from .jit import kernel\nfrom .inner import value\n@kernel\ndef run():\n    return value()"
    )
    for value in (1, 22):
        source = f"from .jit import step\n@step\ndef value():\n    return {value}"
        (package / "inner.py").write_text(source)
        command = [sys.executable, "-c", "from copied.outer import run; print(run())"]
        assert int(subprocess.check_output(command, cwd=tmp_path)) == value
