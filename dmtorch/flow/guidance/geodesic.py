"""Sums over matches, weighted by a distance that grows across the image's edges."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_NOISE = 2.0  # Grey levels of contrast between cells that are no edge.


class Cells(NamedTuple):
    """A grid over an image, and the contrast, in grey levels, between each cell and the next across and down."""

    stride: int
    size: tuple[int, int]
    across: Tensor
    down: Tensor

    @classmethod
    def over(cls, image: Tensor, stride: int) -> "Cells":
        """For images (B, C, H, W) on a 0 to 255 scale. Apple's GPUs aside, all that follows is float64."""
        means = F.avg_pool2d(image, stride, ceil_mode=True).to(torch.float32 if image.is_mps else torch.float64)
        across, down = (
            ((means.diff(dim=dim) ** 2).mean(1, keepdim=True).clamp(min=_NOISE**2).sqrt() - _NOISE) for dim in (3, 2)
        )
        return cls(stride, (means.shape[2], means.shape[3]), across, down)

    def locate(self, points: Tensor) -> Tensor:
        """(B, N) flat cells of `points` (B, N, 2) inside the image."""
        x, y = ((points.detach() + 0.5) // self.stride).long().unbind(2)
        return y.clamp(max=self.size[0] - 1) * self.size[1] + x.clamp(max=self.size[1] - 1)

    def collect(self, values: Tensor, index: Tensor) -> Tensor:
        """(B, K, h, w) sums of `values` (B, N, K) by cell. Unlike `scatter_add`, it is deterministic on CUDA."""
        pair = torch.arange(len(values), device=values.device)[:, None]
        sums = values.new_zeros(len(values), self.size[0] * self.size[1], values.shape[2])
        return sums.index_put((pair, index), values, accumulate=True).mT.contiguous().unflatten(2, self.size)

    def spread(self, sums: Tensor, reach: float, contrast: float) -> Tensor:
        """Each cell's total of `sums` (B, K, h, w), along paths that run across, down and across again.

        A path loses a factor e for every `reach` pixels of length and every `contrast` grey levels that it meets.
        """
        across, down = (torch.exp(-self.stride / reach - edges / contrast) for edges in (self.across, self.down))
        return _scan(_scan(_scan(sums, across, 3), down, 2), across, 3) * (self.stride / reach / 2)

    def expand(self, planes: Tensor, size: tuple[int, int]) -> Tensor:
        """`planes` (B, K, h, w) of the cells' centres, at every pixel of an image of `size`."""
        return F.interpolate(planes, scale_factor=self.stride, mode="bilinear")[..., : size[0], : size[1]]


def _scan(values: Tensor, links: Tensor, dim: int) -> Tensor:
    """Sum along `dim`, each term times the `links` on its way. Every step doubles the distance covered."""
    length, gap = values.shape[dim], 1
    forward = backward = values
    while gap < length:
        rest = length - gap
        ahead = forward.narrow(dim, gap, rest) + links * forward.narrow(dim, 0, rest)
        behind = backward.narrow(dim, 0, rest) + links * backward.narrow(dim, gap, rest)
        forward = torch.cat([forward.narrow(dim, 0, gap), ahead], dim)
        backward = torch.cat([behind, backward.narrow(dim, rest, gap)], dim)
        if 2 * gap < length:
            links = links.narrow(dim, 0, rest - gap) * links.narrow(dim, gap, rest - gap)
        gap *= 2
    return forward + backward - values


def agreement(predicted: Tensor, measured: Tensor, tolerance: float, relative: float) -> Tensor:
    """(B, N) robust weights in (0, 1] for displacements (B, N, 2): a quarter at `tolerance` + `relative` · length."""
    allowed = tolerance + relative * ((predicted**2).sum(2) + 1e-6).sqrt()
    return 1 / (1 + ((predicted - measured) ** 2).sum(2) / allowed**2) ** 2
