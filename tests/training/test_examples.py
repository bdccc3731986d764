"""Each example runs at a tiny size."""

import json
import runpy
import sys

import numpy as np
import pytest
import torch
from torchvision.models.optical_flow import raft_small

from dmtorch.cli.main import main
from dmtorch.io import read_image, write_image


@pytest.fixture
def figures(root, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(root / "examples" / name), run_name="__main__")
        return [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]

    return run


def test_train_front_end(figures, root, texture, tmp_path):
    wide = texture(72, 100)
    for x in range(4):
        write_image(tmp_path / f"{x}.png", wide[..., 3 * x : 3 * x + 88])
    _, untrained, trained = figures("train_front_end.py", tmp_path, "-o", tmp_path / "front.pt", "--steps", 60)
    assert trained < untrained

    front = runpy.run_path(str(root / "examples" / "train_front_end.py"))["FrontEnd"]()
    front.load_state_dict(torch.load(tmp_path / "front.pt"))
    images = texture(33, 47, channels=2).transpose(0, 1)
    seen = front(images)
    assert seen.shape == (2, 1, 33, 47) and 0 <= seen.min() < seen.max() <= 1
    torch.testing.assert_close(front(1 - images[1:] ** 1.5), seen[1:], atol=0.02, rtol=0)


class LucasKanade(torch.nn.Module):
    """In place of RAFT, whose weights the project cannot hold: the shift of the whole image, times a learned matrix.

    The matrix starts at zero. It becomes the identity only if the labels turn and flip with the frames.
    """

    def __init__(self):
        super().__init__()
        self.matrix = torch.nn.Parameter(torch.zeros(2, 2))

    def forward(self, image0, image1, num_flow_updates):
        slopes = torch.stack(torch.gradient((image0 + image1) / 2, dim=(3, 2)), dim=-1).flatten(1, 3)
        shift = 300 * self.matrix @ torch.linalg.lstsq(slopes, (image0 - image1).flatten(1)[..., None]).solution
        return [shift[..., None].expand(-1, -1, *image0.shape[2:])] * num_flow_updates


@pytest.mark.parametrize("data", [".", "data"])
def test_fine_tune_raft_on_a_clip_and_on_a_data_set(figures, texture, tmp_path, monkeypatch, data):
    monkeypatch.setattr("torchvision.models.optical_flow.raft_small", LucasKanade)
    wide = texture(136, 150)
    for x in range(4):
        write_image(tmp_path / f"{x}.png", wide[..., x : x + 140])
    torch.save(LucasKanade().state_dict(), weights := tmp_path / "weights.pt")
    assert data == "." or main(["label", str(tmp_path), "-o", str(tmp_path / data)]) == 0
    options = "--weights", weights, "--save", weights, "--steps", 80, *(["--lr", 3e-4] if data == "data" else [])
    before, after = figures("fine_tune_raft.py", tmp_path / data, *options)
    assert before == pytest.approx(1, abs=0.05)
    assert after < 0.3
    assert 300 * torch.load(weights)["matrix"].numpy() == pytest.approx(np.eye(2), abs=0.3)


def test_the_examples_loss_reaches_all_of_the_real_raft_from_grey_frames_of_any_size(root, shifted):
    example, raft = runpy.run_path(str(root / "examples" / "fine_tune_raft.py")), raft_small()
    flows = example["predict"](raft, *(image[:, :1] for image in shifted(50, 131, 1, 0)), updates=2)
    assert [flow.shape for flow in flows] == 2 * [(1, 2, 50, 131)]
    example["sequence_loss"](flows, torch.ones(1, 2, 50, 131), torch.ones(1, 1, 50, 131)).backward()
    assert all(weight.grad.any() for name, weight in raft.named_parameters() if name.endswith("weight"))


@pytest.fixture
def two_views(root, tmp_path, monkeypatch, capsys):
    def run(*images, options=()):
        for name, image in zip("ab", images, strict=True):
            write_image(tmp_path / f"{name}.png", image)
        monkeypatch.setattr(sys, "argv", ["example", str(tmp_path / "a.png"), str(tmp_path / "b.png"), *options])
        runpy.run_path(str(root / "examples" / "two_view_geometry.py"), run_name="__main__")
        return np.array(json.loads(capsys.readouterr().out.rpartition(": ")[2]))

    return run


def test_two_view_geometry_finds_the_level_epipolar_lines_of_a_stereo_pair(two_views, motorcycle):
    fundamental = two_views(*(image[..., ::2, ::2] for image in motorcycle[:2]))
    for x, y in (60, 40), (300, 200):
        a, b, c = fundamental @ (x, y, 1)
        assert -(a * (x - 15) + c) / b == pytest.approx(y, abs=0.5)


def test_two_view_geometry_registers_a_turned_detail_of_another_size(two_views, texture, tmp_path):
    whole = texture(200, 260)
    detail = whole[..., 30:190, 60:180].rot90(1, (2, 3))
    homography = two_views(whole, detail, options=("-o", str(tmp_path / "both.png"), "--side", "200"))
    for x, y in (70, 40), (170, 180):
        u, v, depth = homography @ (x, y, 1)
        assert (u / depth, v / depth) == pytest.approx((y - 30, 179 - x), abs=0.5)
    registered = read_image(tmp_path / "both.png") / 255
    assert (registered - whole)[..., 35:185, 65:175].abs().mean() < 0.01
    assert not registered[..., :40].any()


def test_two_view_geometry_tells_pictures_that_do_not_overlap(two_views, texture):
    with pytest.raises(SystemExit, match="do not overlap"):
        two_views(texture(96, 128), texture(96, 128, seed=1))
