"""Errors as a command reports them."""

USER_ERRORS = (OSError, ValueError, TypeError, MemoryError, RuntimeError)


def one_line(error: BaseException) -> str:
    """The cause, without Python's decoration."""
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return f"{error.filename}: {error.strerror[0].lower()}{error.strerror[1:]}"
    return " ".join(str(error).split()) or type(error).__name__
