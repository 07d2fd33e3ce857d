"""Sound files, read and written a block at a time."""

import re
import struct
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchsep.io.common import reading

_BLOCK = 2**20
# What libsndfile logs for the chunk of samples when the file is shorter than its header says.
_CUT_SHORT = re.compile(r"^\s*(?:data|SSND|Data size)\s*: (\d+) \(should be (\d+)\)", re.MULTILINE)
# A recorder that writes to a pipe cannot know the size, and puts a number at least this large.
_UNKNOWN_SIZE = 2**31 - 2**13
_UNKNOWN_LENGTH = 2**60
_MOST_INVALID_SHARE = 0.05
_LARGEST_MARK = 2**20


class Sound:
    """One file, or one per microphone, as `(channels, length)` that is sliced as `sound[:, a:b]`.

    Attributes:
        masked: Whether a few samples may be NaN or Inf, which then read as NaN.
        places: The files' channels that it gives, in its order.
        peak: The largest magnitude read so far.
        marks: The first file's start time and cue points, as chunks of a WAV file.
    """

    def __init__(
        self, paths: Sequence[Path], stack: ExitStack, notes: list[str], masked: bool = False
    ) -> None:
        self._files = [stack.enter_context(closing(_File(path, notes))) for path in paths]
        first = self._files[0]
        for file in self._files:
            if file.rate != first.rate:
                raise ValueError(
                    f"the sample rates differ: {first.path} has {first.rate} Hz, "
                    f"and {file.path} {file.rate} Hz"
                )
            if file.length != first.length:
                raise ValueError(
                    f"the lengths differ: {first.path} has {first.length} samples, "
                    f"and {file.path} {file.length}"
                )
        if first.length == 0:
            raise ValueError(f"{first.path} holds no samples")
        self.rate, self.peak, self.masked = first.rate, 0.0, masked
        self._paths = [file.path for file in self._files for _ in range(file.channels)]
        self.choose(list(range(len(self._paths))))
        self.marks = _marks(first.path)
        self._invalid = np.empty(0, int)

    def choose(self, places: list[int]) -> None:
        self.places, self.shape = places, (len(places), self._files[0].length)

    def __getitem__(self, index: tuple[slice, slice]) -> Tensor:
        start, stop, _ = index[1].indices(self.shape[1])
        block = np.concatenate([file.read(start, stop) for file in self._files])
        block = block if self.places == list(range(len(block))) else block[self.places]
        if not np.isfinite(peak := np.abs(block).max(initial=0)):
            block[invalid := ~np.isfinite(block)] = np.nan
            self._invalid = np.union1d(self._invalid, start + np.flatnonzero(invalid.any(0)))
            if len(self._invalid) > self.masked * _MOST_INVALID_SHARE * self.shape[1]:
                raise ValueError(
                    f"{self._paths[self.places[invalid.sum(1).argmax()]]} contains NaN or Inf, "
                    f"first at sample {self._invalid[0]}"
                    + ", and too many to fill in"
                    * self.masked
                )
            peak = np.nan_to_num(np.abs(block)).max()
        self.peak = max(self.peak, float(peak))
        return torch.from_numpy(block)

    def invalid(self) -> list[list[int]]:
        """The start and stop of each run of samples that were NaN or Inf, of those read so far."""
        runs = np.split(self._invalid, 1 + np.flatnonzero(np.diff(self._invalid) > 1))
        return [[int(run[0]), int(run[-1]) + 1] for run in runs if len(run)]


class _Stream(soundfile.SoundFile):
    """Read straight through. soundfile otherwise seeks after every read, which upsets a decoder."""

    def seekable(self) -> bool:
        return False


class _File:
    def __init__(self, path: Path, notes: list[str]) -> None:
        self.path, self._position = path, 0
        with reading(path, "sound"):
            self._file = file = soundfile.SoundFile(path)
            self.rate, self.channels, self.length = file.samplerate, file.channels, file.frames
            sizes = _CUT_SHORT.search(file.extra_info)
            if sizes and int(sizes[2]) + 8 < int(sizes[1]) < _UNKNOWN_SIZE:
                notes.append(
                    f"{path} is truncated: it holds {int(sizes[2]) / int(sizes[1]):.0%} of the "
                    "samples that its header declares, and only those were read"
                )
            # Seeking in a lossy stream is not exact to the sample, but reading up to the place is.
            self._exact = file.seekable() and file.format not in ("OGG", "MP3")
            self._exact &= 0 < self.length < _UNKNOWN_LENGTH
            if not self._exact:
                # Such a header may only estimate the length, or state none.
                self._rewind()
                self._skip_to(2**62)
                self.length = self._position

    def close(self) -> None:
        self._file.close()

    def read(self, start: int, stop: int) -> np.ndarray:
        with reading(self.path, "sound"):
            if self._exact:
                self._file.seek(start)
            else:
                if start < self._position:
                    self._rewind()
                self._skip_to(start)
            samples = self._file.read(stop - start, "float32", always_2d=True).T
        self._position = start + samples.shape[1]
        if self._position < stop:
            raise ValueError(f"{self.path} ends before the {self.length} samples that it declares")
        return samples

    def _rewind(self) -> None:
        self._file.close()
        self._file, self._position = _Stream(self.path), 0

    def _skip_to(self, position: int) -> None:
        while count := len(self._file.read(min(position - self._position, _BLOCK), "float32")):
            self._position += count


def open_wav(path: Path, rate: int, length: int) -> soundfile.SoundFile:
    """A mono file of floats; RF64 if it is too long for plain WAV."""
    container = "WAV" if 4 * length < 2**32 - 4 * _LARGEST_MARK else "RF64"
    return soundfile.SoundFile(path, "w", rate, 1, "FLOAT", format=container)


def scale_wav(source: Path, target: Path, gain: float) -> None:
    with soundfile.SoundFile(source) as old, open_wav(target, old.samplerate, old.frames) as new:
        for block in old.blocks(_BLOCK, dtype="float32"):
            new.write((gain * block).clip(-1, 1))


def _marks(path: Path) -> bytes:
    """A broadcast WAV's start time, and the cue points with their labels. soundfile has neither."""
    found = b""
    with path.open("rb") as file:
        if file.read(12)[::8] != b"RW":  # of RIFF or RF64, and of WAVE
            return found
        while len(head := file.read(8)) == 8 and head[:3].isalnum():
            name, size = struct.unpack("<4sI", head)
            if name not in (b"bext", b"cue ", b"LIST") or size > _LARGEST_MARK:
                file.seek(size + size % 2, 1)
                continue
            body = file.read(size + size % 2)
            if len(body) >= size and (name != b"LIST" or body.startswith(b"adtl")):
                found += head + body.ljust(size + size % 2, b"\0")
    return found


def add_marks(path: Path, marks: bytes) -> None:
    """To a finished file of `open_wav`."""
    with path.open("r+b") as file:
        place, form = (20, "<Q") if file.read(4) == b"RF64" else (4, "<I")
        size = file.seek(0, 2) + file.write(marks) - 8
        file.seek(place)
        file.write(struct.pack(form, size))
