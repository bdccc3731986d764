"""CUDA graphs: real ones if there is a GPU, and a stand-in on the CPU."""

import re

import pytest
import torch
from stand_ins import Graph, install_graphs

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


def test_the_documented_training_loop(root, shifted, device):
    class Network(torch.nn.Module):
        """Gives the teacher's flow plus an offset, so its gradient is the offset's sign only if the target is right."""

        def __init__(self):
            super().__init__()
            self.offset, self.teacher = torch.nn.Parameter(torch.tensor(0.04)), dmtorch.DeepFlow.from_preset("fast")

        def forward(self, image0, image1):
            return self.teacher(image0, image1) + self.offset

    names, network = {}, Network().to(device)
    exec(re.search(r"```python\n(.*?)```", (root / "docs" / "gpu.md").read_text(), re.DOTALL)[1], names)
    loader = [shifted(40, 48, shift, shift, seed=shift) for shift in (1, 3, 2)]
    names["train"](network, torch.optim.SGD([network.offset], 0.01), loader, device)
    assert network.offset.item() == pytest.approx(0.01, abs=1e-6)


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
