import struct

import imagecodecs
import numpy as np
import pytest
import torch

from dmtorch.io import read_flow, write_flow

FLOW = torch.arange(-30.0, 30).view(1, 2, 5, 6) * 8.25
VALID = (torch.arange(30) % 7 > 0).view(1, 1, 5, 6)


@pytest.mark.parametrize("name", ["a.flo", "a.PNG", "a.pfm"])
def test_round_trip(tmp_path, name):
    write_flow(tmp_path / name, FLOW, VALID)
    flow, valid = read_flow((tmp_path / name).rename(tmp_path / "no extension"))
    assert torch.equal(valid, VALID)
    assert torch.equal(flow, FLOW * VALID)


def test_bytes_on_disk(tmp_path):
    flow = torch.tensor([1.5, torch.nan, -2, 0]).view(1, 2, 2, 1)
    write_flow(tmp_path / "a.flo", flow)
    assert (tmp_path / "a.flo").read_bytes() == struct.pack("<f2i4f", 202021.25, 1, 2, 1.5, -2, 1e10, 1e10)
    write_flow(tmp_path / "a.pfm", flow)
    assert (tmp_path / "a.pfm").read_bytes() == b"PF\n1 2\n-1.0\n" + struct.pack("<6f", np.nan, np.nan, 0, 1.5, -2, 0)
    (tmp_path / "b.pfm").write_bytes(b"PF\n1 2\n1.0\n" + struct.pack(">6f", 3, 4, 0, 1, 2, 0))
    assert read_flow(tmp_path / "b.pfm")[0].flatten().tolist() == [1, 3, 2, 4]


@pytest.mark.parametrize("value", [512, -512.1, 1e6])
def test_kitti_refuses_what_it_cannot_hold(tmp_path, value):
    with pytest.raises(ValueError, match=r"a\.png: KITTI's format holds -512 to 511\.98"):
        write_flow(tmp_path / "a.png", torch.full((1, 2, 2, 2), float(value)))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.flo", "a.png", "a.pfm"])
@pytest.mark.parametrize("length", [0, 7, 20, -14])
def test_truncated(tmp_path, name, length):
    write_flow(tmp_path / name, FLOW)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:length])
    with pytest.raises(ValueError, match=name):
        read_flow(tmp_path / name)


@pytest.mark.parametrize(
    "header",
    [b"PIEH" + struct.pack("<ii", 2**30, 2**30), b"PIEH" + struct.pack("<ii", -1, 4), b"PF\n999999 999999\n-1\n"],
)
def test_absurd_size(tmp_path, header):
    (tmp_path / "a").write_bytes(header + bytes(64))
    with pytest.raises(ValueError, match=r"impossible size, -1x4|pixels is above the limit of 134,217,728"):
        read_flow(tmp_path / "a")


@pytest.mark.parametrize("rgb", [(1, 2**15 - 128, 2**15 + 256), (35000, 30000, 65535)], ids=["swapped", "relative"])
def test_a_png_whose_third_channel_is_no_flag(tmp_path, rgb):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.full((4, 6, 3), rgb, np.uint16)))
    with pytest.raises(ValueError, match=r"a\.png: the third channel .* is a flag"):
        read_flow(tmp_path / "a.png")


def test_a_pfm_has_the_common_rule_for_unknown_pixels_and_is_no_picture(tmp_path):
    (tmp_path / "a.pfm").write_bytes(b"PF\n2 1\n-1\n" + struct.pack("<6f", 1e10, 0, 0, 1, 2, 0))
    assert read_flow(tmp_path / "a.pfm")[1].flatten().tolist() == [False, True]
    (tmp_path / "a.pfm").write_bytes(b"PF\n1 1\n-1\n" + struct.pack("<3f", 0.2, 0.3, 0.4))
    with pytest.raises(ValueError, match="like a picture"):
        read_flow(tmp_path / "a.pfm")


def test_other_projects_files(data):
    from torchvision.datasets._optical_flow import _read_flo

    for path in sorted((data / "formats").iterdir()):
        if "wrong" in path.name or "weights" in path.name:
            with pytest.raises(ValueError, match=path.name):
                read_flow(path)
            continue
        flow, valid = read_flow(path)
        assert valid.any()
        if path.suffix == ".flo":
            assert np.array_equal(flow[0], _read_flo(str(path)))
