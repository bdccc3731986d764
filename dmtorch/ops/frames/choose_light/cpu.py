"""Numba kernel of `choose_light`. It takes one pair."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from dmtorch.ops.backends.cpu.arrays import array, scratch
from dmtorch.ops.backends.cpu.compiler import inline, kernel
from dmtorch.ops.frames.choose_light import definition as rules
from dmtorch.ops.frames.choose_light.definition import KNOTS, STEPS
from dmtorch.ops.frames.cut_tiles.definition import TONES


@inline
def _position(tone: float) -> float:
    return min(tone, 1.0) * (KNOTS - 1) if tone > 0 else 0.0


@inline
def _fill_ranks(tones: ndarray, trust: ndarray, ranks: ndarray) -> None:
    """The weight of the tones below each knot. `ranks` has one more element."""
    for knot in range(KNOTS + 1):
        ranks[knot] = rules.SPREAD / (KNOTS - 1) * (knot > 0)
    for site in range(len(trust)):
        for k in range(TONES):
            position = _position(tones[site, k]) + 0.5
            share = trust[site] * (position - int(position))
            ranks[int(position)] += trust[site] - share
            ranks[int(position) + 1] += share
    for knot in range(1, KNOTS):
        ranks[knot] += ranks[knot - 1]


@inline
def _contrast(tones: ndarray, lifts: ndarray, share: float) -> float:
    """The logarithm of a tile's contrast, after this `share` of the `lifts`."""
    total = squares = 0.0
    for tone in tones:
        position = _position(tone)
        below = min(int(position), KNOTS - 2)
        value = tone + share * (lifts[below] + (position - below) * (lifts[below + 1] - lifts[below]))
        total, squares = total + value, squares + value * value
    return math.log(math.sqrt(max(squares / TONES - (total / TONES) ** 2, 0.0)) + rules.FLAT)


@kernel
def _choose(inputs: tuple, outputs: tuple, b: int, ranks: ndarray) -> None:
    trust, tones, plain, (sigmas, softness, lifts) = inputs[0][b], inputs[1][b], inputs[2][b, 0], outputs
    (_, channels, sites, _), low, high = tones.shape, inputs[3][b] / 255, inputs[4][b] / 255
    found = detail = gaps = 0.0
    for site in range(sites):
        found, detail = found + trust[site], detail + plain[site] / sites
    for tone in tones.flat:
        low, high = min(low, tone), max(high, tone)
    low = np.floor(low * STEPS) / STEPS
    gain = np.floor(rules.FILLED / max(high - low, rules.FILLED / rules.MOST_GAIN))
    for c in range(channels):
        for side in range(2):
            _fill_ranks(tones[side, c], trust, ranks[side])
        for k in range(2 * KNOTS):
            (side, knot), target = divmod(k, KNOTS), 0.0
            for j in range(KNOTS - 1):
                share = (ranks[side, knot] - ranks[1 - side, j]) / (ranks[1 - side, j + 1] - ranks[1 - side, j])
                target += min(max(share, 0.0), 1.0)
            lifts[side, b, c, knot] = np.floor(max(target - knot, 0.0) * (STEPS / (KNOTS - 1)) + 0.5) / STEPS
        before = after = 0.0
        for k in range(2 * sites):
            site, toned = divmod(k, 2)
            first = _contrast(tones[0, c, site], lifts[0, b, c], float(toned))
            gap = min(abs(first - _contrast(tones[1, c, site], lifts[1, b, c], float(toned))), rules.CAP)
            gap *= trust[site] / (found + rules.FEW)
            before, after = before + gap * (1 - toned), after + gap * toned
        gaps += after if before - after > rules.GAIN else before
        for k in range(2 * KNOTS):
            side, knot = divmod(k, KNOTS)
            lift, value = lifts[side, b, c, knot] * (before - after > rules.GAIN), knot / (KNOTS - 1)
            if gain >= rules.LEAST_GAIN and found / sites > rules.FOUND:
                lift = (value + lift - low) * gain + (1 - rules.FILLED) / 2 - value
            lifts[side, b, c, knot] = lift
    is_uneven = gaps / channels > rules.UNEVEN and detail > rules.DETAIL
    for side in range(2):
        sigmas[side, b, 0, 0] = sigmas[side, b, 0, 1] = rules.SURROUND * is_uneven
        softness[side, b] = rules.SOFTNESS * is_uneven


def choose_light(
    trust: Tensor, tones: Tensor, ranked: Tensor, darkest: Tensor, brightest: Tensor
) -> tuple[Tensor, ...]:
    out, ranks = rules.empty_light(trust, tones), scratch((2, KNOTS + 1), float)
    outputs = tuple(array(part).reshape(2, len(trust), *part.shape[1:]) for part in out)
    inputs = tuple(map(array, (trust, tones, ranked, darkest, brightest)))
    for b in range(len(trust)):
        _choose(inputs, outputs, b, ranks)
    return out
