"""A folder of computed arrays, which many processes may share.

An entry is `v<FORMAT>/<first two digits of its key>/<key>.npz`. Its key covers the inputs and the options, and
the zip's checksums tell a damaged one.
"""

import hashlib
import io
import json
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmtorch._internal.files import FilePath, write_whole

FORMAT = 1


def cached(
    folder: FilePath, key: Any, names: Collection[str], compute: Callable[[], dict[str, Tensor]]
) -> dict[str, Tensor]:
    """The tensors `names` stored under the JSON data `key`; computed and stored if missing or damaged."""
    digest = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()
    path = Path(folder, f"v{FORMAT}", digest[:2], f"{digest}.npz")
    # Damage raises many kinds of error, and all have the same cure.
    with suppress(Exception), path.open("rb") as file, np.load(file) as entry:
        if entry.zip.testzip() is None and entry["key"] == digest:
            return {name: torch.from_numpy(entry[name]) for name in names}

    tensors, buffer = compute(), io.BytesIO()
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in tensors.items()}
    np.savez(buffer, key=digest, **arrays)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, buffer.getvalue())
    return tensors
