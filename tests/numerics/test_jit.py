"""Where compiled code is kept, and when it is made again."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba import njit

from seamcube.numerics.jit import allocating, step

KERNEL = """
from seamcube.numerics.jit import kernel
from part import offset

@kernel
def shifted(x):
    return x + offset()

print(shifted(1))
"""
PART = "from seamcube.numerics.jit import step\n\n@step\ndef offset():\n    return {}\n"


def run(folder, offset, **environment):
    (folder / "part.py").write_text(PART.format(offset))
    (folder / "main.py").write_text(KERNEL)
    kept = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", folder / "main.py"]
    return subprocess.run(command, env=kept | environment, capture_output=True, text=True)


def test_an_edit_to_a_step_beside_a_kernel_compiles_it_again(tmp_path):
    assert [run(tmp_path, offset).stdout for offset in (1, 2)] == ["2\n", "3\n"]


@step
def _checked_half(values, at):
    if values[at] < 0:
        raise ValueError("negative")
    return values[at] / 2


@allocating
def _halves(values):
    halves = np.empty(values.size)
    for at in range(values.size):
        halves[at] = _checked_half(values, at)
    return halves


def test_steps_without_machine_code_of_their_own_allocate_raise_and_serve_two_kernels():
    first, second = njit(lambda it: _halves(it)), njit(lambda it: _halves(it).sum())
    assert first(np.array([2.0, 5.0])).tolist() == [1, 2.5]
    assert second(np.array([2.0, 5.0])) == 3.5
    with pytest.raises(ValueError, match="negative"):
        first(np.array([-1.0]))


def test_it_runs_with_nowhere_to_keep_compiled_code(tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in a folder's place stops root too
    done = run(tmp_path, 1, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert done.stdout == "2\n"
    assert "NUMBA_CACHE_DIR" in done.stderr
