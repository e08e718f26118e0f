"""uROBOT as its paper reads, in numpy and scikit-learn, on every pixel of every patch."""

import warnings

import numpy as np
from scipy.ndimage import zoom
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso


def on_pixels(points):
    factors = (*[1] * (points.ndim - 2), 4, 4)
    return zoom(points, factors, order=1, mode="nearest", grid_mode=True)


def interpolated(fine, coarse, days, day, today, tie=0.005):
    """Eq. 10 and 11 for (image, band, y, x) arrays with NaN in gaps."""
    order = np.arange(days.size).reshape(-1, 1, 1, 1)
    clear = np.isfinite(fine)
    first = np.where(clear & (days[order] < day), order, -1).max(0)
    last = np.where(clear & (days[order] > day), order, days.size).min(0)
    first, last = np.where(first < 0, last, first), np.where(last == days.size, first, last)
    first, last = (each.clip(0, days.size - 1) for each in (first, last))
    f1, f2, c1, c2 = (
        np.take_along_axis(values, end[None], 0)[0]
        for values in (fine, coarse)
        for end in (first, last)
    )
    in_time = (day - days[first]) / np.maximum(days[last] - days[first], 1)
    w2 = ((c1 - today) ** 2 + tie**2 * in_time) / ((c1 - today) ** 2 + (c2 - today) ** 2 + tie**2)
    return np.nan_to_num((1 - w2) * f1 + w2 * f2)


def lasso(design, target, sparsity, size, **settings):
    """The a >= 0 that minimises |target - design a|^2 / size + sparsity |a|_1."""
    model = Lasso(
        sparsity * size / (2 * target.size),
        fit_intercept=False,
        positive=True,
        precompute=True,
        **settings,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return model.fit(design, target).coef_


def urobot_day(filled, coarse, guess, today, observed, options, **settings):
    """Eq. 8 and 9. `filled` is D_F, `guess` F_interp, and `observed` F_p or None."""
    side, (height, width) = options.patch_size // 2, today.shape[1:]
    out = np.zeros(today.shape)
    for top in range(-side, height, side):
        for left in range(-side, width, side):
            rows = np.arange(max(top, 0), min(top + 2 * side, height))
            columns = np.arange(max(left, 0), min(left + 2 * side, width))
            at = np.s_[..., rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            d_f, d_c = (each[at].reshape(len(each), -1).T for each in (filled, coarse))
            c_p = today[at].ravel()
            terms = [(1, d_c, c_p), (options.continuity, d_f, guess[at].ravel())]
            if observed is not None:
                seen = np.isfinite(f_p := observed[at].ravel())
                terms.append((options.fidelity, d_f[seen], f_p[seen]))
            design = np.vstack([weight**0.5 * matrix for weight, matrix, _ in terms])
            target = np.hstack([weight**0.5 * vector for weight, _, vector in terms])
            alpha = lasso(design, target, options.sparsity, c_p.size, **settings)
            tent = np.outer(*(side - abs(x + 0.5 - side) for x in (rows - top, columns - left)))
            out[at] += (c_p + (d_f - d_c) @ alpha).reshape(out[at].shape) * tent / side**2
    return out
