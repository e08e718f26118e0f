"""Before any pixel is touched: the options, the models that can run, and their drivers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seamcube.errors import InputError
from seamcube.methods.base import Request
from seamcube.methods.drivers import open_drivers
from seamcube.methods.hants import HantsOptions, reach_days
from seamcube.methods.kernel_models.bounds import BLOCK_DAYS
from seamcube.methods.kernel_models.inversion import PLANES
from seamcube.methods.kernel_models.kernel_fit import PUBLISHED_TERMS
from seamcube.methods.observations import LONGEST_COMPOSITE_DAYS
from seamcube.model.cube import Output, standard_outputs
from seamcube.model.qa import Source
from seamcube.model.stack import ALL_REFLECTANCE, Flag, band_names, day_numbers
from seamcube.numerics.indices import INDICES
from seamcube.numerics.nearest import REACH_DAYS
from seamcube.options import settle
from seamcube.products.table import KERNELS

Model = Literal["rtlsr_mp", "bf", "rtlsr"]
IndexSource = Literal["drivers", "variable", "bands", "none"]

# Daily observations have their own QA, and an index of them is noisier than a composite.
INDEX_FIT = HantsOptions(tolerance=0.1)

_WINDOW_DAYS = range(5, 36_601)
_DRIVERS_NEEDED = {"rtlsr_mp": 2, "bf": 1, "rtlsr": 0}  # of the index and soil moisture
_ORIGINS = {
    "drivers": "from the drivers",
    "variable": "by HANTS from the stack's own variable",
    "bands": "by HANTS from the stack's bands",
    "none": "not used",
}
_LONG_NAMES = {
    "iso": "isotropic kernel weight",
    "vol": "RossThick kernel weight",
    "geo": "LiSparse-Reciprocal kernel weight",
}


@dataclass(frozen=True)
class KernelOptions:
    index: Literal["ndvi", "evi", "lai"] | None = None
    snow: Literal["internal", "ndvi"] = "internal"
    min_observations: int = 10
    kernel_weights: bool = False
    coefficients: bool = False
    form: Literal["published", "extended"] = "published"
    plain: bool = False  # the whole method as published

    def __post_init__(self) -> None:
        settle(self, index=self.greenness)
        if not PUBLISHED_TERMS <= self.min_observations <= _WINDOW_DAYS[-1]:
            raise InputError(
                f"Option min_observations must be from {PUBLISHED_TERMS}, the number of unknowns, "
                f"to {_WINDOW_DAYS[-1]}, not {self.min_observations}."
            )
        for name in ("coefficients", "plain"):
            if self.form == "extended" and getattr(self, name):
                raise InputError(
                    f'Option {name} belongs to the published form. Drop it or form="extended".'
                )

    @property
    def greenness(self) -> str:
        """The index."""
        return self.index or "evi"

    @property
    def removed_snow(self) -> int:
        """The flags of the snow that is left out of the fit."""
        return Flag.INTERNAL_SNOW if self.plain else Flag.SNOW

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those to output beside each band."""
        return PLANES[1:] if self.coefficients else KERNELS if self.kernel_weights else ()


def check_windows(lengths: Sequence[int]) -> None:
    if not all(each in _WINDOW_DAYS for each in lengths):
        raise InputError(
            f"Option window_days must be from {_WINDOW_DAYS[0]} to {_WINDOW_DAYS[-1]}, "
            f"not {', '.join(map(str, lengths))}."
        )


class Setup(NamedTuple):
    """What every strip needs to know."""

    bands: tuple[str, ...]
    driver_days: NDArray[np.int32]  # consecutive, and holding the stack's days and the target's
    index_source: IndexSource
    index_name: str  # its variable, or its formula in `INDICES`
    moist: bool  # whether there is soil moisture
    options: KernelOptions

    @property
    def models(self) -> list[Source]:
        """Those that its drivers allow, in order."""
        driven = [Source.BF] * (self.index_source != "none")
        return [*[Source.RTLSR_MP] * self.moist, *driven, Source.RTLSR]

    def outputs(self) -> dict[str, Output]:
        outputs = standard_outputs(self.bands)
        for band in self.bands:
            for name in self.options.parameters:
                text = _LONG_NAMES.get(name, f"model coefficient {name}")
                outputs[f"{band}_{name}"] = Output({"long_name": f"{text} of {band}"})
        return outputs

    def attrs(self) -> dict[str, Any]:
        model = "plain RTLSR" if self.index_source == "none" else "adjusted BF"
        model = "RTLSR_MP" if self.moist else f"{model} model, with no soil moisture"
        return {
            "model": model + ", in the extended form" * (self.options.form == "extended"),
            "index": f"{self.index_name} {_ORIGINS[self.index_source]}",
        }

    def reach_days(self, window_days: int) -> int:
        """An observation moves the index around it, and that moves the windows that hold it."""
        own_index = reach_days(INDEX_FIT) if self.index_source in ("variable", "bands") else 0
        reach = max(
            window_days + max(own_index, BLOCK_DAYS), reach_days(HantsOptions()), REACH_DAYS
        )
        return reach + LONGEST_COMPOSITE_DAYS


def set_up(
    stack: xr.Dataset, request: Request, options: KernelOptions, first: Model = "rtlsr_mp"
) -> tuple[Setup, xr.Dataset]:
    """Check the stack and open the drivers, for the models from `first` downwards."""
    bands = tuple(band for band in band_names(stack) if band in ALL_REFLECTANCE)
    _check_bands(bands, options)
    ends = np.r_[day_numbers(stack.time)[[0, -1]], request.target.days[[0, -1]]]
    days = np.arange(ends.min(), ends.max() + 1, dtype=np.int32)
    names, drivers = (options.greenness, "soil_moisture")[: _DRIVERS_NEEDED[first]], xr.Dataset()
    if request.drivers is not None and names:
        drivers = open_drivers(request.drivers, stack, days, names)
    index: tuple[IndexSource, str] = "none", options.greenness
    if names:
        index = _index_source(stack, drivers, options.greenness)
    return Setup(bands, days, *index, "soil_moisture" in drivers, options), drivers


def _check_bands(bands: tuple[str, ...], options: KernelOptions) -> None:
    if not bands:
        raise InputError(
            "BRDF models describe reflectance, and the stack has none of "
            f"{', '.join(ALL_REFLECTANCE)}. Use hants for other variables."
        )
    if options.snow == "ndvi" and not {"red", "nir"} <= set(bands):
        raise InputError('snow="ndvi" needs red and nir. Include them, or use snow="internal".')


def _index_source(stack: xr.Dataset, drivers: xr.Dataset, index: str) -> tuple[IndexSource, str]:
    if index in drivers:
        return "drivers", index
    if index != "lai" and set(INDICES[index][1]) <= set(stack):
        return "bands", index
    if index in band_names(stack):
        return "variable", index
    if index == "evi" and set(INDICES["evi2"][1]) <= set(stack):
        return "bands", "evi2"
    if index == "lai":
        raise InputError(
            'index="lai" needs LAI, which cannot be worked out from the bands. Give MCD15A3H or '
            'daily `lai` as drivers= (--drivers), or use index="evi".'
        )
    raise InputError(
        f"The BRDF models need {index}, and the stack lacks red or nir to work it out. "
        f"Include both, or give MOD13 or daily `{index}` as drivers= (--drivers)."
    )
