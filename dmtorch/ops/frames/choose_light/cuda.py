"""Triton kernel of `choose_light`: one program a pair."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.frames.choose_light import definition
from dmtorch.ops.frames.cut_tiles.definition import TONES
from dmtorch.ops.frames.find_sites.definition import MAX_SITES

_CAP, _DETAIL, _FEW, _FLAT, _GAIN, _KNOTS, _SOFTNESS, _SPREAD, _STEPS, _SURROUND, _UNEVEN = (
    tl.constexpr(getattr(definition, name))
    for name in ("CAP", "DETAIL", "FEW", "FLAT", "GAIN", "KNOTS", "SOFTNESS", "SPREAD", "STEPS", "SURROUND", "UNEVEN")
)
_FILLED, _FOUND, _LEAST_GAIN, _MOST_GAIN = (
    tl.constexpr(getattr(definition, name)) for name in ("FILLED", "FOUND", "LEAST_GAIN", "MOST_GAIN")
)
_SITES, _TONES = tl.constexpr(triton.next_power_of_2(MAX_SITES**2)), tl.constexpr(TONES)


@triton.jit
def _position(tones: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(tones, 0.0), 1.0) * (_KNOTS - 1)


@triton.jit
def _ranks(tones: tl.tensor, trust: tl.tensor) -> tl.tuple:
    """The weight of the tones below each knot, and below the next one."""
    knot, position = tl.arange(0, _KNOTS), _position(tones)
    ranks, following = tl.zeros([_KNOTS], tl.float32), tl.zeros([_KNOTS], tl.float32)
    for k in range(_KNOTS):
        darker = tl.sum(tl.minimum(tl.maximum(k + 0.5 - position, 0.0), 1.0), 1)
        rank = tl.sum(darker * trust) + k * (_SPREAD / (_KNOTS - 1))
        ranks, following = tl.where(knot == k, rank, ranks), tl.where(knot + 1 == k, rank, following)
    return ranks, following


@triton.jit
def _lifts(ranks: tl.tensor, others: tl.tensor, following: tl.tensor) -> tl.tensor:
    knot = tl.arange(0, _KNOTS)
    shares = tl.minimum(tl.maximum((ranks[:, None] - others[None, :]) / (following - others)[None, :], 0.0), 1.0)
    targets = tl.sum(tl.where(knot[None, :] < _KNOTS - 1, shares, 0.0), 1)
    return tl.floor(tl.maximum(targets - knot, 0.0) * (_STEPS / (_KNOTS - 1)) + 0.5) * (1 / _STEPS)


@triton.jit
def _lifted(tones: tl.tensor, lifts: tl.tensor) -> tl.tensor:
    position = _position(tones)
    for k in range(_KNOTS):
        tones += tl.sum(tl.where(tl.arange(0, _KNOTS) == k, lifts, 0.0)) * tl.maximum(1 - tl.abs(position - k), 0.0)
    return tones


@triton.jit
def _contrast(tones: tl.tensor) -> tl.tensor:
    centred = tones - tl.sum(tones, 1)[:, None] / _TONES
    return tl.log(tl.sqrt(tl.sum(centred * centred, 1) / _TONES) + _FLAT)


@triton.jit
def _gap(first: tl.tensor, second: tl.tensor, trust: tl.tensor) -> tl.tensor:
    return tl.sum(tl.minimum(tl.abs(_contrast(first) - _contrast(second)), _CAP) * trust) / (tl.sum(trust) + _FEW)


@triton.jit
def _stretch(tones: tl.tensor, count: tl.tensor, low: tl.tensor, high: tl.tensor) -> tl.tuple:
    """The value that becomes almost black, and the factor."""
    for start in range(0, count, _SITES * _TONES):
        values = tl.load(tones + tl.minimum(start + tl.arange(0, _SITES * _TONES), count - 1))
        low, high = tl.minimum(low, tl.min(values)), tl.maximum(high, tl.max(values))
    low = tl.floor(low * _STEPS) * (1 / _STEPS)
    return low, tl.floor(_FILLED / tl.maximum(high - low, _FILLED / _MOST_GAIN))


@kernel
def _choose_light(
    trusts: tl.tensor,
    tones: tl.tensor,
    ranked: tl.tensor,
    darkest: tl.tensor,
    brightest: tl.tensor,
    sigmas: tl.tensor,
    softness: tl.tensor,
    lifts: tl.tensor,
    ranks: int,
    channels: int,
    sites: int,
) -> None:
    b, batch, site, knot = program(), tl.num_programs(0), tl.arange(0, _SITES), tl.arange(0, _KNOTS)
    live, within = site < sites, site[:, None] * _TONES + tl.arange(0, _TONES)[None, :]
    trust = tl.load(trusts + b * sites + site, mask=live, other=0)
    detail = tl.sum(tl.load(ranked + b * ranks * sites + site, mask=live, other=0)) / sites
    count = 2 * channels * sites * _TONES
    low, gain = _stretch(tones + b * count, count, tl.load(darkest + b) / 255, tl.load(brightest + b) / 255)
    gaps, is_dim, knots = detail * 0, (gain >= _LEAST_GAIN) & (tl.sum(trust) / sites > _FOUND), knot / (_KNOTS - 1)
    for c in range(channels):
        first = tl.load(tones + (2 * b * channels + c) * sites * _TONES + within, mask=live[:, None], other=0)
        second = tl.load(tones + ((2 * b + 1) * channels + c) * sites * _TONES + within, mask=live[:, None], other=0)
        ranks0, following0 = _ranks(first, trust)
        ranks1, following1 = _ranks(second, trust)
        lifts0, lifts1 = _lifts(ranks0, ranks1, following1), _lifts(ranks1, ranks0, following0)
        before, after = _gap(first, second, trust), _gap(_lifted(first, lifts0), _lifted(second, lifts1), trust)
        is_toned = before - after > _GAIN
        gaps += tl.where(is_toned, after, before)
        for side in tl.static_range(2):
            lift = tl.where(is_toned, lifts1 if side else lifts0, 0.0)
            lift = tl.where(is_dim, (knots + lift - low) * gain + (1 - _FILLED) / 2 - knots, lift)
            tl.store(lifts + ((side * batch + b) * channels + c) * _KNOTS + knot, lift)

    is_uneven, row = (gaps / channels > _UNEVEN) & (detail > _DETAIL), tl.arange(0, 2) * batch + b
    tl.store(softness + row, tl.where(is_uneven, _SOFTNESS, 0.0))
    tl.store(sigmas + 2 * row[:, None] + tl.arange(0, 2)[None, :], tl.where(is_uneven, _SURROUND, 0.0))


def choose_light(
    trust: Tensor, tones: Tensor, ranked: Tensor, darkest: Tensor, brightest: Tensor
) -> tuple[Tensor, ...]:
    out = definition.empty_light(trust, tones)
    launch(
        _choose_light,
        len(trust),
        trust,
        tones,
        ranked,
        darkest,
        brightest,
        *out,
        ranked.shape[1],
        *tones.shape[2:4],
        num_warps=4,
    )
    return out
