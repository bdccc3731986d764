"""DeepFlow, and tools for the flow that it gives."""

from dmtorch.flow.consistency import occlusion_mask, warp
from dmtorch.flow.deepflow import DeepFlow

__all__ = ["DeepFlow", "occlusion_mask", "warp"]
