"""SDC500's options."""

from dataclasses import dataclass

from seamcube.errors import InputError

_RANGES = {
    "knot_days": (8, 183),
    "window_days": (5, 183),
    "outlier_factor": (1, 100),
    "outlier_rounds": (0, 20),
    "fill_weight": (0.01, 10),
    "filter_fill_weight": (0.05, 10),
    "doubtful_weight": (0, 1),
    "snow_window_days": (1, 60),
    "min_observations": (1, 100_000),
}


@dataclass(frozen=True)
class Options:
    """Weights are relative to a clear observation at nadir."""

    knot_days: int = 61  # six B-splines a year
    window_days: int = 29  # of the Savitzky-Golay filter
    outlier_factor: float = 2.5  # times the mean absolute error
    outlier_rounds: int = 2
    fill_weight: float = 0.1  # of each predicted day in the spline fits
    filter_fill_weight: float = 0.3  # and in the filter
    doubtful_weight: float = 0.3  # 0 leaves doubtful observations out
    snow_window_days: int = 12
    min_observations: int = 1  # of a band in a season
    prior_class: bool = False  # add each pixel's chosen class to the cube
    plain: bool = False  # every step as published

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            if not low <= (value := getattr(self, name)) <= high:
                raise InputError(f"Option {name} must be from {low} to {high}, not {value}.")
        if self.window_days % 2 == 0:
            raise InputError(
                f"Option window_days must be odd, to be centred on a day, not {self.window_days}."
            )
