"""The options of TSRM."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from seamcube.errors import InputError
from seamcube.methods.hants import HantsOptions
from seamcube.methods.seams import REACH
from seamcube.numerics.hants import Settings

_PUBLISHED_FREQUENCIES, _PUBLISHED_DAMPING = 10, 0.5
_FREQUENCIES = 20
_DAMPING_OF_FIRST = 0.2  # times the square of the frequency: a penalty on slope
_LONGEST_REACH = 4096


@dataclass(frozen=True)
class TsrmOptions:
    background_years: int = 2  # before and after
    frequencies: int | None = None
    damping: float | tuple[float, ...] | None = None
    min_observations: int = 2
    reach: int = REACH
    steps: Literal[1, 2, 3] = 3
    plain: bool = False  # every step as published

    def __post_init__(self) -> None:
        if self.background_years < 0:
            raise InputError(
                f"Option background_years must be 0 or more, not {self.background_years}."
            )
        if not 16 <= self.reach <= _LONGEST_REACH:
            raise InputError(
                f"Option reach must be from 16 to {_LONGEST_REACH} pixels, not {self.reach}."
            )
        self.settings("")

    def settings(self, variable: str) -> Settings:
        """Step 2 for one variable. As published, it rejects no outliers."""
        count = _PUBLISHED_FREQUENCIES if self.plain else _FREQUENCIES
        fit = HantsOptions(
            frequencies=count if self.frequencies is None else self.frequencies,
            suppress="none",
            valid_range=(-math.inf, math.inf),
            damping=self.damping,
            min_observations=self.min_observations,
        )
        if self.damping is None:
            rising = tuple(_DAMPING_OF_FIRST * k**2 for k in range(1, fit.frequencies + 1))
            fit = replace(fit, damping=_PUBLISHED_DAMPING if self.plain else rising)
        return fit.settings(variable)
