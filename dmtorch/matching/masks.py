"""Images and feature maps that carry a mask of their usable pixels."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.filters import shrink
from dmtorch.ops.matching.packing.definition import CELL


class MaskedImage(NamedTuple):
    """Colours or features (B, C, H, W), and a mask (B, 1, H, W) that is True where they are usable, or None."""

    pixels: Tensor
    mask: Tensor | None = None

    @property
    def size(self) -> tuple[int, int]:
        return self.pixels.shape[2], self.pixels.shape[3]

    @property
    def grid(self) -> tuple[int, int]:
        """Rows and columns of whole atomic patches."""
        return self.size[0] // CELL, self.size[1] // CELL

    def pairs(self, span: slice) -> "MaskedImage":
        return MaskedImage(self.pixels[span], None if self.mask is None else self.mask[span])

    def halved(self) -> "MaskedImage":
        return MaskedImage(shrink(self.pixels.detach(), 1), shrink_mask(self.mask, 1))

    def usable_patches(self) -> Tensor:
        """(B, rows, columns) bool, True for atomic patches without a masked pixel."""
        mask = shrink_mask(self.mask, 2)
        return self.pixels.new_ones(len(self.pixels), *self.grid, dtype=torch.bool) if mask is None else mask[:, 0]

    def usable_positions(self) -> Tensor:
        """(B, H + 1, W + 1) bool, True for pixel corners that touch no masked pixel."""
        if self.mask is None:
            return self.pixels.new_ones(len(self.pixels), self.size[0] + 1, self.size[1] + 1, dtype=torch.bool)
        mask = F.pad(self.mask[:, 0], (1, 1, 1, 1), value=True)
        return mask[:, 1:, 1:] & mask[:, 1:, :-1] & mask[:, :-1, 1:] & mask[:, :-1, :-1]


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
