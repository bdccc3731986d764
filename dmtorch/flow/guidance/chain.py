"""The steps of guidance, in order."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from dmtorch._internal.checks import as_float
from dmtorch._internal.options import is_stock
from dmtorch.flow.guidance.cross_check import ROUGH_CELL, cross_checked
from dmtorch.flow.guidance.geodesic import Cells
from dmtorch.flow.guidance.interpolation import EdgeAwareInterpolation, fit_motions
from dmtorch.flow.guidance.masked import without_masked
from dmtorch.flow.guidance.planes import PLANE_STRIDE, planar_motion, tempered
from dmtorch.flow.guidance.rematch import rematched
from dmtorch.flow.guidance.weights import ends_of, smoothed_pair
from dmtorch.flow.guide import Guide
from dmtorch.flow.options import GuidanceOptions
from dmtorch.flow.pair import Statistics, alike
from dmtorch.flow.schedule import Size
from dmtorch.matching.frames import CheckedImage
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches
from dmtorch.ops.backends.registry import no_autocast, resolve_backend
from dmtorch.ops.fitting.match_filters.definition import stay_in_view
from dmtorch.ops.fitting.match_weights.definition import match_weights
from dmtorch.ops.fitting.verify_matches.definition import verify_matches

_CLEAR_LEAD = 0.06  # By which DeepMatching's score must beat the backward match's, to pass the cross-check anyway.


class Evidence(NamedTuple):
    """What is known about a batch so far. Each step returns it with something added or improved."""

    backend: str
    first: CheckedImage
    second: CheckedImage
    images: tuple[Tensor, Tensor]  # Their pixels, made `alike`.
    pair: Tensor  # Their `smoothed_pair`.
    statistics: Statistics | None
    start_size: Size  # At which the solver wants its start.
    matches: Matches
    trust: Tensor | None = None  # (B, N), how much each match counts in a fit.
    guide: Guide = Guide()

    def cells(self, stride: int) -> Cells:
        """The matches, in a grid over image0."""
        return Cells.over(self.backend, self.images[0], self.matches, stride)


Step = Callable[[Evidence], Evidence]


class Guidance(GuidanceOptions):
    """Turns matches into the solver's prior, start and base. The options are `DeepFlow`'s of the same names."""

    def forward(
        self,
        first: CheckedImage,
        second: CheckedImage,
        matches: Matches,
        reverse: Matches | None = None,
        matcher: nn.Module | None = None,
        start_size: Size | None = None,
        grey: bool = False,
        statistics: Statistics | None = None,
    ) -> Guide:
        """The guide for a batch of pairs.

        Args:
            first, second: the images, as `scaled_pair` gives them.
            matches, reverse: from the first to the second, and the other way if those are known.
            matcher: the module that made them, if it is at hand.
            start_size: of the solver's coarsest level, if that is known. The start may then have that size.
            grey: whether the solver compares only the mean of the channels. The matches are then weighed by it too.
            statistics: of the pair, if they are known.
        """
        with no_autocast(first.pixels.device):
            backend, images = resolve_backend(self.backend, first.pixels.device), alike(first.pixels, second.pixels)
            if statistics is None and self.verify:
                statistics = Statistics.of(backend, *images)
            pair = smoothed_pair(backend, *images, grey, statistics and statistics.tint)
            matches = without_masked(matches, first.mask, second.mask)
            evidence = Evidence(backend, first, second, images, pair, statistics, start_size or first.size, matches)
            for step in self.steps(reverse, matcher):
                evidence = step(evidence)
        return evidence.guide

    def steps(self, reverse: Matches | None, matcher: nn.Module | None) -> list[Step]:
        """The steps that the options ask for, and that can run."""
        ours = matcher if isinstance(matcher, DeepMatching) else None
        steps: list[Step] = []
        if self.cross_check and reverse is not None:
            cell, margin = (max(ours.patch_size, ROUGH_CELL), _CLEAR_LEAD) if ours else (ROUGH_CELL, math.inf)
            steps += [partial(_cross_check, reverse, cell, self.cross_check, margin)]
        weigh = partial(_weigh, self.verify, self.planar or self.interpolation is not None)
        steps += [weigh]
        if self.planar:
            steps += [_fit_planes]
            if self.rematch and ours:
                steps += [partial(_rematch, ours, self.rematch, self.cross_check), weigh, _fit_planes]
            steps += [_keep_in_view]
        if self.interpolation is not None:
            steps += [partial(_interpolate, self.interpolation)]
            if self.planar:
                steps += [_temper_base]
        return steps


def _cross_check(reverse: Matches, cell: int, tolerance: float, margin: float, evidence: Evidence) -> Evidence:
    size = evidence.pair.shape[2], evidence.pair.shape[3]
    return evidence._replace(
        matches=cross_checked(evidence.backend, evidence.matches, reverse, size, cell, tolerance, margin)
    )


def _weigh(verify: bool, fitted: bool, evidence: Evidence) -> Evidence:
    backend, pair, matches = evidence.backend, evidence.pair, evidence.matches
    prior, trust, valid = match_weights(backend, pair, *ends_of(matches, pair.dtype))
    if verify:
        assert evidence.statistics is not None
        prior, trust, valid = verify_matches(
            backend, pair.detach(), evidence.statistics.levels, prior, trust, valid, fitted
        )
        matches = replace(matches, valid=valid)
    return evidence._replace(matches=matches, trust=trust, guide=evidence.guide._replace(prior=prior))


def _fit_planes(evidence: Evidence) -> Evidence:
    assert evidence.trust is not None
    base = planar_motion(evidence.cells(PLANE_STRIDE), evidence.trust)
    return evidence._replace(guide=evidence.guide._replace(base=base))


def _rematch(matcher: DeepMatching, radius: float, tolerance: float | None, evidence: Evidence) -> Evidence:
    assert evidence.guide.base is not None
    first = replace(evidence.first, pixels=evidence.images[0])
    second = MaskedImage(as_float(evidence.images[1], evidence.pair.dtype), evidence.second.mask)
    matches = rematched(
        evidence.backend, matcher, first, second, evidence.matches, evidence.guide.base, radius, tolerance
    )
    return evidence._replace(matches=matches)


def _keep_in_view(evidence: Evidence) -> Evidence:
    """Drop the matches of points that the base takes out of the image: they found only a lookalike."""
    guide, matches = evidence.guide, evidence.matches
    assert guide.base is not None
    prior, trust, valid = stay_in_view(
        evidence.backend, guide.base.detach(), guide.prior, evidence.trust, matches.valid
    )
    return evidence._replace(matches=replace(matches, valid=valid), trust=trust, guide=guide._replace(prior=prior))


def _interpolate(interpolation: nn.Module, evidence: Evidence) -> Evidence:
    assert evidence.trust is not None
    if isinstance(interpolation, EdgeAwareInterpolation) and is_stock(interpolation, EdgeAwareInterpolation):
        start = fit_motions(interpolation, evidence.cells(interpolation.stride), evidence.trust).flow(
            evidence.start_size
        )
    else:
        start = interpolation(as_float(evidence.images[0], evidence.pair.dtype), evidence.matches, evidence.trust)
    return evidence._replace(guide=evidence.guide._replace(start=start))


def _temper_base(evidence: Evidence) -> Evidence:
    guide = evidence.guide
    assert guide.base is not None and guide.start is not None
    return evidence._replace(guide=guide._replace(base=tempered(evidence.backend, guide.base, guide.start)))
