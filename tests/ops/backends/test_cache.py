"""Compiled kernels on disk."""

import io
import os
import runpy
import tempfile
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import caching

from dmtorch._internal.files import check_output
from dmtorch.ops.backends.cpu import cache
from dmtorch.ops.backends.cpu.compiler import kernel


def double(values):
    values[0] *= 2


def loaded(*dtypes, function=double):
    """Runs `double` as a new process would, and counts the signatures that came from disk."""
    compiled = kernel(function)
    for dtype in dtypes:
        values = np.full(2, 3, dtype)
        compiled(values)
        assert values.tolist() == [6, 3]
    return compiled.entry.stats.cache_hits.total()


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


@pytest.mark.parametrize("named", [False, True], ids=["beside the package", "NUMBA_CACHE_DIR"])
@pytest.mark.parametrize("home", [False, True], ids=["nothing is writable", "home is writable"])
def test_a_read_only_cache_is_used(tmp_path, monkeypatch, named, home):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "module.py").write_text("def double(values):\n    values[0] *= 2\n")
    function = runpy.run_path(str(tmp_path / "site" / "module.py"), run_name=__name__)["double"]
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "named") if named else "")
    monkeypatch.setattr(caching, "AppDirs", lambda **_: SimpleNamespace(user_cache_dir=str(tmp_path / "home")))
    assert loaded(np.float32, function=function) == 0

    def probe(dir):
        """Numba tries a folder with a temporary file. Permissions would not stop a test that runs as root."""
        if not (home and dir.startswith(str(tmp_path / "home"))):
            raise PermissionError(dir)
        return io.BytesIO()

    monkeypatch.setattr(caching, "tempfile", SimpleNamespace(TemporaryFile=probe))
    assert loaded(np.float32, np.float64, function=function) == 1
    assert len(list(tmp_path.glob("home/*/*.nbc"))) == home


def test_an_entry_that_cannot_be_written_stops_nothing(files):
    files[0].unlink()
    files[0].mkdir()
    assert loaded(np.float32, np.float64) == 1


def test_a_read_only_folder_is_given_up_at_once(tmp_path, monkeypatch):
    """Windows says that such a folder can be written, so `tempfile` tries one name after another."""
    folder, tries = tmp_path / "read-only", []

    def refuse(path, *arguments, real=os.open, **named):
        if not str(path).startswith(str(folder)):
            return real(path, *arguments, **named)
        tries.append(path)
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(tempfile, "_os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(tempfile, "TMP_MAX", 100)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder))
    kernel(double)
    with pytest.raises(PermissionError, match="cannot write in"):
        check_output(folder / "out.flo")
    assert len(tries) == 2
