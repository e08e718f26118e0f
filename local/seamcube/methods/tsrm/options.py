"""The options of TSRM."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from seamcube.errors import InputError
from seamcube.methods.hants import HantsOptions
from seamcube.methods.seams import REACH
from seamcube.model.stack import ALL_REFLECTANCE
from seamcube.numerics.hants import Settings
from seamcube.options import settle

PUBLISHED_RANGE = (0.0, 1.0)  # of reflectance

_PUBLISHED_PERIOD_DAYS, _PUBLISHED_FREQUENCIES = 365, 10  # table II
_FREQUENCIES, _FEWEST_FITTED = 20, 2
_DAMPING_OF_FIRST = 0.2  # times the square of the frequency: a penalty on slope
_LONGEST_REACH = 4096


@dataclass(frozen=True)
class TsrmOptions:
    background_years: int = 2  # before and after
    frequencies: int | None = None
    damping: float | tuple[float, ...] | None = None
    min_observations: int | None = None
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
        if not self.plain:
            settle(self, min_observations=_FEWEST_FITTED)
        settle(self, min_observations=self.settings("").min_observations)

    def settings(self, variable: str) -> Settings:
        """Step 2 for one variable. As published, it rejects no outliers."""
        count = _PUBLISHED_FREQUENCIES if self.plain else _FREQUENCIES
        fit = HantsOptions(
            period_days=_PUBLISHED_PERIOD_DAYS if self.plain else HantsOptions.period_days,
            frequencies=count if self.frequencies is None else self.frequencies,
            suppress="none",
            valid_range=(-math.inf, math.inf),
            damping=self.damping,
            min_observations=self.min_observations,
            plain=self.plain,
        )
        if not self.plain and self.damping is None:
            harmonics = range(1, fit.frequency_count + 1)
            fit = replace(fit, damping=tuple(_DAMPING_OF_FIRST * k**2 for k in harmonics))
        if self.plain and variable in ALL_REFLECTANCE:
            return fit.settings(variable)._replace(
                valid_range=PUBLISHED_RANGE, possible_range=PUBLISHED_RANGE
            )
        return fit.settings(variable)
