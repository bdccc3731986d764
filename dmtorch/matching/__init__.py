"""DeepMatching: the matcher, its result, and one module for each stage of the paper."""

from dmtorch._internal.migrations import keep_former_names
from dmtorch.matching.frames import DescribedFrame
from dmtorch.matching.kornia_matcher import KorniaMatcher
from dmtorch.matching.layout import Level, plan_levels
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches
from dmtorch.matching.pyramid import CorrelationPyramid
from dmtorch.matching.stages.aggregation import SparseAggregation
from dmtorch.matching.stages.backtracking import Backtracking
from dmtorch.matching.stages.correlation import Correlation
from dmtorch.matching.stages.descriptor import OrientedGradients
from dmtorch.matching.stages.pooling import MaxPooling
from dmtorch.matching.stages.reciprocal import ReciprocalCheck
from dmtorch.matching.stages.rectification import PowerRectification

__all__ = [
    "Backtracking",
    "Correlation",
    "CorrelationPyramid",
    "DeepMatching",
    "DescribedFrame",
    "KorniaMatcher",
    "Level",
    "Matches",
    "MaxPooling",
    "OrientedGradients",
    "PowerRectification",
    "ReciprocalCheck",
    "SparseAggregation",
    "plan_levels",
]

keep_former_names()
