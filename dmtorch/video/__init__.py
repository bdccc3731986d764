"""Flow, tracks and masks through many frames."""

from dmtorch.video.stream import FlowStream
from dmtorch.video.tracker import Tracker

__all__ = ["FlowStream", "Tracker"]
