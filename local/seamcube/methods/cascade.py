"""The cascade: each value from the best source that has one.

Gao et al. (2020), doi:10.3390/rs12213674, section 2.2: the observation; else MCD43A1; else
RTLSR_MP (their eq. 3) in ever longer windows centred on the day; else the adjusted BF model
(eq. 2) likewise. Plain RTLSR (eq. 1) comes last. Reflectance runs from 0 to 1.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays
from seamcube.errors import InputError
from seamcube.methods import kernel_models, observations
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.drivers import open_kernel_weights
from seamcube.methods.kernel_models import KernelOptions, Problem, Rung, Setup
from seamcube.methods.observations import Mask, picked
from seamcube.methods.strip import Strip
from seamcube.model import qa
from seamcube.model.stack import Flag
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.inversion import PLAUSIBLE, Results
from seamcube.numerics.normalisation import bring_to_geometry
from seamcube.products.table import KERNELS

_OBSERVED, _MCD43, _FIRST_FIT = 1, 2, 3  # the labels of what served a value
_MOST_WINDOWS = qa.WINDOW_MASK >> qa.WINDOW_SHIFT


@dataclass(frozen=True)
class CascadeOptions(KernelOptions):
    min_observations: int = 11
    window_days: int | tuple[int, ...] = (108, 188, 268)

    def __post_init__(self) -> None:
        super().__post_init__()
        kernel_models.check_windows(self.windows)
        if not 0 < len(self.windows) <= _MOST_WINDOWS or (np.diff(self.windows) <= 0).any():
            raise InputError(
                f"Option window_days must be 1 to {_MOST_WINDOWS} rising lengths, "
                f"as (108, 188, 268), not {self.window_days!r}."
            )

    @property
    def windows(self) -> tuple[int, ...]:
        return self.window_days if isinstance(self.window_days, tuple) else (self.window_days,)


def plan(stack: xr.Dataset, request: Request, options: CascadeOptions) -> Plan:
    setup, extra = kernel_models.set_up(stack, request, options)
    if request.brdf is not None:
        weights = open_kernel_weights(request.brdf, stack, setup.driver_days, setup.bands)
        extra = extra.assign(weights)
    ladder = [
        Rung(model, length, rank)
        for model in setup.models
        for rank, length in enumerate(options.windows, 1)
    ]
    return Plan(
        setup.outputs(),
        partial(_fill, setup, ladder),
        reach_days=setup.reach_days(options.windows[-1] // 2),
        extra=extra or None,
        attrs=setup.attrs(),
    )


def _fill(setup: Setup, ladder: list[Rung], strip: Strip) -> Arrays:
    problem, options = kernel_models.pose(setup, strip), setup.options
    results = kernel_models.climb(
        problem, ladder, options, max(len(options.parameters), len(KERNELS))
    )
    results.served[...] += (results.served > 0) * np.uint8(_FIRST_FIT - 1)
    _serve_product(problem, strip.target.days - setup.driver_days[0], results)
    on_snow = _serve_observations(problem, results)
    sources = [qa.word(qa.Source.OBSERVED, 0), qa.word(qa.Source.MCD43, 0)]
    sources += [rung.word for rung in ladder]
    words, snow = kernel_models.quality_words(problem, results.served, sources, ladder[-1], options)
    last, whole = results.served.max(axis=0), results.served.all(axis=0)
    words = np.where(
        last == _OBSERVED, words & ~np.uint16(qa.SNOW) | on_snow * np.uint16(qa.SNOW), words
    )
    quality = np.where(last == _OBSERVED, on_snow, 1).astype(np.uint16)
    words = np.where(
        whole & (last < _FIRST_FIT), words & ~np.uint16(qa.QUALITY_MASK) | quality, words
    )
    words |= observations.worst_quality(snow & (last >= _FIRST_FIT))
    return kernel_models.named_results(setup, problem.strip, results) | {"qa": words}


def _serve_product(problem: Problem, rows: np.ndarray, results: Results) -> None:
    strip, wanted = problem.strip, problem.wanted
    for place, band in enumerate(strip.bands):
        if f"{band}_iso" in strip.extra:
            weights = np.stack([strip.extra[f"{band}_{kernel}"][rows] for kernel in KERNELS])
            values = weights[0] + weights[1] * wanted.k_vol + weights[2] * wanted.k_geo
            good = (values > PLAUSIBLE[0]) & (values < PLAUSIBLE[1])
            np.copyto(results.values[place], values, where=good)
            np.copyto(results.parameters[: len(KERNELS), place], weights, where=good)
            np.copyto(results.parameters[len(KERNELS) :, place], np.nan, where=good)
            np.copyto(results.served[place], _MCD43, where=good)


def _serve_observations(problem: Problem, results: Results) -> Mask:
    """Put each day's best observation in place of its model, and return where that shows snow."""
    strip, seen = problem.strip, problem.seen
    # Doubt is the rule over snow, where the models have nothing better to offer.
    trusted = problem.usable & (problem.snowy | ~observations.flagged(strip, Flag.DOUBTFUL))
    on_snow, shared = np.zeros(results.served.shape[1:], bool), None
    for place, shape in enumerate(fixed_shapes(strip.bands)):
        candidates = trusted & np.isfinite(seen.values[place])
        if shared is None or not np.array_equal(candidates, shared):
            shared, rows = candidates, observations.best_of_day(strip, candidates)
            snowy = picked(problem.snowy, rows) & (rows >= 0)
            on_snow |= snowy
        bring_to_geometry(
            seen, problem.wanted, rows, snowy, place, shape, (_OBSERVED, _MCD43), results
        )
    return on_snow


METHOD = Method(CascadeOptions, plan, angles="required", takes=frozenset({"drivers", "brdf"}))
