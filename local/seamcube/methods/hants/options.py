"""The options of HANTS, and their defaults for each variable."""

import math
from dataclasses import dataclass
from typing import Literal

from seamcube.errors import InputError
from seamcube.methods.observations import possible_range
from seamcube.model.stack import ALL_REFLECTANCE, valid_range
from seamcube.numerics.hants import Settings
from seamcube.options import settle

Suppress = Literal["low", "high", "both", "none"]

_FREQUENCIES, _MOST_FREQUENCIES, _FEWEST_FITTED = 8, 30, 5
_PUBLISHED_FREQUENCIES, _PUBLISHED_DAMPING = 4, 0.5  # for composites: Yang et al. (2018), II-B
_LONGEST_PERIOD_DAYS = 36_600
# Rising with the cube of the frequency, damping is a penalty on roughness: it keeps the curve
# calm across long gaps, and smooths 23 composites a year more than 365 days.
# The first harmonic is nearly free, so that the season itself carries across a gap.
_DAMPING_OF_FIRST, _DAMPING_RISE = 0.01, 0.08
# So damped, a fit needs fewer observations than it has terms, and composites can shed outliers.
_FEWEST_KEPT = 14
_OVERDETERMINEDNESS = 5  # with any other damping: Yang et al. (2018), table II
# What to suppress, and the tolerance. Cloud that QA missed lowers every vegetation index.
_OUTLIERS: dict[str, tuple[Suppress, float | None]] = {
    **dict.fromkeys(ALL_REFLECTANCE, ("both", 0.05)),
    **dict.fromkeys(("ndvi", "evi", "nirv", "fpar"), ("low", 0.05)),
    "lai": ("low", 0.5),
}


@dataclass(frozen=True)
class HantsOptions:
    """None takes the variable's own default, or the published value if `plain`."""

    period_days: float = 365.25
    frequencies: int | None = None
    suppress: Suppress | None = None
    valid_range: tuple[float, float] | None = None
    tolerance: float | None = None
    overdeterminedness: int | None = None
    damping: float | tuple[float, ...] | None = None
    min_observations: int | None = None
    keep_observed: bool = False
    snow: Literal["remove", "keep"] = "remove"
    harmonics: bool = False
    plain: bool = False  # as published

    def __post_init__(self) -> None:
        settle(self, frequencies=self.frequency_count)
        settle(self, min_observations=self._fewest_fitted())
        longest, most = _LONGEST_PERIOD_DAYS, _MOST_FREQUENCIES
        self._require("period_days", 4 <= self.period_days <= longest, f"from 4 to {longest}")
        most = min(most, math.ceil(self.period_days / 2) - 1)  # whole days resolve no more
        self._require("frequencies", 1 <= self.frequency_count <= most, f"from 1 to {most}")
        low, high = self.valid_range or (0, 1)
        self._require("valid_range", low < high, "a low value, then a higher one")
        self._require("tolerance", self.tolerance is None or self.tolerance > 0, "above 0")
        self._require("overdeterminedness", (self.overdeterminedness or 0) >= 0, "0 or more")
        self._require("min_observations", self._fewest_fitted() >= 1, "1 or more")
        damping = self._damping()
        sound = len(damping) == self.frequency_count and all(0 <= d < math.inf for d in damping)
        self._require("damping", sound, "a number from 0, or one such for each frequency")

    @property
    def frequency_count(self) -> int:
        usual = _PUBLISHED_FREQUENCIES if self.plain else _FREQUENCIES
        return usual if self.frequencies is None else self.frequencies

    def settings(self, variable: str) -> Settings:
        """The fit of one variable, with its defaults filled in."""
        unknown: Suppress = "both" if self.tolerance else "none"
        suppress, tolerance = _OUTLIERS.get(variable, (unknown, None))
        suppress, tolerance = self.suppress or suppress, self.tolerance or tolerance
        if tolerance is None and suppress != "none":
            raise InputError(
                f"To suppress outliers of {variable}, HANTS needs the error that you tolerate. "
                f"Give tolerance= in the units of {variable}."
            )
        return Settings(
            period_days=self.period_days,
            damping=self._damping(),
            suppress=suppress,
            valid_range=self.valid_range or valid_range(variable),
            tolerance=tolerance or math.inf,
            overdeterminedness=self._overdeterminedness(),
            min_observations=self._fewest_fitted(),
            possible_range=possible_range(variable),
            guarded=variable in ALL_REFLECTANCE and not self.plain,
            plain=self.plain,
        )

    def _fewest_fitted(self) -> int:
        published = 2 * self.frequency_count + 1 + self._overdeterminedness()
        usual = published if self.plain else _FEWEST_FITTED
        return usual if self.min_observations is None else self.min_observations

    def _overdeterminedness(self) -> int:
        if self.overdeterminedness is not None:
            return self.overdeterminedness
        if self.damping is None and not self.plain:
            return _FEWEST_KEPT - (2 * self.frequency_count + 1)
        return _OVERDETERMINEDNESS

    def _damping(self) -> tuple[float, ...]:
        damping = _PUBLISHED_DAMPING if self.damping is None and self.plain else self.damping
        if damping is None:
            harmonics = range(1, self.frequency_count + 1)
            return tuple(
                round(_DAMPING_OF_FIRST + _DAMPING_RISE * (k**3 - 1), 6) for k in harmonics
            )
        return damping if isinstance(damping, tuple) else (damping,) * self.frequency_count

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"Option {name} must be {wanted}, not {getattr(self, name)!r}.")
