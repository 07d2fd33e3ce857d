"""Writing separated sources in the kind of their mixtures: all the files, or none."""

import re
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
from torchsep.io.tables.columns import as_numbers, bands_among
from torchsep.io.tables.writing import write_table

# A recording of more values than this is not written as text too.
_MOST_TEXT_VALUES = 2**25
_LARGEST_SHARE = 4
_NUMBERED = re.compile(r"(?:band|channel)[ _]?\d+", re.IGNORECASE)


class Wishes(NamedTuple):
    """How to write: images over their full range, and a table with its times."""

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

    def adopt(self, write: Callable[[Path], object]) -> None:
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
    gain = 1.0 if peak <= 1 or sound.peak > 1 else 1 / peak
    for path in paths:
        if gain != 1:
            with atomic_path(path) as scaled:
                audio.scale_wav(path, scaled, gain)
        if sound.marks:
            audio.add_marks(path, sound.marks)
    return gain


def of_sound(sound: audio.Sound, notes: list[str]) -> dict[str, Any]:
    """What the report should say about a sound that has been read through."""
    if not (runs := sound.invalid()):
        return {}
    count = sum(stop - start for start, stop in runs)
    notes.append(f"{count:,} samples were NaN or Inf, first at {runs[0][0] / sound.rate:g} s")
    return {"filled_in": runs}


def of_channels(mixtures: Mixtures) -> dict[str, Any]:
    """What the report should say about the input's channels."""
    units, white = [c.unit for c in mixtures.channels], mixtures.first and mixtures.first.white
    return {
        "channel_names": mixtures.names,
        "channel_numbers": [place + 1 for place in mixtures.places],
        "channel_units": units * any(units),
        "wavelengths": mixtures.wavelengths,
    } | ({"divided_by": white} if white not in (None, 1) else {})


def write_whole(
    folder: Folder,
    mixtures: Mixtures,
    sources: np.ndarray,
    names: list[str],
    wishes: Wishes,
    notes: list[str],
) -> dict[str, Any]:
    """`sources` are in the shape of the input's channels, with NaN where it had no data.

    Returns:
        What the report should say about the files.
    """
    first = mixtures.first
    assert first is not None
    if mixtures.kind == "image":
        return _write_images(folder, first, sources, names, wishes.stretch)
    if mixtures.kind == "array":
        suffix = first.origin.suffix if mixtures.reader == "arrays" else ".npy"
        oriented = np.moveaxis(sources, 0, mixtures.channel_axis)
        arrays.write_array(folder.file(f"sources{suffix}"), suffix, oriented)
        return {}
    if mixtures.kind == "table":
        along = first.along if wishes.keep_time else None
        header = [along.name] if along else []
        header += source_names(len(sources))
        write_table(folder.file("sources.csv"), sources.T, header, along.values if along else ())
        return {}
    if first.rate is None:
        writer = formats.module(mixtures.reader)
        folder.adopt(lambda scratch: writer.write(scratch, sources, names, first))
        return {}
    writer = formats.module("physionet" if mixtures.reader == "physionet" else "eeg_writing")
    folder.adopt(lambda scratch: writer.write(scratch, sources, names, first, notes))
    if sources.size <= _MOST_TEXT_VALUES:
        seconds = first.along.values if first.along else np.arange(sources.shape[1]) / first.rate
        write_table(folder.file("sources.csv"), sources.T, ["time", *names], seconds)
    return {"sample_rate": first.rate}


def _write_images(
    folder: Folder, first: Dataset, sources: np.ndarray, names: list[str], stretch: bool
) -> dict[str, Any]:
    folder.adopt(lambda scratch: formats.module("tiff").write(scratch, sources, names, first))
    if first.axes not in ("CYX", "CSYX"):
        return {}
    write_png = formats.module("pictures").write_png
    layers = sources.reshape(len(sources), -1, *sources.shape[-2:])
    # The sources of a GeoTIFF's integers may be such integers too, or else shares.
    full = getattr(first.origin, "full", 1) if np.nanmax(layers) > _LARGEST_SHARE else 1
    paths = [folder.file(f"source_{i + 1}.png") for i in range(len(sources))]
    ranges = [write_png(p, s, first, stretch, full) for p, s in zip(paths, layers, strict=True)]
    if (missing := np.isnan(layers[0]).any(0, keepdims=True)).any():
        write_png(folder.file("valid.png"), 1.0 - missing, first._replace(deep=False), False)
    return {"black_and_white": ranges}


def write_mixing(folder: Folder, mixing: Tensor, mixtures: Mixtures) -> None:
    """With the channels' names before the rows, or their wavelengths if the names say less."""
    values = mixing.cpu().numpy()
    if np.iscomplexobj(values):
        arrays.write_array(folder.file("mixing.npy"), ".npy", values)
        return
    names, wavelengths = mixtures.names, np.array(mixtures.wavelengths)
    corner = ["channel"] if names else ["wavelength"] * bool(len(wavelengths))
    said_already = bands_among(names) and list(as_numbers(names)) == mixtures.wavelengths
    numbered = said_already or all(map(_NUMBERED.fullmatch, names))
    labels = wavelengths if len(wavelengths) and numbered else names
    write_table(folder.file("mixing.csv"), values, corner + source_names(values.shape[1]), labels)


def source_names(count: int) -> list[str]:
    return [f"source_{index + 1}" for index in range(count)]
