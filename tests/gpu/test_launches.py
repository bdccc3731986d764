"""Budgets of launches for a warm call at 1024x436, torch's and Triton's together."""

import pytest
import torch
from emulator import run_on_zeros
from launches import count, count_call

from dmtorch.ops.samples import samples

# The call, whether it is the backward pass, its launches for one pair and for eight, and its gigabytes a pair.
# Each is within 3% of what is counted, so that whatever adds to a call has to be weighed.
BUDGETS = [
    ("matching", False, (115, 119), 0.63),
    ("exhaustive", False, (33, 34), 2.2),
    ("guided", False, (57, 61), 0.43),
    ("realtime", False, (118, 119), 0.3),
    ("fast", False, (187, 191), 1.27),
    ("accurate", False, (497, 507), 3.48),
    ("default", False, (1367, 1531), 8.29),
    ("fast", True, (496, 496), 4.83),
    ("default", True, (4647, 5127), 50.13),
]


@pytest.mark.parametrize(("call", "backward", "launches", "gigabytes"), BUDGETS)
def test_budget(call, backward, launches, gigabytes):
    for batch, budget in zip((1, 8), launches, strict=True):
        counter = count_call(call, batch, backward)
        assert len(counter.records) <= budget, counter.breakdown()
        assert counter.moved <= batch * gigabytes * 1e9, counter.breakdown()
        assert [record.line for record in counter.records if record.float64 or record.kernel == "upload"] == []


@pytest.mark.parametrize(("kernel", "released"), [("_aggregate", 65.2e9), ("_descend", 54.2e9)])
def test_the_pyramid_takes_a_third_of_the_instructions_of_version_0_1_0(kernel, released):
    """Neither kernel branches on data, so a program on zeros stands for all."""
    launches = [record.triton for record in count_call("exhaustive").records if record.kernel.endswith(kernel)]
    middles = [run_on_zeros(launch, range(launch.programs // 2, launch.programs // 2 + 1)) for launch in launches]
    total = sum(launch.programs * run.instructions for launch, run in zip(launches, middles, strict=True))
    assert 0 < total <= released / 3


def test_the_counter_sees_each_launch_once():
    values = torch.empty(10, 100, device="meta", requires_grad=True)

    def call():
        total = (values.t()[:50].double() * torch.tensor([2.0], device="meta")).sum()
        total.backward(torch.empty_like(total))

    records = count(call).records
    assert [(record.kernel, record.moved, record.float64) for record in records if record.line == "the caller"] == [
        ("_to_copy", 6000, True),
        ("upload", 4, False),
        ("mul.Tensor", 8004, True),
        ("sum", 4008, True),
    ]
    assert "autograd's MulBackward0" in {record.line for record in records}


def test_the_counter_looks_inside_operators():
    sample = next(sample for sample in samples() if sample.name == "convolve")
    arguments = [a.to("meta") if isinstance(a, torch.Tensor) else a for a in sample.arguments]
    fused, plain = (count(lambda b=backend: sample.operator(b, *arguments)).records for backend in ("triton", "torch"))
    assert {record.operator for record in fused + plain} == {"convolve"}
    assert sum(record.triton is not None for record in fused) == 1
    assert len(plain) > len(fused)
