"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

_SPACES = " '\u2019\u00a0\u202f\u2009"
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{grouping}{_SPACES}]\d{{3}})+|\d+)"
    return re.compile(rf"[-+\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    decimal: str.maketrans(
        {"\u2212": "-", "d": "e", "D": "e", decimal: ".", other: None} | dict.fromkeys(_SPACES)
    )
    for decimal, other in (".,", ",.")
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "?", "inf", "-inf", "+inf"}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING or (cell[0] == "#" and cell[-1] in "!?")


def parse(cell: str, decimal: str) -> float | None:
    return float(cell.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(cell) else None


def proven_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that reads with only one of them."""
    for cell in cells:
        fitting = [decimal for decimal, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            return fitting[0]
    return None
