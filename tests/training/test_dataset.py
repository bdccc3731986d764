import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal.options import digest, options_of
from dmtorch.io import write_flow, write_image
from dmtorch.training import GuidedDataset, pseudo_labels
from dmtorch.training.cache import cached


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)


@pytest.fixture
def calls(monkeypatch):
    seen, real = [], DeepMatching.forward
    monkeypatch.setattr(DeepMatching, "forward", lambda *arguments: (seen.append(1), real(*arguments))[1])
    return seen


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


def test_cached_labels_have_passed_the_check_that_was_asked_for(shifted, tmp_path, calls):
    labeler, images = DeepFlow(matcher=None, ratio=0.7, min_size=8), shifted(48, 64, 2, 1)

    def valid(**options):
        return GuidedDataset(TensorDataset(*images), labeler=labeler, cache=tmp_path, **options)[0]["pseudo_valid"]

    # What the first release stored: matches, and labels that only the backward flow had checked.
    GuidedDataset(TensorDataset(*images), cache=tmp_path)[0]
    old = {"pseudo_flow": torch.zeros(1, 2, 48, 64), "pseudo_valid": torch.ones(1, 1, 48, 64, dtype=torch.bool)}
    cached(tmp_path, [options_of(labeler), *map(digest, images)], old, lambda: old)

    assert torch.equal(valid(), pseudo_labels(labeler, *images)[1][0])
    assert 0 == valid(threshold=1).sum() < valid().sum() < valid(threshold=0.1).sum()
    assert len(calls) == 1
    assert len(list(tmp_path.rglob("*.npz"))) == 5
    with pytest.raises(ValueError, match="threshold must be at least 0 and at most 1"):
        valid(threshold=85)


def test_cache_is_keyed_by_content_and_options(scene, tmp_path, calls):
    def item(images=scene[:2], **options):
        return GuidedDataset(TensorDataset(*images), matcher=DeepMatching(**options), cache=tmp_path)[0]

    assert same(item(), item())
    assert len(calls) == 1
    item(scene[1::-1])
    item(refine=True)
    descriptor = torch.nn.Conv2d(3, 4, 1)
    item(descriptor=descriptor)
    item(descriptor=descriptor)
    descriptor.bias.data += 1
    item(descriptor=descriptor)
    assert len(calls) == 5


def test_keys_are_a_stored_format():
    assert options_of(DeepFlow(matcher=DeepMatching(radius=9, backend="torch"), sweeps=3)) == {
        "class": "DeepFlow",
        "matcher": {"class": "DeepMatching", "descriptor": {"class": "OrientedGradients"}, "radius": 9},
        "sweeps": 3,
    }


@pytest.mark.parametrize(
    "damage", [lambda d: b"", lambda d: d[: len(d) // 2], lambda d: d[:900] + bytes([d[900] ^ 1]) + d[901:]]
)
def test_a_damaged_entry_is_computed_again(scene, tmp_path, calls, damage):
    dataset = GuidedDataset(TensorDataset(*scene), cache=tmp_path)
    expected = dataset[0]
    (entry,) = tmp_path.glob("v1/*/*.npz")
    entry.write_bytes(damage(entry.read_bytes()))
    assert same(dataset[0], expected)
    assert same(dataset[0], expected)
    assert len(calls) == 2


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_share_a_cache_after_the_parent_has_matched(scene, tmp_path, start):
    pairs, labeler = TensorDataset(*scene), DeepFlow(ratio=0.6, sweeps=3)
    expected = GuidedDataset(pairs, labeler=labeler)[1]
    dataset = GuidedDataset(pairs, labeler=labeler, cache=tmp_path)
    items = list(DataLoader(dataset, None, sampler=4 * [1], num_workers=2, multiprocessing_context=start, timeout=240))
    assert [same(item, expected) for item in items] == 4 * [True]
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 2
