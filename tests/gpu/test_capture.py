"""CUDA graphs: real ones if there is a GPU, and a stand-in on the CPU."""

import copy
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from stand_ins import captured, install_graphs, install_second_gpu
from torch import nn

import dmtorch
from dmtorch._internal import memory
from dmtorch.cli.main import main
from dmtorch.jobs import batch, pipeline
from dmtorch.training import graphed, pseudo_labels

CUDA = torch.device("cuda")


@pytest.fixture(params=["cpu", "cuda"])
def device(request, monkeypatch):
    if request.param == "cpu":
        install_graphs(monkeypatch)
    elif not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)


@pytest.fixture
def on_gpu(device, monkeypatch):
    """The device, where CPU tensors pass for those of a second GPU. Gives a log of the captures too."""
    captures = []
    if device.type == "cpu":
        install_second_gpu(monkeypatch, captures)
    else:
        capture = torch.cuda.graph
        monkeypatch.setattr(torch.cuda, "graph", lambda *given, **named: captures.append(1) or capture(*given, **named))
    return device, captures


def test_graphed_gives_each_batch_its_own_flow(shifted, on_gpu):
    (device, captures), model = on_gpu, dmtorch.DeepFlow.from_preset("fast")
    batches = [[image.to(device) for image in shifted(40, width, move, 1)] for width in (48, 56) for move in (1, 3, -2)]
    teacher = dmtorch.training.graphed(model)
    flows = [teacher(*images) for images in batches]
    assert len(captures) == 2
    assert all(torch.equal(flow, model(*images)) for flow, images in zip(flows, batches, strict=True))
    model.sweeps = 1
    assert torch.equal(teacher(*batches[0]), model(*batches[0]))
    assert teacher(batches[0][0].clone().requires_grad_(), batches[0][1]).requires_grad
    assert len(captures) == 3


def test_graphed_is_the_plain_model_on_a_cpu(shifted, assert_same):
    images, matcher = shifted(40, 48, 2, 1), dmtorch.DeepMatching()
    assert_same(copy.deepcopy(dmtorch.training.graphed(matcher))(*images), matcher(*images))


def test_a_backward_pass_is_captured(shifted, device):
    model = dmtorch.DeepFlow.from_preset("fast").to(device)
    images = [image.to(device, copy=True).requires_grad_() for image in shifted(40, 48, 2, 1)]

    def gradient():
        return torch.autograd.grad(model(*images).square().sum(), images[0])[0]

    before, replay = gradient(), captured(gradient)
    images[1].data.copy_(shifted(40, 48, -2, 0)[1])
    assert torch.equal(replay(), gradient())
    assert not torch.equal(replay(), before)


@pytest.fixture
def images(shifted, device):
    return [image.to(device) for image in shifted(40, 48, 2, 1)]


def through_an_object(model):
    holder = SimpleNamespace(model=model)
    return lambda *images: holder.model(*images)


WRAPPERS = {
    "method": lambda model: model.bidirectional,
    "partial": lambda model: partial(pseudo_labels, model),
    "object": through_an_object,
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_changed_option_is_seen_behind_a_function(images, on_gpu, wrap):
    model = dmtorch.DeepFlow.from_preset("realtime")
    teacher = graphed(plain := wrap(model))
    for alpha in (1.0, 5.0):
        model.alpha = alpha
        teacher(*images)
        torch.testing.assert_close(teacher(*images[::-1]), plain(*images[::-1]), rtol=0, atol=0)
    assert len(on_gpu[1]) == 2


@pytest.mark.parametrize("wrap", [lambda m: m, lambda m: m.forward, lambda m: lambda x: m(x), through_an_object])
def test_gradients_are_kept_behind_a_function(images, on_gpu, wrap):
    teacher = graphed(wrap(layer := nn.Conv2d(3, 1, 1).to(on_gpu[0])))
    with torch.no_grad():
        teacher(images[0]), teacher(images[0])
    for _ in range(2):
        assert torch.autograd.grad(teacher(images[0]).sum(), layer.bias)[0] == 40 * 48
    assert len(on_gpu[1]) == 1


def test_a_graph_casts_its_own_weights_under_autocast(images, on_gpu):
    """Autocast keeps its copy of a weight only until its region ends."""
    (device, _), image = on_gpu, images[0]
    teacher = graphed(layer := nn.Conv2d(3, 1, 1).to(device))
    for dtype in (torch.bfloat16, torch.bfloat16, torch.float16, torch.float16):
        with torch.no_grad(), torch.autocast(device.type, dtype):
            layer.weight += 1
            torch.testing.assert_close(teacher(image), layer(image), rtol=0, atol=0)
            assert torch.is_autocast_cache_enabled()


def test_a_capture_splits_as_the_call_before_it(on_gpu, monkeypatch):
    (device, _), seen, shrinking = on_gpu, [], iter(range(10**9, 0, -1))
    monkeypatch.setattr(memory, "_container_headroom", lambda: [next(shrinking)])
    monkeypatch.setattr(memory, "_available_on_gpu", lambda device: next(shrinking))
    graphed(lambda x: seen.append(memory.available_memory(x.device)) or x + 1)(torch.ones(1, device=device))
    assert seen == [10**9, 10**9]


@pytest.mark.parametrize("wrap", [lambda model: model, graphed], ids=["eager", "graphed"])
@pytest.mark.parametrize(("scale", "message"), [(255, r"image1 must lie in \[0, 1\]"), (torch.nan, "must be finite")])
def test_a_later_batch_on_another_scale_is_reported(images, on_gpu, wrap, scale, message):
    model = wrap(dmtorch.DeepFlow.from_preset("realtime"))
    expected = model(*images)
    model(images[0], scale * images[1]).cpu()
    with pytest.raises(ValueError, match=f"an earlier call is wrong.*{message}"):
        model(*images)
    assert torch.equal(model(*images), expected)
    assert torch.equal(model(*images), expected)


def test_commands_replay_like_batches_and_blame_the_right_pair(images, on_gpu, monkeypatch):
    (device, captures), model, calls = on_gpu, dmtorch.DeepFlow.from_preset("realtime"), []
    if device.type == "cpu":
        monkeypatch.setattr(pipeline, "Transfers", lambda _, real=pipeline.Transfers: real(device))
    pairs = [[images[0].roll(i, 3).cpu(), images[1].cpu()] for i in range(11)]
    expected = [model(*(image.to(device) for image in pair)).cpu() for pair in pairs]
    pairs[9][0] = 255 * pairs[9][0]

    def compute(*batches):
        calls.append(len(batches[0]))
        return model(*batches)

    results = [result for _, result in pipeline.in_batches(enumerate(pairs), compute, CUDA, 2)]
    assert str(results.pop(9)).startswith("image0 must lie in [0, 1]")
    assert all(map(torch.equal, results, expected[:9] + expected[10:]))
    assert calls.count(2) == 3  # Of five batches: the first, and the second before and in its capture.
    assert captures


def test_commands_go_on_if_a_capture_fails(monkeypatch):
    install_graphs(monkeypatch)
    install_second_gpu(monkeypatch, [])
    compute = pipeline._GraphedOnRepeat(lambda x: x + x.item())
    assert [compute(torch.tensor([i])).item() for i in range(3)] == [0, 2, 4]


def test_batch_writes_the_same_files_from_a_graph(images, on_gpu, tmp_path, monkeypatch):
    def files(folder, *options):
        words = ["batch", tmp_path / "clip", "-o", folder, "--preset", "realtime", "--confidence", "--device", device]
        assert main([*map(str, words), *options]) == 0
        return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}

    device, captures = on_gpu
    (tmp_path / "clip").mkdir()
    for i in range(5):
        dmtorch.io.write_image(tmp_path / "clip" / f"{i}.png", images[0].roll(i * i, 3).cpu())
    expected = files(tmp_path / "eager", "--batch-size", "4")
    if device.type == "cpu":
        monkeypatch.setattr(pipeline, "Transfers", lambda _, real=pipeline.Transfers: real(device))
        monkeypatch.setattr(batch, "in_batches", lambda *given: pipeline.in_batches(*given[:2], CUDA, *given[3:]))
    assert files(tmp_path / "replayed", "--batch-size", "1") == expected
    assert len(expected) >= 8
    assert len(captures) == 1
