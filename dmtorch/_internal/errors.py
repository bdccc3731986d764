"""Errors as a command reports them."""

import re

USER_ERRORS = (OSError, ValueError, TypeError, MemoryError, RuntimeError)
# Control characters, those that break or reverse a line, and the bytes of a name that are no UTF-8.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """With escapes in place of what a terminal would obey."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(error: BaseException) -> str:
    """The cause, without Python's decoration."""
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return printable(f"{error.filename}: {error.strerror[0].lower()}{error.strerror[1:]}")
    # Ours are one line, unless a name holds a line break. Torch and the compilers write paragraphs.
    text = str(error) if isinstance(error, OSError | ValueError) else " ".join(str(error).split())
    return printable(text) or type(error).__name__
