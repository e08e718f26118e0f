"""One fine scene made ready on its own: masked, at nadir and on the OLI scale."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from seamcube.fusion.kernels.grids import Floats, Mask
from seamcube.fusion.screens import dilated
from seamcube.model.grid import crs_of, transform_of
from seamcube.model.stack import ANGLES, Flag, has_angles
from seamcube.numerics.brdf import fixed_shapes, kernels

OLDER_SENSORS = ("landsat4", "landsat5", "landsat7")
DILATION_METRES = 150.0
_METRES_A_DEGREE = 111_320.0


@dataclass(frozen=True)
class Scene:
    values: Floats  # (band, y, x)
    passed: Mask  # by the product's own QA, with every band present
    clear: Mask  # and not next to a cloud
    flags: np.ndarray


@dataclass(frozen=True)
class Preparation:
    """The steps that apply to this stack's scenes."""

    bands: tuple[str, ...]
    nadir: bool = False
    dilation: tuple[float, float] | None = None  # 150 m, in rows and in columns
    # Slope and intercept from TM and ETM+ to OLI, by band.
    coefficients: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def scene(self, stack: xr.Dataset, index: int) -> Scene:
        """Of a stack in memory."""
        values = np.stack([stack.variables[band].values[index] for band in self.bands], dtype="f4")
        flags = np.zeros(values.shape[1:], np.uint8)
        if "flags" in stack:
            flags |= stack.variables["flags"].values[index]
        passed = clear = np.isfinite(values).all(0) & (flags & int(Flag.UNUSABLE) == 0)
        if self.dilation and passed.any():
            clear = passed & ~dilated(flags & int(Flag.CLOUD | Flag.SHADOW) != 0, self.dilation)
        if self.nadir and clear.any():
            self._to_nadir(values, flags, [stack.variables[name].values[index] for name in ANGLES])
        if "sensor" in stack.coords and stack["sensor"].values[index] in OLDER_SENSORS:
            for band, (slope, intercept) in self.coefficients.items():
                values[self.bands.index(band)] *= slope
                values[self.bands.index(band)] += intercept
        return Scene(values, passed, clear, flags)

    def _to_nadir(self, values: Floats, flags: np.ndarray, angles: list[Floats]) -> None:
        """The c-factor of Roy et al. (2016), doi:10.1016/j.rse.2016.01.023, under the same sun."""
        sza, vza, raa = angles
        viewed, nadir = kernels(sza, vza, raa), kernels(sza, 0, 0)
        known = np.isfinite(viewed[0])
        flags[~known] |= int(Flag.DOUBTFUL)
        for band, (volume, geometric) in zip(values, fixed_shapes(self.bands), strict=True):
            above, below = (1 + volume * each[0] + geometric * each[1] for each in (nadir, viewed))
            np.multiply(band, above / below, out=band, where=known)


def needs_nadir(stack: xr.Dataset) -> bool:
    return has_angles(stack) and stack.attrs.get("geometry") != "nadir"


def dilation_pixels(raster: xr.Dataset) -> tuple[float, float]:
    """`DILATION_METRES` in rows and in columns."""
    crs, transform = crs_of(raster), transform_of(raster)
    assert crs is not None
    down = across = crs.axis_info[0].unit_conversion_factor
    if crs.is_geographic:
        down = _METRES_A_DEGREE
        across = down * math.cos(math.radians(float(raster["y"].mean())))
    return DILATION_METRES / abs(transform.e * down), DILATION_METRES / abs(transform.a * across)
