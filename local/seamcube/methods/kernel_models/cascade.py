"""The cascade: each value from the best source that has one.

Gao et al. (2020), doi:10.3390/rs12213674, section 2.2: the observation; else MCD43A1; else
RTLSR_MP (their eq. 3) in ever longer windows centred on the day; else the adjusted BF model
(eq. 2) likewise. `ladder` says what serves where neither can.
Reflectance runs from 0 to 1.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from seamcube.batch.job import Arrays
from seamcube.errors import InputError
from seamcube.methods.base import Method, Plan, Request
from seamcube.methods.drivers import open_kernel_weights
from seamcube.methods.kernel_models.ladder import Filled, Window, climb, named
from seamcube.methods.kernel_models.problem import Problem, pose
from seamcube.methods.kernel_models.setup import KernelOptions, Setup, check_windows, set_up
from seamcube.methods.observations import (
    Mask,
    Words,
    best_of_day,
    beyond_range,
    picked,
    possible_range,
    worst_quality,
)
from seamcube.methods.strip import Floats, Strip
from seamcube.model import qa
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.normalisation import bring_to_geometry
from seamcube.products.table import KERNELS

_MOST_WINDOWS = qa.WINDOW_MASK >> qa.WINDOW_SHIFT


@dataclass(frozen=True)
class CascadeOptions(KernelOptions):
    min_observations: int = 11
    window_days: int | tuple[int, ...] = (108, 188, 268)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_windows(self.windows)
        if not 0 < len(self.windows) <= _MOST_WINDOWS or (np.diff(self.windows) <= 0).any():
            raise InputError(
                f"Option window_days must be 1 to {_MOST_WINDOWS} rising lengths, "
                f"as (108, 188, 268), not {self.window_days!r}."
            )

    @property
    def greenness(self) -> str:
        return self.index or ("ndvi" if self.plain else "evi")

    @property
    def removed_snow(self) -> int:
        return 0 if self.plain else super().removed_snow

    @property
    def windows(self) -> tuple[int, ...]:
        return self.window_days if isinstance(self.window_days, tuple) else (self.window_days,)


def plan(stack: xr.Dataset, request: Request, options: CascadeOptions) -> Plan:
    setup, extra = set_up(stack, request, options)
    if request.brdf is not None:
        weights = open_kernel_weights(
            request.brdf, stack, setup.driver_days, setup.bands, options.plain
        )
        extra = extra.assign(weights)
    windows = [Window(days, rank) for rank, days in enumerate(options.windows, 1)]
    return Plan(
        setup.outputs(),
        partial(_fill, setup, windows),
        reach_days=setup.reach_days(options.windows[-1] // 2),
        extra=extra or None,
        attrs=setup.attrs(),
    )


def _fill(setup: Setup, windows: list[Window], strip: Strip) -> Arrays:
    """From the last resort to the first, each source overwriting those below it."""
    problem = pose(setup, strip)
    models = setup.models[: -1 if setup.options.plain else None]
    filled = climb(problem, models, windows, max(len(setup.options.parameters), len(KERNELS)))
    from_product = _serve_product(problem, filled.planes)
    observed, on_snow = _serve_observations(problem, filled.planes, from_product)
    words = _relabelled(filled, observed, from_product, on_snow)
    words |= worst_quality(beyond_range(setup.bands, filled.planes[0]))
    return named(problem, filled._replace(words=words))


def _serve_product(problem: Problem, planes: Floats) -> Mask:
    strip, wanted = problem.strip, problem.wanted
    rows = strip.target.days - problem.setup.driver_days[0]
    served = np.zeros(planes.shape[1:], bool)
    for place, band in enumerate(strip.bands):
        if f"{band}_iso" in strip.extra:
            iso, vol, geo = (strip.extra[f"{band}_{kernel}"][rows] for kernel in KERNELS)
            values = iso + vol * wanted.k_vol + geo * wanted.k_geo
            least, most = possible_range(band)
            served[place] = (values >= least) & (values <= most)
            np.copyto(planes[:4, place], [values, iso, vol, geo], where=served[place])
            np.copyto(planes[4:, place], np.nan, where=served[place])
    return served


def _serve_observations(problem: Problem, planes: Floats, from_product: Mask) -> tuple[Mask, Mask]:
    """Returns which values are observations, and the days on which those show snow."""
    strip, seen = problem.strip, problem.seen
    # Doubt is the rule over snow, where the fitted models have nothing better to offer.
    trusted = problem.usable & (problem.snowy | ~problem.doubtful)
    observed, on_snow = np.empty_like(from_product), np.zeros_like(from_product[0])
    shared = np.zeros(0, bool)
    for place, shape in enumerate(fixed_shapes(strip.bands)):
        candidates = trusted & np.isfinite(seen.values[place])
        if not np.array_equal(candidates, shared):
            shared, rows = candidates, best_of_day(strip, candidates)
            snowy = picked(problem.snowy, rows) & (rows >= 0)
        # Snow is far nearer isotropic than the ground beneath, so only MCD43A1 may adjust it.
        as_seen, (result, iso, vol, geo) = snowy & ~from_product[place], planes[:4, place]
        geometries = seen.conditions, problem.wanted
        bring_to_geometry(
            seen.values[place], *geometries, rows, as_seen, (iso, vol, geo), shape, result
        )
        observed[place], on_snow = rows >= 0, on_snow | snowy
    return observed, on_snow


def _relabelled(filled: Filled, observed: Mask, from_product: Mask, on_snow: Mask) -> Words:
    """Where the bands of a day differ, the last source that served any of them counts."""
    empty, words = np.isnan(filled.planes[0]), filled.words
    direct = (observed | from_product | empty).all(axis=0) & ~empty.all(axis=0)
    all_observed = (observed | empty).all(axis=0)
    snow = np.where(observed.any(axis=0), on_snow * np.uint16(qa.SNOW), words & qa.SNOW)
    seen, modelled = qa.word(qa.Source.OBSERVED, 0), qa.word(qa.Source.MCD43, 1)
    source = np.where(all_observed, np.uint16(seen) + on_snow, np.uint16(modelled))
    relabelled = source | snow | words & qa.POLAR_NIGHT | worst_quality(empty.any(axis=0))
    return np.where(direct, relabelled, words)


METHOD = Method(CascadeOptions, plan, angles="required", takes=frozenset({"drivers", "brdf"}))
