"""How far predictions lie from withheld observations."""

from typing import NamedTuple

import numpy as np

MEASURES = (
    "count",
    "filled",
    "rmse",
    "rmse_percent",
    "mae",
    "mae_percent",
    "bias",
    "correlation",
    "edge",
    "within_2_sigma",
    "ratio_to_linear",
)

_STRONG_EDGES = 90  # percentile


class Sample(NamedTuple):
    """One band's withheld observations, and what was predicted for them; NaN where nothing."""

    truth: np.ndarray
    values: np.ndarray
    sigma: np.ndarray
    linear: np.ndarray


def measure(sample: Sample) -> dict[str, float]:
    """All but the edge score. Errors are of the values that were filled; NaN if there is none."""
    sample = Sample(*(each.astype(float) for each in sample))
    filled = np.isfinite(sample.values)
    truth, values, sigma, _ = (each[filled] for each in sample)
    error, level, stated = values - truth, _mean(abs(truth)), np.isfinite(sigma)
    return {
        "count": filled.size,
        "filled": _mean(filled),
        "rmse": _rms(error),
        "rmse_percent": 100 * _ratio(_rms(error), level),
        "mae": _mean(abs(error)),
        "mae_percent": 100 * _ratio(_mean(abs(error)), level),
        "bias": _mean(error),
        "correlation": _correlation(truth, values),
        "within_2_sigma": _mean(abs(error[stated]) <= 2 * sigma[stated]),
        "ratio_to_linear": _ratio_to_linear(sample),
    }


def edge_score(truth: np.ndarray, values: np.ndarray) -> float:
    """From -1, edges lost, to 1, edges exaggerated, over the true image's strongest tenth.

    The normalised difference of Roberts' edges, as in section 3.6 of Chen et al. (2024),
    doi:10.5194/essd-16-5449-2024.
    """
    true, found = _roberts(truth), _roberts(values)
    known = np.isfinite(true) & np.isfinite(found)
    if not known.any():
        return np.nan
    true, found = true[known], found[known]
    strong = (true >= np.percentile(true, _STRONG_EDGES)) & (true > 0)
    return _mean((found[strong] - true[strong]) / (found[strong] + true[strong]))


def _roberts(image: np.ndarray) -> np.ndarray:
    return abs(image[:-1, :-1] - image[1:, 1:]) + abs(image[:-1, 1:] - image[1:, :-1])


def _ratio_to_linear(sample: Sample) -> float:
    """An empty value counts as the baseline's, so that skipping hard days earns nothing."""
    known = np.isfinite(sample.linear)
    values = np.where(np.isfinite(sample.values), sample.values, sample.linear)
    return _ratio(_rms((values - sample.truth)[known]), _rms((sample.linear - sample.truth)[known]))


def _correlation(truth: np.ndarray, values: np.ndarray) -> float:
    if truth.size < 2 or not np.ptp(truth) or not np.ptp(values):
        return np.nan
    return float(np.corrcoef(truth, values)[0, 1])


def _rms(values: np.ndarray) -> float:
    return _mean(values**2) ** 0.5


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def _ratio(above: float, below: float) -> float:
    return above / below if below > 0 else np.nan
