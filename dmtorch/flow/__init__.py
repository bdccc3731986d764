"""DeepFlow, its parts, and tools for the flow that it gives."""

from dmtorch.flow.additions.interpolation import EdgeAwareInterpolation
from dmtorch.flow.consistency import occlusion_mask
from dmtorch.flow.correspondences import to_matches
from dmtorch.flow.deepflow import DeepFlow
from dmtorch.flow.inversion import invert
from dmtorch.flow.reliability import confidence
from dmtorch.flow.resizing import resize
from dmtorch.flow.solver import VariationalSolver
from dmtorch.flow.splatting import splat
from dmtorch.flow.warping import compose, warp

__all__ = [
    "DeepFlow",
    "EdgeAwareInterpolation",
    "VariationalSolver",
    "compose",
    "confidence",
    "invert",
    "occlusion_mask",
    "resize",
    "splat",
    "to_matches",
    "warp",
]
