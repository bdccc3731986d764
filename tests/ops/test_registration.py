"""Every operator is declared as torch.library requires."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

import dmtorch
from dmtorch.flow.additions.fit import fitted
from dmtorch.matching.frames import prepared
from dmtorch.ops.image.extremes.definition import extremes
from dmtorch.ops.pyramid.principal_components.definition import principal_components

DIFFERENTIABLE = {
    "grey",
    "halve",
    "describe",
    "subpixel_peak",
    "verify_matches",
    "adopt_motions",
    "convolve",
    "splat",
    "linearize",
    "relax",
    "median",
    "attach_gradients",
}
DIFFERENTIABLE |= {
    "sample_at",
    "match_weights",
    "bin_matches",
    "cell_edges",
    "local_moments",
    "solve_affine",
    "agree_affine",
}
DIFFERENTIABLE |= {"plane_variables", "solve_planes", "agree_planes", "planar_flow", "merge_matches", "stay_in_view"}
DIFFERENTIABLE |= {"resize", "resize_together", "smooth", "sharpen", "extremum", "soften", "relight"}


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.namespace == "dmtorch":
            self.calls[func] = tree_map_only(torch.Tensor, lambda tensor: tensor.detach().clone(), args)
        return func(*args, **(kwargs or {}))


@pytest.mark.slow
def test_opcheck(shifted, monkeypatch):
    monkeypatch.setattr("dmtorch.matching.fused._STORED_ENTRIES", 0)  # The coarse search then streams.
    image0, image1 = (image.clone().requires_grad_() for image in shifted(32, 40, 2, 0))
    with Recorder() as recorder:
        matches = dmtorch.DeepMatching(search="guided", refine=True)(image0, image1, image0[:, 0] > 0.2)
        principal_components("torch", image0[:0].detach(), [1.0, 1.0, 1.0, 0.2, 0.3], 4)  # Only plans call it.
        extremes("torch", image0.detach(), image1.detach(), False)  # Only a GPU needs it.
        filters = {"median_radius": 1, "sharpen": 1, "boundary": 0.3, "adaptive": True, "repair": True}
        flow = dmtorch.DeepFlow(min_size=16, ratio=0.6, reweightings=1, sweeps=2, planar=True, **filters)(
            image0, image1, matches, init=image0[:, :2]
        )
        (flow.sum() + matches.scores.sum()).backward()
        guide = dmtorch.DeepFlow.from_preset("accurate").guidance(
            prepared(image0), prepared(image1), matches.detach(), matcher=dmtorch.DeepMatching()
        )
        (guide.start.sum() + guide.base.sum()).backward()
        monkeypatch.setattr("dmtorch.flow.additions.fit.is_at_hand", lambda _: False)  # As on a GPU.
        larger = (prepared(image.requires_grad_()) for image in shifted(88, 136, 2, 0))
        fitted("numba", *larger)[0].pixels.sum().backward()
        dmtorch.flow.confidence(image0, image1, flow, -flow)

    declared = {name for name in torch._C._dispatch_get_all_op_names() if name.startswith("dmtorch::")}
    assert {operator.name() for operator in recorder.calls} == declared
    for operator, arguments in recorder.calls.items():
        tracked = operator.name().removeprefix("dmtorch::") in DIFFERENTIABLE
        for argument in arguments:
            if isinstance(argument, torch.Tensor) and argument.is_floating_point():
                argument.requires_grad_(tracked)
        torch.library.opcheck(operator, arguments)
