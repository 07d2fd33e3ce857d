"""Writing separated sources in the kind of their mixtures: all the files, or none."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep.io import arrays, audio
from torchsep.io.atomic import atomic_path
from torchsep.io.inputs import Mixtures
from torchsep.io.tables import write_table


class Folder(ExitStack):
    """Its files appear when the block ends, the first one named last; after an error none does."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.names: list[str] = []

    def file(self, name: str) -> Path:
        self.names.append(name)
        return self.enter_context(atomic_path(self.path / name))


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
    folder: Folder, mixtures: Mixtures, blocks: Iterable[Tensor], suffix: str, blind: bool
) -> dict[str, Any]:
    """For all but sound. Returns what the report should say about the files."""
    sources = torch.cat([block.cpu() for block in blocks], 1).numpy()
    if mixtures.kind == "image":
        from torchsep.io.images import write_png

        layers = sources.reshape(len(sources), -1, *sources.shape[-2:])
        paths = [folder.file(f"source_{i + 1}.png") for i in range(len(sources))]
        ranges = [write_png(p, s, mixtures.deep, blind) for p, s in zip(paths, layers, strict=True)]
        return {"black_and_white": ranges}
    if mixtures.kind == "array":
        oriented = np.moveaxis(sources, 0, mixtures.channel_axis)
        arrays.write_array(folder.file(f"sources{suffix}"), suffix, oriented)
    else:
        write_table(folder.file("sources.csv"), sources.T, source_names(len(sources)))
    return {}


def write_mixing(folder: Folder, mixing: Tensor, channels: list[str]) -> None:
    values = mixing.cpu().numpy()
    if np.iscomplexobj(values):
        arrays.write_array(folder.file("mixing.npy"), ".npy", values)
        return
    labels = channels if all(channels) else None
    names = ["channel"] * bool(labels) + source_names(values.shape[1])
    write_table(folder.file("mixing.csv"), values, names, labels)


def source_names(count: int) -> list[str]:
    return [f"source_{index + 1}" for index in range(count)]
