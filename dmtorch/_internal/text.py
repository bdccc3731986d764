"""Decodes text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

WRONG_ENCODING = "not UTF-8 or UTF-16 text; save the file as UTF-8"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes, name: str | Path, errors: str = "strict") -> str:
    """UTF-8, UTF-16 or UTF-32 as text with plain line ends. `name` is the file, for messages.

    With `errors="replace"`, bytes of another encoding become U+FFFD.
    """
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(data) % 2 == 0 and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{name}, line {line}: {WRONG_ENCODING}") from None
    if "\0" in text:
        raise ValueError(f"{name}, line {text[: text.index(chr(0))].count(chr(10)) + 1}: binary data, not text")
    # Joined files carry byte-order marks in the middle, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
