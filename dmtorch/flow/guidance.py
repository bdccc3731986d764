"""From matches to what the solver needs. The paper only weighs them; the other steps are in `additions`."""

from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor, nn

from dmtorch._internal.checks import MAX_PIXELS, choice, flag, number, optional_module
from dmtorch._internal.configurable import Configurable, rule
from dmtorch.flow.additions.cross_check import cross_checked
from dmtorch.flow.additions.geodesic import Cells
from dmtorch.flow.additions.interpolation import interpolated
from dmtorch.flow.additions.planes import PLANE_STRIDE, planar_motion, scaled_by_fit
from dmtorch.flow.additions.rematch import rematched
from dmtorch.flow.guide import Guide
from dmtorch.flow.match_weights import ends_of, smoothed_pair
from dmtorch.flow.pair import alike, measured
from dmtorch.flow.schedule import Size
from dmtorch.matching.frames import DescribedFrame, Statistics
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import Matches, without_masked
from dmtorch.ops.backends.registry import BACKENDS, no_autocast, resolve_backend
from dmtorch.ops.fitting.match_filters.definition import stay_in_view
from dmtorch.ops.fitting.match_weights.definition import match_weights
from dmtorch.ops.fitting.verify_matches.definition import verify_matches


class Guidance(Configurable):
    """Turns matches into the solver's prior, start and base. The options are `DeepFlow`'s of the same names."""

    _CHECKS: ClassVar = {
        "interpolation": optional_module,
        "verify": flag,
        "cross_check": rule(number, 1e-3, MAX_PIXELS, optional=True),
        "planar": flag,
        "rematch": rule(number, 1e-3, MAX_PIXELS, optional=True),
        "backend": rule(choice, BACKENDS),
    }

    def __init__(
        self,
        *,
        interpolation: nn.Module | None = None,
        verify: bool = True,
        cross_check: float | None = None,
        planar: bool = False,
        rematch: float | None = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.interpolation, self.verify, self.cross_check = interpolation, verify, cross_check
        self.planar, self.rematch, self.backend = planar, rematch, backend

    def forward(
        self,
        first: DescribedFrame,
        second: DescribedFrame,
        matches: Matches,
        *,
        matcher: Any = None,
        reverse: Matches | None = None,
        start_size: Size | None = None,
        grey: bool = False,
    ) -> Guide:
        """The guide for a batch of prepared frames.

        Args:
            first, second, matches: the frames, and the matches from the first to the second.
            matcher: the module that made them, if it may be asked for more.
            reverse: its matches from the second to the first, if those are known.
            start_size: of the solver's coarsest level, if that is known. The start may then have that size.
            grey: whether the solver compares only the mean of the channels. The matches are then weighed by it too.
        """
        backend, images = resolve_backend(self.backend, first.image.device), alike(first.pixels, second.pixels)
        matches = without_masked(matches, first.mask, second.mask)
        if self.cross_check and matcher is not None:
            matches = cross_checked(backend, matcher, first, second, matches, self.cross_check, reverse)

        with no_autocast(first.image.device):
            statistics = measured(backend, first, second).statistics if self.verify else first.statistics
            pair = smoothed_pair(backend, *images, grey, statistics and statistics.grey_mix)
            matches, prior, trust = self._weigh(backend, pair, matches, statistics)  # Section 4.3. The rest is added.

            base = start = None
            if self.planar:
                base = planar_motion(Cells.over(backend, images[0], matches, PLANE_STRIDE), trust)
                if self.rematch and isinstance(matcher, DeepMatching):
                    matches = rematched(backend, matcher, first, second, matches, base, self.rematch, self.cross_check)
                    matches, prior, trust = self._weigh(backend, pair, matches, statistics)
                    base = planar_motion(Cells.over(backend, images[0], matches, PLANE_STRIDE), trust)
                # A point that the planes take out of the image has found only a lookalike.
                prior, trust, valid = stay_in_view(backend, base.detach(), prior, trust, matches.valid)
                matches = replace(matches, valid=valid)
            if self.interpolation is not None:
                start = interpolated(backend, self.interpolation, images[0], matches, trust, start_size)
                base = None if base is None else scaled_by_fit(backend, base, start)
        return Guide(prior, start, base)

    def _weigh(
        self, backend: str, pair: Tensor, matches: Matches, statistics: Statistics | None
    ) -> tuple[Matches, Tensor, Tensor]:
        """The matches that are left, the solver's prior (B, N, 5), and how much (B, N) each counts in a fit."""
        prior, trust, valid = match_weights(backend, pair, *ends_of(matches, pair.dtype))
        if not self.verify or statistics is None:
            return matches, prior, trust
        fitted = self.planar or self.interpolation is not None
        prior, trust, valid = verify_matches(backend, pair.detach(), statistics.levels, prior, trust, valid, fitted)
        return replace(matches, valid=valid), prior, trust

    def _check_together(self) -> None:
        if self.rematch is not None and not self.planar:
            raise ValueError("rematch needs planar=True, whose motion it searches around")
