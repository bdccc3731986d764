"""Which preset a command takes when it is given none."""

from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("flags", "preset"),
    [
        ("", "accurate"),
        ("--radius 12 --search guided", "accurate"),
        ("--matches m.txt", "accurate"),
        ("--no-matches", "default"),
        ("--prototypes 16", "default"),
        ("--search exhaustive", "default"),
        ("--rotation -10 10", "default"),
    ],
)
@pytest.mark.filterwarnings("default")
def test_flow_is_accurate_unless_a_flag_needs_the_papers_method(frames, run, flags, preset):
    run("match", *frames, "-o", "m.txt")
    assert run("flow", *frames, "-o", "named.flo", "--preset", preset, *flags.split())[0] == 0
    assert run("flow", *frames, "-o", "usual.flo", *flags.split()) == (0, "", "")
    assert Path("usual.flo").read_bytes() == Path("named.flo").read_bytes()


@pytest.mark.parametrize(("task", "preset"), [("flow", "accurate"), ("matches", "default")])
def test_batch_is_accurate_for_flow_alone(frames, run, task, preset):
    command = "batch", *frames, "-o", "out", "--task", task
    assert run(*command)[0] == 0
    assert run(*command, "--preset", preset)[2] == "dmtorch: 0 computed, 1 already done, 0 skipped\n"
