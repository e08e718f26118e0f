"""The chance of snow on each row: a two-state Markov chain that leans on the pixel's climate."""

from typing import NamedTuple

import numpy as np

from seamcube.numerics.bayes.blocks import (
    Block,
    Indices,
    get,
    new_series,
    put,
    same,
    zero_series,
)
from seamcube.numerics.bayes.observations import INTERNAL_SNOW, SNOW, Flags, Observations
from seamcube.numerics.elementary import clip, exp, log
from seamcube.numerics.jit import inline, kernel, step
from seamcube.numerics.lanes import WIDTH, Lanes, load, where

SEASONS = 36  # parts of the year in which the climate is counted

_SUREST = 9.0  # log odds that one observation can give
_RAREST = 0.003  # no season rules either state out
_DARKEST_SNOW = 0.1  # in green and near infrared; water has snow's index, but is darker


class SnowRule(NamedTuple):
    # An observation's log odds of snow are the sum of the first four.
    bare: float
    flag: float
    internal_flag: float
    index: float  # times the snow index above `least_index`
    least_index: float
    doubtful: float  # the part of those odds that a doubtful observation keeps
    memory_days: float
    climate_days: float  # how far over the year an observation informs the climate
    climate_prior: float  # snow-free observations assumed in each season
    # The chain is too unsure between observations. Its log odds x become sharpening x + lean.
    sharpening: float
    lean: float


class Cover(NamedTuple):
    """Each is (row, lane)."""

    probability: Block
    doubt: Block  # the variance of the chain's own state
    ground_share: Block  # how much the row's observation counts in each state's fit
    snow_share: Block


@kernel
def snow_evidence(
    values: Block, flags: Flags, at: int, bands: Indices, seen: Observations, rule: SnowRule
) -> Block:
    """(row, lane) of log odds. `bands` is the places of green, nir and swir16, or empty."""
    evidence = new_series(flags.shape[0])
    for row in range(flags.shape[0]):
        bits = load(flags, (row, at), WIDTH)
        odds = rule.bare + where(bits & SNOW != 0, rule.flag, 0.0)
        odds += where(bits & INTERNAL_SNOW != 0, rule.internal_flag, 0.0)
        if bands.size:
            green, nir = (
                load(values, (bands[0], row, at), WIDTH),
                load(values, (bands[1], row, at), WIDTH),
            )
            swir = load(values, (bands[2], row, at), WIDTH)
            excess = (green - swir) / (green + swir) - rule.least_index
            bright = (green > _DARKEST_SNOW) & (nir > _DARKEST_SNOW) & (excess > 0)
            odds += where(bright, rule.index * excess, 0.0)
        odds = clip(odds, -_SUREST, _SUREST) * where(
            get(seen.doubtful, row) > 0, rule.doubtful, 1.0
        )
        put(evidence, row, where(get(seen.used, row) > 0, odds, 0.0))
    return evidence


@kernel
def snow_cover(evidence: Block, used: Block, season: Block, kept: Block, rule: SnowRule) -> Cover:
    """`season` is each row's place among `SEASONS`, and `kept` the chain's memory across it."""
    rows = season.size
    ratios, climate, chance = new_series(rows), new_series(rows), new_series(rows)
    for row in range(rows):
        put(ratios, row, exp(get(evidence, row)))
    by_season = _climate(ratios, used, season, rule)
    for row in range(rows):
        part, place = int(season[row]) % SEASONS, season[row] % np.float32(1)
        now, then = get(by_season, part), get(by_season, (part + 1) % SEASONS)
        put(climate, row, now + place * (then - now))
    _run_chain(ratios, climate, kept, chance)
    cover = Cover(new_series(rows), new_series(rows), new_series(rows), new_series(rows))
    for row in range(rows):
        _share_out(get(chance, row), get(used, row), row, rule, cover)
    return cover


@kernel
def _climate(ratios: Block, used: Block, season: Block, rule: SnowRule) -> Block:
    """(season, lane): the snowy part of the observations around that time of any year."""
    snowy, counts, climate = zero_series(SEASONS), zero_series(SEASONS), new_series(SEASONS)
    for row in range(season.size):
        part, ratio = int(season[row] + 0.5) % SEASONS, get(ratios, row)
        put(snowy, part, get(snowy, part) + get(used, row) * ratio / (1 + ratio))
        put(counts, part, get(counts, part) + get(used, row))
    for part in range(SEASONS):
        white, count = same(0), same(rule.climate_prior)
        for other in range(SEASONS):
            apart = min(abs(part - other), SEASONS - abs(part - other))
            # Heavy tails carry the last seasons seen through a polar night.
            weight = 1 / (1 + (apart * 365 / SEASONS / rule.climate_days) ** 2) ** 2
            white, count = white + weight * get(snowy, other), count + weight * get(counts, other)
        put(climate, part, clip(white / count, _RAREST, 1 - _RAREST))
    return climate


@step
def _run_chain(ratios: Block, climate: Block, kept: Block, chance: Block) -> None:
    """Forwards and backwards. At each row the state is kept, or drawn anew from the climate."""
    snow = get(climate, 0)
    for row in range(kept.size):
        snow = get(climate, row) + kept[row] * (snow - get(climate, row))
        snow = clip(_updated(snow, get(ratios, row)), 1e-6, 1 - 1e-6)
        put(chance, row, snow)
    later = same(1)  # how much likelier the later rows are under snow
    for row in range(kept.size - 1, -1, -1):
        put(chance, row, _updated(get(chance, row), later))
        later = clip(later * get(ratios, row), 1e-6, 1e6)
        redrawn = (1 - kept[row]) * (1 + get(climate, row) * (later - 1))
        later = (kept[row] * later + redrawn) / (kept[row] + redrawn)


@inline
def _updated(chance: Lanes, ratio: Lanes) -> Lanes:
    return chance * ratio / (chance * ratio + (1 - chance))


@inline
def _share_out(chance: Lanes, used: Lanes, row: int, rule: SnowRule, into: Cover) -> None:
    chance = clip(chance, 1e-6, 1 - 1e-6)
    snow = 1 / (1 + exp(-rule.lean - rule.sharpening * log(chance / (1 - chance))))
    put(into.probability, row, snow)
    put(into.doubt, row, chance * (1 - chance))
    put(into.ground_share, row, where(snow > 0.5, 0.0, used * (1 - chance) * (1 - chance)))
    put(into.snow_share, row, where(snow > 0.5, used * chance * chance, 0.0))
