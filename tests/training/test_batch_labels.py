"""`GuidedDataset` takes its labels from a folder of `dmtorch batch`."""

import pytest
import torch
from torch.utils.data import ConcatDataset, Subset, TensorDataset
from torchvision.transforms import v2

from dmtorch import DeepFlow
from dmtorch.cli.main import main
from dmtorch.io import write_image
from dmtorch.training import FramePairs, GuidedDataset

PLACES = 0, 2, 7, 15  # Of each frame's left edge, so that every pair has a motion of its own.


@pytest.fixture(scope="module")
def folder(tmp_path_factory, texture):
    folder, wide = tmp_path_factory.mktemp("labelled"), texture(64, 112)
    (folder / "clip").mkdir()
    for number, x in enumerate(PLACES):
        write_image(folder / "clip" / f"{number}.png", wide[..., x : x + 96])
    for name, *flags in (("labels", "--confidence"), ("bare",)):
        assert not main(["batch", str(folder / "clip"), "-o", str(folder / name), "--preset", "realtime", *flags])
    return folder


def motion(item):
    return round(float(item["pseudo_flow"][0][item["pseudo_valid"][0]].median()))


def test_they_are_the_labelers(folder):
    pairs = FramePairs(folder / "clip")
    stored = GuidedDataset(pairs, labels=folder / "labels", matches=False)[2]
    computed = GuidedDataset(pairs, labeler=DeepFlow.from_preset("realtime"), matches=False)[2]
    assert stored.keys() == computed.keys()
    assert torch.equal(stored["pseudo_flow"], computed["pseudo_flow"])
    assert 0.5 < stored["pseudo_valid"].float().mean() < 0.95
    assert (stored["pseudo_valid"] != computed["pseudo_valid"]).float().mean() < 0.01, "the file's rounding alone"
    assert not GuidedDataset(pairs, labels=folder / "labels", threshold=1, matches=False)[2]["pseudo_valid"].any()


def test_they_follow_subsets_concatenations_and_transforms(folder):
    pairs = FramePairs(folder / "clip")
    mixed = Subset(ConcatDataset([Subset(pairs, [2]), pairs]), [0, 2, 1, -1])
    data = GuidedDataset(mixed, labels=folder / "labels", transform=v2.RandomHorizontalFlip(1), matches=False)
    assert [motion(item) for item in data] == [8, 5, 2, 8]


def test_a_folder_without_confidence_gets_a_warning(folder):
    with pytest.warns(UserWarning, match="again with --confidence"):
        assert motion(GuidedDataset(FramePairs(folder / "clip"), labels=folder / "bare", matches=False)[0]) == -2


def test_mistakes_are_named(folder, scene):
    with pytest.raises(FileNotFoundError, match=r"cannot label .*0\.png.*the same step"):
        GuidedDataset(FramePairs(folder / "clip", step=2), labels=folder / "labels", matches=False)[0]
    with pytest.raises(FileNotFoundError, match="holds no flow that `dmtorch batch` has finished"):
        GuidedDataset(FramePairs(folder / "clip"), labels=folder / "clip")
    with pytest.raises(TypeError, match=r"needs a FramePairs.*got TensorDataset"):
        GuidedDataset(Subset(TensorDataset(*scene), [0]), labels=folder / "labels")
    with pytest.raises(ValueError, match="either a labeler"):
        GuidedDataset(FramePairs(folder / "clip"), labeler=DeepFlow(), labels=folder / "labels")
