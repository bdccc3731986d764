"""Seeded inputs for the operators that build the pyramid and walk through it."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.sample import BATCH, Sample
from dmtorch.ops.pyramid.aggregate.definition import aggregate
from dmtorch.ops.pyramid.backtrack.definition import ANY_DISPLACEMENT, EVERY_ENTRY, backtrack
from dmtorch.ops.pyramid.backtrack_recomputing.definition import backtrack_recomputing
from dmtorch.ops.pyramid.correlate.definition import correlate
from dmtorch.ops.pyramid.correlate_aggregate.definition import correlate_aggregate
from dmtorch.ops.pyramid.layout.definition import lay_out
from dmtorch.ops.pyramid.layout.geometry import map_size, section_sizes
from dmtorch.ops.pyramid.packing.definition import CELL, CENTRE, PIECES, TILE, UNIT, fit_table, pack
from dmtorch.ops.pyramid.score_gradients.definition import score_gradients
from dmtorch.ops.pyramid.smallest_motion.definition import smallest_motion

_COUNT = 7  # Patches in a level.
_POWER = 1.4


def pyramid_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    table = fit_table(torch.linspace(0, 1, 2 * PIECES + 1, dtype=torch.float32) ** _POWER)
    yield from _bottom_samples(generator, table, height, width)
    yield from _level_samples(generator, table, height, width)
    yield from _stream_samples(generator, table, height, width)
    yield from (_reselect_sample(generator, table, height, width, depth) for depth in (2, 3, 5))
    yield _retrace_sample(generator, table, height, width)
    yield _settle_sample(generator, height, width)


def _integers(generator: torch.Generator, end: int, *shape: int) -> Tensor:
    return torch.randint(end, (BATCH, *shape), generator=generator, dtype=torch.int32)


def _vectors(generator: torch.Generator, rank: int, count: int, *size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Patches, targets and their usable positions. There are few distinct vectors, so that ties are everywhere."""
    words = (F.normalize(torch.randn(5, rank, generator=generator) + 0.4) * UNIT).round().short()
    patches, targets = words[_integers(generator, 5, count)], words[_integers(generator, 5, *size)]
    return patches, targets.permute(0, 3, 1, 2), _integers(generator, 5, *size) > 0


def _links(generator: torch.Generator) -> Tensor:
    """Random links in which opposite quadrants are each other's inverse, as on a grid."""
    children = torch.rand(BATCH, _COUNT, 2, generator=generator).argsort(1)
    children = torch.cat([children, children.argsort(1).flip(2)], dim=2).int()
    weights = torch.tensor([[64, 64, 64, 64], [0, 128, 0, 128], [1, 85, 170, 0]], dtype=torch.int32)
    shifts = _integers(generator, 3, _COUNT, 4) - 1, _integers(generator, 5, _COUNT, 4) - 2
    return torch.stack([children, *shifts, weights[_integers(generator, 3, _COUNT)]], dim=3)


def _own_rows() -> Tensor:
    return torch.arange(_COUNT, dtype=torch.int32).repeat(BATCH, 1)


def _bottom_samples(generator: torch.Generator, table: Tensor, height: int, width: int) -> Iterator[Sample]:
    count = 4 * TILE + 3
    yield Sample(correlate, (*_vectors(generator, 32, count, height, width), None, None, table, height, width), 0)
    for rank, tiles in ((32, 5), (164, 1)):
        windows = _integers(generator, count + 1, tiles * TILE)[0].long(), _integers(generator, 4, tiles, 2)
        vectors = _vectors(generator, rank, count, height + 6, width + 6)
        rows = torch.arange(tiles, dtype=torch.int32) * _integers(generator, 3, tiles).clamp(max=1)
        yield Sample(correlate, (*vectors, *windows, table, height, width, rows), 0)


def _level_samples(generator: torch.Generator, table: Tensor, height: int, width: int) -> Iterator[Sample]:
    shape = _COUNT - 2, height, width
    # Moves stay inside the unpooled map, and one value in twenty is absent.
    moves = 4 * _integers(generator, 3, *shape) + _integers(generator, 3, *shape)
    moves[:, :, 0] = moves[..., 0] = CENTRE
    maps = pack((_integers(generator, 20, *shape) + 6) // 7 * 1365, moves)
    child_rows, links, rows = _integers(generator, shape[0], _COUNT), _links(generator), _own_rows()
    rows[0, -1] = 0
    for stride in (2, 1):
        yield Sample(aggregate, (maps, child_rows, links, rows, table, height, width, stride), 0)

    places, target = list(_integers(generator, 4, _COUNT, 4).chunk(2, 2)), (2 * height + 7, 2 * width + 7)
    for depth, reach, margin, keep in ((2, ANY_DISPLACEMENT, EVERY_ENTRY, False), (4, height**2 + width**2, 200, True)):
        levels, all_rows, all_links = [maps], [child_rows, *[rows] * (depth - 1)], []
        for level in range(1, depth):
            all_links.append(_links(generator))
            step = levels[-1], all_rows[level - 1], all_links[-1], rows, table, *levels[-1].shape[2:]
            levels.append(aggregate("torch", *step, 1 if level == depth - 1 else 2))
        yield Sample(backtrack, (levels, all_rows, all_links, *places, *target, reach, margin, keep), 0)


def _stream_samples(generator: torch.Generator, table: Tensor, height: int, width: int) -> Iterator[Sample]:
    """Parents whose children lie far enough apart for the bottom maps to go round their ring."""
    for rank, stride in ((32, 2), (36, 1)):
        links = _links(generator)
        links[..., 0] += torch.arange(0, 40 * _COUNT, 40, dtype=torch.int32)[:, None] + torch.tensor([0, 0, 30, 30])
        vectors = _vectors(generator, rank, 40 * _COUNT + 3, height, width)
        yield Sample(correlate_aggregate, (*vectors, table, links, stride), 0)


def _reselect_sample(generator: torch.Generator, table: Tensor, height: int, width: int, depth: int) -> Sample:
    """A real layout. The patches are cut from the target's corner, so that most other paths fall far behind."""
    grid, target = [height // CELL + 2, width // CELL + 1], [height + 8, width + 4]
    noise = torch.randn(BATCH, 36, *map_size(target, 0), generator=generator) + 0.4
    targets = (F.normalize(noise, dim=1) * UNIT).round().short()
    patches = targets[..., 2::CELL, 2::CELL][..., : grid[0], : grid[1]].flatten(2).mT
    bottom = patches, targets, _integers(generator, 20, *targets.shape[2:]) > 0, table

    sizes = section_sizes(grid, depth, 1)
    layout = lay_out("torch", torch.zeros(1, 1, 1, 1, 2, dtype=torch.int32), grid, target, depth, None)
    rows, links = ([torch.stack([part] * BATCH) for part in field.split(sizes)[4::2]] for field in layout[2:])
    maps = [correlate_aggregate("torch", *bottom, links[0], 1 if depth == 2 else 2)]
    for level in range(2, depth):
        step = maps[-1], rows[0], links[level - 1], rows[0], table, *map_size(target, level)
        maps.append(aggregate("torch", *step, 1 if level == depth - 1 else 2))
    return Sample(backtrack_recomputing, (*bottom, maps, rows, links, 200 if depth == 3 else EVERY_ENTRY), 0)


def _retrace_sample(generator: torch.Generator, table: Tensor, height: int, width: int) -> Sample:
    """Through a real pyramid of three levels, since every match needs a path."""
    size = height + 8, width + 8
    patches, targets, usable = _vectors(generator, 8, _COUNT, *size)
    rows, links = [_own_rows()] * 3, [_links(generator) for _ in range(3)]
    maps = [correlate("torch", patches, targets, usable, None, None, table, *size)]
    for depth, stride in ((1, 2), (2, 1)):
        maps.append(aggregate("torch", maps[-1], rows[0], links[depth], rows[0], table, *maps[-1].shape[2:], stride))
    places = [torch.zeros(BATCH, _COUNT, 2, dtype=torch.int32)] * 2
    keys, _, *reached = backtrack("torch", maps, rows, links[1:], *places, *size, ANY_DISPLACEMENT, EVERY_ENTRY, True)

    gradient = torch.randn(keys.shape, generator=generator) * (keys > 0)
    ends = rows[0].long(), torch.stack([keys >> 16 & 0xFFFF, keys & 0xFFFF], dim=2), places[0]
    floats = gradient, patches / UNIT, targets / UNIT, torch.tensor(_POWER)
    return Sample(score_gradients, (*floats, *ends, maps, reached, rows, links), 1e-4, floor=1e-2)


def _settle_sample(generator: torch.Generator, height: int, width: int) -> Sample:
    """A pattern that repeats every 8 pixels, but for the last third of the patches, and matches some periods off."""
    rows, columns = height // 2 + 1, width // 2 + 1
    y, x = torch.arange(CELL * rows + 3), torch.arange(CELL * columns - 1)
    words = torch.randn(BATCH, 8, 8, 8, generator=generator) + 0.4
    targets = words[:, :, y % 8][..., x % 8] + 0.2 * torch.randn(BATCH, 8, len(y), len(x), generator=generator)
    ends = CELL * torch.cartesian_prod(torch.arange(rows), torch.arange(columns)) + torch.tensor([1, 4])
    patches = words[:, :, ends[:, 0] % 8, ends[:, 1] % 8].mT
    patches = torch.where(torch.arange(len(ends))[:, None] <= 2 * len(ends) // 3, patches, patches.roll(1, 2))
    patches, targets = ((F.normalize(v, dim=dim) * UNIT).round().short() for v, dim in ((patches, 2), (targets, 1)))

    positions = (ends + 8 * _integers(generator, 3, len(ends), 2) - 8) % torch.tensor([len(y), len(x)])
    scores, valid = _integers(generator, 9, len(ends)).float() / 8, _integers(generator, 3, len(ends)) > 0
    usable = _integers(generator, 9, len(y), len(x)) > 0
    return Sample(smallest_motion, (patches, targets, usable, positions, scores, valid & (scores > 0), columns, 150), 0)
