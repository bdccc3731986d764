"""Adds matches and pseudo-labels to a flow data set."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.utils.data import Dataset

from dmtorch._internal.checks import number, whole
from dmtorch._internal.files import FilePath
from dmtorch._internal.options import digest, options_of
from dmtorch.flow import DeepFlow
from dmtorch.flow.reliability import NETWORK_DIGEST, THRESHOLD
from dmtorch.matching import DeepMatching, Matches
from dmtorch.training.cache import cached
from dmtorch.training.inputs import initial_flow, match_channels, pseudo_labels

_MATCH_FIELDS = "keypoints0", "keypoints1", "scores", "valid"


class GuidedDataset(Dataset[dict[str, Tensor]]):
    """Wraps a data set of `(image0, image1[, flow[, valid]])`, such as torchvision's flow data sets.

    Images may be PIL images, (H, W, C) arrays, or (C, H, W) tensors that are uint8 or in [0, 1]. Augment in the
    wrapped data set, and normalise after this one. Everything runs on the CPU, so it works in DataLoader workers.

    An item is a dictionary of tensors without a batch axis:

    - `image0`, `image1`: (C, H, W).
    - `flow` (2, H, W) and `valid` (1, H, W), if the data set has them.
    - `match_channels` and `initial_flow`, as the functions of those names give them.
    - `pseudo_flow` (2, H, W) and `pseudo_valid` (1, H, W), if there is a `labeler`.

    Args:
        dataset: the pairs.
        matcher: the default is `DeepMatching()`.
        labeler: the DeepFlow that makes pseudo-labels.
        threshold: the confidence above which a pseudo-label is valid, as in `pseudo_labels`.
        stride: of `match_channels`.
        cache: a folder for the matches and labels, keyed by the images and the modules' options and weights.
    """

    def __init__(
        self,
        dataset: Any,
        *,
        matcher: nn.Module | None = None,
        labeler: DeepFlow | None = None,
        threshold: float = THRESHOLD,
        stride: int = 8,
        cache: FilePath | None = None,
    ) -> None:
        if labeler is not None and not isinstance(labeler, DeepFlow):
            raise TypeError(f"labeler must be a DeepFlow or None, got {type(labeler).__name__}")
        self.dataset, self.labeler, self.cache = dataset, labeler, cache
        self.matcher = DeepMatching() if matcher is None else matcher
        self.threshold = number("threshold", threshold, 0, 1)
        self.stride = whole("stride", stride, 1)

    def __len__(self) -> int:
        return len(self.dataset)

    @torch.no_grad()
    def __getitem__(self, index: int) -> dict[str, Tensor]:
        sample = self.dataset[index]
        if not isinstance(sample, Sequence) or len(sample) < 2:
            raise TypeError(f"the data set's items must be (image0, image1, ...), got {type(sample).__name__}")
        images = [_as_tensor(image)[None] for image in sample[:2]]
        item = {"image0": images[0][0], "image1": images[1][0]}
        for name, planes, dtype in zip(("flow", "valid"), sample[2:], (torch.float32, torch.bool), strict=False):
            if planes is not None:
                item[name] = torch.as_tensor(planes).to(dtype).reshape(-1, *planes.shape[-2:])

        def match() -> list[Tensor]:
            found = self.matcher(*images)
            if not isinstance(found, Matches):
                raise TypeError(f"matcher must return Matches, got {type(found).__name__}; a DeepFlow goes in labeler=")
            return [getattr(found, name) for name in _MATCH_FIELDS]

        matches = Matches(**self._fetch(options_of(self.matcher), images, _MATCH_FIELDS, match))
        size = images[0].shape[2], images[0].shape[3]
        item["match_channels"] = match_channels(matches, size, stride=self.stride)[0]
        item["initial_flow"] = initial_flow(images[0], matches)[0]
        if (labeler := self.labeler) is not None:
            # Labels that passed another check, or this one at another threshold, must have another key.
            recipe = {"labeler": options_of(labeler), "confidence": NETWORK_DIGEST, "threshold": self.threshold}
            label = partial(pseudo_labels, labeler, *images, threshold=self.threshold)
            labels = self._fetch(recipe, images, ("pseudo_flow", "pseudo_valid"), label)
            item |= {name: planes[0] for name, planes in labels.items()}
        return item

    def _fetch(
        self, recipe: Any, images: list[Tensor], names: Sequence[str], compute: Callable[[], Sequence[Tensor]]
    ) -> dict[str, Tensor]:
        def named() -> dict[str, Tensor]:
            return dict(zip(names, compute(), strict=True))

        if self.cache is None:
            return named()
        return cached(self.cache, [recipe, *map(digest, images)], names, named)


def _as_tensor(image: Any) -> Tensor:
    if isinstance(image, Tensor):
        return image.as_subclass(Tensor)
    if isinstance(image, Image.Image) and not image.mode.startswith(("L", "I", "F")):
        image = image.convert("RGB")
    pixels = np.atleast_3d(np.array(image))
    pixels = pixels.astype(np.float32) / 65535 if pixels.dtype == np.uint16 else pixels
    return torch.from_numpy(pixels[..., : 3 if pixels.shape[2] >= 3 else 1]).permute(2, 0, 1).contiguous()
