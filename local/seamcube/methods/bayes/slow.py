"""Slow and lasting change: how the level and the season move from year to year.

What the fixed terms leave is averaged over about a month at a time, into nodes. A Kalman smoother
runs over those (Durbin and Koopman 2012, doi:10.1093/acprof:oso/9780199641178.001.0001, sections
4.3 and 4.6.2), with the states as lanes. The level and two harmonics each follow a random walk and
a trend, and jump where the data demand it. The result, s(t), joins the mean of the next fit.
"""

from typing import NamedTuple

import numpy as np

from seamcube.methods.bayes.arrays import PLACES, Floats, Integers, each_band, item, same, scratch
from seamcube.methods.bayes.review import LEAST_SCALE, MEAN_SIZE
from seamcube.numerics.elementary import clip, maximum
from seamcube.numerics.jit import inline, step
from seamcube.numerics.lanes import WIDTH, Lanes, lane, load, store, total, where
from seamcube.numerics.seasons import BANDS

# The states: the level and two harmonics, their trends, and the departure.
WAVES = 5
DEPARTURE = 2 * WAVES
STATES = DEPARTURE + 1

_NODE_DAYS = 30
_APART_DAYS = 365  # between the jumps that one search finds


class SlowRule(NamedTuple):
    """Each triple is of standard deviations: the level's, the first harmonic's, the second's."""

    shortest_days: float  # in a shorter record, lasting change cannot be told from the season
    start: tuple[float, float, float]
    trend: tuple[float, float, float]  # in a decade
    drift: tuple[float, float, float]  # of the random walk, in a year
    jump: tuple[float, float, float]
    threshold: float  # the mean squared score over the bands that makes a jump
    widest: float  # deviations that a node can add to that score, so that one odd season makes none
    searches: int  # at each review


class Slow(NamedTuple):
    waves: Floats  # (calendar day, state): what each state is multiplied by
    variances: Floats  # (4, state): at the start; added in a day; in a jump; of the departure
    decays: Floats  # of the departure, by distance in days
    curve: Floats  # (calendar day, band): s(t)
    jumps: Floats  # by observation: above 0 for a jump just before it; then its squared size
    # By node:
    firsts: Integers  # observation; with one more at the end
    days: Integers
    means: Floats  # (node, band); then the innovations over their variance
    noise: Floats  # the variance of the mean; then the innovations' precision
    gains: Floats  # (node, state)
    scores: Floats  # of a jump just before the node
    states: Floats  # (node, state, band): de Jong's r; then the smoothed state
    matrix: Floats  # (state, state): the covariance going forwards, and N going back
    state: Floats  # (state, band)

    @staticmethod
    def allocate(waves: Floats, variances: Floats, decays: Floats, rows: int) -> "Slow":
        firsts, days = (scratch(rows, dtype=np.int32) for _ in range(2))
        by_node = scratch(rows, BANDS), scratch(rows), scratch(rows, WIDTH), scratch(rows)
        parts = scratch(len(waves), BANDS), scratch(rows), firsts, days, *by_node
        work = scratch(rows, STATES, BANDS), scratch(STATES, WIDTH), scratch(STATES, BANDS)
        return Slow(waves, variances, decays, *parts, *work)


class Residuals(NamedTuple):
    """By observation."""

    days: Integers
    values: Floats  # (observation, band): less the fixed terms and the last s(t)
    weights: Floats


@step
def follow_slow_change(
    seen: Residuals,
    count: int,
    group: Lanes,
    searches: int,
    daily: bool,
    rule: SlowRule,
    slow: Slow,
) -> None:
    """Set c(t) of eq. 1, `slow.curve`, anew for the bands of `group`, and add to `slow.jumps`.

    The curve is set on the observed days, or `daily`.
    """
    for search in range(searches + 1):
        nodes = _average(seen, count, slow)
        scales = _filter(nodes, slow)
        if search == searches:
            break
        pooling = group / (scales * scales * total(group))
        _score_jumps(nodes, pooling, rule.widest * scales, slow)
        if not _add_jumps(seen, nodes, pooling, rule.threshold, slow):
            break
    _run_back(nodes, slow)
    _smooth(nodes, slow)
    _write_curve(seen.days[:count], nodes, group, daily, slow)


@step
def _average(seen: Residuals, count: int, slow: Slow) -> int:
    nodes = first = 0
    while first < count:
        start, at = item(seen.days, first), first
        summed, weight, later = each_band(0), np.float32(1e-6), np.float32(0)
        while at == first or (
            at < count and item(seen.days, at) - start < _NODE_DAYS and item(slow.jumps, at) == 0
        ):
            day, own = item(seen.days, at), item(seen.weights, at)
            summed += own * (load(seen.values, (at, 0), BANDS) + load(slow.curve, (day, 0), BANDS))
            weight, later, at = weight + own, later + own * np.float32(day - start), at + 1
        slow.firsts[nodes], slow.days[nodes] = first, start + int(later / weight)
        slow.noise[nodes] = 1 / weight
        store(slow.means, (nodes, 0), summed / weight)
        nodes, first = nodes + 1, at
    slow.firsts[nodes] = count
    return nodes


@inline
def _transition(node: int, slow: Slow) -> tuple[Lanes, Lanes]:
    """By state: the decay since the node before, and the process variance."""
    if node == 0:
        return same(0), load(slow.variances, (0, 0), WIDTH)
    days = item(slow.days, node) - item(slow.days, node - 1)
    decay, jumps = item(slow.decays, days), item(slow.jumps, item(slow.firsts, node)) > 0
    added = days * load(slow.variances, (1, 0), WIDTH) + jumps * load(slow.variances, (2, 0), WIDTH)
    added += (1 - decay * decay) * load(slow.variances, (3, 0), WIDTH)
    return where(load(PLACES, 0, WIDTH) == DEPARTURE, decay, 1.0), added


@step
def _filter(nodes: int, slow: Slow) -> Lanes:
    """Returns each band's scale: the size of its innovations over the model's."""
    places, sizes = load(PLACES, 0, WIDTH), each_band(1e-3)
    for row in range(STATES):
        store(slow.matrix, (row, 0), same(0))
        store(slow.state, (row, 0), each_band(0))
    for node in range(nodes):
        (decays, added), day = _transition(node, slow), item(slow.days, node)
        innovation, shared = load(slow.means, (node, 0), BANDS), same(0)
        for row in range(STATES):
            decay, wave = lane(decays, row), item(slow.waves, (day, row))
            line = decay * decays * load(slow.matrix, (row, 0), WIDTH) + where(
                places == row, added, 0.0
            )
            state = decay * load(slow.state, (row, 0), BANDS)
            store(slow.matrix, (row, 0), line)
            store(slow.state, (row, 0), state)
            innovation, shared = innovation - wave * state, shared + wave * line
        variance = total(shared * load(slow.waves, (day, 0), WIDTH)) + item(slow.noise, node)
        slow.noise[node] = precision = np.float32(1) / variance
        store(slow.gains, (node, 0), shared * precision)
        store(slow.means, (node, 0), innovation * precision)
        sizes += abs(innovation) * np.sqrt(precision)
        for row in range(STATES):
            gain = item(slow.gains, (node, row))
            store(slow.matrix, (row, 0), load(slow.matrix, (row, 0), WIDTH) - gain * shared)
            store(slow.state, (row, 0), load(slow.state, (row, 0), BANDS) + gain * innovation)
    return maximum((sizes * (1 / MEAN_SIZE) + 2) / (nodes + 3), LEAST_SCALE)


@step
def _run_back(nodes: int, slow: Slow) -> None:
    """De Jong's r at each node."""
    for row in range(STATES):
        store(slow.state, (row, 0), each_band(0))
    for node in range(nodes - 1, -1, -1):
        _step_back(node, load(slow.means, (node, 0), BANDS), slow)
        for row in range(DEPARTURE):
            store(slow.states, (node, row, 0), load(slow.state, (row, 0), BANDS))


@inline
def _step_back(node: int, error: Lanes, slow: Slow) -> None:
    for row in range(STATES):
        error = error - item(slow.gains, (node, row)) * load(slow.state, (row, 0), BANDS)
    for row in range(STATES):
        wave = item(slow.waves, (item(slow.days, node), row))
        store(slow.state, (row, 0), load(slow.state, (row, 0), BANDS) + wave * error)
    decay = lane(_transition(node, slow)[0], DEPARTURE)
    store(slow.state, (DEPARTURE, 0), decay * load(slow.state, (DEPARTURE, 0), BANDS))


@step
def _score_jumps(nodes: int, pooling: Lanes, widest: Lanes, slow: Slow) -> None:
    """From r and its variance N, with innovations held within `widest` of their deviations."""
    for row in range(STATES):
        store(slow.matrix, (row, 0), same(0))
        store(slow.state, (row, 0), each_band(0))
    for node in range(nodes - 1, -1, -1):
        day, decays = item(slow.days, node), _transition(node, slow)[0]
        limit, shared = widest * np.sqrt(item(slow.noise, node)), same(0)
        _step_back(node, clip(load(slow.means, (node, 0), BANDS), -limit, limit), slow)
        waves, gains = load(slow.waves, (day, 0), WIDTH), load(slow.gains, (node, 0), WIDTH)
        for row in range(STATES):
            shared += item(slow.gains, (node, row)) * load(slow.matrix, (row, 0), WIDTH)
        across = (item(slow.noise, node) + total(gains * shared)) * waves - shared
        for row in range(STATES):
            line = load(slow.matrix, (row, 0), WIDTH) + item(slow.waves, (day, row)) * across
            line -= lane(shared, row) * waves
            store(slow.matrix, (row, 0), lane(decays, row) * decays * line)
        slow.scores[node] = _jump_score(pooling, slow)


@inline
def _jump_score(pooling: Lanes, slow: Slow) -> float:
    """r' (N + 1 / J)^-1 r over the level and the first harmonic, whose jumps have variance J."""
    n, r, one = slow.matrix, slow.state, np.float32(1)
    first = item(n, (0, 0)) + one / item(slow.variances, (2, 0))
    b, c = item(n, (1, 0)) / first, item(n, (2, 0)) / first
    second = item(n, (1, 1)) + one / item(slow.variances, (2, 1)) - b * b * first
    d = (item(n, (2, 1)) - b * c * first) / second
    third = item(n, (2, 2)) + one / item(slow.variances, (2, 2)) - c * c * first - d * d * second
    level = load(r, (0, 0), BANDS)
    cosine = load(r, (1, 0), BANDS) - b * level
    sine = load(r, (2, 0), BANDS) - c * level - d * cosine
    return total(pooling * (level * level / first + cosine * cosine / second + sine * sine / third))


@step
def _add_jumps(seen: Residuals, nodes: int, pooling: Lanes, threshold: float, slow: Slow) -> bool:
    """A jump needs two nodes on each side, and the highest score of the year around it."""
    found = False
    for node in range(2, nodes - 1):
        score, day = slow.scores[node], slow.days[node]
        peak, other = score > threshold, node - 1
        while peak and other > 0 and (other == node - 1 or day - slow.days[other] < _APART_DAYS):
            peak, other = slow.scores[other] < score, other - 1
        other = node + 1
        while (
            peak and other < nodes and (other == node + 1 or slow.days[other] - day < _APART_DAYS)
        ):
            peak, other = slow.scores[other] <= score, other + 1
        if peak:
            at = _best_split(seen, node, pooling, slow)
            found |= slow.jumps[at] == 0
            slow.jumps[at] = 1
    return found


@step
def _best_split(seen: Residuals, node: int, pooling: Lanes, slow: Slow) -> int:
    """The observation, in the node or the one before, from which the mean differs most."""
    first, stop = slow.firsts[node - 2], slow.firsts[node + 2]
    weight, summed = np.float32(1e-6), each_band(0)
    for at in range(first, stop):
        weight, summed = (
            weight + seen.weights[at],
            summed + seen.weights[at] * _value(seen, at, slow),
        )
    best, highest, before, ahead = slow.firsts[node], 0.0, np.float32(1e-6), each_band(0)
    for at in range(first, slow.firsts[node + 1]):
        counts = seen.weights[at] > 0.1 * weight / (stop - first)
        if counts and at > slow.firsts[node - 1] and seen.days[at] > seen.days[at - 1]:
            score = total(pooling * ahead * ahead) / (before * (weight - before) + 1e-6)
            best, highest = (at, score) if score > highest else (best, highest)
        before += seen.weights[at]
        ahead += seen.weights[at] * (_value(seen, at, slow) - summed / weight)
    return best


@inline
def _value(seen: Residuals, at: int, slow: Slow) -> Lanes:
    return load(seen.values, (at, 0), BANDS) + load(slow.curve, (item(seen.days, at), 0), BANDS)


@step
def _smooth(nodes: int, slow: Slow) -> None:
    """Leave the level and the harmonics at each node, less what the fixed terms can hold."""
    for row in range(DEPARTURE):
        store(slow.state, (row, 0), each_band(0))
    for node in range(nodes):
        added, decades = (
            _transition(node, slow)[1],
            item(slow.waves, (item(slow.days, node), WAVES)),
        )
        for row in range(DEPARTURE - 1, -1, -1):
            state = load(slow.state, (row, 0), BANDS)
            state += lane(added, row) * load(slow.states, (node, row, 0), BANDS)
            store(slow.state, (row, 0), state)
            if 0 < row < WAVES:
                state += decades * load(slow.state, (WAVES + row, 0), BANDS)
            store(slow.states, (node, row, 0), state)
    for row in range(WAVES):
        mean = each_band(0)
        for node in range(nodes):
            mean += load(slow.states, (node, row, 0), BANDS) * np.float32(1 / nodes)
        for node in range(nodes):
            store(slow.states, (node, row, 0), load(slow.states, (node, row, 0), BANDS) - mean)


@step
def _write_curve(days: Integers, nodes: int, group: Lanes, daily: bool, slow: Slow) -> None:
    """Straight lines between nodes. A jump lies between its own two observations."""
    at = 0
    for node in range(nodes + 1):
        before, after = max(node - 1, 0), min(node, nodes - 1)
        low, high, first = slow.days[before], slow.days[after], slow.firsts[after]
        if before < after and slow.jumps[first] > 0:
            low, high = days[first - 1], days[first]
        stop = slow.days[after] if node < nodes else len(slow.waves)
        one, other = _coefficients(before, slow), _coefficients(after, slow)
        rate = np.float32(1 / max(high - low, 1))
        while (day := at if daily else item(days, at) if at < days.size else stop) < stop:
            part = min(max(np.float32(day - low) * rate, np.float32(0)), np.float32(1))
            value = _wave_sum(one, day, slow)
            value += part * (_wave_sum(other, day, slow) - value)
            store(slow.curve, (day, 0), where(group > 0, value, load(slow.curve, (day, 0), BANDS)))
            at += 1


@inline
def _coefficients(node: int, slow: Slow) -> tuple[Lanes, ...]:
    first = load(slow.states, (node, 1, 0), BANDS), load(slow.states, (node, 2, 0), BANDS)
    second = load(slow.states, (node, 3, 0), BANDS), load(slow.states, (node, 4, 0), BANDS)
    return load(slow.states, (node, 0, 0), BANDS), *first, *second


@inline
def _wave_sum(parts: tuple[Lanes, ...], day: int, slow: Slow) -> Lanes:
    first = item(slow.waves, (day, 1)) * parts[1] + item(slow.waves, (day, 2)) * parts[2]
    return (
        parts[0]
        + first
        + item(slow.waves, (day, 3)) * parts[3]
        + item(slow.waves, (day, 4)) * parts[4]
    )
