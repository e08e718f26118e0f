"""The BRDF kernels as Lucht et al. (2000) print them, in plain float64 numpy."""

import numpy as np


def plain_kernels(sza, vza, raa):
    sun, view, azimuth = np.radians(np.array(np.broadcast_arrays(sza, vza, raa), float))
    cos_phase = np.cos(sun) * np.cos(view) + np.sin(sun) * np.sin(view) * np.cos(azimuth)
    phase = np.arccos(np.clip(cos_phase, -1, 1))
    k_vol = ((np.pi / 2 - phase) * cos_phase + np.sin(phase)) / (np.cos(sun) + np.cos(view))
    tan_sun, tan_view, secants = np.tan(sun), np.tan(view), 1 / np.cos(sun) + 1 / np.cos(view)
    squared = tan_sun**2 + tan_view**2 - 2 * tan_sun * tan_view * np.cos(azimuth)
    distance = np.sqrt(np.maximum(squared + (tan_sun * tan_view * np.sin(azimuth)) ** 2, 0))
    t = np.arccos(np.clip(2 * distance / secants, -1, 1))
    overlap = (t - np.sin(t) * np.cos(t)) * secants / np.pi
    k_geo = overlap - secants + (1 + cos_phase) / (2 * np.cos(sun) * np.cos(view))
    return k_vol - np.pi / 4, k_geo
