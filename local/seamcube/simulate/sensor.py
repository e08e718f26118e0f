"""A simulated sensor: its orbit's angles, the clouds in its way, and its noise."""

import numpy as np
from scipy.ndimage import binary_dilation
from scipy.special import ndtri

from seamcube.model.stack import Flag
from seamcube.numerics.sun import sun_position
from seamcube.simulate.surface import smooth_noise

_CLOUD = np.array([0.62, 0.64, 0.63, 0.62, 0.55, 0.40, 0.28], "f4").reshape(-1, 1, 1, 1)
_MORNING = ("terra", "landsat8")
_MISSED_CLOUDS = 0.01  # of clear pixels


def angles(days: np.ndarray, lat: float, lon: float, sensor: str) -> np.ndarray:
    """(3, day) of sza, vza and raa for a wide-swath polar orbiter with a 16-day cycle."""
    morning = sensor in _MORNING
    across = ((days * 7 + (0 if morning else 5)) % 16 - 7.5) / 7.5
    hour = (10.5 if morning else 13.5) + 0.7 * across
    sza, sun_azimuth = sun_position(days + hour / 24 - lon / 360, lat, lon)
    view_azimuth = np.where(across > 0, 280, 100) - (0 if morning else 20)
    raa = np.abs((sun_azimuth - view_azimuth + 180) % 360 - 180)
    return np.array([sza, 58 * np.abs(across), raa], np.float32)


def observe(
    rng: np.random.Generator, surface: np.ndarray, cloud_cover: float, cloud_size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Reflectance (band, day, y, x) as seen through clouds, and its flags."""
    shape = surface.shape[1:]
    weather = smooth_noise(rng, shape[:1], (0.8,))[:, None, None]
    depth = 0.8 * weather + 0.6 * smooth_noise(rng, shape, (0, cloud_size, cloud_size))
    depth = depth + np.clip(ndtri(cloud_cover), -9, 9)
    cloud = depth > 0
    shadow = np.roll(cloud, (-2, -1), (1, 2)) & ~cloud
    edge = binary_dilation(cloud, np.ones((1, 3, 3), bool)) & ~cloud
    missed = smooth_noise(rng, shape, (0, 1.5, 1.5)) < ndtri(_MISSED_CLOUDS * (cloud_cover > 0))
    opacity = np.where(cloud, np.minimum(0.4 + depth, 1), 0.03 * edge + 0.15 * missed)
    seen = surface * np.where(shadow, 0.5, 1).astype(np.float32)
    seen += opacity.astype(np.float32) * (_CLOUD - seen)
    seen *= 1 + 0.02 * rng.standard_normal(shape, np.float32)
    seen += 0.002 * rng.standard_normal(seen.shape, np.float32)
    flags = cloud * (Flag.UNUSABLE | Flag.CLOUD) | shadow * (Flag.UNUSABLE | Flag.SHADOW)
    return seen.clip(0, 1.6), (flags | edge * Flag.DOUBTFUL).astype(np.uint8)
