"""Users' files of any kind, as mixtures or as a matrix."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.io import arrays, audio
from torchsep.io.common import MOST_CHANNELS, Choices, check_size, existing
from torchsep.io.tables import read_table

Kind = Literal["sound", "image", "array", "table"]

_IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth"), "pickles can run code; save it as .npy"),
    **dict.fromkeys((".xls", ".ods"), "save it as .xlsx or .csv"),
    **dict.fromkeys((".m4a", ".aac", ".mp4", ".wma"), "convert it to WAV or FLAC"),
}


class Mixtures(NamedTuple):
    """What the input files hold.

    Attributes:
        x: Channels first: `(channels, samples)`, or `(channels, [colours,] height, width)`.
        names: Of the channels; empty where the file has none.
        channel_axis: Where an array had its channels, 0 or -1.
        deep: Whether images had more than 8 bits.
    """

    kind: Kind
    x: Tensor | audio.Sound
    names: list[str]
    channel_axis: int = 0
    deep: bool = False


def kind_of(path: Path) -> Kind:
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise ValueError(f"{path} is of a format that torchsep does not read: {_REFUSED[suffix]}")
    if suffix in audio.SUFFIXES:
        return "sound"
    if suffix in _IMAGE_SUFFIXES:
        return "image"
    return "array" if suffix in arrays.SUFFIXES else "table"


def read_matrix(
    path: str | Path, choices: Choices, notes: list[str], rows: int | None = None
) -> Tensor:
    """`rows` is the number that the caller expects, if it knows."""
    path = existing(path)
    if kind_of(path) == "table":
        return torch.from_numpy(read_table(path, choices, notes, signals=False, rows=rows).values)
    if kind_of(path) != "array":
        raise ValueError(f"{path} cannot hold a matrix; give a table, .npy, .npz or .mat")
    values = arrays.read_array(path, choices.variable)
    if values.ndim != 2:
        raise ValueError(f"{path} holds an array of shape {values.shape}, not a matrix")
    return torch.from_numpy(values)


def read_mixtures(
    names: Sequence[str], choices: Choices, notes: list[str], stack: ExitStack
) -> Mixtures:
    """The channels of all the files together. Sound files stay open until `stack` closes."""
    paths = [existing(name) for name in names]
    kinds = {kind_of(path): path for path in paths}
    if len(kinds) > 1:
        listed = " and ".join(f"{kind} ({path})" for kind, path in kinds.items())
        raise ValueError(f"the inputs must be of one kind, not {listed}")
    kind = kind_of(paths[0])
    if kind == "sound":
        sound = audio.Sound(paths, stack)
        labels = [path.stem for path in paths] if len(paths) == sound.shape[0] else []
        mixtures = Mixtures(kind, sound, labels or [""] * sound.shape[0])
    else:
        parts = [_read_one(path, choices, notes, alone=len(paths) == 1) for path in paths]
        mixtures = _joined(paths, parts)
    channels = mixtures.x.shape[0]
    if channels < 2:
        raise ValueError(
            f"{paths[0]} has only one channel (mono or grey); separation needs at least two, "
            "in one file or in several"
        )
    if channels > MOST_CHANNELS:
        raise ValueError(f"there are {channels} channels, above the limit of {MOST_CHANNELS}")
    return mixtures


def _read_one(path: Path, choices: Choices, notes: list[str], alone: bool) -> Mixtures:
    kind, axis, deep = kind_of(path), 0, False
    names: list[str] = []
    if kind == "image":
        from torchsep.io.images import read_image  # its codecs are slow to import

        values, deep = read_image(path, notes)
        if alone and len(values) == 1:
            values = values[0]  # the colours are the mixtures
        elif values.shape[1] == 1:
            values = values[:, 0]
    else:
        if kind == "table":
            values, names = read_table(path, choices, notes, signals=True)
        else:
            values = np.atleast_2d(arrays.read_array(path, choices.variable))
        if values.ndim > 3:
            raise ValueError(
                f"{path} holds an array of shape {values.shape}; 3 dimensions is the most"
            )
        # There are always fewer channels than samples.
        if values.shape[-1] < values.shape[0]:
            values, axis = np.moveaxis(values, -1, 0), -1
        elif kind == "table":
            names = []
            notes.append(f"{path} is wider than long, so its rows were taken as the channels")
    if not any(names):
        names = [path.stem] if len(values) == 1 else [""] * len(values)
    return Mixtures(kind, torch.from_numpy(values), names, axis, deep)


def _joined(paths: list[Path], parts: list[Mixtures]) -> Mixtures:
    tensors = [torch.as_tensor(part.x) for part in parts]
    if parts[0].kind == "image" and any(tensor.ndim == 4 for tensor in tensors):
        tensors = [t if t.ndim == 4 else t[:, None].expand(-1, 3, -1, -1) for t in tensors]
    for path, tensor in zip(paths, tensors, strict=True):
        if tensor.shape[1:] != tensors[0].shape[1:]:
            sizes = [" x ".join(map(str, t.shape[1:])) for t in (tensors[0], tensor)]
            word = "lengths" if tensor.ndim == 2 else "sizes"
            raise ValueError(
                f"the {word} differ: {paths[0]} has {sizes[0]} samples, and {path} {sizes[1]}"
            )
    check_size("the input", (sum(map(len, tensors)), *tensors[0].shape[1:]))
    return parts[0]._replace(
        x=torch.cat(tensors) if len(tensors) > 1 else tensors[0],
        names=[name for part in parts for name in part.names],
        deep=any(part.deep for part in parts),
    )
