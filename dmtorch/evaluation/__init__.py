"""Metrics of matches, flow and tracks, and generated scenes and clips whose truth is known."""

from dmtorch.evaluation.clips import Clip, random_clips
from dmtorch.evaluation.metrics import flow_errors, homography_coverage, match_accuracy, match_coverage
from dmtorch.evaluation.scenes import Scene, random_scenes
from dmtorch.evaluation.tracking import track_accuracy

__all__ = [
    "Clip",
    "Scene",
    "flow_errors",
    "homography_coverage",
    "match_accuracy",
    "match_coverage",
    "random_clips",
    "random_scenes",
    "track_accuracy",
]
