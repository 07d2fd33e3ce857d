"""Sound files, read and written a block at a time."""

import re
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


class Sound:
    """One file, or one per microphone, as `(channels, length)` that is sliced as `sound[:, a:b]`.

    Attributes:
        peak: The largest magnitude read so far.
    """

    def __init__(self, paths: Sequence[Path], stack: ExitStack, notes: list[str]) -> None:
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
        self.rate, self.peak = first.rate, 0.0
        self.shape = (sum(file.channels for file in self._files), first.length)

    def __getitem__(self, index: tuple[slice, slice]) -> Tensor:
        start, stop, _ = index[1].indices(self.shape[1])
        block = torch.from_numpy(np.concatenate([file.read(start, stop) for file in self._files]))
        self.peak = max(self.peak, float(block.abs().max()))
        return block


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
            if not self._exact:
                # Such a header may only estimate the length.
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
        if not np.isfinite(samples).all():
            where = start + int(np.isfinite(samples).all(0).argmin())
            raise ValueError(f"{self.path} contains NaN or Inf, first at sample {where}")
        return samples

    def _rewind(self) -> None:
        self._file.close()
        self._file, self._position = _Stream(self.path), 0

    def _skip_to(self, position: int) -> None:
        while count := len(self._file.read(min(position - self._position, _BLOCK), "float32")):
            self._position += count


def open_wav(path: Path, rate: int, length: int) -> soundfile.SoundFile:
    """A mono file of floats; RF64 if it is too long for plain WAV."""
    container = "WAV" if 4 * length < 2**32 - 2**10 else "RF64"
    return soundfile.SoundFile(path, "w", rate, 1, "FLOAT", format=container)


def scale_wav(source: Path, target: Path, gain: float) -> None:
    with soundfile.SoundFile(source) as old, open_wav(target, old.samplerate, old.frames) as new:
        for block in old.blocks(_BLOCK, dtype="float32"):
            new.write((gain * block).clip(-1, 1))
