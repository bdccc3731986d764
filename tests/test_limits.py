"""Each limit names the file and itself, and what stays below it is read."""

import math

import pytest
import torch

from dmtorch._internal import limits


def test_a_message_names_the_file_and_the_limit():
    limits.PIXELS.check(8192 * 8192, "a.png")
    with pytest.raises(ValueError, match=r"^v\.mov: 256,000,000 pixels is above the limit of 134,217,728$"):
        limits.PIXELS.check(16000 * 16000, "v.mov")


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_unknown_flow_has_one_rule(dtype):
    flow = torch.zeros(2, 1, 6, dtype=dtype)
    flow[1, 0] = torch.tensor([0, -60000, math.nan, -math.inf, 1e10, -2e9])
    assert limits.known_pixels(flow).tolist() == [[[True, True, False, False, False, False]]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("[" * 5000, "5,000 levels of nesting"), (" " * (2**20 + 1), "1,048,577 bytes")],
    ids=["deep", "long"],
)
def test_a_record_beyond_the_limits_is_refused(tmp_path, text, cause):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(ValueError, match=rf"r\.json: {cause} is above the limit"):
        limits.read_json(tmp_path / "r.json")


def test_brackets_and_dots_in_strings_are_no_nesting(tmp_path):
    (tmp_path / "r.json").write_text('{"name": "\\"' + "[." * 40 + '", "sizes": [' + "1.5, " * 40 + "2]}")
    assert limits.read_json(tmp_path / "r.json") == {"name": '"' + "[." * 40, "sizes": [1.5] * 40 + [2]}
    (tmp_path / "r.json").write_text('{"name": ')
    assert limits.read_json(tmp_path / "r.json") is None
