"""The paper's metrics, and generated scenes with known flow."""

from dmtorch.evaluation.metrics import flow_errors, homography_coverage, match_accuracy, match_coverage
from dmtorch.evaluation.scenes import Scene, random_scenes

__all__ = ["Scene", "flow_errors", "homography_coverage", "match_accuracy", "match_coverage", "random_scenes"]
