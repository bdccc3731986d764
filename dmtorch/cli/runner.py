"""Runs a command as a shell expects: one line for an error, and silence for a closed pipe or Ctrl-C."""

import argparse
import atexit
import gc
import logging
import os
import sys
import warnings
from collections.abc import Callable
from typing import NoReturn

from dmtorch._internal.errors import USER_ERRORS, one_line, printable


class Parser(argparse.ArgumentParser):
    """Reports a wrong argument in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} -h)\n")


class _Escaping(logging.Formatter):
    """Messages hold the names of files, which may hold anything."""

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def run(program: str, job: Callable[[], int | None], *, verbose: bool = False) -> int:
    """The exit status of `job`. Messages go to standard error, so that standard output holds only results."""
    log, handler = logging.getLogger("dmtorch"), logging.StreamHandler()
    handler.setFormatter(_Escaping(f"{program}: %(message)s"))
    log.handlers = [handler]
    log.setLevel(logging.DEBUG if verbose else logging.INFO)
    # The imports make many objects that all stay alive. Searching them for garbage takes a second a command.
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: log.warning("warning: %s", " ".join(str(message).split()))
            # The decoders remark on odd metadata without naming the file. What matters comes as an error.
            warnings.filterwarnings("ignore", module=r"PIL\.")
            logging.getLogger("tifffile").setLevel(logging.CRITICAL)
            status = job()
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it exits.
        return 141
    except KeyboardInterrupt:
        return 130
    except (*USER_ERRORS, OverflowError) as error:
        if os.environ.get("DMTORCH_TRACEBACK"):
            raise
        log.error("error: %s", one_line(error))
        return 1
    finally:
        gc.set_threshold(*thresholds)
    return status or 0
