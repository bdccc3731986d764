"""`GuidedDataset` takes its labels from a folder of `dmtorch batch`."""

import json
import shutil

import pytest
import torch
from torch.utils.data import ConcatDataset, Subset, TensorDataset
from torchvision.transforms import v2

from dmtorch import DeepFlow
from dmtorch.cli.main import main
from dmtorch.evaluation import random_scenes
from dmtorch.flow import confidence
from dmtorch.io import write_image
from dmtorch.training import FramePairs, GuidedDataset, pseudo_labels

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


def test_a_folder_without_confidence_is_refused_until_it_has_one(folder, tmp_path):
    bare, pairs = shutil.copytree(folder / "bare", tmp_path / "bare"), FramePairs(folder / "clip")
    with pytest.raises(ValueError, match="again with --confidence"):
        GuidedDataset(pairs, labels=bare, matches=False)
    assert not main(["batch", str(folder / "clip"), "-o", str(bare), "--preset", "realtime", "--confidence"])
    assert motion(GuidedDataset(pairs, labels=bare, matches=False)[0]) == -2


def test_they_are_those_of_pseudo_labels_and_a_cut_has_none(tmp_path):
    scenes, model = random_scenes(2, (96, 128), motion=24, realistic=True, seed=1), DeepFlow.from_preset("fast")
    for number, image in enumerate([scenes.image0[:1], scenes.image1[:1], scenes.image0[1:]]):
        write_image(tmp_path / f"{number}.png", image)
    assert not main(["batch", str(tmp_path), "-o", str(tmp_path / "out"), "--preset", "fast", "--confidence"])
    stored, cut = GuidedDataset(FramePairs(tmp_path), labels=tmp_path / "out", matches=False)
    images = stored["image0"][None], stored["image1"][None]
    fresh, lenient = pseudo_labels(model, *images)[1], confidence(*images, *model.bidirectional(*images)) > 0.85
    assert (stored["pseudo_valid"] != fresh).float().mean() < 0.005 < (lenient != fresh).float().mean() / 4
    assert not cut["pseudo_valid"].any()
    assert not pseudo_labels(model, cut["image0"][None], cut["image1"][None], threshold=0.01)[1].any()


def test_a_folder_that_was_made_again_from_other_frames_is_noticed(folder, tmp_path):
    labels = shutil.copytree(folder / "labels", tmp_path / "labels")
    data = GuidedDataset(FramePairs(folder / "clip"), labels=labels, matches=False)
    (tmp_path / "other").mkdir()
    for number in range(2):
        shutil.copy(folder / "clip" / f"{3 - number}.png", tmp_path / "other" / f"{number}.png")
    words = "--preset", "realtime", "--confidence", "--overwrite"
    assert not main(["batch", str(tmp_path / "other"), "-o", str(labels), *words])
    with pytest.raises(ValueError, match=r"0\.flo: .* made again from other frames"):
        data[0]
    assert motion(data[1]) == -5


def test_a_damaged_record_is_named_and_can_be_replaced(folder, tmp_path, capsys):
    labels = shutil.copytree(folder / "labels", tmp_path / "labels")
    path, words = (
        labels / ".dmtorch/0.flo.json",
        ["batch", str(folder / "clip"), "-o", str(labels), "--preset", "realtime"],
    )
    record = json.loads(path.read_bytes())
    damaged = [[], 3, record | {"viz_scale": "wide"}, record | {"files": [[]]}, record | {"finished": {"main": []}}]
    for key in ("options", "frames", "files", "finished"):
        damaged += [record | {key: 7}, {name: value for name, value in record.items() if name != key}]
    for content in damaged:
        path.write_text(json.dumps(content))
        assert main(words) == 1
        assert "0.flo.json is damaged" in capsys.readouterr().err
        with pytest.raises(FileNotFoundError, match="holds no flow for this pair"):
            GuidedDataset(FramePairs(folder / "clip"), labels=labels, matches=False)[0]
    assert main([*words, "--overwrite"]) == 0
    path.write_text("[" * 5000)
    assert main(words) == 1
    assert "0.flo.json: 5,000 levels of nesting is above the limit" in capsys.readouterr().err


def test_mistakes_are_named(folder, scene):
    with pytest.raises(FileNotFoundError, match=r"cannot label .*0\.png.*the same step"):
        GuidedDataset(FramePairs(folder / "clip", step=2), labels=folder / "labels", matches=False)[0]
    with pytest.raises(FileNotFoundError, match="holds no flow that `dmtorch batch` has finished"):
        GuidedDataset(FramePairs(folder / "clip"), labels=folder / "clip")
    with pytest.raises(TypeError, match=r"needs a FramePairs.*got TensorDataset"):
        GuidedDataset(Subset(TensorDataset(*scene), [0]), labels=folder / "labels")
    with pytest.raises(ValueError, match="either a labeler"):
        GuidedDataset(FramePairs(folder / "clip"), labeler=DeepFlow(), labels=folder / "labels")
