"""DeepFlow, its parts, and tools for the flow that it gives."""

from dmtorch.flow.consistency import occlusion_mask
from dmtorch.flow.deepflow import DeepFlow
from dmtorch.flow.guidance.interpolation import EdgeAwareInterpolation
from dmtorch.flow.reliability import confidence
from dmtorch.flow.solver import VariationalSolver
from dmtorch.flow.warping import warp

__all__ = ["DeepFlow", "EdgeAwareInterpolation", "VariationalSolver", "confidence", "occlusion_mask", "warp"]
