"""Reads text files as editors and spreadsheets save them."""

import re

from dmtorch._internal.files import FilePath

# A few numbers are too little to tell other code pages apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def decode(data: bytes, name: FilePath) -> str:
    """The content of the file `name`, with plain line ends."""
    from charset_normalizer import from_bytes

    # The library ranks readings as prose, and a table is none. Its right reading is the one nearest to ASCII.
    readings = map(str, from_bytes(data, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False))
    text = min(readings, key=lambda text: len(re.sub(r"[ -~\t\r\n]+", "", text)), default="\0")
    if "\0" in text:
        raise ValueError(f"{name}: holds binary data, not text")
    # Joined files carry byte-order marks in the middle, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
