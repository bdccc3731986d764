"""For training loops: a loss for descriptors, and input for flow networks."""

from dmtorch.training.dataset import GuidedDataset
from dmtorch.training.inputs import initial_flow, match_channels
from dmtorch.training.labels import pseudo_labels
from dmtorch.training.loss import descriptor_loss

__all__ = ["GuidedDataset", "descriptor_loss", "initial_flow", "match_channels", "pseudo_labels"]
