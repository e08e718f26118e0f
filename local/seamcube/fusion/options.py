"""The options of `fuse`."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from seamcube.errors import InputError

METHODS = ("urobot_plus", "urobot")
# Raise one whenever the same input and options give other values: runs never mix two versions.
MODEL_VERSIONS = {"urobot_plus": 2, "urobot": 2}


@dataclass(frozen=True)
class Options:
    """What both methods take. See `fuse`."""

    tile: str | tuple[float, float] | None = None
    nadir: bool = True
    dilate: bool = True
    brightness: bool = True
    hampel: bool = True
    calibrate: bool = True
    calibration: Any = None
    harmonise: bool = True
    window_days: int = 365

    def __post_init__(self) -> None:
        if not 1 <= self.window_days <= 3660:
            raise InputError(f"window_days must be from 1 to 3660, not {self.window_days}.")
        if self.calibration is not None and not self.calibrate:
            raise InputError("A calibration is given, but calibrate is off. Leave one of them out.")

    @property
    def published(self) -> bool:
        """Whether every step is the paper's."""
        return False

    @property
    def margin(self) -> int:
        """The pixels around a tile that matter to it."""
        return 64


@dataclass(frozen=True)
class UrobotOptions(Options):
    """Also the patch and the weights of eq. 8, whose terms are means over the patch's values."""

    patch_size: Literal[32, 64] = 32
    sparsity: float = 1e-4  # lambda
    continuity: float = 0.3  # beta
    fidelity: float = 10.0  # mu
    plain: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("sparsity", "continuity", "fidelity"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be zero or more, not {getattr(self, name)}.")

    @property
    def published(self) -> bool:
        return self.plain

    @property
    def margin(self) -> int:
        return self.patch_size + 32
