"""How `parallel` shares out kernels."""

import ctypes
import sys

import numpy as np
import pytest

from dmtorch.ops.backends.cpu.compiler import kernel
from dmtorch.ops.backends.cpu.threads import _find_team, parallel


@kernel
def _append_digit(numbers, digit, start, stop):
    for i in range(start, stop):
        numbers[i] = 10 * numbers[i] + digit


@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_part_runs_its_kernels_once_and_in_order(threads, count):
    threads(count)
    numbers = np.zeros(13, np.int64)

    def work(start, stop):
        for digit in (1, 2, 3):
            _append_digit(numbers, digit, start, stop)
        return stop - start

    parts = parallel(work, len(numbers))
    assert (len(parts), sum(parts)) == (count, 13)
    assert numbers.tolist() == [123] * 13


def test_kernels_still_run_after_work_has_failed(threads):
    threads(2)
    numbers = np.zeros(4, np.int64)
    with pytest.raises(ZeroDivisionError):
        parallel(lambda start, stop: 1 // start, 4)
    _append_digit(numbers, 7, 0, 4)
    assert numbers.tolist() == [7] * 4


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux uses torch's team")
def test_the_team_is_found_whatever_its_library_is_called(monkeypatch):
    """The wheel of torch 2.9 for aarch64 has libgomp-a49a47f9.so.1.0.0."""
    real = ctypes.CDLL
    monkeypatch.setattr(ctypes, "CDLL", lambda name, **options: real(name.replace("gomp", "other"), **options))
    assert _find_team() is not None
