"""Each example runs at a tiny size."""

import runpy
import sys

import pytest
import torch
from torchvision.models.optical_flow import raft_small


@pytest.fixture
def figures(root, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(root / "examples" / name), run_name="__main__")
        return [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]

    return run


def test_train_descriptor(figures):
    _, untrained, trained = figures("train_descriptor.py", "--steps", "40", "--size", "48")
    assert trained > untrained + 0.1


def test_train_flow_network(figures):
    without, guided = figures("train_flow_network.py", "--steps", "30", "--size", "64")
    assert guided < without


def test_raft_pseudo_labels(figures, tmp_path):
    """From random weights, which the project can hold, in place of the pretrained ones."""
    torch.manual_seed(0)
    torch.save(raft_small().state_dict(), weights := tmp_path / "raft.pt")
    before, after = figures("raft_pseudo_labels.py", str(weights), "--pairs", "8", "--unseen", "2", "--updates", "2")
    assert after < before


def test_homography(figures):
    assert figures("homography.py", "--size", "192")[-1] < 1


def test_replace_a_stage(figures):
    stock, untrained, trained = figures("replace_a_stage.py", "--steps", "10", "--size", "48")
    assert trained < min(stock, untrained)
