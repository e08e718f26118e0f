"""A prior's medians made fit for use: snow parted from the ground, and the noise smoothed away.

Medians are (curve, slot, parameter, band), and counts (curve, slot, band).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from seamcube.prior.kernels import Floats

# A step is snowy where a visible band exceeds its lowest of the year by the first of these and
# the snow index agrees, or by the second where the prior lacks a band of that index.
WHITER, MUCH_WHITER = 0.03, 0.12
LEAST_SNOW_INDEX = -0.2  # soil and leaves lie below it, and a forest with some snow above
FRINGE_SLOTS = 2  # MCD43A1's window reaches 8 days to each side

# Weights are relative to the value of one pixel in one year.
MOST_WEIGHT = 30.0  # pixels of one place and date share their errors
FILLED_WEIGHT = 0.02  # of a median that was filled from its neighbours
USUAL_SHAPE_WEIGHT = 0.05  # of the shape that would serve without a prior, in every slot
DRIFTS = (0.05, 0.03, 0.03)  # the variance of each parameter's step between slots
# Beyond these omega1 and omega2, an inversion has failed: its f_iso fell near zero.
STRONGEST_SHAPES = np.array([[3.0], [0.5]])

Mask = NDArray[np.bool_]


def snowy_slots(medians: Floats, bands: Sequence[str]) -> Mask:
    """(curve, slot). With no visible band nothing can be told, and none is."""
    f_iso = dict(zip(bands, np.moveaxis(medians[:, :, 0], -1, 0), strict=True))
    visible = next((f_iso[band] for band in ("green", "blue", "red") if band in f_iso), None)
    if visible is None:
        return np.zeros(medians.shape[:2], bool)
    excess = visible - np.fmin.reduce(visible, axis=1, keepdims=True)
    swir = f_iso.get("swir16", np.nan)
    index = (visible - swir) / (visible + swir)
    return np.where(
        np.isnan(index), excess > MUCH_WHITER, (excess > WHITER) & (index > LEAST_SNOW_INDEX)
    )


def bare_slots(snowy: Mask) -> Mask:
    """Those clear of the snow's fringe; where the summer is too short for that, all the rest."""
    clear = ~maximum_filter1d(snowy, 2 * FRINGE_SLOTS + 1, axis=1, mode="wrap")
    return np.where(clear.any(1, keepdims=True), clear, ~snowy)


def smoothed(medians: Floats, counts: np.ndarray, use: Mask, usual_shapes: Floats) -> Floats:
    """Each curve from the slots in `use`: the fewer its pixels, the smoother.

    Its shape factors are also drawn towards `usual_shapes`, which is (band, 2).
    """
    seen = np.where(counts > 0, counts / (1 + counts / MOST_WEIGHT), FILLED_WEIGHT)
    weights = np.repeat((seen * use[..., None])[:, :, None].astype(np.float32), 3, 2)
    failed = (medians[:, :, 1:] > STRONGEST_SHAPES).any(2, keepdims=True)
    weights[:, :, :1] = np.where(
        failed, np.minimum(weights[:, :, :1], FILLED_WEIGHT), weights[:, :, :1]
    )
    weights[:, :, 1:] *= ~failed
    sums = weights * medians
    weights[:, :, 1:] += USUAL_SHAPE_WEIGHT
    sums[:, :, 1:] += USUAL_SHAPE_WEIGHT * usual_shapes.T
    return _random_walk(weights, sums, np.array(DRIFTS, np.float32)[:, None])


def _random_walk(weights: Floats, sums: Floats, drifts: Floats) -> Floats:
    """Filtered both ways round the year, after a lap to warm up. A gap becomes a straight line."""
    own = np.stack([weights, sums]).swapaxes(0, 2)  # (slot, curve, 2, parameter, band)
    known = own.copy()
    for slots in (range(len(own)), range(len(own))[::-1]):
        carried = np.zeros_like(own[0])
        for lap in range(2):
            for slot in slots:
                known[slot] += lap * carried
                carried += own[slot]
                carried /= 1 + drifts * carried[:, :1]
    return (known[:, :, 1] / known[:, :, 0]).swapaxes(0, 1)
