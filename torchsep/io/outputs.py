"""Writing separated sources in the kind of their mixtures: all the files, or none."""

import shutil
import tempfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsep.io import formats
from torchsep.io.atomic import atomic_path
from torchsep.io.dataset import Dataset
from torchsep.io.formats import arrays
from torchsep.io.formats import sound as audio
from torchsep.io.inputs import Mixtures
from torchsep.io.tables.writing import write_table

# A recording of more values than this is not written as text too.
_MOST_TEXT_VALUES = 2**25


class Wishes(NamedTuple):
    """How to write: an array's `suffix`, images over their full range, a table with its times."""

    suffix: str
    stretch: bool
    keep_time: bool


class Folder(ExitStack):
    """Its files appear when the block ends, the first one named last; after an error none does."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.names: list[str] = []

    def file(self, name: str) -> Path:
        self.names.append(name)
        return self.enter_context(atomic_path(self.path / name))

    def adopt(self, write: Callable[[Path], None]) -> None:
        """Take over the files of a library that names them itself, in a folder that it is given."""
        with tempfile.TemporaryDirectory() as scratch:
            write(Path(scratch))
            for path in sorted(Path(scratch).iterdir()):
                shutil.copyfile(path, self.file(path.name))


def write_sound(folder: Folder, sound: audio.Sound, blocks: Iterable[Tensor], count: int) -> float:
    """Returns the gain that kept the sources within full scale, where the mixtures were."""
    paths, peak = [folder.file(f"source_{i + 1}.wav") for i in range(count)], 0.0
    with ExitStack() as stack:
        files = [stack.enter_context(audio.open_wav(p, sound.rate, sound.shape[1])) for p in paths]
        for block in blocks:
            peak = max(peak, float(block.abs().max()))
            for file, samples in zip(files, block.cpu().numpy(), strict=True):
                file.write(samples)
    if peak <= 1 or sound.peak > 1:
        return 1.0
    for path in paths:
        with atomic_path(path) as scaled:
            audio.scale_wav(path, scaled, 1 / peak)
    return 1 / peak


def write_whole(
    folder: Folder, mixtures: Mixtures, sources: np.ndarray, names: list[str], wishes: Wishes
) -> dict[str, Any]:
    """For sources that are `in_place`. Returns what the report should say about the files."""
    first, writer = mixtures.first, formats.module(mixtures.reader)
    assert first is not None
    if mixtures.kind == "image":
        return _write_images(folder, first, sources, names, wishes.stretch)
    if mixtures.kind == "array":
        suffix = wishes.suffix if mixtures.reader == "arrays" else ".npy"
        oriented = np.moveaxis(sources, 0, mixtures.channel_axis)
        arrays.write_array(folder.file(f"sources{suffix}"), suffix, oriented)
        return {}
    if mixtures.kind == "table":
        along = first.along if wishes.keep_time else None
        header = [along.name] if along else []
        header += source_names(len(sources))
        write_table(folder.file("sources.csv"), sources.T, header, along.values if along else ())
        return {}
    folder.adopt(lambda scratch: writer.write(scratch, sources, names, first))
    if first.rate is None:
        return {}
    if sources.size <= _MOST_TEXT_VALUES:
        seconds = np.arange(sources.shape[1]) / first.rate
        write_table(folder.file("sources.csv"), sources.T, ["time", *names], seconds)
    return {"sample_rate": first.rate}


def in_place(mixtures: Mixtures, sources: np.ndarray) -> np.ndarray:
    """The sources in the shape of the input's channels, with NaN where it had no data."""
    missing = None if mixtures.first is None else mixtures.first.missing
    if missing is None or not missing.any():
        return sources.reshape(len(sources), *mixtures.shape)
    placed = np.full((len(sources), *mixtures.shape), np.nan, sources.dtype)
    placed[:, ~missing] = sources
    return placed


def _write_images(
    folder: Folder, first: Dataset, sources: np.ndarray, names: list[str], stretch: bool
) -> dict[str, Any]:
    flat = first.axes in ("CYX", "CSYX")
    if first.origin or not flat:  # a microscope's stack
        folder.adopt(
            lambda scratch: formats.module("tiff").write(scratch, sources, names, first.axes)
        )
    if not flat:
        return {}
    write_png = formats.module("pictures").write_png
    layers = sources.reshape(len(sources), -1, *sources.shape[-2:])
    paths = [folder.file(f"source_{i + 1}.png") for i in range(len(sources))]
    ranges = [write_png(p, s, first.deep, stretch) for p, s in zip(paths, layers, strict=True)]
    return {"black_and_white": ranges}


def write_mixing(folder: Folder, mixing: Tensor, channels: list[str]) -> None:
    values = mixing.cpu().numpy()
    if np.iscomplexobj(values):
        arrays.write_array(folder.file("mixing.npy"), ".npy", values)
        return
    labels = channels * all(channels)
    names = ["channel"] * bool(labels) + source_names(values.shape[1])
    write_table(folder.file("mixing.csv"), values, names, labels)


def source_names(count: int) -> list[str]:
    return [f"source_{index + 1}" for index in range(count)]
