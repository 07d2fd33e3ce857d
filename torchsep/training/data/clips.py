"""A folder of sound clips, held in memory and divided between the splits."""

import math
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from scipy.signal import resample_poly
from torch import Tensor

from torchsep.io import formats
from torchsep.io.formats.sound import Sound
from torchsep.training.data.drawn import divide_between_splits
from torchsep.training.data.random import Random


class Clips:
    """Every sound file under `folder` that is not silent, in mono at `rate` and unit power."""

    def __init__(self, folder: str, rate: int, held_out: float, together: int) -> None:
        root = Path(folder).expanduser()
        if not root.is_dir():
            raise FileNotFoundError(f"there is no folder {root}; give one that holds sound clips")
        paths = sorted(
            path
            for path in root.rglob("*")
            if path.suffix.lower() in formats.SUFFIXES["sound"].split()
            and not path.name.startswith(".")
        )
        self._clips = [clip for path in paths if (clip := _read(path, rate)) is not None]
        if len(self._clips) < together:
            raise ValueError(
                f"{root} holds {len(self._clips)} clips with sound, but a mixture needs {together}"
            )
        self._members = divide_between_splits(len(self._clips), held_out, least=together)

    def draw(
        self, random: Random, split: str, shape: tuple[int, int, int], level_spread: float
    ) -> Tensor:
        """Excerpts `(mixtures, sources, length)`, of different clips within each mixture.

        A short clip ends in silence. Each level is changed by up to `level_spread` dB.
        """
        (mixtures, count, length), members = shape, self._members[split]
        excerpts = torch.zeros(shape)
        for mixture in excerpts:
            chosen = members[random.sample(len(members), count)]
            for excerpt, clip in zip(mixture, (self._clips[c] for c in chosen), strict=True):
                start = random.size((0, max(len(clip) - length, 0)))
                excerpt[: len(clip)] = clip[start : start + length]
        decibels = random.uniform(mixtures, count, 1, ends=(-level_spread, level_spread))
        return 10 ** (decibels / 20) * excerpts.to(random.device)


def _read(path: Path, rate: int) -> Tensor | None:
    with ExitStack() as stack:
        sound = Sound([path], stack, [])
        samples = sound[:, :].mean(0).numpy()
    common = math.gcd(rate, sound.rate)
    samples = resample_poly(samples - samples.mean(), rate // common, sound.rate // common)
    level = np.sqrt(np.mean(np.square(samples, dtype=np.float64)))
    return torch.from_numpy((samples / level).astype(np.float32)) if level > 0 else None
