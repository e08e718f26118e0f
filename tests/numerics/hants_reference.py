"""HANTS for one series in one window, written plainly."""

import numpy as np

from seamcube.numerics.hants import ROUNDS


def design(days, settings):
    harmonics = np.arange(1, len(settings.damping) + 1)
    angles = 2 * np.pi * np.outer(days, harmonics) / settings.period_days
    waves = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(days), -1)
    return np.column_stack([np.ones(len(days)), waves])


def fit(days, values, weights, settings):
    """The coefficients, NaN with too few observations, and the observations kept."""
    low, high = np.float32(settings.valid_range)
    kept = (weights > 0) & (values >= low) & (values <= high)
    terms, values = design(days, settings), np.where(kept, values, 0).astype(float)
    if kept.sum() < settings.min_observations:
        return np.full(terms.shape[1], np.nan), kept
    penalty = np.diag(np.sqrt(np.r_[0, np.repeat(settings.damping, 2)]))
    for done in range(ROUNDS + 1):
        root = np.sqrt(weights.astype(float) * kept)
        right = np.r_[root * values, np.zeros(len(penalty))]
        coefficients = np.linalg.lstsq(np.vstack([root[:, None] * terms, penalty]), right)[0]
        below = terms @ coefficients - values
        errors = (
            kept * {"low": below, "high": -below, "both": abs(below), "none": 0}[settings.suppress]
        )
        spare = kept.sum() - terms.shape[1] - settings.overdeterminedness
        if done < ROUNDS and spare > 0:
            kept &= errors <= max(settings.tolerance, errors.max() / 2, np.sort(errors)[-1 - spare])
    return coefficients, kept
