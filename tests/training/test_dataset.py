"""`GuidedDataset` over torchvision's data sets."""

import torch

from dmtorch import DeepFlow
from dmtorch.io import write_flow, write_image
from dmtorch.training import GuidedDataset


def test_torchvision_sintel(scene, tmp_path):
    from torchvision.datasets import Sintel

    frames, flows = (tmp_path / "Sintel" / "training" / name / "a" for name in ("clean", "flow"))
    frames.mkdir(parents=True)
    flows.mkdir(parents=True)
    write_image(frames / "frame_0001.png", scene.image0[:1])
    write_image(frames / "frame_0002.png", scene.image1[:1])
    write_flow(flows / "frame_0001.flo", scene.flow[:1])

    item = GuidedDataset(Sintel(tmp_path), labeler=DeepFlow.from_preset("fast"), stride=4)[0]
    assert {key: tuple(value.shape) for key, value in item.items()} == {
        "image0": (3, 96, 128),
        "image1": (3, 96, 128),
        "flow": (2, 96, 128),
        "match_channels": (4, 24, 32),
        "initial_flow": (2, 12, 16),
        "pseudo_flow": (2, 96, 128),
        "pseudo_valid": (1, 96, 128),
    }
    assert torch.equal(item["flow"], scene.flow[0])
    assert (item["pseudo_flow"] - item["flow"]).norm(dim=0).median() < 0.5


def test_the_matches_can_be_skipped(scene, tmp_path):
    pairs, labeler = [[image[0] for image in scene[:2]]], DeepFlow.from_preset("fast")
    item = GuidedDataset(pairs, labeler=labeler, cache=tmp_path, matches=False)[0]
    assert sorted(item) == ["image0", "image1", "pseudo_flow", "pseudo_valid"]
    assert len(list(tmp_path.rglob("*.npz"))) == 1
