"""Estimate a homography by passing the matches to kornia's RANSAC."""

import argparse

import torch
from kornia.geometry import RANSAC, get_perspective_transform, transform_points, warp_perspective

import dmtorch
from dmtorch.evaluation import random_scenes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=384)
    size = parser.parse_args().size

    corners = (size - 1) * torch.tensor([[[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]]])
    moved = corners + size * torch.tensor([[0.1, 0.02], [-0.03, 0.12], [-0.1, -0.05], [0.02, -0.08]])
    image0 = random_scenes(1, (size, size)).image0
    image1 = warp_perspective(image0, get_perspective_transform(corners, moved), (size, size))

    found = dmtorch.DeepMatching(refine=True)(image0, image1).to_kornia()
    torch.manual_seed(0)
    homography, inliers = RANSAC("homography", inl_th=2.0)(found["keypoints0"], found["keypoints1"])
    error = (transform_points(homography[None], corners) - moved).norm(dim=2).mean()
    print(f"inliers: {inliers.sum()} of {len(inliers)}")
    print(f"corner error in pixels: {error:.2f}")


if __name__ == "__main__":
    main()
