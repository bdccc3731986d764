"""Applies a user's transform to a pair and to everything that was computed from it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torchvision import tv_tensors

from dmtorch.flow.warping import take_nearest
from dmtorch.matching import Matches
from dmtorch.matching.masks import MaskedImage
from dmtorch.ops.image.sampling import bilinear, landing
from dmtorch.training.fields import Field, Flow
from dmtorch.training.geometry import fit_homography
from dmtorch.training.probing import is_stock_transform, watched

Transform = Callable[[dict[str, Tensor]], Mapping[str, Any]]

_IMAGES = "image0", "image1"
_FITTED = 256  # Pixels from which the transform's homography is found.


class Origins:
    """What a transform did to the picture, as the place that each new pixel came from.

    The transform itself is opaque. So the positions of the old pixels go through it as a `Field`, beside the frames.
    """

    def __init__(self, moved: Tensor) -> None:
        self.positions = moved[None].float()  # (1, 2, H, W), NaN in the padding.
        self.inside = self.positions[:, :1].isfinite()

    @staticmethod
    def unmoved(height: int, width: int) -> Field:
        """The field to send through the transform."""
        x, y = (torch.arange(side, dtype=torch.float32) for side in (width, height))
        return torch.stack(torch.meshgrid(x, y, indexing="xy")).as_subclass(Field)

    def move_image(self, image: MaskedImage) -> MaskedImage:
        """An old image (1, C, H', W') at its new place, with the padding masked."""
        mask = self.inside if image.mask is None else self.move_mask(image.mask)
        return MaskedImage(take_nearest(image.pixels, *self.positions.split(1, dim=1)), None if mask.all() else mask)

    def move_mask(self, mask: Tensor) -> Tensor:
        """An old mask (1, 1, H', W') at its new place. It is False wherever a masked pixel was blended in."""
        return self.inside & (bilinear(mask.float(), *self.positions.split(1, dim=1)) > 0.999)

    def move_matches(self, matches: Matches) -> Matches:
        """One pair's matches at their new places. Those with an end that is no longer shown are dropped."""
        if not self.inside.any():
            return matches[torch.zeros_like(matches.valid)]
        homography = self._homography()
        start, end = (
            torch.from_numpy(_projected(homography, points[0].double().numpy())).float()[None]
            for points in (matches.keypoints0, matches.keypoints1)
        )
        moved = Matches(start.nan_to_num(), end.nan_to_num(), matches.scores, matches.valid)
        return moved[self._shows(start) & self._shows(end)]

    def ends_in_padding(self, flow: Tensor) -> Tensor:
        """(1, H, W) bool, True where a new `flow` (2, H, W) leads to a pixel of the padding."""
        if self.inside.all():
            return ~self.inside[0]
        x, y, in_frame = landing(flow[None], *flow.shape[1:])
        return (in_frame & ~take_nearest(self.inside, x, y))[0]

    def _shows(self, points: Tensor) -> Tensor:
        """(1, N) bool: whether each of the `points` (1, N, 2) lies on a part of the old picture."""
        (x, y), (height, width) = points[:, None, None].unbind(-1), self.inside.shape[2:]
        in_frame = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
        return (in_frame & take_nearest(self.inside, x, y))[:, 0, 0]

    def _homography(self) -> NDArray[np.float64]:
        """(3, 3) from old positions to new ones. Any chain of the transforms that a `Field` takes has one."""
        pixels = np.flatnonzero(self.inside.numpy())
        rows, columns = np.divmod(np.random.default_rng(0).choice(pixels, _FITTED), self.inside.shape[3])
        old, new = self.positions[0].numpy()[:, rows, columns].T.astype(float), np.column_stack([columns, rows])
        # An enlarged picture repeats its border, so the pixels that fit worst are left out of a second fit.
        misses = np.abs(_projected(fit_homography(new, old), new) - old).max(1)
        if not np.quantile(misses, 0.9) < 1:
            raise ValueError("matches cannot follow a transform that bends or tears the picture; pass matches=False")
        kept = misses <= np.quantile(misses, 0.75)
        return fit_homography(old[kept], new[kept])


def check_transform(transform: Transform | None) -> Transform | None:
    """`transform`, if it is one or None."""
    if transform is not None and not callable(transform):
        raise TypeError(f"transform must be callable, got {type(transform).__name__}; v2.Compose joins several")
    return transform


def augment(transform: Transform, item: dict[str, Tensor]) -> tuple[dict[str, Tensor], Origins]:
    """The frames, truth, labels and masks of a `GuidedDataset`'s item after `transform`, and what it did."""
    _check_sizes(item, "transform needs the frames, flow and masks to have one size")
    sample: dict[str, Tensor] = {name: tv_tensors.Image(item[name].clone()) for name in _IMAGES}
    if "flow" in item:
        sample["flow"] = Flow(item["flow"], item.get("valid"))
    if "pseudo_flow" in item:
        sample["pseudo_flow"] = Flow(item["pseudo_flow"], item["pseudo_valid"])
        sample["unconfirmed_flow"] = Flow(item["pseudo_flow"])
    sample["origins"] = Origins.unmoved(*item["image0"].shape[1:])

    result = _applied(transform, sample) if is_stock_transform(transform) else watched(transform, sample, _applied)
    origins, moved = Origins(result["origins"]), {name: result[name] for name in _IMAGES}
    if "flow" in item:
        moved["valid"] = Flow(result["flow"]).valid & origins.inside[0]
        moved["flow"] = result["flow"].where(moved["valid"], 0)
    elif "valid" in item:
        moved["valid"] = origins.move_mask(item["valid"][None])[0]
    if "pseudo_flow" in item:
        confirmed = Flow(result["pseudo_flow"]).valid & origins.inside[0]
        moved["pseudo_flow"] = result["pseudo_flow"].where(confirmed, result["unconfirmed_flow"].nan_to_num())
        moved["pseudo_valid"] = confirmed & ~origins.ends_in_padding(moved["pseudo_flow"])
    for name, image in zip(("mask0", "mask1"), _IMAGES, strict=True):
        if name in item:
            moved[name] = origins.move_mask(item[name][None])[0] & moved[image].isfinite().all(0)
    return moved, origins


def _applied(transform: Transform, sample: dict[str, Tensor]) -> dict[str, Tensor]:
    """What `transform` returns for `sample`, as plain tensors that hold no more memory than they show."""
    result = transform(dict(sample))
    if not isinstance(result, Mapping) or not all(isinstance(result.get(name), Tensor) for name in sample):
        raise TypeError(f"transform must return a dictionary of the tensors that it is given: {', '.join(sample)}")
    planes = {name: result[name].as_subclass(Tensor).contiguous() for name in sample}
    _check_sizes(planes, "transform must move every tensor alike, as torchvision's v2 transforms do")
    return planes


def _check_sizes(tensors: dict[str, Tensor], message: str) -> None:
    if len({tensor.shape[1:] for tensor in tensors.values()}) > 1:
        raise ValueError(f"{message}, got {', '.join(f'{name} {tuple(t.shape)}' for name, t in tensors.items())}")


def _projected(homography: NDArray[np.float64], points: NDArray[Any]) -> NDArray[np.float64]:
    """`points` (N, 2) after a `homography`, with NaN for those beyond its horizon."""
    moved = points @ homography[:, :2].T + homography[:, 2]
    return np.asarray(moved[:, :2] / np.where(moved[:, 2:] > 0, moved[:, 2:], np.nan))
