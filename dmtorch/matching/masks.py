"""Images and feature maps that carry a mask of their usable pixels."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.image.halve.definition import halve
from dmtorch.ops.image.nearest_usable.definition import nearest_usable
from dmtorch.ops.pyramid.packing.definition import CELL


@dataclass(frozen=True)
class MaskedImage:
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

    def halved(self, backend: str) -> "MaskedImage":
        return MaskedImage(halve(backend, self.pixels.detach()), shrink_mask(self.mask, 1))

    def usable_patches(self) -> Tensor:
        """(B, rows, columns) bool, True for atomic patches without a masked pixel."""
        mask = shrink_mask(self.mask, 2)
        return self.pixels.new_ones(self.pixels.shape[0], *self.grid, dtype=torch.bool) if mask is None else mask[:, 0]

    def usable_positions(self) -> Tensor:
        """(B, H + 1, W + 1) bool, True for pixel corners that touch no masked pixel."""
        if self.mask is None:
            return self.pixels.new_ones(self.pixels.shape[0], self.size[0] + 1, self.size[1] + 1, dtype=torch.bool)
        mask = F.pad(self.mask[:, 0], (1, 1, 1, 1), value=True)
        rows = mask[:, 1:] & mask[:, :-1]
        return rows[..., 1:] & rows[..., :-1]


def shrink_mask(mask: Tensor | None, halvings: int) -> Tensor | None:
    """True for the blocks of side 2^halvings that are wholly usable."""
    if mask is None or halvings == 0:
        return mask
    side = 1 << halvings
    rows, columns = mask.shape[2] // side, mask.shape[3] // side
    whole_blocks = mask[..., : rows * side, : columns * side]
    return whole_blocks.unflatten(3, (columns, side)).unflatten(2, (rows, side)).all((3, 5))


def fill_masked(images: Tensor, mask: Tensor | None, backend: str) -> Tensor:
    """Give each masked pixel the value of the nearest usable one in its row, or else of the nearest such row.

    The descriptor then sees neither what lies under the mask nor an edge along it, and padding looks like the
    replicated border that an unpadded image gets.
    """
    if mask is None or images.shape[0] == 0:
        return images
    columns = nearest_usable(backend, mask.flatten(0, 2)).view(mask.shape)
    rows = nearest_usable(backend, mask.any(3).flatten(0, 1))[:, None, :, None]
    return torch.where(mask, images, 0).gather(3, columns.expand_as(images)).gather(2, rows.expand_as(images))
