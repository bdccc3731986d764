"""DeepFlow, and tools for the flow that it gives."""

from dmtorch.flow.consistency import occlusion_mask, warp
from dmtorch.flow.deepflow import DeepFlow
from dmtorch.flow.interpolation import EdgeAwareInterpolation

__all__ = ["DeepFlow", "EdgeAwareInterpolation", "occlusion_mask", "warp"]
