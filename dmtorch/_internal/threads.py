"""Runs a function outside the state of the calling thread."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_Result = TypeVar("_Result")


def in_new_thread(function: Callable[[], _Result]) -> _Result:
    """`function()`, free of the caller's inference mode, autocast, tracers and transforms, which belong to a thread.

    An executor would not do, because it refuses work once the main thread has ended.
    """
    outcome: Future[_Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run, name="dmtorch").start()
    except RuntimeError:  # Python 3.12 starts no thread while it shuts down.
        run()
    return outcome.result()
