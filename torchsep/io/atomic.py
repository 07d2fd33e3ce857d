"""Writing files so that each is either whole or absent."""

import os
import re
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_PARTIAL = re.compile(r"\..+\.[0-9a-f]{8}\.partial")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A hidden path to write to, which replaces `path` only if the block ends without an error."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give the name of a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as held:
            _lock(held)
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """Remove the partial files of runs that were killed. Those of a live run are locked."""
    for path in folder.glob(".*.partial"):
        with suppress(OSError):
            with path.open("rb+") as file:
                abandoned = _PARTIAL.fullmatch(path.name) and _lock(file)
            if abandoned:
                path.unlink()


def check_writable(folder: Path) -> None:
    """Find out before a long run whether its output could be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise PermissionError(
            f"cannot write to the folder {nearest} ({error.strerror}); choose another --out"
        ) from None


def _lock(file: IO[bytes]) -> bool:
    """False if another holds the lock. Windows needs none, since it removes no open file."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:  # also where the file system has no locks
        return False
    return True
