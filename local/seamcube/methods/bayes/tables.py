"""The model's constants laid out for one stack: what all its pixels share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seamcube.methods.bayes.arrays import Floats
from seamcube.methods.bayes.features import FEATURES, Expectation
from seamcube.methods.bayes.model import Surface, Terms
from seamcube.methods.bayes.slow import DEPARTURE, WAVES
from seamcube.methods.bayes.surface import AS_GIVEN, LOGGED, RELATIVE, Tables
from seamcube.model.stack import ALL_REFLECTANCE
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.lanes import WIDTH
from seamcube.numerics.seasons import BANDS, SLOTS, YEAR_DAYS, year_position

_INDICES = ("ndvi", "evi", "nbr", "nirv")  # as noisy as log reflectance, so used as they are
_GREENNESS = (*_INDICES, "lai", "fpar")  # which clouds and shadows lower
# Snow that is about to go is patchy, and nearer to the ground in each band.
_PATCHY = {"red": -1.0, "blue": -1.1, "green": -1.0, "nir": -0.6, "swir16": 0.4, "swir22": 0.5}
_PATCHY |= {"rededge1": -0.9, "rededge2": -0.7, "rededge3": -0.6, "nir8a": -0.6}  # interpolated
_FAINTEST = 1e-6  # decays stop here, short of denormal numbers
_NO_CURVES = np.zeros((0, SLOTS + 1, 3, BANDS), np.float32)


class _Term(NamedTuple):
    sensor: int  # 0 for all
    feature: str
    deviation: float
    harmonic: int
    wave: Callable


def build_tables(
    surface: Surface,
    hot_spot_degrees: float,
    bands: tuple[str, ...],
    calendar: NDArray[np.int32],
    span: tuple[int, int],
    sensors: int,
    angular: bool,
    drivers: tuple[str, ...],
) -> Tables:
    """`span` is the stack's first and last day. Without `angular`, angles' terms are left out."""
    features = (*FEATURES, *drivers)
    usable = features if angular else ("one", "patchy", *drivers)
    terms = _terms(surface.terms, usable, 0)
    for sensor in range(1, sensors):
        terms += _terms(surface.sensor_terms, usable, sensor)
    is_long = span[1] - span[0] >= surface.rules.slow.shortest_days
    decades = (calendar - np.mean(span)) / (10 * YEAR_DAYS)
    if is_long:
        terms.append(_Term(0, "one", surface.rules.slow.trend[0], 0, lambda _: decades))
    # Slow change is first sought after a fit of few terms, and must not take in a sensor's offset.
    offsets = [
        term for term in terms if term.sensor and term.feature == "one" and not term.harmonic
    ]
    terms.sort(key=lambda term: (term not in offsets, -term.deviation))
    columns, phase = -(-(len(terms) + BANDS) // WIDTH) * WIDTH, 2 * np.pi / YEAR_DAYS * calendar
    factors, applies = (np.zeros((size, columns), np.float32) for size in (calendar.size, sensors))
    kinds = np.zeros(columns, np.int32)
    for column, term in enumerate(terms):
        kinds[column], applies[term.sensor or slice(None), column] = features.index(term.feature), 1
        factors[:, column] = term.deviation * term.wave(term.harmonic * phase)
    return Tables(
        terms=len(terms),
        first_terms=surface.rules.first_terms + is_long * len(offsets),
        features=len(features),
        kinds=kinds,
        factors=factors,
        sensors=applies,
        wanted_factors=factors * applies[0],
        seasons=year_position(calendar),
        decays=_decays(calendar.size, surface.memory_days),
        fading=_decays(calendar.size, surface.nearby_days),
        treatments=_treatments(bands),
        signs=_signs(bands),
        bluest=next((bands.index(name) for name in surface.cloud_bands if name in bands), -1),
        red_and_nir=(place_of("red", bands), place_of("nir", bands)),
        slow_waves=_slow_waves(phase, decades),
        slow_variances=_slow_variances(surface),
        prior=Expectation(_shapes(surface, bands, angular), _NO_CURVES, surface.curve_part),
        hot_spot_degrees=hot_spot_degrees,
        rules=surface.rules,
    )


def place_of(band: str, bands: tuple[str, ...]) -> int:
    return bands.index(band) if band in bands else -1


def _signs(bands: tuple[str, ...]) -> Floats:
    signs = np.zeros((2, BANDS), np.float32)
    for place, band in enumerate(bands):
        signs[:, place] = (1, -1) if band in ALL_REFLECTANCE else -(band in _GREENNESS)
    return signs


def _slow_waves(phase: np.ndarray, decades: np.ndarray) -> Floats:
    waves = np.zeros((phase.size, WIDTH), np.float32)
    waves[:, 0] = waves[:, DEPARTURE] = 1
    waves[:, 1:WAVES] = np.transpose([wave(k * phase) for k in (1, 2) for wave in (np.cos, np.sin)])
    waves[:, WAVES:DEPARTURE] = waves[:, :WAVES] * decades[:, None]
    return waves


def _slow_variances(surface: Surface) -> Floats:
    rule, deviations = surface.rules.slow, np.zeros((4, WIDTH), np.float32)
    start, trend, drift, jump = np.repeat(
        [rule.start, rule.trend, rule.drift, rule.jump], [1, 2, 2], 1
    )
    deviations[:3, :WAVES] = start, drift / np.sqrt(YEAR_DAYS), jump
    deviations[0, WAVES:DEPARTURE], deviations[[0, 3], DEPARTURE] = trend, surface.rules.departure
    return deviations**2


def _treatments(bands: tuple[str, ...]) -> Floats:
    known = dict.fromkeys(ALL_REFLECTANCE, LOGGED) | dict.fromkeys(_INDICES, AS_GIVEN)
    listed = [known.get(band, RELATIVE) for band in bands]
    return np.array(listed + [AS_GIVEN] * (BANDS - len(bands)), np.float32)


def _terms(terms: Terms, usable: Sequence[str], sensor: int) -> list[_Term]:
    return [
        _Term(sensor, feature, deviation, harmonic, wave)
        for feature, deviations in terms.items()
        if feature in usable
        for harmonic, deviation in enumerate(deviations)
        for wave in ((np.cos, np.sin) if harmonic else (np.cos,))
    ]


def _decays(length: int, memory_days: float) -> Floats:
    return np.maximum(np.exp(-np.arange(length) / memory_days), _FAINTEST).astype(np.float32)


def _shapes(surface: Surface, bands: tuple[str, ...], angular: bool) -> Floats:
    shapes = np.zeros((4, BANDS), np.float32)
    if angular:
        shapes[:2, : len(bands)], shapes[2] = fixed_shapes(bands).T, 1
    shapes[3, : len(bands)] = [_PATCHY.get(band, 0) for band in bands]
    return shapes * np.array(surface.shape, np.float32)[:, None]
