"""What the readers share: size limits, optional packages, and turning their failures into ours."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

# For all but sound, which is streamed. That many float64 values take 4 GB.
MOST_VALUES = 2**29
MOST_CHANNELS = 2048
_MOST_LISTED = 4
# The recordings that are folders: CTF, EGI and MEF.
FOLDERS = (".ds", ".mff", ".mefd")


class Choices(NamedTuple):
    """What a user says about a file that could be read in several ways.

    Attributes:
        channels: The number that the mixing matrix has rows for.
        alone: The file is the only input, so it must hold several channels.
        masked: The caller leaves invalid values out. Otherwise a file with any is refused.
        factorising: The method can do with one channel of sound, and leaves single values out.
    """

    variable: str | None = None
    columns: Sequence[str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    channel_axis: str | None = None
    as_table: bool = False
    channels: int | None = None
    alone: bool = True
    masked: bool = False
    factorising: bool = False


def existing(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if path.is_dir() and path.suffix.lower() not in FOLDERS:
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not path.exists():
        broken = f": it is a link to {path.readlink()}" if path.is_symlink() else ""
        raise FileNotFoundError(f"there is no file {path}{broken}")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return path


def beside(path: Path, *names: str) -> Path | None:
    """The first of these files that lies in the same folder, in any letter case."""
    for name in names:
        if (exact := path.with_name(name)).is_file():
            return exact
    found = {name.casefold(): path.with_name(name) for name in os.listdir(path.parent)}
    matches = (found[name.casefold()] for name in names if name.casefold() in found)
    return next(filter(Path.is_file, matches), None)


def start_of(path: Path, count: int = 32) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def check_size(path: object, shape: Sequence[int], advice: str = "") -> None:
    if math.prod(shape) > MOST_VALUES:
        sizes = " x ".join(map(str, shape))
        raise ValueError(f"{path} holds {sizes} values, above the limit of {MOST_VALUES:,}{advice}")


def check_whole(path: Path, declared: int) -> None:
    if (size := path.stat().st_size) < declared:
        raise ValueError(
            f"{path} is truncated: it has {size:,} bytes, but its header declares {declared:,}"
        )


def listed(names: Sequence[str]) -> str:
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return f"{names[0]}, {names[1]} and {len(names) - 2} more up to {names[-1]}"


def split_names(text: str | None) -> list[str] | None:
    """Those of an option such as `--columns`."""
    return None if text is None else [name.strip() for name in text.split(",")]


def check_once(columns: Sequence[str], places: Sequence[int]) -> None:
    for position, place in enumerate(places):
        if place in places[:position]:
            raise ValueError(f"{columns[position]!r} is chosen twice")


def chosen(path: object, names: Sequence[str], columns: Sequence[str], noun: str) -> list[int]:
    """The places of `columns`, which are names or numbers from 1, in their order."""
    known = {str(i + 1): i for i in range(len(names))}
    known |= {name: i for i, name in reversed(list(enumerate(names))) if name}
    if unknown := [wanted for wanted in columns if wanted not in known]:
        has = ", ".join(names) if all(names) else f"{len(names)}, numbered from 1"
        raise ValueError(f"{path} has no {noun} {unknown[0]!r}; it has {has}")
    check_once(columns, places := [known[wanted] for wanted in columns])
    return places


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise ModuleNotFoundError(
            f"{purpose} needs the package {module}; install it, or torchsep's [{extra}] extra"
        ) from None


@contextmanager
def reading(path: object, kind: str) -> Iterator[None]:
    """Wraps a library's reader, which may fail in any way on a damaged file."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from error
