"""Keeps what the compilers make, by its content, so that all processes and checkouts of one user share it."""

import hashlib
import os
import tempfile
from pathlib import Path

FOLDER = Path(os.environ.get("DMTORCH_EMULATOR_CACHE") or Path.home() / ".cache" / "dmtorch-emulator")


def cached(key, suffix, make):
    """The file for `key`. If there is none, `make(path)` writes it, and it appears whole or not at all."""
    path = FOLDER / (hashlib.sha256(repr(key).encode()).hexdigest()[:32] + suffix)
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=FOLDER) as folder:
            make(Path(folder, path.name))
            Path(folder, path.name).replace(path)
    return path
