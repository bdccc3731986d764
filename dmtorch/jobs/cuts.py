"""Tells the cuts in a sequence, without computing a backward flow for every pair."""

import torch
import torch.nn.functional as F
from torch import Tensor

from dmtorch._internal.checks import as_float
from dmtorch.flow import DeepFlow
from dmtorch.flow.reliability import confidence
from dmtorch.ops.backends.registry import resolve_backend
from dmtorch.ops.confidence.pixel_evidence.definition import VOTE, pixel_evidence
from dmtorch.video.cuts import is_cut

SUSPECT = 0.45  # Of generated pairs, 97% of the cuts have a `resemblance` below 0.4, and 90% of the rest above 0.5.
_SHRINK = 4


def resemblance(model: DeepFlow, image0: Tensor, image1: Tensor, forward: Tensor) -> Tensor:
    """(B,): the mean correlation of the images' gradients after warping, at a quarter of their size."""
    window = [min(side, _SHRINK) for side in forward.shape[2:]]
    channels = max(image0.shape[1], image1.shape[1])
    image0, image1 = (F.avg_pool2d(as_float(image), window).expand(-1, channels, -1, -1) for image in (image0, image1))
    forward = F.avg_pool2d(forward.float(), window) / _SHRINK
    backend = resolve_backend(model.backend, forward.device)
    unused = torch.zeros_like(forward), forward.new_zeros(len(forward), 2, 3)
    return pixel_evidence(backend, image0, image1, forward, *unused)[:, VOTE].mean((1, 2))


@torch.no_grad()
def second_look(model: DeepFlow, image0: Tensor, image1: Tensor, forward: Tensor) -> Tensor:
    """`is_cut` of a suspect pair, for which the backward flow is computed after all."""
    chance = confidence(image0, image1, forward, model(image1, image0), backend=model.backend)
    return is_cut(image0, image1, forward, chance)
