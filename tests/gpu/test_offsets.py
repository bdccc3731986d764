"""No offset overflows 32 bits, however large the batch."""

from operator import attrgetter

import pytest
import torch
import triton
import triton.language as tl
from emulator import KernelFault, run_on_zeros
from launches import count, count_call


def run_last_programs(counter):
    """For each kernel, the last program of its largest launch."""
    largest = {
        record.triton.variant: record.triton
        for record in sorted(counter.records, key=attrgetter("moved"))
        if record.triton
    }
    for launch in largest.values():
        # This kernel finds a pair's place in a table, which holds zeros here.
        far = not launch.name.endswith("._lay_out")
        run_on_zeros(launch, range(launch.programs - 1, launch.programs), far)
    return len(largest)


@triton.jit
def _narrow(out):
    tl.store(out + tl.program_id(0) * 1024 + tl.arange(0, 1024), 0)


@pytest.mark.parametrize("programs", [3 << 20, 5 << 20], ids=["to a negative offset", "to a positive one"])
def test_an_overflow_is_noticed(programs):
    counter = count(lambda: _narrow[(programs,)](torch.empty(programs * 1024, device="meta")))
    with pytest.raises(KernelFault, match="a store outside the arguments"):
        run_last_programs(counter)


@pytest.mark.parametrize(("call", "backward"), [("matching", False), ("accurate", False), ("fast", True)])
def test_the_last_pair_of_a_huge_batch_stays_in_bounds(call, backward):
    assert run_last_programs(count_call(call, 10_000, backward)) > 5
