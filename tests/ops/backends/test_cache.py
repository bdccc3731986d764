"""Compiled kernels on disk."""

import numba
import numpy as np
import pytest

from dmtorch.ops.backends.cpu import cache
from dmtorch.ops.backends.cpu.runtime import kernel


def double(values):
    values[0] *= 2


def loaded(*dtypes):
    """Runs `double` as a new process would, and counts the signatures that came from disk."""
    compiled = kernel(double)
    for dtype in dtypes:
        values = np.full(2, 3, dtype)
        compiled(values)
        assert values.tolist() == [6, 3]
    return compiled.stats.cache_hits.total()


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert loaded(np.float32, np.float64) == 0
    return sorted(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("damage", ["another signature's", "cut short", "empty"])
def test_a_damaged_entry_is_compiled_again(files, damage):
    other, own = (path.read_bytes() for path in files)
    files[1].write_bytes({"another signature's": other, "cut short": own[:-100], "empty": b""}[damage])
    assert loaded(np.float32, np.float64) == 1
    assert loaded(np.float32, np.float64) == 2


def test_changed_sources_replace_their_entries(files, monkeypatch):
    monkeypatch.setattr(cache, "_fingerprint", lambda module: b"another release")
    assert loaded(np.float32, np.float64) == 0
    assert loaded(np.float32, np.float64) == 2
    assert sorted(files[0].parent.iterdir()) == files


def test_an_entry_that_cannot_be_written_stops_nothing(files):
    files[0].unlink()
    files[0].mkdir()
    assert loaded(np.float32, np.float64) == 1
