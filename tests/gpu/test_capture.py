"""CUDA graphs: real ones if there is a GPU, and a stand-in on the CPU."""

import copy
import re

import pytest
import torch
from stand_ins import Graph, install_graphs, install_second_gpu

import dmtorch
from dmtorch.jobs import check
from dmtorch.jobs.setup import Setup
from dmtorch.jobs.timing import captured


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


def test_the_table_of_check(device, monkeypatch, capsys):
    monkeypatch.setattr(check, "_SIZE", (32, 40))
    monkeypatch.setattr(check, "_PRESETS", ("accurate",))
    monkeypatch.setattr(check, "_BATCHES", (1, 2))
    assert check._time_presets(Setup("fast", device_name=device.type))
    rows = re.findall(r"^\| (\w+) \| (\d) \|(?: \d+\.\d\d \|){3}$", capsys.readouterr().out, re.MULTILINE)
    assert rows == [(name, batch) for name in ("matching", "accurate", "fast") for batch in "12"]


def test_check_reports_what_goes_wrong(monkeypatch):
    def cells(call):
        return check._time_call(call, 1, torch.device("cpu"), True)

    def too_large():
        raise torch.OutOfMemoryError

    install_graphs(monkeypatch)
    assert cells(too_large) == ["out of memory", "-", "-"]
    assert cells(lambda: torch.ones(3).nonzero())[1].startswith("FAILED: aten.nonzero")
    monkeypatch.setattr(Graph, "replay", lambda graph: graph.steps[-1][-1].zero_())
    assert cells(lambda: torch.ones(3))[1] == "FAILED: another result"
