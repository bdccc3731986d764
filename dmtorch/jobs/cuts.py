"""Tells the cuts in a sequence, without computing a backward flow for every pair."""

import torch
from torch import Tensor

from dmtorch.flow import DeepFlow
from dmtorch.flow.deepflow import both_ways
from dmtorch.video.cuts import is_cut


@torch.no_grad()
def second_look(model: DeepFlow, image0: Tensor, image1: Tensor, forward: Tensor) -> Tensor:
    """`is_cut` of a pair whose `resemblance` is too low to rule one out. Its backward flow is computed after all."""
    flows = both_ways(model, (image0, image1))._replace(forward=forward)
    return is_cut(flows.first.pixels, flows.second.pixels, forward, flows.judged().chance)
