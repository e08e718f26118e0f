"""`validate`: methods compared on observations that they were not shown."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seamcube.errors import InputError, require_choice
from seamcube.io.opening import open_plainly, open_stack
from seamcube.model.cube import day_text
from seamcube.model.stack import band_names, day_numbers, has_angles, is_raster
from seamcube.progress import progress
from seamcube.validation import filling, fusing, sampling
from seamcube.validation.baseline import BASELINE, CHANGE_BASELINE
from seamcube.validation.contenders import contenders
from seamcube.validation.filling import Result
from seamcube.validation.measures import MEASURES, Sample, measure
from seamcube.validation.withholding import SCHEMES

_KEYS = ["scheme", "method", "band"]


def validate(
    stack: Any,
    methods: str | Sequence[str] | None = None,
    *,
    coarse: Any = None,
    schemes: str | Sequence[str] | None = None,
    prior: Any = None,
    land_cover: Any = None,
    drivers: Any = None,
    brdf: Any = None,
    pixels: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Withhold clear observations, and score how each method predicts them at their own angles.

    Parameters
    ----------
    stack
        A stack, or anything that `open_stack` opens with no option. With `coarse`, the fine one.
    methods
        By default all that suit the stack and "whittaker", the baseline that allows for angles
        and noise; or with `coarse` both fusion methods. Linear interpolation always runs, and
        with `coarse` also "change": the same plus the coarse series' departure from it.
    coarse
        The coarse series, to validate fusion by leaving out one image at a time.
    schemes
        What to withhold, from "days", "gaps", "snow" and, on a raster, "discs"; with `coarse`,
        from "images" and "discs". By default all.
    prior, land_cover, drivers, brdf
        As in `reconstruct`. Each goes to the methods that take it.
    pixels
        The most pixels or sites to score. A larger stack is sampled, and only the sample is
        loaded. By default about 200 MB of observations.
    seed
        Of the sample and of what is withheld.
    workers
        Threads; all cores by default.
    **options
        Each goes to the methods that have an option of that name, as does `seams`.

    Returns
    -------
    pandas.DataFrame
        A row for each `scheme`, `method` and `band`, with the `count` of withheld values, the
        share `filled`, `rmse`, `rmse_percent`, `mae`, `mae_percent`, `bias` (predicted less
        observed), `correlation`, the `edge` score of fusion, the share `within_2_sigma` where
        there is a sigma, and the RMSE's `ratio_to_linear`. Its `attrs` describe the run.
    """
    stack = open_stack(stack)
    coarse = None if coarse is None else open_plainly(coarse, "the coarse input")
    wanted = _schemes(stack, schemes, coarse is not None)
    rng = np.random.default_rng(_whole("seed", seed, 0))
    most = sampling.default_pixels(stack) if pixels is None else _whole("pixels", pixels, 1)
    inputs = {"prior": prior, "land_cover": land_cover, "drivers": drivers, "brdf": brdf}
    inputs = {name: each for name, each in inputs.items() if each is not None}
    chosen, skipped = contenders(stack, methods, coarse is not None, inputs | options)
    results: list[Result] = []
    sampled = 0
    with progress("validate", min(most, sampling.pixel_count(stack))) as advance:
        for piece in sampling.pieces(stack, most, rng):
            if coarse is None:
                results += filling.results(piece, chosen, wanted, rng, workers)
            else:
                results += fusing.results(piece, coarse, chosen, wanted, rng, workers)
            sampled += sampling.pixel_count(piece)
            advance(sampling.pixel_count(piece))
    _require_results(results, () if schemes is None else wanted)
    table = _table(_pooled(results) if coarse is None else results)
    run = {"pixels_scored": sampled, "seed": int(seed), "inputs": list(inputs), "skipped": skipped}
    run["angles"] = coarse is None and has_angles(stack) and stack.attrs.get("geometry") != "nadir"
    table.attrs = _description(stack) | run | {"options": {k: repr(v) for k, v in options.items()}}
    names = [BASELINE, CHANGE_BASELINE, *chosen]
    return _ordered(table, [list(SCHEMES), names, list(band_names(stack))])


def _schemes(stack: xr.Dataset, given: str | Sequence[str] | None, fused: bool) -> list[str]:
    if not band_names(stack):
        raise InputError("The stack has no band to withhold. Include reflectance or an index.")
    suited = ["days", "gaps", "snow", *["discs"] * is_raster(stack)]
    suited = ["images", "discs"] if fused else suited
    names = suited if given is None else [given] if isinstance(given, str) else list(given)
    for name in names or [""]:
        require_choice("scheme for this input", name, suited)
    return list(dict.fromkeys(names))


def _whole(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
    return int(value)


def _require_results(results: list[Result], named: Iterable[str]) -> None:
    if not results:
        raise InputError(
            "There is nothing to withhold: validation needs clear observations on several days "
            "(for fusion, days that the coarse series has too). Give a longer record."
        )
    for scheme in set(named) - {each.scheme for each in results}:
        raise InputError(f"No clear observation falls under the scheme {scheme!r}. Leave it out.")


def _pooled(results: list[Result]) -> list[Result]:
    groups = defaultdict(list)
    for result in results:
        groups[result[:3]].append(result.sample)
    return [
        Result(*key, Sample(*map(np.concatenate, zip(*samples, strict=True))))
        for key, samples in groups.items()
    ]


def _table(results: list[Result]) -> pd.DataFrame:
    """Results with the same keys, which are images, are averaged as in the fusion paper."""
    rows = pd.DataFrame(
        dict(zip(_KEYS, each[:3], strict=True), edge=each.edge, **measure(each.sample))
        for each in results
    )
    how = dict.fromkeys(MEASURES, "mean") | {"count": "sum"}
    return rows.groupby(_KEYS).agg(how).reset_index()


def _ordered(table: pd.DataFrame, orders: list[list[str]]) -> pd.DataFrame:
    order = dict(zip(_KEYS, orders, strict=True))
    return table.sort_values(
        _KEYS, key=lambda column: column.map(order[column.name].index), ignore_index=True
    )


def _description(stack: xr.Dataset) -> dict[str, Any]:
    days = day_numbers(stack.time)
    return {
        "product": str(stack.attrs.get("product", "")),
        "simulated": "simulated" in stack.attrs,
        "raster": is_raster(stack),
        "start": day_text(days[0]),
        "end": day_text(days[-1]),
        "pixels": sampling.pixel_count(stack),
    }
