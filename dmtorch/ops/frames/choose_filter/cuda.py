"""Triton kernel of `choose_filter`: one program a pair."""

import triton
import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.frames.choose_filter.definition import FEW, FLOOR, MARGIN, OVER_NOISE, empty_choice
from dmtorch.ops.frames.find_sites.definition import MAX_SITES

_FEW, _FLOOR, _MARGIN, _OVER_NOISE = map(tl.constexpr, (FEW, FLOOR, MARGIN, OVER_NOISE))
_SITES = tl.constexpr(triton.next_power_of_2(MAX_SITES**2))


@kernel
def _choose_filter(
    trust: tl.tensor,
    ranked: tl.tensor,
    blurred: tl.tensor,
    radii: tl.tensor,
    sigmas: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    third: tl.tensor,
    widths: tl.tensor,
    ranks: int,
    blurs: int,
    sites: int,
) -> None:
    b, site = program(), tl.arange(0, _SITES)
    weight = tl.load(trust + b * sites + site, mask=site < sites, other=0)
    weight /= tl.sum(weight) + _FEW
    plain = tl.sum(weight * tl.load(ranked + b * ranks * sites + site, mask=site < sites, other=0))
    slight = _score(ranked, blurred, weight, ranks, ranks, blurs, sites)
    best, chosen = plain * 0, ranks * 0
    for v in range(1, ranks + blurs):
        score = _score(ranked, blurred, weight, v, ranks, blurs, sites)
        rival = tl.maximum(_score(ranked, blurred, weight, (v - 1 ^ 1) + 1, ranks, blurs, sites), plain)
        is_better = ((score - rival) / (plain + _FLOOR) > _MARGIN) & (score > best)
        is_better &= (score - slight) / (plain + _FLOOR) > _OVER_NOISE
        best, chosen = tl.where(is_better, score, best), tl.where(is_better, v, chosen)

    side = tl.arange(0, 2)
    row, column, is_rank = side * tl.num_programs(0) + b, 2 * chosen + side, chosen < ranks
    tl.store(first + row, tl.load(radii + column, mask=is_rank, other=0))
    tl.store(second + row, tl.load(radii + 2 * ranks + column, mask=is_rank, other=0))
    tl.store(third + row, tl.load(radii + 4 * ranks + column, mask=is_rank, other=0))
    for axis in tl.static_range(2):
        tl.store(widths + 2 * row + axis, tl.load(sigmas + 2 * (column - 2 * ranks) + axis, mask=~is_rank, other=0))


@triton.jit
def _score(
    ranked: tl.tensor,
    blurred: tl.tensor,
    weight: tl.tensor,
    v: tl.tensor,
    ranks: tl.tensor,
    blurs: tl.tensor,
    sites: tl.tensor,
) -> tl.tensor:
    b, site = program(), tl.arange(0, _SITES)
    row = tl.where(v < ranks, ranked + (b * ranks + v) * sites, blurred + (b * blurs + v - ranks) * sites)
    return tl.sum(weight * tl.load(row + site, mask=site < sites, other=0))


def choose_filter(trust: Tensor, ranked: Tensor, blurred: Tensor, radii: Tensor, sigmas: Tensor) -> tuple[Tensor, ...]:
    out, sizes = empty_choice(trust), (ranked.shape[1], *blurred.shape[1:])
    launch(_choose_filter, len(trust), trust, ranked, blurred, radii, sigmas, *out, *sizes)
    return out
