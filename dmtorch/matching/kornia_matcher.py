"""A matcher in the form that kornia's trackers call."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from dmtorch._internal.checks import as_float, check_mask, kind_of, plain, submodule
from dmtorch._internal.configurable import Configurable
from dmtorch._internal.ranges import declared_range, rescaled, widened
from dmtorch.matching.chances import match_chances
from dmtorch.matching.frames import DescribedFrame, broadcast
from dmtorch.matching.masks import fill_masked
from dmtorch.matching.matcher import DeepMatching
from dmtorch.matching.matches import check_matches
from dmtorch.ops.backends.registry import no_autocast, resolve_backend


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
            `batch_indexes` (M,). The confidence is the chance that a match is within 3 pixels of the truth. It has no
            gradient.
        """
        if not isinstance(data, Mapping):
            raise TypeError(f"data must be a dictionary with 'image0' and 'image1', got {kind_of(data)}")
        if "image0" not in data or "image1" not in data:
            raise ValueError(f"data must have the keys 'image0' and 'image1', got {list(data)}")
        given = {name: data[name] for name in ("mask0", "mask1") if data.get(name) is not None}
        masks = {name: mask.bool() if isinstance(mask, Tensor) else mask for name, mask in given.items()}
        matches = self.matcher(data["image0"], data["image1"], **masks)
        check_matches(matches)
        found = matches.to_kornia()
        if len(found["confidence"]):
            with torch.no_grad(), no_autocast(matches.valid.device):
                images = self._in_unit_range(data, masks)
                found["confidence"] = match_chances(matches, *images)[matches.valid]
        return found

    def _in_unit_range(self, data: Mapping[str, Any], masks: dict[str, Tensor]) -> list[Tensor]:
        """Both images as the matcher has seen them: a whole batch, in [0, 1], and with the masked pixels filled in."""
        input_range, frames = declared_range(self.matcher), []
        for image, name in (data["image0"], "mask0"), (data["image1"], "mask1"):
            image, mask = (image.image, image.mask) if isinstance(image, DescribedFrame) else (image, masks.get(name))
            image = widened(plain(image), input_range)
            frames.append(DescribedFrame(image, check_mask(name, plain(mask), image)))
        images, usable = zip(*((frame.image, frame.mask) for frame in broadcast(*frames)), strict=True)
        backend, scaled = resolve_backend("auto", images[0].device), rescaled(images, usable, input_range)
        return [fill_masked(as_float(image), mask, backend) for image, mask in zip(scaled, usable, strict=True)]
