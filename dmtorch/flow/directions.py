"""The flows of a pair in both directions, with the frames that they were computed from."""

from typing import NamedTuple

from torch import Tensor

from dmtorch.flow.reliability import confidence
from dmtorch.matching.frames import DescribedFrame


class Judged(NamedTuple):
    """A `flow` (B, 2, H, W) and its confidence `chance` (B, 1, H, W)."""

    flow: Tensor
    chance: Tensor


class BothWays(NamedTuple):
    """Two prepared frames, their flows (B, 2, H, W) there and back, and the back end that is to judge those."""

    first: DescribedFrame
    second: DescribedFrame
    forward: Tensor
    backward: Tensor
    backend: str

    def reversed(self) -> "BothWays":
        """The same, seen from the second frame."""
        return BothWays(self.second, self.first, self.backward, self.forward, self.backend)

    def judged(self) -> Judged:
        """The forward flow with its confidence, which sees the frames as the solver saw them."""
        first, second, forward, backward, backend = self
        chance = confidence(
            first.pixels, second.pixels, forward, backward, mask0=first.mask, mask1=second.mask, backend=backend
        )
        return Judged(forward, chance)
