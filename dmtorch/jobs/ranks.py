"""Divides a job among the processes of torchrun, or of `--share`."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

import torch

from dmtorch._internal.checks import whole


class Share(NamedTuple):
    """This process's `rank` among `ranks`. Its `title` begins its summary, and is empty if it is alone."""

    rank: int
    ranks: int
    title: str

    def has(self, number: int) -> bool:
        """Whether the piece of work with this `number` is its own."""
        return number % self.ranks == self.rank


@contextmanager
def sharing(share: Sequence[int] | None) -> Iterator[Share]:
    """`share` is K and N of `--share`. All ranks leave together, since torchrun kills the rest when one fails."""
    launched = "TORCHELASTIC_RUN_ID" in os.environ
    rank, ranks = (int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])) if launched else (0, 1)
    if not launched and not share and os.environ.get("WORLD_SIZE", "1") != "1":
        logging.getLogger("dmtorch").info(
            "ignoring RANK and WORLD_SIZE outside torchrun; to do only a part of the pairs, pass --share"
        )
    together = ranks > 1
    if share:
        shares = whole("N of --share", share[1], 1, 10**6)
        rank, ranks = rank * shares + whole("K of --share", share[0], 0, shares - 1), ranks * shares
    if together:
        torch.distributed.init_process_group("gloo", timeout=timedelta(days=30))
    yield Share(rank, ranks, "" if ranks == 1 else f"share {rank} of {ranks}: " if share else f"rank {rank}: ")
    if together:
        torch.distributed.barrier()
        torch.distributed.destroy_process_group()
