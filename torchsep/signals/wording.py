"""How warnings name channels and outputs: by ordinals, which read alike in Python and the shell."""

from collections.abc import Sequence

_MOST_LISTED = 5


def ordinal(index: int) -> str:
    number = index + 1
    suffix = {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{'th' if number % 100 in (11, 12, 13) else suffix}"


def named(indices: Sequence[int], noun: str = "channel") -> str:
    """As in "the 1st and 3rd channels"."""
    *others, last = map(ordinal, indices)
    if len(indices) > _MOST_LISTED:
        return f"{len(indices)} {noun}s from the {others[0]} to the {last}"
    return f"the {', '.join(others)} and {last} {noun}s" if others else f"the {last} {noun}"
