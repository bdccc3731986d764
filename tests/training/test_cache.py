"""The cache of `GuidedDataset` serves only what today's method would compute."""

import shutil
import subprocess
import sys
import threading
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import dmtorch
from dmtorch import DeepFlow, DeepMatching
from dmtorch._internal import revision
from dmtorch._internal.options import options_of
from dmtorch.io import read_image
from dmtorch.training import GuidedDataset, pseudo_labels
from dmtorch.training.keys import module_key


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)


@pytest.fixture
def calls(monkeypatch):
    seen, real = [], DeepMatching.forward

    def forward(matcher, *given, **named):
        seen.append(matcher.downscale)
        return real(matcher, *given, **named)

    monkeypatch.setattr(DeepMatching, "forward", forward)
    return seen


def test_cached_labels_have_passed_the_check_that_was_asked_for(shifted, tmp_path, calls):
    labeler, images = DeepFlow(matcher=None, ratio=0.7, min_size=8), shifted(48, 64, 2, 1)

    def valid(**options):
        return GuidedDataset(TensorDataset(*images), labeler=labeler, cache=tmp_path, **options)[0]["pseudo_valid"]

    assert torch.equal(valid(), pseudo_labels(labeler, *images)[1][0])
    assert 0 == valid(threshold=1).sum() < valid().sum() < valid(threshold=0.1).sum()
    assert calls.count(1) == 1
    assert len(list(tmp_path.rglob("*.npz"))) == 4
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
@pytest.mark.slow
def test_workers_share_a_cache_after_the_parent_has_matched(scene, tmp_path, start):
    pairs, labeler = TensorDataset(*scene), DeepFlow(ratio=0.6, sweeps=3)
    expected = GuidedDataset(pairs, labeler=labeler)[1]
    dataset = GuidedDataset(pairs, labeler=labeler, cache=tmp_path)
    items = list(DataLoader(dataset, None, sampler=4 * [1], num_workers=2, multiprocessing_context=start, timeout=240))
    assert [same(item, expected) for item in items] == 4 * [True]
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 2


def test_entries_of_an_earlier_release_stay_but_are_not_served(root, tmp_path, calls):
    stored = root / "tests" / "stored" / "0.1.0"
    cache = shutil.copytree(stored / "cache", tmp_path / "cache")
    before = {path: path.read_bytes() for path in cache.rglob("*.npz")}
    GuidedDataset([[read_image(stored / "frames" / f"{i}.png")[0] for i in range(2)]], cache=cache)[0]
    assert len(calls) == 1
    assert before.items() < {path: path.read_bytes() for path in cache.rglob("*.npz")}.items()


def test_an_entry_belongs_to_one_revision_and_names_its_version(scene, tmp_path, calls, monkeypatch):
    dataset = GuidedDataset(TensorDataset(*scene[:2]), cache=tmp_path)
    dataset[0]
    with np.load(next(tmp_path.rglob("*.npz"))) as entry:
        assert (entry["version"], entry["revision"]) == (dmtorch.__version__, revision.REVISION)
    monkeypatch.setattr(revision, "REVISION", revision.REVISION + 1)
    dataset[0], dataset[0]
    assert len(calls) == 2


class Scaled(torch.nn.Module):
    def __init__(self, gains=(1, 2), offset=0.0):
        super().__init__()
        self.gains = gains
        self.register_buffer("offset", torch.tensor(offset), persistent=False)


def test_a_key_covers_all_that_decides_a_result():
    hooked = DeepFlow()
    hooked.matcher.descriptor.register_forward_hook(lambda module, inputs, output: -output)
    parts = [torch.nn.Sequential(Scaled(**options)) for options in ({}, {"gains": (1, 3)}, {"offset": 1.0})]
    models = [DeepFlow(), hooked, *(DeepFlow(matcher=DeepMatching(descriptor=part)) for part in parts)]
    assert len({str(module_key(model)) for model in [*models, DeepFlow(omega=1.7)]}) == 6
    assert f"'omega': {DeepFlow().omega}" in str(module_key(DeepFlow())), "a default counts too"
    assert module_key(DeepFlow(backend="torch").eval()) == module_key(DeepFlow())


class Holding(torch.nn.Module):
    def __init__(self, held):
        super().__init__()
        self._held = held

    def forward(self, image):
        return image


def from_source(text):
    exec(f"import torch\n{text}", space := {"__name__": "script"})
    return space["Net"]()


NET = "class Net(torch.nn.Module):\n    "
HIDING_PLACES = {
    "private": Holding,
    "dictionary": lambda x: Holding({"sigma": [x]}),
    "set": lambda x: Holding({x, "a"}),
    "array": lambda x: Holding(np.full(3, x)),
    "object": lambda x: Holding(SimpleNamespace(sigma=x)),
    "partial": lambda x: Holding(partial(torch.add, other=x)),
    "closure": lambda x: Holding(lambda image: image * x),
    "default": lambda x: Holding(lambda image, gain=x: image * gain),
    "decorated": lambda x: Holding(torch.no_grad()(lambda image: image * x)),
    "method": lambda x: Holding(torch.tensor(x).mul),
    "module in a list": lambda x: Holding([torch.nn.LeakyReLU(x)]),
    "hook": lambda x: (part := Holding(0), part.register_forward_hook(lambda *call: call[2] * x))[0],
    "code": lambda x: from_source(f"{NET}def forward(self, image): return image * {x}"),
    "class": lambda x: from_source(f"{NET}gain = {x}"),
    "global": lambda x: from_source(
        f"GAIN = {x}\ndef gain(): return GAIN\n{NET}def forward(self, i): return i * gain()"
    ),
}


@pytest.mark.parametrize("make", HIDING_PLACES.values(), ids=HIDING_PLACES)
def test_a_key_covers_a_setting_wherever_a_module_keeps_it(make):
    first, again, other = (module_key(DeepMatching(descriptor=make(x))) for x in (0.5, 0.5, 4.0))
    assert first == again != other


def test_a_key_is_the_same_in_another_process():
    script = """if True:
        import functools, logging, re, torch
        from torchvision.transforms import v2
        from dmtorch.training.keys import module_key
        class Net(torch.nn.Sequential):
            def forward(self, image):
                logging.getLogger("net").debug(re.compile("a").pattern in {"a", "b", "c", "d"})
                return v2.functional.gaussian_blur(image, 3)
        net = Net(torch.nn.Conv2d(1, 1, 1), v2.Normalize([0.0], [1.0]))
        torch.nn.init.ones_(net[0].weight), torch.nn.init.ones_(net[0].bias)
        net.step = functools.partial(v2.functional.resize, size=3), torch.nn.functional.relu, torch.device("cpu")
        key = module_key(net)
    """
    exec(script, space := {"__name__": "__mp_main__"})
    assert subprocess.check_output([sys.executable, "-c", f"{script}\nprint(key)"], text=True) == f"{space['key']}\n"


class Counting(Holding):
    def forward(self, image):
        self._held += 1
        return image * self._held


@pytest.mark.parametrize(("descriptor", "cause"), [(Holding(threading.Lock()), "lock"), (Counting(0), "changed")])
def test_a_module_that_has_no_key_is_not_cached(scene, tmp_path, descriptor, cause):
    data = GuidedDataset(TensorDataset(*scene[:2]), matcher=DeepMatching(descriptor=descriptor), cache=tmp_path)
    with pytest.warns(UserWarning, match=f"not cached, because .*{cause}"):
        assert data[0]["match_channels"].any()
    assert not list(tmp_path.rglob("*.npz"))


def test_a_network_runs_in_eval_mode_and_stays_as_it_was(scene, tmp_path):
    network = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3, padding=1), torch.nn.BatchNorm2d(8), torch.nn.Dropout())
    network[0].eval()
    matcher, before = DeepMatching(descriptor=network), {k: v.clone() for k, v in network.state_dict().items()}
    options = {"matcher": matcher, "labeler": DeepFlow.from_preset("realtime", matcher=matcher)}
    data = GuidedDataset(TensorDataset(*scene[:2]), cache=tmp_path, **options)
    with torch.autocast("cpu"):
        item = data[0]
    assert same(item, data[0])
    assert same(before, network.state_dict())
    assert [part.training for part in network] == [False, True, True]
    assert len(list(tmp_path.rglob("*.npz"))) == 2
    network.eval()
    assert same(item, GuidedDataset(TensorDataset(*scene[:2]), **options)[0])


class Noisy(TensorDataset):
    def __getitem__(self, index):
        return [image + 0.01 * torch.rand_like(image) for image in super().__getitem__(index)]


def test_random_input_is_reported_once(scene, tmp_path):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for kind in TensorDataset, Noisy:
            dataset = GuidedDataset(kind(*scene[:2]), cache=tmp_path)
            for index in 0, 1, 0, 1, 0:
                dataset[index]
            assert len(said) == (kind is Noisy)
    assert "GuidedDataset(transform=" in str(said[0].message)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_random_input_is_noticed_by_the_next_epochs_worker(scene, tmp_path):
    dataset = GuidedDataset(Noisy(*scene[:2]), cache=tmp_path)
    loader = DataLoader(dataset, None, sampler=[0], num_workers=1, multiprocessing_context="fork", timeout=120)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "GuidedDataset")
        list(loader)
        with pytest.raises(UserWarning, match="item 0 has other images than before"):
            list(loader)
