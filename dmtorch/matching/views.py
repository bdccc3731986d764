"""An image at the working resolution: its features, its mask, and the patches cut from them."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.filters import shrink
from dmtorch.ops.matching.embed.definition import TINY, embed
from dmtorch.ops.matching.packing.definition import CELL


class View(NamedTuple):
    """Features (B, D, H, W) float32, and a mask (B, 1, H, W) that is True where usable, or None."""

    features: Tensor
    mask: Tensor | None

    @property
    def size(self) -> tuple[int, int]:
        return self.features.shape[2], self.features.shape[3]

    @property
    def grid(self) -> tuple[int, int]:
        """Rows and columns of whole atomic patches."""
        return self.size[0] // CELL, self.size[1] // CELL

    def pairs(self, span: slice) -> "View":
        return View(self.features[span], None if self.mask is None else self.mask[span])

    def halved(self) -> "View":
        return View(shrink(self.features.detach(), 1), shrink_mask(self.mask, 1))

    def usable_patches(self) -> Tensor:
        """(B, rows, columns) bool, True for atomic patches without a masked pixel."""
        mask = shrink_mask(self.mask, 2)
        return self.features.new_ones(len(self.features), *self.grid, dtype=torch.bool) if mask is None else mask[:, 0]

    def usable_positions(self) -> Tensor:
        """(B, H + 1, W + 1) bool, True for pixel corners that touch no masked pixel."""
        if self.mask is None:
            return self.features.new_ones(len(self.features), self.size[0] + 1, self.size[1] + 1, dtype=torch.bool)
        mask = F.pad(self.mask[:, 0], (1, 1, 1, 1), value=True)
        return mask[:, 1:, 1:] & mask[:, 1:, :-1] & mask[:, :-1, 1:] & mask[:, :-1, :-1]

    def patches(self) -> Tensor:
        """(B, D * 16, rows, columns): the atomic patches."""
        return F.pixel_unshuffle(self.features[..., : self.grid[0] * CELL, : self.grid[1] * CELL], CELL)

    def bordered(self, extra: int = 0) -> Tensor:
        """The features with enough replicated border for a window on every corner, and `extra` more."""
        return F.pad(self.features, (CELL // 2 + extra,) * 4, mode="replicate")

    def embed_patches(self, basis: Tensor, backend: str) -> Tensor:
        """(B, N, R) int16 unit vectors of the atomic patches."""
        return embed(backend, self.patches().detach(), basis.flatten(1)[..., None, None]).flatten(2).transpose(1, 2)

    def embed_windows(self, basis: Tensor, backend: str) -> Tensor:
        """(B, R, H + 1, W + 1) int16 unit vectors of the window around every pixel corner."""
        return embed(backend, self.bordered().detach(), basis)

    def unit_patches(self, basis: Tensor) -> Tensor:
        """`embed_patches` in floating point, with gradients."""
        return F.normalize(self.patches().flatten(2).transpose(1, 2) @ basis.flatten(1).T, dim=2, eps=TINY)

    def unit_windows(self, basis: Tensor) -> Tensor:
        """`embed_windows` in floating point, with gradients."""
        return F.normalize(F.conv2d(self.bordered(), basis), dim=1, eps=TINY)


def shrink_mask(mask: Tensor | None, halvings: int) -> Tensor | None:
    """True for the blocks of side 2^halvings that are wholly usable."""
    return None if mask is None else shrink(mask.float(), halvings) == 1


def fill_masked(images: Tensor, mask: Tensor | None) -> Tensor:
    """Give each masked pixel the value of the nearest usable one in its row, or else of the nearest such row.

    The descriptor then sees neither what lies under the mask nor an edge along it, and padding looks like the
    replicated border that an unpadded image gets.
    """
    if mask is None:
        return images
    images = torch.where(mask, images, 0)
    for dim, known in ((3, mask), (2, mask.any(3, keepdim=True))):
        size = mask.shape[dim]
        index = torch.arange(size, device=mask.device).view(-1, *(1,) * (3 - dim))
        before = torch.where(known, index, -2 * size).cummax(dim).values
        after = torch.where(known, index, 3 * size).flip(dim).cummin(dim).values.flip(dim)
        nearest = torch.where(index - before <= after - index, before, after).clamp(0, size - 1)
        images = images.gather(dim, nearest.expand_as(images))
    return images
