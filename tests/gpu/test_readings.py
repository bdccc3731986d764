"""The range of images is checked at every call, without waiting for the device."""

import math

import pytest
import torch
from launches import count
from stand_ins import Stream

import dmtorch
from dmtorch._internal import readings
from dmtorch._internal.checks import check_values
from dmtorch.ops.image.extremes.definition import PARTS, extremes


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_the_kernel_misses_no_value(device, dtype):
    first, second = torch.zeros(2100 * PARTS + 7, dtype=dtype, device=device), torch.zeros(5, device=device)
    first[2099], first[-1], second[0], second[4] = -3, 9, math.nan, -1
    for backend in ("triton", "torch"):
        found = extremes(backend, first, second, False)
        assert (found[..., 0].amin(0).tolist(), found[..., 1].amax(0).tolist()) == ([-3, -1], [9, math.inf])


@pytest.mark.parametrize(
    ("dtypes", "launches"), [((torch.float32,) * 2, 1), ((torch.uint8, torch.float16), 1), ((torch.uint8,) * 2, 0)]
)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_it_takes_one_launch(dtypes, launches, layout):
    images = [torch.empty(2, 3, 40, 48, dtype=dtype, device="meta", memory_format=layout) for dtype in dtypes]
    assert len(count(lambda: check_values(dmtorch.DeepFlow(backend="triton"), *images)).records) == launches


def test_the_host_does_not_wait_and_the_last_call_is_reported_at_exit(monkeypatch):
    arrival, values = Stream(), torch.zeros(1, 2, 2)
    arrival.copies.append((values, torch.full_like(values, 255)))
    rule = readings.Rule((0, 1), "[0, 1]")
    reading = readings.Reading(values, ("image0", "image1"), rule, torch.device("cuda"), arrival)
    monkeypatch.setattr(readings, "_unread", [reading])
    readings.raise_for_earlier_calls()
    assert not arrival.query()
    with pytest.warns(RuntimeWarning, match="image0 must lie in .* from 255 to 255"):
        readings._warn_of_the_last_calls()


@pytest.mark.parametrize("trace", ["export", "compile"])
def test_a_traced_graph_asserts(shifted, trace):
    images, model = shifted(32, 40, 2, 1), dmtorch.DeepMatching(input_range=(-1, 1))
    if trace == "export":
        graph = torch.export.export(model, images).module()
    else:
        graph = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert torch.equal(graph(*images).keypoints1, model(*images).keypoints1)
    for wrong in (255 * images[1], images[1] - 3, images[1] * math.nan):
        with pytest.raises(RuntimeError, match="image1 is out of range"):
            graph(images[0], wrong)
