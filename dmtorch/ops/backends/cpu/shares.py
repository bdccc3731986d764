"""Shares out work that is not spread evenly over its items."""

from collections.abc import Callable

from dmtorch.ops.backends.cpu.threads import parallel

_PIECES = 2


def evenly(worker: Callable[[], Callable[[int, int], None]], count: int, grain: int = 1) -> None:
    """`parallel`, with a part of each half of the items for every thread.

    `worker` makes a thread's function (start, stop).
    """
    length = -(-count // _PIECES)

    def work(start: int, stop: int) -> None:
        run = worker()
        if stop - start == length:
            run(0, count)
        else:
            for first in range(0, count - start, length):
                run(first + start, min(first + stop, count))

    parallel(work, length, -(-grain // _PIECES))
