"""Adds matches and pseudo-labels to a flow data set, and augments them together with the frames."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from dmtorch._internal.checks import check_pair, flag, number, say_once, whole
from dmtorch._internal.files import FilePath
from dmtorch._internal.options import digest
from dmtorch._internal.ranges import InputRange, agreed_range, declared_range, to_unit_range, widened
from dmtorch.flow import DeepFlow
from dmtorch.flow.reliability import NETWORK_DIGEST
from dmtorch.matching import DeepMatching, Matches
from dmtorch.matching.calling import call_matcher
from dmtorch.matching.frames import DescribedFrame
from dmtorch.matching.masks import MaskedImage
from dmtorch.matching.matches import without_masked
from dmtorch.training.augmentation import Transform, augment, check_transform
from dmtorch.training.batch_labels import BatchLabels
from dmtorch.training.cache import cached
from dmtorch.training.depth import in_found_range
from dmtorch.training.inputs import initial_flow, match_channels, usable_pixels
from dmtorch.training.labels import LABEL_THRESHOLD, confirmed, pseudo_labels
from dmtorch.training.modes import evaluating
from dmtorch.training.repeats import RepeatWatch
from dmtorch.training.samples import Item, read_sample
from dmtorch.video.cuts import CUT_SHARE

_MATCH_FIELDS = "keypoints0", "keypoints1", "scores", "valid"
_LABEL_FIELDS = "pseudo_flow", "pseudo_valid"


class _Pair(NamedTuple):
    """An item's two checked images, as batches of one."""

    given: list[Tensor]  # In the modules' input range.
    scaled: list[Tensor]  # As uint8 or in [0, 1].
    masks: list[Tensor | None]
    digests: list[str]  # Of the last two, if there is a cache.


class GuidedDataset(Dataset[dict[str, Tensor]]):
    """Wraps a data set of `(image0, image1[, flow[, valid]])`, such as `FramePairs` or torchvision's flow data sets.

    Its items may also be dictionaries with those keys, and with `mask0` and `mask1`. Images may be PIL images, arrays
    or tensors, with the channels first or last, and so may the flow. An (H, W, C) array is a picture, of which only
    the grey or the RGB is kept; a tensor keeps all its channels. A pixel that is not finite counts as masked.

    The images are taken in the `input_range` of the matcher or the labeler. If they have none, the range of 16-bit
    data is found from each pair, with a warning that says what was taken. Everything runs on the CPU, so it works in
    DataLoader workers. The modules run in eval mode, and are left as they were.

    An item is a dictionary of plain tensors without a batch axis:

    - `image0`, `image1`: (C, H, W), on the scale that they came in.
    - `flow` (2, H, W), and `valid`, `mask0` and `mask1` (1, H, W), if the data set has them. A `flow` always has its
      `valid` after a `transform`, or if it has unknown pixels (NaN, infinity or 1e10), which become 0.
    - `match_channels` and `initial_flow`, as the functions of those names give them, unless `matches` is False.
    - `pseudo_flow` (2, H, W) and `pseudo_valid` (1, H, W), if there is a `labeler` or `labels`.

    Args:
        dataset: the pairs. With a cache, an index must always give the same images.
        matcher: the default is `DeepMatching()`.
        labeler: the DeepFlow that makes pseudo-labels.
        labels: instead of a labeler, the folder in which `dmtorch batch --confidence` has stored the flows of these
            frames. The data set must then be a `FramePairs`, or a `Subset` or `ConcatDataset` of those.
        threshold: the confidence above which a pseudo-label is valid, as in `pseudo_labels`.
        stride: of `match_channels`.
        cache: a folder for the matches and labels, keyed by the images, the modules' options, weights and code, and
            the revision of the algorithm.
        transform: one of torchvision's v2 transforms, or a function of a dictionary of `tv_tensors.Image` and `Flow`.
            It runs after the cache, and everything in the item follows it. One that moves the frames and not the
            flow's vectors is refused.
        matches: False skips the matches, for a loop that needs only labels.
    """

    # For a data set that an earlier version pickled.
    transform: Transform | None = None
    matches = True
    _watch: RepeatWatch | None = None
    _batch_labels: BatchLabels | None = None

    def __init__(
        self,
        dataset: Any,
        *,
        matcher: nn.Module | None = None,
        labeler: DeepFlow | None = None,
        labels: FilePath | None = None,
        threshold: float = LABEL_THRESHOLD,
        stride: int = 8,
        cache: FilePath | None = None,
        transform: Transform | None = None,
        matches: bool = True,
    ) -> None:
        if labeler is not None and not isinstance(labeler, DeepFlow):
            raise TypeError(f"labeler must be a DeepFlow or None, got {type(labeler).__name__}")
        if labeler is not None and labels is not None:
            raise ValueError("pass either a labeler, which computes labels, or labels, a folder that holds them")
        if matcher is not None and not callable(matcher):
            raise TypeError(f"matcher must be a module or None, got {matcher!r}; matches=False skips the matches")
        self.dataset, self.labeler, self.cache = dataset, labeler, cache
        self.transform = check_transform(transform)
        self.matcher = DeepMatching() if matcher is None else matcher
        self.matches = flag("matches", matches)
        self.threshold = number("threshold", threshold, 0, 1)
        self.stride = whole("stride", stride, 1)
        self._watch = None if cache is None else RepeatWatch()
        self._batch_labels = None if labels is None else BatchLabels(labels, dataset)
        self._input_range()

    def __len__(self) -> int:
        return len(self.dataset)

    @torch.no_grad()
    def __getitem__(self, index: int) -> dict[str, Tensor]:
        item = read_sample(self.dataset[index], self._input_range())
        pair = self._checked(item)
        if self._watch is not None:
            self._watch.see(index, pair.digests)
        matches = self._matches(pair) if self.matches else None
        if self.labeler is not None:
            item |= self._labels(self.labeler, pair)
        elif self._batch_labels is not None:
            flow, valid, *_ = confirmed(pair.scaled, pair.masks, *self._batch_labels.read(index), self.threshold)
            item |= {"pseudo_flow": flow[0], "pseudo_valid": valid[0]}

        first = MaskedImage(pair.scaled[0], pair.masks[0])
        if self.transform is not None:
            item, origins = augment(self.transform, item)
            if matches is not None:
                # The edges that guide `initial_flow` come from the frame without the transform's colours and noise.
                first, matches = origins.move_image(first), origins.move_matches(matches)
        if matches is not None:
            item["match_channels"] = match_channels(matches, first.size, stride=self.stride)[0]
            item["initial_flow"] = initial_flow(first.pixels, matches, mask0=first.mask)[0]
        return Item(item)

    def _input_range(self) -> InputRange:
        return agreed_range(declared_range(self.matcher), declared_range(self.labeler), "the matcher and the labeler")

    def _checked(self, item: dict[str, Tensor]) -> _Pair:
        input_range = self._input_range()
        given = [widened(item[name][None], input_range) for name in ("image0", "image1")]
        masks = [_mask(image, item.get(name)) for image, name in zip(given, ("mask0", "mask1"), strict=True)]
        if input_range is None:
            given, found = in_found_range(given, masks)
            if found is not None:
                taken = found if found.bits else "stretching each pair from its darkest to its brightest values"
                say_once(self.matcher, f"GuidedDataset: {taken}; the matcher's input_range sets another range")
        check_pair(*given)
        scaled, _ = to_unit_range(self.matcher, input_range, given, masks)
        digests = [] if self.cache is None else ["" if part is None else digest(part) for part in (*scaled, *masks)]
        return _Pair(given, scaled, masks, digests)

    def _matches(self, pair: _Pair) -> Matches:
        def match() -> list[Tensor]:
            images = pair.scaled if declared_range(self.matcher) is None else pair.given
            found = call_matcher(self.matcher, *map(DescribedFrame, images, pair.masks))
            return [getattr(without_masked(found, *pair.masks), name) for name in _MATCH_FIELDS]

        return Matches(**self._fetch(self.matcher, [], pair, _MATCH_FIELDS, match))

    def _labels(self, labeler: DeepFlow, pair: _Pair) -> dict[str, Tensor]:
        images, (mask0, mask1) = pair.scaled if declared_range(labeler) is None else pair.given, pair.masks
        label = partial(pseudo_labels, labeler, *images, mask0=mask0, mask1=mask1, threshold=self.threshold)
        labels = self._fetch(labeler, [NETWORK_DIGEST, self.threshold, CUT_SHARE], pair, _LABEL_FIELDS, label)
        return {name: planes[0] for name, planes in labels.items()}

    def _fetch(
        self,
        module: nn.Module,
        settings: list[Any],
        pair: _Pair,
        names: Sequence[str],
        compute: Callable[[], Sequence[Tensor]],
    ) -> dict[str, Tensor]:
        """What `compute` makes of `pair` with `module` and further `settings`, from the cache if there is one."""
        with evaluating(module):
            found = (
                compute()
                if self.cache is None
                else cached(self.cache, module, [settings, pair.digests], names, compute)
            )
        return dict(zip(names, found, strict=True))


def _mask(image: Tensor, given: Tensor | None) -> Tensor | None:
    """(1, 1, H, W): the pixels of `image` that are finite and not masked, or None if that is all of them."""
    mask = usable_pixels(image, None if given is None else given[None])
    return None if mask is None or mask.all() else mask
