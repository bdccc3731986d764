"""Notices that a data set gives other images for the same index, which no cache can serve."""

import warnings
import zlib
from contextlib import suppress

import torch

_SLOTS = 1024


class RepeatWatch:
    """Remembers the images of up to `_SLOTS` indexes. Its memory is shared, because workers end with each epoch."""

    def __init__(self) -> None:
        # A slot holds a checksum of the index above one of the images. The last tells whether it has warned.
        self._slots = torch.zeros(_SLOTS + 1, dtype=torch.int64)
        with suppress(RuntimeError):  # Without shared memory there are no workers either.
            self._slots.share_memory_()

    def see(self, index: object, digests: list[str]) -> None:
        """Warn, once, if `index` had images with other `digests` before."""
        which, what = (zlib.crc32(str(value).encode()) >> 1 for value in (index, digests))
        slot, entry = which % _SLOTS, 1 << 62 | which << 31 | what
        known = int(self._slots[slot])
        if not known:
            self._slots[slot] = entry
        elif known >> 31 == entry >> 31 and known != entry and not self._slots[-1]:
            self._slots[-1] = 1
            warnings.warn(
                f"GuidedDataset: item {index} has other images than before, so the cache grows and does not help; "
                "move random augmentation from the wrapped data set to GuidedDataset(transform=...)",
                stacklevel=2,
            )
