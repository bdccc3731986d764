"""Repairs a flow where it explains the images badly, with motions that the matches missed.

The idea of trying such motions pixel by pixel is that of Xu, Jia and Matsushita (2012).
"""

from torch import Tensor

from dmtorch.flow.levels import LevelImages
from dmtorch.ops.repair.adopt_motions.definition import adopt_motions
from dmtorch.ops.repair.search_motions.definition import search_motions
from dmtorch.ops.repair.warp_residual.definition import warp_residual


def repaired(backend: str, images: LevelImages, flow: Tensor) -> Tensor:
    """`flow` (B, 2, H, W), with a motion of whole pixels wherever one is clearly better. Those have no gradient."""
    seen = None if images.masked is None else images.seen(backend, flow)
    planes, cells = warp_residual(backend, images.pair.detach(), flow.detach(), seen)
    return adopt_motions(backend, flow, planes, *search_motions(backend, planes, cells))[0]
