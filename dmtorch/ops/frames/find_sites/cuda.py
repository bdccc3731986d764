"""Triton kernel of `find_sites`: one program a site."""

import triton.language as tl
from torch import Tensor

from dmtorch.ops.backends.cuda.launch import kernel, launch, program
from dmtorch.ops.frames.find_sites.definition import CHANCE, FLAT, PATCH, RAMP, empty_sites, search_span, site_grid

_CHANCE, _FLAT, _PATCH, _RAMP = map(tl.constexpr, (CHANCE, FLAT, PATCH, RAMP))
_BLOCK = tl.constexpr(512)


@kernel
def _find_sites(
    pair: tl.tensor,
    corners: tl.tensor,
    trust: tl.tensor,
    rows: int,
    columns: int,
    tall: int,
    wide: int,
    height: int,
    width: int,
) -> None:
    b, site = program() // (rows * columns), (program() % (rows * columns)).to(tl.int32)
    y = site // columns * (height - _PATCH) // tl.maximum(rows - 1, 1)
    x = site % columns * (width - _PATCH) // tl.maximum(columns - 1, 1)
    top = tl.minimum(tl.maximum(y - tall // 2, 0), height - _PATCH + 1 - tall)
    left = tl.minimum(tl.maximum(x - wide // 2, 0), width - _PATCH + 1 - wide)
    own = 4 * b + 2 * ((site // columns + site % columns) % 2)
    patch, window = pair + own * height * width + (y * width + x), pair + (own + 1) * height * width
    best, places = tl.full([_BLOCK], -float("inf"), tl.float32), tl.zeros([_BLOCK], tl.int32)
    for start in range(0, tall * wide, _BLOCK):
        index = tl.minimum(start + tl.arange(0, _BLOCK), tall * wide - 1)
        place = (top + index // wide) * width + left + index % wide
        products, energies = tl.zeros([_BLOCK], tl.float32), tl.zeros([_BLOCK], tl.float32)
        for i in range(_PATCH):
            for j in range(_PATCH):
                value = tl.load(window + (place + i * width + j)) - 0.5
                products, energies = products + value * (tl.load(patch + i * width + j) - 0.5), energies + value * value
        score = products / tl.sqrt(energies + _FLAT)
        best, places = tl.where(score > best, score, best), tl.where(score > best, place, places)

    within = tl.arange(0, _PATCH * _PATCH)
    values, peak = tl.load(patch + within // _PATCH * width + within % _PATCH) - 0.5, tl.max(best)
    found, at = tl.min(tl.where(best == peak, places, height * width)), corners + 2 * (2 * b * rows * columns + site)
    tl.store(at, y)
    tl.store(at + 1, x)
    tl.store(at + 2 * rows * columns, found // width)
    tl.store(at + 2 * rows * columns + 1, found % width)
    correlation = peak / tl.sqrt(tl.sum(values * values) + _FLAT)
    tl.store(trust + program(), tl.minimum(tl.maximum((correlation - _CHANCE) / _RAMP, 0.0), 1.0))


def find_sites(pair: Tensor) -> tuple[Tensor, Tensor]:
    (corners, trust), size = empty_sites(pair), pair.shape[2:]
    launch(_find_sites, trust.numel(), pair, corners, trust, *site_grid(*size), *search_span(*size), *size, num_warps=8)
    return corners, trust
