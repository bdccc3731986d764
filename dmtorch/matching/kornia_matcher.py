"""A matcher in the form that kornia's trackers call."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from dmtorch._internal.checks import kind_of, submodule
from dmtorch._internal.configurable import Configurable
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import check_matches


class KorniaMatcher(Configurable):
    """Takes and returns the dictionaries of kornia's matchers, so that it can stand in for `LoFTR`.

    Args:
        matcher: any module from two images to `Matches`. The default is `DeepMatching(refine=True)`.
    """

    def __init__(self, matcher: nn.Module | None = None) -> None:
        super().__init__()
        self.matcher = submodule("matcher", matcher, lambda: DeepMatching(refine=True))

    def forward(self, data: Mapping[str, Any]) -> dict[str, Tensor]:
        """Match `data["image0"]` in `data["image1"]`. It waits for the device, to count the matches.

        Args:
            data: the images (B, C, H, W), and perhaps `mask0` and `mask1`, (B, H, W) or (B, 1, H, W) of any type and
                zero where a pixel may not be used. Other keys are ignored.

        Returns:
            For the M matches of the whole batch, `keypoints0` and `keypoints1` (M, 2), `confidence` (M,) and
            `batch_indexes` (M,).
        """
        if not isinstance(data, Mapping):
            raise TypeError(f"data must be a dictionary with 'image0' and 'image1', got {kind_of(data)}")
        if "image0" not in data or "image1" not in data:
            raise ValueError(f"data must have the keys 'image0' and 'image1', got {list(data)}")
        given = {name: data[name] for name in ("mask0", "mask1") if data.get(name) is not None}
        masks = {name: mask.bool() if isinstance(mask, Tensor) else mask for name, mask in given.items()}
        matches = self.matcher(data["image0"], data["image1"], **masks)
        check_matches(matches)
        return matches.to_kornia()
