"""Seeded inputs for every operator, at sizes that fill no block, and their comparison with the definitions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.aggregate import aggregate
from dmtorch.ops.backtrack import descend, select
from dmtorch.ops.convolve import convolve
from dmtorch.ops.correlate import correlate
from dmtorch.ops.describe import describe
from dmtorch.ops.embed import embed
from dmtorch.ops.filters import DERIVATIVE, blur, gaussian
from dmtorch.ops.linearize import linearize, linearize_backward
from dmtorch.ops.median import median
from dmtorch.ops.packing import CENTRE, TABLE_STEPS, TILE, UNIT, pack, pooled_size, quantize, values_of
from dmtorch.ops.relax import relax, relax_backward
from dmtorch.ops.splat import splat, splat_backward

_BATCH = 2


class Sample(NamedTuple):
    """An operator, its arguments after the back end, and the error allowed, relative to each output's largest value."""

    operator: Any
    arguments: tuple[Any, ...]
    tolerance: float

    @property
    def name(self) -> str:
        return str(self.operator.__name__.partition(".")[0])

    def run(self, backend: str, device: torch.device | str = "cpu") -> list[Tensor]:
        """The outputs, on the CPU."""
        outputs = self.operator(backend, *(a.to(device) if isinstance(a, Tensor) else a for a in self.arguments))
        return [output.cpu() for output in (outputs if isinstance(outputs, tuple) else [outputs])]

    def error(self, backend: str, device: torch.device | str = "cpu") -> float:
        """How far `backend` is from the definition on the same device; infinite if either gives NaN."""
        pairs = zip(self.run(backend, device), self.run("torch", device), strict=True)
        errors = [
            (got - true).double().abs().max() / true.double().abs().max().clamp(min=1e-30)
            for got, true in pairs
            if true.numel()
        ]
        return float(torch.stack(errors).nan_to_num(torch.inf).max())


def samples(height: int = 13, width: int = 37, seed: int = 0) -> Iterator[Sample]:
    """Samples of every operator that has kernels, on images or maps of about this size."""
    generator = torch.Generator().manual_seed(seed)
    yield from _feature_samples(generator, height, width)
    yield from _pyramid_samples(generator, height, width)
    yield from _flow_samples(generator, height, width)


def _feature_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    grey = 255 * torch.rand(_BATCH, 1, height + 2, width + 2, generator=generator)
    yield Sample(convolve, (grey.view(1, _BATCH, *grey.shape[2:]), list(DERIVATIVE), gaussian(1.5)), 1e-5)
    yield Sample(describe, (grey, gaussian(1), gaussian(0.5), gaussian(1), 0.2, 0.3, 1), 1e-5)
    yield Sample(describe, (grey, gaussian(0), gaussian(1.5), gaussian(0), 0.1, 0.1, 0), 1e-5)
    for rank, channels, side in ((32, 3, 4), (36, 32, 1)):
        features = torch.randn(_BATCH, channels, height + 3, width + 3, generator=generator)
        # A component may round the other way: one step in a largest value of at least 500.
        yield Sample(embed, (features, torch.randn(rank, channels, side, side, generator=generator)), 2e-3)


def _pyramid_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def integers(end: int, *shape: int) -> Tensor:
        return torch.randint(end, (_BATCH, *shape), generator=generator, dtype=torch.int32)

    table = quantize((torch.arange(TABLE_STEPS + 1) / TABLE_STEPS) ** 1.4)
    for rank, margin in ((32, 0), (36, 6)):
        # Few distinct vectors, so that ties are everywhere.
        words = (F.normalize(torch.randn(5, rank, generator=generator) + 0.4) * UNIT).round().short()
        size = height + margin, width + margin
        targets, origins = words[integers(5, *size)].permute(0, 3, 1, 2), integers(margin // 2 + 1, 5, 2)
        yield Sample(
            correlate, (words[integers(5, 5 * TILE)], targets, integers(5, *size) > 0, origins, table, height, width), 0
        )

    count, map_count = 7, 5
    shape = map_count, height, width
    # Moves stay inside the unpooled map, and one value in twenty is absent.
    moves = 4 * integers(3, *shape) + integers(3, *shape)
    moves[:, :, 0] = moves[..., 0] = CENTRE
    maps, child_rows = pack((integers(20, *shape) + 6) // 7 * 1365, moves), integers(map_count, count)
    children = torch.rand(_BATCH, count, 4, generator=generator).argsort(1).int()
    weights = torch.tensor([[64, 64, 64, 64], [0, 128, 0, 128], [1, 85, 170, 0]], dtype=torch.int32)[integers(3, count)]
    links = torch.stack([children, integers(3, count, 4) - 1, integers(5, count, 4) - 2, weights], dim=3)
    rows = torch.arange(count, dtype=torch.int32).repeat(_BATCH, 1)
    rows[0, -1] = 0
    for stride in (2, 1):
        arguments = maps, child_rows, links, rows, table, height, width, stride
        yield Sample(aggregate, arguments, 0)
        parents = aggregate("torch", *arguments)
        scores = (
            values_of(parents) * (integers(3, count, pooled_size(height, stride), pooled_size(width, stride)) > 0)
        ).short()
        step = scores, parents, rows, links, maps, child_rows, stride
        yield Sample(descend, step, 0)
        yield Sample(select, (*step, integers(4, count, 4), 2 * height + 7, 2 * width + 7, height**2 + width**2), 0)


def _flow_samples(generator: torch.Generator, height: int, width: int) -> Iterator[Sample]:
    def noise(*shape: int) -> Tensor:
        return torch.randn(_BATCH, *shape, generator=generator)

    matches = torch.rand(_BATCH, 150, 5, generator=generator) * torch.tensor([width - 1, height - 1, 3, -2, 1])
    yield Sample(splat, (matches, 0.9, 0.8, height, width), 1e-4)
    field = splat("torch", matches, 0.9, 0.8, height, width)
    yield Sample(splat_backward, (noise(3, height, width), matches, field, 0.9, 0.8), 1e-4)
    prior, weights = splat("torch", matches, 1.0, 1.0, height, width), torch.tensor([0.1, 0.3, 2.0, 1.0])
    # One rough flow and one smooth one, since the warp has a path for each.
    for channels, roughness, sweeps, omega in ((3, 1.0, 7, 1.6), (1, 0.05, 2, 1.0)):
        pair = blur(128 + 100 * noise(2 * channels, height, width), gaussian(1))
        flow = 0.4 + roughness * noise(2, height, width)
        yield Sample(median, (torch.cat([flow, noise(1, height, width).exp(), pair[:, :channels]], dim=1), 1), 1e-4)
        yield Sample(linearize, (pair, flow), 1e-3)
        terms = linearize("torch", pair, flow)
        yield Sample(linearize_backward, (noise(*terms.shape[1:]), pair, flow), 1e-3)
        arguments = terms, prior, flow, weights, 2, sweeps, omega, True
        yield Sample(relax, arguments, 1e-3)
        starts = relax("torch", *arguments)[1]
        yield Sample(relax_backward, (noise(2, height, width), *arguments[:4], starts, sweeps, omega), 1e-3)
