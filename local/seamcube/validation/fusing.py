"""Leave-one-out trials of fusion, as in section 3.6 of Chen et al. (2024).

doi:10.5194/essd-16-5449-2024. The truth is each fine image as the chain itself would keep it:
screened, at nadir and calibrated. Every prediction starts again from the raw images without it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from seamcube.batch import tiles
from seamcube.fusion.area import padded_shape
from seamcube.fusion.chain import fuse, fusion_job
from seamcube.fusion.coarse import CoarseSeries
from seamcube.fusion.inputs import served_days
from seamcube.fusion.kernels.grids import apply_points
from seamcube.fusion.options import METHODS as FUSION_METHODS
from seamcube.fusion.series import Cadence
from seamcube.methods.reconstruction import reconstruct
from seamcube.model import qa
from seamcube.model.stack import band_names, day_dates, day_numbers
from seamcube.validation import withholding
from seamcube.validation.baseline import BASELINE, CHANGE_BASELINE, linear
from seamcube.validation.contenders import Contenders
from seamcube.validation.filling import Result, compared, on_rows
from seamcube.validation.measures import edge_score
from seamcube.validation.withholding import Trial

_MOST_IMAGES = 8
_MOSTLY = 0.8  # of the clearest image's clear pixels


def results(
    fine: xr.Dataset,
    coarse: xr.Dataset,
    chosen: Contenders,
    schemes: list[str],
    rng: np.random.Generator,
    workers: int | None,
) -> Iterator[Result]:
    """One result for each withheld image, scheme, method and band."""
    first = next((name for name in chosen if name in FUSION_METHODS), FUSION_METHODS[0])
    truth = _as_kept(fine, coarse, method=first, workers=workers, **chosen.get(first, {}))
    rows = np.searchsorted(day_numbers(truth.time), day_numbers(fine.time))
    guide = on_fine_images(coarse, truth)
    for row, trial in _trials(truth, coarse, schemes, rng):
        raw = withholding.withhold(fine, trial.hidden[rows])
        kept = withholding.withhold(truth, trial.hidden)
        baseline, running = linear(kept), {"dates": truth.time.values[row], "workers": workers}
        yield from _with_edges(truth, row, trial, BASELINE, baseline, baseline)
        yield from _with_edges(truth, row, trial, CHANGE_BASELINE, change(kept, guide), baseline)
        for name, options in chosen.items():
            if name in FUSION_METHODS:
                cube = fuse(raw, coarse, method=name, **running, **options)
            else:
                cube = reconstruct(kept, name, **running, **options)
            found = on_rows(cube.compute(), truth)
            yield from _with_edges(truth, row, trial, name, found, baseline)


def on_fine_images(coarse: xr.Dataset, fine: xr.Dataset) -> dict[str, np.ndarray]:
    """The coarse bands on the days and pixels of `fine`, as fusion samples them."""
    job, bands = fusion_job(fine, coarse), band_names(fine)
    near = tiles.tile_of(job, tiles.whole(job.shape)).inputs["coarse"].compute()
    series = CoarseSeries(near, bands, Cadence.of(day_numbers(coarse.time)), fine)
    images = np.zeros((fine.sizes["time"], len(bands), *padded_shape(fine)), np.float32)
    for image, day in zip(images, day_numbers(fine.time).tolist(), strict=True):
        apply_points(image, series.on(day)[0], False)
    return dict(zip(bands, images[..., : job.shape[0], : job.shape[1]].swapaxes(0, 1), strict=True))


def change(fine: xr.Dataset, guide: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The fair baseline: straight lines, plus the coarse series' own departure from them."""
    joined = linear(fine)
    details = linear(fine.assign({band: fine[band] - each for band, each in guide.items()}))
    found = {band: details[band] + each for band, each in guide.items()}
    return {band: np.where(np.isnan(each), joined[band], each) for band, each in found.items()}


def _as_kept(fine: xr.Dataset, coarse: xr.Dataset, **options: Any) -> xr.Dataset:
    dates = day_dates(np.unique(day_numbers(fine.time)))
    cube = fuse(fine, coarse, dates=dates, **options).compute()
    kept = cube[list(band_names(cube))].where(qa.source_of(cube["qa"]) == qa.Source.OBSERVED)
    return kept.drop_attrs(deep=False).assign_attrs(geometry="nadir")


def _trials(
    truth: xr.Dataset, coarse: xr.Dataset, schemes: list[str], rng: np.random.Generator
) -> Iterator[tuple[int, Trial]]:
    clear = withholding.clear(truth)
    for row in _targets(clear.mean(axis=(1, 2)), day_numbers(truth.time), day_numbers(coarse.time)):
        whole = np.zeros_like(clear)
        whole[row] = True
        masks = {"images": whole, "discs": withholding.discs(truth, whole, rng)}
        for scheme in schemes:
            yield row, Trial(masks[scheme], {scheme: masks[scheme] & clear})


def _targets(shares: np.ndarray, days: np.ndarray, coarse_days: np.ndarray) -> list[int]:
    """Mostly clear images that the coarse series covers, spread evenly over the record."""
    if np.count_nonzero(shares) < 2:
        return []
    shares = shares * served_days(days, coarse_days)
    rows = np.flatnonzero((shares > 0) & (shares >= _MOSTLY * shares.max()))
    count = min(rows.size, _MOST_IMAGES)
    return [int(rows[(2 * rank + 1) * rows.size // (2 * count)]) for rank in range(count)]


def _with_edges(
    truth: xr.Dataset,
    row: int,
    trial: Trial,
    method: str,
    found: dict[str, np.ndarray],
    baseline: dict[str, np.ndarray],
) -> Iterator[Result]:
    for result in compared(truth, trial, method, found, baseline):
        image = np.where(trial.hidden[row], truth[result.band].values[row], np.nan)
        yield result._replace(edge=edge_score(image, found[result.band][row]))
