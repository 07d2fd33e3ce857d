"""Sound files, read and written a block at a time."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchsep.io.common import reading

SUFFIXES = (
    ".wav",
    ".wave",
    ".flac",
    ".ogg",
    ".oga",
    ".opus",
    ".aif",
    ".aiff",
    ".mp3",
    ".w64",
    ".rf64",
    ".caf",
)
_BLOCK = 2**20


class Sound:
    """One file, or one per microphone, as `(channels, length)` that is sliced as `sound[:, a:b]`.

    Attributes:
        peak: The largest magnitude read so far.
    """

    def __init__(self, paths: Sequence[Path], stack: ExitStack) -> None:
        self._files = {}
        for index, path in enumerate(paths):
            with reading(path, "sound"):
                self._files[index, path] = stack.enter_context(soundfile.SoundFile(path))
        first = self._files[0, paths[0]]
        for (_, path), file in self._files.items():
            if file.samplerate != first.samplerate:
                raise ValueError(
                    f"the sample rates differ: {paths[0]} has {first.samplerate} Hz, "
                    f"and {path} {file.samplerate} Hz"
                )
            if file.frames != first.frames:
                raise ValueError(
                    f"the lengths differ: {paths[0]} has {first.frames} samples, "
                    f"and {path} {file.frames}"
                )
        if first.frames == 0:
            raise ValueError(f"{paths[0]} holds no samples")
        self.rate, self.peak = first.samplerate, 0.0
        self.shape = (sum(file.channels for file in self._files.values()), first.frames)

    def __getitem__(self, index: tuple[slice, slice]) -> Tensor:
        start, stop, _ = index[1].indices(self.shape[1])
        parts = []
        for (_, path), file in self._files.items():
            with reading(path, "sound"):
                _seek(file, start)
                parts.append(file.read(stop - start, "float32", always_2d=True).T)
            if parts[-1].shape[1] < stop - start:
                raise ValueError(f"{path} ends before the {self.shape[1]} samples that it declares")
            if not np.isfinite(parts[-1]).all():
                where = start + int(np.isfinite(parts[-1]).all(0).argmin())
                raise ValueError(f"{path} contains NaN or Inf, first at sample {where}")
        block = torch.from_numpy(np.concatenate(parts))
        self.peak = max(self.peak, float(block.abs().max()))
        return block


def _seek(file: soundfile.SoundFile, position: int) -> None:
    if file.format not in ("OGG", "MP3"):
        file.seek(position)
        return
    # Seeking in a lossy stream is not exact to the sample, but reading up to the place is.
    if file.tell() > position:
        file.seek(0)
    while file.tell() < position and len(file.read(min(position - file.tell(), _BLOCK), "float32")):
        pass


def open_wav(path: Path, rate: int, length: int) -> soundfile.SoundFile:
    """A mono file of floats; RF64 if it is too long for plain WAV."""
    container = "WAV" if 4 * length < 2**32 - 2**10 else "RF64"
    return soundfile.SoundFile(path, "w", rate, 1, "FLOAT", format=container)


def scale_wav(source: Path, target: Path, gain: float) -> None:
    with soundfile.SoundFile(source) as old, open_wav(target, old.samplerate, old.frames) as new:
        for block in old.blocks(_BLOCK, dtype="float32"):
            new.write((gain * block).clip(-1, 1))
