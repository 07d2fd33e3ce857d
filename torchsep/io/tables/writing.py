"""Tables that any program reads, and in which text stays text."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchsep.io.tables import numbers


def write_table(
    path: Path, values: np.ndarray, names: Sequence[str], labels: Sequence[str] | np.ndarray = ()
) -> None:
    """Comma-separated UTF-8 with a header, and with `labels` a first column of names or times."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, names))
        for index, row in enumerate(values):
            first = [
                _as_text(c) if isinstance(c, str) else f"{c:.15g}"
                for c in labels[index : index + 1]
            ]
            writer.writerow([*first, *map(str, row)])


def _as_text(name: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula or a number."""
    name = " ".join(name.split())
    # Where the list separator is a semicolon, a spreadsheet starts a new cell after one.
    name = re.sub(r';(?=[\s"]*[=+\-@])', ";'", name)
    risky = name.lstrip('"').startswith(
        tuple("=+-@#%\uff1d\uff0b\uff0d\uff20")
    ) or numbers.is_number(name)
    return f"'{name}" if risky else name
