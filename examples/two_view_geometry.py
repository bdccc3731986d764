"""Estimate the fundamental matrix of two views with kornia's RANSAC, and tell whether it can be trusted."""

import argparse
import sys

import torch
from kornia.geometry import RANSAC

import dmtorch
from dmtorch.flow import confidence, to_matches
from dmtorch.io import read_image


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs=2, help="two pictures of one size")
    image0, image1 = map(read_image, parser.parse_args().images)

    forward, backward = dmtorch.DeepFlow.from_preset("fast").bidirectional(image0, image1)
    matches = to_matches(forward, confidence(image0, image1, forward, backward))
    matches = matches[matches.scores > 0.85]
    found = matches.to_kornia()
    points = found["keypoints0"], found["keypoints1"]

    # RANSAC finds inliers in any smooth flow, even between unrelated pictures. The confidence tells those apart.
    confirmed = matches.valid.float().mean()
    print(f"share of the points that are confirmed: {confirmed:.2f}")
    if confirmed < 0.1 or matches.valid.sum() < 30:
        sys.exit("failure: the pictures have too little in common")

    torch.manual_seed(0)
    fundamental, on_lines = RANSAC("fundamental", inl_th=1.0)(*points)
    _, on_plane = RANSAC("homography", inl_th=2.0)(*points)
    print(f"share of those that fit one camera motion: {on_lines.float().mean():.2f}")
    print(f"share of those that fit one homography: {on_plane.float().mean():.2f}")
    # Without parallax, a whole family of matrices fits equally well.
    if on_plane.sum() > 0.9 * on_lines.sum():
        sys.exit("failure: the scene is flat or the camera only turned, so use the homography")
    if on_lines.float().mean() < 0.9:
        sys.exit("failure: too much of the scene moves on its own")
    print(f"fundamental matrix: {(fundamental / fundamental.norm()).tolist()}")


if __name__ == "__main__":
    main()
