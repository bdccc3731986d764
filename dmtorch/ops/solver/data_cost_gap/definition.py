"""Where one flow explains a pair better than another, according to the data term."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch.ops.backends.registry import operator

CELL = 8  # Side of the cells over which the costs are summed, in pixels.
COLOUR = 0.5  # Weight of colour constancy beside gradient constancy.
# The cost where a flow cannot be tested, as when it leaves the image. A flow that is wrong costs about as much.
UNTESTED, RIVAL_UNTESTED = 0.45, 0.55
# Planes of `linearize`'s terms: the residuals of gradient and colour constancy, and colour's squared gradient.
GRADIENT_ZZ, COLOUR_XX, COLOUR_YY, COLOUR_ZZ = 5, 6, 9, 11


def _cost(terms: Tensor, untested: float) -> Tensor:
    residual = terms[:, GRADIENT_ZZ].sqrt() + COLOUR * terms[:, COLOUR_ZZ].sqrt()
    tested = residual + terms[:, COLOUR_XX] + terms[:, COLOUR_YY] > 0
    return torch.where(tested, residual / (1 + residual), untested)[:, None]


def cells_of(terms: Tensor) -> tuple[int, int, int, int]:
    """The shape of the result."""
    return terms.shape[0], 1, -(-terms.shape[2] // CELL), -(-terms.shape[3] // CELL)


@operator(lambda terms, rival: terms.new_empty(cells_of(terms)))
def data_cost_gap(terms: Tensor, rival: Tensor) -> Tensor:
    """(B, 1, ceil(H / CELL), ceil(W / CELL)): how much less the rival flow costs, summed over each cell.

    `terms` and `rival` (B, 12, H, W) come from `linearize` at the two flows. A pixel costs between 0 and 1.
    """
    saving = _cost(terms, UNTESTED) - _cost(rival, RIVAL_UNTESTED)
    whole_cells = F.pad(saving, (0, -terms.shape[3] % CELL, 0, -terms.shape[2] % CELL))
    return F.pixel_unshuffle(whole_cells, CELL).sum(1, keepdim=True)
