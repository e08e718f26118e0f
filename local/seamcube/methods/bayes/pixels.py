"""Reconstruct each pixel of a strip from its own series."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from seamcube.batch.job import Arrays
from seamcube.methods.bayes.model import Model
from seamcube.methods.bayes.surface import SurfaceFit, Tables
from seamcube.methods.bayes.timeline import Timeline
from seamcube.methods.observations import day_context, on_target_days
from seamcube.methods.strip import Floats, Geometry, Strip
from seamcube.model import qa
from seamcube.model.stack import REFLECTANCE
from seamcube.numerics.bayes.observations import (
    GEOMETRIC,
    HOT_SPOT,
    VOLUME,
    build_features,
    read_observations,
)
from seamcube.numerics.bayes.prediction import mix_states
from seamcube.numerics.bayes.snow import SEASONS, snow_cover, snow_evidence
from seamcube.numerics.bayes.terms import Design, sum_terms
from seamcube.numerics.brdf import fixed_shapes
from seamcube.numerics.lanes import WIDTH
from seamcube.numerics.seasons import SLOTS, year_position

_SNOW_BANDS = ("green", "nir", "swir16")
_LEAST_TRUST = 0.1  # an observation left with less of its weight counts as rejected
_ACCEPTED, _REJECTED, _STEP = 1, 2, 4


@dataclass(frozen=True)
class Setup:
    """What all strips of a stack share."""

    model: Model
    timeline: Timeline
    ground: Tables
    snow: Tables
    angular: bool  # whether angles are modelled
    drivers: tuple[str, ...]
    snow_probability: bool


def fill_strip(setup: Setup, strip: Strip) -> Arrays:
    return StripFit(setup, strip).outputs()


class StripFit:
    def __init__(self, setup: Setup, strip: Strip) -> None:
        self.setup, timeline = setup, setup.timeline
        self.strip = strip = timeline.lay_out(
            strip if setup.angular else replace(strip, angles=None)
        )
        self.angles = (
            np.zeros((3, *strip.flags.shape), np.float32) if strip.angles is None else strip.angles
        )
        self.wanted_angles = _wanted_angles(strip)
        self.drivers = np.zeros((0, *strip.flags.shape), np.float32)
        self.wanted_drivers = self.drivers[:, timeline.wanted].copy()
        self.logged = np.isin(strip.bands, REFLECTANCE)
        self.relative = np.array(
            [band not in (*REFLECTANCE, "ndvi", "evi", "nbr") for band in strip.bands]
        )
        has_index = set(_SNOW_BANDS) <= set(strip.bands)
        self.snow_bands = np.array(
            [strip.bands.index(each) for each in _SNOW_BANDS if has_index], np.int64
        )
        self.season = year_position(timeline.days) * np.float32(SEASONS / SLOTS)
        self.kept = timeline.decay(setup.model.cover.memory_days)
        shapes = fixed_shapes(strip.bands) * (setup.model.volume_part, setup.model.geometric_part)
        shapes = np.column_stack([shapes, setup.model.hot_spot * self.logged]) * setup.angular
        self.shapes = np.repeat(shapes[..., None], WIDTH, -1).astype(np.float32)
        days, pixels = timeline.wanted.size, strip.lat.size
        self.results = np.empty((2, len(strip.bands), days, pixels), np.float32)
        self.probability = np.empty((days, pixels), np.float32)
        self.marks = np.empty(strip.flags.shape, np.uint8)
        for at in range(0, pixels, WIDTH):
            self._fit_block(at)

    def _baseline(self, features):
        kinds = np.array([VOLUME, GEOMETRIC, HOT_SPOT])
        return sum_terms(
            Design(features, np.ones((len(features), 3), np.float32), kinds), self.shapes
        )

    def _fit_block(self, at: int) -> None:
        setup, strip, rule = self.setup, self.strip, self.setup.model.cover
        seen = read_observations(
            strip.values, strip.flags, self.angles, at, self.logged, self.relative
        )
        features = build_features(self.angles, self.drivers, at)
        wanted = build_features(self.wanted_angles, self.wanted_drivers, at)
        evidence = snow_evidence(strip.values, strip.flags, at, self.snow_bands, seen, rule)
        cover = snow_cover(evidence, seen.used, self.season, self.kept, rule)
        with_noise = strip.target.geometry == "observed"
        values = self._baseline(features)
        np.subtract(seen.values, values, out=values)
        ground = SurfaceFit(setup.ground, seen, values, features, cover.ground_share)
        bare = white = ground.predict(wanted, with_noise)
        np.add(bare.mean, self._baseline(wanted), out=bare.mean)
        accepted = ground.weights > _LEAST_TRUST * ground.nominal
        snowy = cover.snow_share.any(axis=0)
        if snowy.any():
            snow = SurfaceFit(setup.snow, seen, seen.values, features, cover.snow_share)
            white = snow.predict(wanted, with_noise)
            accepted |= snow.weights > _LEAST_TRUST * snow.nominal
        else:
            white = white._replace(mean=np.full_like(white.mean, np.nan))
        mix_states(bare, white, cover, seen, self.logged, setup.timeline.wanted, self.results, at)
        lanes = np.s_[:, at : at + WIDTH]
        self.probability[lanes] = np.where(
            cover.ground_share.any(axis=0), cover.probability[setup.timeline.wanted] * snowy, snowy
        )
        self.marks[lanes] = np.where(accepted, _ACCEPTED, _REJECTED * (seen.used > 0))
        if ground.steps is not None:
            self.marks[lanes] |= (ground.steps > 0) * np.uint8(_STEP)

    def outputs(self) -> Arrays:
        strip, (values, sigmas) = self.strip, self.results
        outputs = strip.by_band(values) | strip.by_band(sigmas, "_sigma") | {"qa": self._qa()}
        return outputs | ({"snow": self.probability} if self.setup.snow_probability else {})

    def _qa(self) -> NDArray[np.uint16]:
        accepted = self.marks & _ACCEPTED != 0
        nothing = np.zeros_like(accepted)
        words, marks = (
            day_context(self.strip, accepted, nothing, nothing)[0],
            on_target_days(self.strip, self.marks),
        )
        sources = np.array(
            [
                qa.word(each, 0)
                for each in (qa.Source.OBSERVED, qa.Source.BAYES, qa.Source.BAYES, qa.Source.PRIOR)
            ],
            np.uint16,
        )
        words |= sources[words & qa.QUALITY_MASK]
        words |= (self.probability > 0.5) * np.uint16(qa.SNOW)
        words |= (marks & _REJECTED != 0) * np.uint16(qa.REJECTED)
        words |= (marks & _STEP != 0) * np.uint16(qa.ABRUPT_CHANGE)
        empty = np.isnan(self.results[0, :, 0])
        words[:, empty.any(axis=0)] |= qa.QUALITY_MASK
        none = empty.all(axis=0)
        words[:, none] = words[:, none] & qa.POLAR_NIGHT | qa.word(qa.Source.NO_DATA)
        return words


def _wanted_angles(strip: Strip) -> Floats:
    """(3, day, pixel). A nadir view has no azimuth, so any value will do there."""
    if strip.angles is None:
        return np.zeros((3, strip.target.days.size, strip.lat.size), np.float32)
    sza, vza, raa = strip.angles
    # `target_geometry` picks any four arrays, where the third is finite.
    sza, vza, _, raa = strip.target_geometry(Geometry(sza, vza, sza + vza + raa, raa))
    return np.stack([sza, vza, raa])
