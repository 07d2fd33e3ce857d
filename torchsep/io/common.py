"""What the readers share: size limits, optional packages, and turning their failures into ours."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# For all but sound, which is streamed. That many float64 values take 4 GB.
MOST_VALUES = 2**29
MOST_CHANNELS = 2048


class Choices(NamedTuple):
    """What a user says about a file that could be read in several ways.

    Attributes:
        channels: The number that the mixing matrix has rows for.
        alone: The file is the only input, so it must hold several channels.
        factorising: The method can do with one channel of sound, and with NaN in other data.
    """

    variable: str | None = None
    columns: Sequence[str] | None = None
    decimal: str | None = None
    encoding: str | None = None
    channel_axis: str | None = None
    as_table: bool = False
    channels: int | None = None
    alone: bool = True
    factorising: bool = False


def existing(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if path.is_file() and path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    return path


def check_size(path: object, shape: Sequence[int]) -> None:
    if math.prod(shape) > MOST_VALUES:
        raise ValueError(
            f"{path} holds {' x '.join(map(str, shape))} values, above the limit of {MOST_VALUES:,}"
        )


def check_finite(path: object, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(values))[0])
        raise ValueError(f"{path} contains NaN or Inf, first at index {where}")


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
