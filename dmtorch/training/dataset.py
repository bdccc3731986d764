"""Adds matches and pseudo-labels to a flow data set."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from dmtorch._internal.checks import check_pair, number, say_once, whole
from dmtorch._internal.files import FilePath
from dmtorch._internal.options import digest, options_of
from dmtorch._internal.ranges import InputRange, agreed_range, declared_range, to_unit_range, widened
from dmtorch.flow import DeepFlow
from dmtorch.flow.guidance.masked import without_masked
from dmtorch.flow.reliability import NETWORK_DIGEST, THRESHOLD
from dmtorch.matching import DeepMatching, Matches
from dmtorch.matching.calling import call_matcher
from dmtorch.matching.masks import MaskedImage
from dmtorch.training.cache import cached
from dmtorch.training.depth import in_found_range
from dmtorch.training.inputs import initial_flow, match_channels, usable_pixels
from dmtorch.training.labels import pseudo_labels
from dmtorch.training.samples import read_sample

_MATCH_FIELDS = "keypoints0", "keypoints1", "scores", "valid"


class GuidedDataset(Dataset[dict[str, Tensor]]):
    """Wraps a data set of `(image0, image1[, flow[, valid]])`, such as torchvision's flow data sets.

    Its items may also be dictionaries with those keys, and with `mask0` and `mask1`. Images may be PIL images, arrays
    or tensors, with the channels first or last, and so may the flow. An (H, W, C) array is a picture, of which only
    the grey or the RGB is kept; a tensor keeps all its channels. A pixel that is not finite counts as masked.

    The images are taken in the `input_range` of the matcher or the labeler. If they have none, the range of 16-bit
    data is found from each pair, with a warning that says what was taken. Augment in the wrapped data set. Everything
    runs on the CPU, so it works in DataLoader workers.

    An item is a dictionary of tensors without a batch axis:

    - `image0`, `image1`: (C, H, W), on the scale that they came in.
    - `flow` (2, H, W), and `valid`, `mask0` and `mask1` (1, H, W), if the data set has them.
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
        self._input_range()

    def __len__(self) -> int:
        return len(self.dataset)

    @torch.no_grad()
    def __getitem__(self, index: int) -> dict[str, Tensor]:
        input_range = self._input_range()
        item = read_sample(self.dataset[index], input_range)
        given = [widened(item[name][None], input_range) for name in ("image0", "image1")]
        masks = [_mask(image, item.get(name)) for image, name in zip(given, ("mask0", "mask1"), strict=True)]
        if input_range is None:
            given, found = in_found_range(given, masks)
            if found is not None:
                taken = found if found.bits else "stretching each pair from its darkest to its brightest values"
                say_once(self.matcher, f"GuidedDataset: {taken}; the matcher's input_range sets another range")
        check_pair(*given)
        scaled = to_unit_range(self.matcher, input_range, given, masks)
        first, second = map(MaskedImage, scaled, masks)

        def match() -> list[Tensor]:
            (found,) = call_matcher(self.matcher, first, second, given)
            if not isinstance(found, Matches):
                raise TypeError(f"matcher must return Matches, got {type(found).__name__}; a DeepFlow goes in labeler=")
            return [getattr(without_masked(found, *masks), name) for name in _MATCH_FIELDS]

        matches = Matches(**self._fetch(options_of(self.matcher), scaled, masks, _MATCH_FIELDS, match))
        item["match_channels"] = match_channels(matches, first.size, stride=self.stride)[0]
        item["initial_flow"] = initial_flow(first.pixels, matches, mask0=first.mask)[0]
        if (labeler := self.labeler) is not None:
            # Labels that passed another check, or this one at another threshold, must have another key.
            recipe = {"labeler": options_of(labeler), "confidence": NETWORK_DIGEST, "threshold": self.threshold}
            images = scaled if declared_range(labeler) is None else given
            label = partial(pseudo_labels, labeler, *images, mask0=masks[0], mask1=masks[1], threshold=self.threshold)
            labels = self._fetch(recipe, scaled, masks, ("pseudo_flow", "pseudo_valid"), label)
            item |= {name: planes[0] for name, planes in labels.items()}
        return item

    def _input_range(self) -> InputRange:
        return agreed_range(declared_range(self.matcher), declared_range(self.labeler), "the matcher and the labeler")

    def _fetch(
        self,
        recipe: Any,
        images: list[Tensor],
        masks: list[Tensor | None],
        names: Sequence[str],
        compute: Callable[[], Sequence[Tensor]],
    ) -> dict[str, Tensor]:
        def named() -> dict[str, Tensor]:
            return dict(zip(names, compute(), strict=True))

        if self.cache is None:
            return named()
        masked = [f"mask{i} {digest(mask)}" for i, mask in enumerate(masks) if mask is not None]
        return cached(self.cache, [recipe, *map(digest, images), *masked], names, named)


def _mask(image: Tensor, given: Tensor | None) -> Tensor | None:
    """(1, 1, H, W): the pixels of `image` that are finite and not masked, or None if that is all of them."""
    mask = usable_pixels(image, None if given is None else given[None])
    return None if mask is None or mask.all() else mask
