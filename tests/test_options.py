from dataclasses import dataclass
from typing import Literal

import numpy as np
import pytest

from seamcube import InputError
from seamcube.cli.common import parse_options
from seamcube.options import build_options


@dataclass(frozen=True)
class Options:
    window_days: int = 9
    damping: float | None = None
    keep: bool = True
    side: Literal["high", "low", "none"] = "low"
    limits: tuple[float, float] = (0, 1)


def test_command_line_text_reaches_typed_options():
    pairs = ["window-days=5", "damping=2", "keep=False", "side=none", "limits=-1,2.5"]
    assert build_options(Options, parse_options(pairs)) == Options(5, 2.0, False, "none", (-1, 2.5))


def test_numpy_numbers_become_plain_ones():
    assert type(build_options(Options, {"window_days": np.int16(3)}).window_days) is int


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"window_day": 3}, "Did you mean 'window_days'"),
        ({"window_days": 2.5}, "a whole number"),
        ({"window_days": True}, "a whole number"),
        ({"keep": "no"}, "True or False"),
        ({"damping": np.nan}, "a number or None"),
        ({"side": "up"}, "'high' or 'low'"),
        ({"limits": [1]}, "a list of 2"),
    ],
)
def test_bad_options(given, message):
    with pytest.raises(InputError, match=message):
        build_options(Options, given)
