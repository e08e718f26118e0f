"""RTLSR_MP: kernel weights that follow a vegetation index and soil moisture through the year.

Hu et al. (2025), doi:10.3389/frsen.2025.1611517, eq. 5 and 6:

    reflectance = f_iso + (a0 SM + a1 VI) k_vol + (a2 SM + a3 VI) k_geo

with reflectance from 0 to 1 and soil moisture SM in m3/m3. `ladder` says what serves where
that cannot be fitted soundly.
"""

from dataclasses import dataclass
from functools import partial

import xarray as xr

from seamcube.batch.job import Arrays
from seamcube.errors import InputError
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.kernel_models.ladder import Window, climb, named
from seamcube.methods.kernel_models.problem import pose
from seamcube.methods.kernel_models.setup import KernelOptions, Model, Setup, check_windows, set_up
from seamcube.methods.strip import Strip


@dataclass(frozen=True)
class RtlsrMpOptions(KernelOptions):
    window_days: int = 365
    model: Model = "rtlsr_mp"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_windows([self.window_days])


def plan(stack: xr.Dataset, request: Request, options: RtlsrMpOptions) -> Plan:
    setup, drivers = set_up(stack, request, options, options.model)
    if options.plain and options.model == "rtlsr_mp" and not setup.moist:
        raise InputError(
            "As published, RTLSR_MP needs soil moisture. Give it as drivers= (--drivers), or use "
            'model="bf".'
        )
    window = Window(options.window_days, place="fixed" if options.plain else "inwards")
    return Plan(
        setup.outputs(),
        partial(_fill, setup, window),
        reach_days=setup.reach_days(options.window_days),
        extra=drivers or None,
        attrs=setup.attrs(),
    )


def _fill(setup: Setup, window: Window, strip: Strip) -> Arrays:
    problem, models = pose(setup, strip), setup.models[: 1 if setup.options.plain else None]
    return named(problem, climb(problem, models, [window], len(setup.options.parameters)))


METHOD = Method(RtlsrMpOptions, plan, angles="required", takes=frozenset({"drivers"}))
