"""Register any two pictures, however they are turned or zoomed, or say that they do not overlap.

It prints their homography if one fits, and else their fundamental matrix. Both come from kornia's RANSAC.
"""

import argparse
import sys

import torch
import torch.nn.functional as F
from kornia.geometry import RANSAC
from torch import Tensor
from torchvision.transforms.v2.functional import to_dtype

import dmtorch
from dmtorch.flow import confidence, to_matches
from dmtorch.io import read_image, write_image

CONFIRMED = 0.85
FEWEST = 120  # Confirmed points of a 4-pixel grid, and
LEAST_SHARE = 0.02  # their share of the smaller picture. Unrelated pictures have none, or a few.


def shrunk(picture: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """A `picture` (1, C, H, W) with no side above `side`, and the matrix (3, 3) from its pixels to the new ones."""
    size = [max(round(length * min(side / max(picture.shape[2:]), 1)), 1) for length in picture.shape[2:]]
    down, across = (new / old for new, old in zip(size, picture.shape[2:], strict=True))
    matrix = torch.tensor([[across, 0, (across - 1) / 2], [0, down, (down - 1) / 2], [0, 0, 1]])
    return F.interpolate(picture, size, mode="bilinear", antialias=True), matrix


def dense_matches(image0: Tensor, image1: Tensor) -> tuple[Tensor, Tensor]:
    """The flow (1, 2, H, W) and its confidence (1, 1, H, W), on a canvas that holds either image at its top left."""
    height, width = (max(sides) for sides in zip(image0.shape[2:], image1.shape[2:], strict=True))
    images, masks = [], {}
    for name, image in ("mask0", image0), ("mask1", image1):
        padding = 0, width - image.shape[3], 0, height - image.shape[2]
        images.append(F.pad(image, padding))
        masks[name] = F.pad(torch.ones_like(image[:, 0], dtype=torch.bool), padding)
    forward, backward = dmtorch.DeepFlow.from_preset("invariant").bidirectional(*images, **masks)
    return forward, confidence(*images, forward, backward, **masks)


def registered(picture1: Tensor, flow: Tensor, size0: torch.Size, small1: torch.Size) -> Tensor:
    """`picture1` at the pixels of a picture of `size0`. The `flow` leads from its small copy to one of `small1`."""
    y, x = (torch.arange(side) for side in flow.shape[2:])
    pixels = torch.stack(torch.meshgrid(x, y, indexing="xy"))
    ends = pixels.new_tensor(small1[::-1]).view(2, 1, 1)
    grid = F.interpolate((2 * (pixels + flow) + 1) / ends - 1, size0, mode="bilinear")
    return F.grid_sample(picture1, grid.permute(0, 2, 3, 1), align_corners=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs=2, help="two pictures, of any sizes")
    parser.add_argument("-o", "--output", help="write the second picture here, warped onto the first")
    parser.add_argument("--side", type=int, default=640, help="shrink a larger picture to this for matching")
    options = parser.parse_args()

    pictures = [to_dtype(read_image(path), scale=True) for path in options.images]
    (image0, scale0), (image1, scale1) = (shrunk(picture, options.side) for picture in pictures)
    flow, chance = dense_matches(image0, image1)
    matches = to_matches(flow, chance, stride=4)
    found = matches[matches.scores > CONFIRMED].to_kornia()
    points = found["keypoints0"], found["keypoints1"]

    # RANSAC finds inliers in any smooth flow, even between unrelated pictures. The confidence tells those apart.
    share = float((chance > CONFIRMED).sum()) / min(image[0, 0].numel() for image in (image0, image1))
    print(f"share of the points that are confirmed: {share:.2f}")
    if share < LEAST_SHARE or len(points[0]) < FEWEST:
        sys.exit("the pictures do not overlap, or have too little in common")
    if options.output:
        own = flow[..., : image0.shape[2], : image0.shape[3]]
        write_image(options.output, registered(pictures[1], own, pictures[0].shape[2:], image1.shape[2:]))

    torch.manual_seed(0)
    points = [ends[:: len(ends) // 2000 + 1] for ends in points]
    fundamental, on_lines = RANSAC("fundamental", inl_th=1.0)(*points)
    homography, on_plane = RANSAC("homography", inl_th=2.0)(*points)
    print(f"share of those that fit one camera motion: {on_lines.float().mean():.2f}")
    print(f"share of those that fit one homography: {on_plane.float().mean():.2f}")
    if max(on_lines.float().mean(), on_plane.float().mean()) < 0.8:
        print("no matrix fits, because too much of the scene moves on its own")
    elif on_plane.sum() > 0.85 * on_lines.sum():  # Without parallax, a whole family of fundamental matrices fits.
        homography = scale1.inverse() @ homography @ scale0
        print(f"homography: {(homography / homography[2, 2]).tolist()}")
    else:
        fundamental = scale1.T @ fundamental @ scale0
        print(f"fundamental matrix: {(fundamental / fundamental.norm()).tolist()}")


if __name__ == "__main__":
    main()
