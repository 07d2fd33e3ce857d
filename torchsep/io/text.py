"""Text files in whatever encoding they were saved."""

import codecs
from pathlib import Path
from typing import TextIO

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
GUESSED = "cp1252"
_CONTROLS = bytes([*range(1, 9), *range(14, 26), *range(28, 32)])


def detect_encoding(path: Path) -> str:
    """What the file's mark or content shows, or `GUESSED`: code pages agree on numbers."""
    with path.open("rb") as file:
        block = file.read(2**20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        even, odd = block[::2].count(0), block[1::2].count(0)
        if max(even, odd) > len(block) / 4 and min(even, odd) < len(block) / 20:
            return "utf-16-le" if odd > even else "utf-16-be"
        controls = len(block) - len(block.translate(None, _CONTROLS))
        if (even + odd > len(block) / 100 and 0 in block.rstrip(b"\0")) or controls > len(
            block
        ) / 20:
            raise ValueError(f"{path} is neither text nor of a format that torchsep reads")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(2**20)
        except UnicodeDecodeError:
            return GUESSED
    return "utf-8"


def open_text(path: Path, encoding: str) -> TextIO:
    """Any line ending reads as a newline."""
    try:
        return path.open(encoding=encoding, errors="replace")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
