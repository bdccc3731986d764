"""`dmtorch demo`."""

import torch

from dmtorch._internal.errors import printable
from dmtorch.evaluation.balloons import balloons
from dmtorch.evaluation.metrics import flow_errors, match_accuracy
from dmtorch.io.outputs import PICTURE, write_picture
from dmtorch.io.pictures import arrange, draw_flow, draw_matches
from dmtorch.jobs.setup import Setup


def demo(setup: Setup, output: str) -> None:
    """Match a generated scene, compute its flow, print their accuracy and draw them."""
    setup.check_outputs([], (output, PICTURE))
    scene, (matcher, flow_of) = balloons(), setup.matches_and_flow()
    images = scene.image0.to(setup.device), scene.image1.to(setup.device)
    matches = matcher(*images)
    flow, matches = flow_of(*images, matches).cpu(), matches.to("cpu")

    accuracy = float(match_accuracy(matches, scene.flow, scene.visible, patch_size=matcher.patch_size))
    error = float(flow_errors(flow, scene.flow, scene.visible)["epe"])
    count = int(matches.valid.sum())
    print(f"scene: {flow.shape[3]}x{flow.shape[2]}, motion up to {float(scene.flow.norm(dim=1).max()):.0f} px")
    print(f"matches: {count}, accuracy@10 {accuracy:.3f} on visible pixels")
    print(f"flow: end-point error {error:.2f} px on visible pixels")

    colours = draw_flow(torch.cat([flow, scene.flow]))
    dots = draw_matches(*images, matches, matcher.patch_size)
    photos = [(255 * image).round().byte() for image in (scene.image0, scene.image1)]
    captions = ("image0", f"DeepMatching: {count} matches", "DeepFlow", "image1", "where they went", "true flow")
    write_picture(output, arrange([photos[0], dots[0], colours[:1], photos[1], dots[1], colours[1:]], 3, captions))
    print(f"picture: {printable(output)}")
