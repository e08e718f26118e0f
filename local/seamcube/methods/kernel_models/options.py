"""The options of the kernel-driven methods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from seamcube.errors import InputError
from seamcube.methods.kernel_models.inversion import PLANES
from seamcube.methods.kernel_models.kernel_fit import TERMS
from seamcube.products.table import KERNELS

_WINDOW_DAYS = range(5, 36_601)


@dataclass(frozen=True)
class KernelOptions:
    index: Literal["ndvi", "evi", "lai"] = "evi"
    snow: Literal["internal", "ndvi"] = "internal"
    min_observations: int = 10
    kernel_weights: bool = False
    coefficients: bool = False

    def __post_init__(self) -> None:
        if not TERMS <= self.min_observations <= _WINDOW_DAYS[-1]:
            raise InputError(
                f"Option min_observations must be from {TERMS}, the number of unknowns, "
                f"to {_WINDOW_DAYS[-1]}, not {self.min_observations}."
            )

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
