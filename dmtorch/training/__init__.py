"""For training loops: a loss for descriptors, and input, labels and augmentation for flow networks."""

import dmtorch.training.geometry  # noqa: F401 - registers the kernels of Flow
from dmtorch.training.dataset import GuidedDataset
from dmtorch.training.fields import Flow
from dmtorch.training.frames import FramePairs
from dmtorch.training.graphs import graphed
from dmtorch.training.inputs import initial_flow, match_channels
from dmtorch.training.labelled import LabelledPairs
from dmtorch.training.labels import pseudo_labels
from dmtorch.training.loss import descriptor_loss

__all__ = [
    "Flow",
    "FramePairs",
    "GuidedDataset",
    "LabelledPairs",
    "descriptor_loss",
    "graphed",
    "initial_flow",
    "match_channels",
    "pseudo_labels",
]
