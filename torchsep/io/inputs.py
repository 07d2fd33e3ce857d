"""Users' files of any kind, as mixtures: channels first, and nothing but channels."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.io import axes, formats
from torchsep.io.common import MOST_CHANNELS, Choices, check_size, existing
from torchsep.io.dataset import Dataset, Kind
from torchsep.io.formats.sound import Sound

_MOST_LISTED = 4


class Mixtures(NamedTuple):
    """What the input files hold.

    Attributes:
        reader: The name of the first file's module in `formats`.
        x: `(channels, samples)`, or `(channels, [others,] height, width)`.
        names: Of the channels; empty strings where the file has none.
        wavelengths: Of the channels, or none.
        places: Each channel's number among the `stored` ones, of which some may be left out.
        first: The first file as it was read, but with its channels first and without its values.
        shape: Of one channel, before the dimensions of `x` were joined or its pixels picked.
        channel_axis: Where the first file had its channels.
    """

    kind: Kind
    reader: str
    x: Tensor | Sound
    names: list[str]
    wavelengths: list[float]
    places: list[int]
    stored: int
    first: Dataset | None = None
    shape: tuple[int, ...] = ()
    channel_axis: int = 0


def read_mixtures(
    names: Sequence[str | Path], choices: Choices, notes: list[str], stack: ExitStack
) -> Mixtures:
    """The channels of all the files together. Sound files stay open until `stack` closes.

    `notes` gets a line for each file that says how it was read.
    """
    paths = [existing(name) for name in names]
    readers = [formats.identify(path, choices)[0] for path in paths]
    _check_one_kind(paths, ["image" if r in ("tiff", "pictures") else r for r in readers])
    if readers[0] == "sound":
        mixtures = _sound(paths, notes, stack)
    else:
        alone = len(paths) == 1
        choices = choices._replace(alone=alone, channels=choices.channels if alone else None)
        parts = [_read_one(*pair, choices, notes) for pair in zip(paths, readers, strict=True)]
        mixtures = _joined(paths, parts)
    channels = mixtures.x.shape[0]
    if channels < 2 and not (choices.factorising and mixtures.kind == "sound"):
        raise ValueError(
            f"{paths[0]} has only one channel (mono or grey); separation needs at least two, "
            "in one file or in several"
        )
    if channels > MOST_CHANNELS:
        raise ValueError(f"there are {channels} channels, above the limit of {MOST_CHANNELS}")
    return mixtures


def read_sound(names: Sequence[str | Path], notes: list[str], stack: ExitStack) -> Sound:
    """As `read_mixtures`, for a command that takes only sound, of one channel or more."""
    paths = [existing(name) for name in names]
    for path in paths:
        if formats.identify(path, Choices())[0] != "sound":
            raise ValueError(f"{path} is no sound file, such as WAV, FLAC or Ogg")
    sound = _sound(paths, notes, stack).x
    assert isinstance(sound, Sound)
    return sound


def _check_one_kind(paths: list[Path], kinds: list[str]) -> None:
    if len(examples := dict(zip(kinds, paths, strict=True))) > 1:
        listed = " and ".join(f"{kind} ({path})" for kind, path in examples.items())
        raise ValueError(f"the inputs must be of one kind, not {listed}")


def _sound(paths: list[Path], notes: list[str], stack: ExitStack) -> Mixtures:
    sound = Sound(paths, stack, notes)
    count, length = sound.shape
    listed, channels = ", ".join(map(str, paths)), f"{count} channel{'s' * (count > 1)}"
    notes.append(f"{listed}: {channels} of {length:,} samples at {sound.rate} Hz")
    names = [path.stem for path in paths] if len(paths) == count else [""] * count
    return Mixtures("sound", "sound", sound, names, [], list(range(count)), count)


def _read_one(path: Path, reader: str, choices: Choices, notes: list[str]) -> Mixtures:
    data = formats.read(path, choices, notes)
    axis, reason = axes.channel_axis(path, data, choices)
    if axis is None:
        # A column vector keeps its orientation in the output.
        column = data.kind == "array" and data.values.shape[-1] == 1 < data.values.shape[0]
        values = data.values.reshape(1, -1) if data.kind == "array" else data.values[None]
        axis, letters, where = -column, "C" + data.axes[-values.ndim + 1 :], ""
    else:
        values = np.moveaxis(data.values, axis, 0)
        letters = "C" + data.axes[:axis] + data.axes[axis + 1 :]
        where = data.layout or f"axis {axis} of {axes.describe(data)}" * (data.kind != "recording")
        if data.axes[axis] != "C":
            data = data._replace(names=(), wavelengths=(), bad=())
    stored, shape = len(values), values.shape[1:]
    names = list(data.names) if len(data.names) == stored else [""] * stored
    if not any(names) and stored == 1:
        names = [path.stem]

    dropped = _dropped(path, data, names, choices)
    places = [index for index in range(stored) if index not in dropped]
    if not places:
        raise ValueError(f"{path} has no usable channel")
    values, left_out = values[places] if dropped else values, list(data.left_out)
    titles = (
        data.origin
        if data.kind == "table"
        else [n or f"channel {i + 1}" for i, n in enumerate(names)]
    )
    for why, group in groupby(sorted(dropped, key=lambda i: (dropped[i], i)), dropped.get):
        left_out.append(f"{_listed([titles[index] for index in group])} {why}")
    if data.missing is not None and data.missing.any():
        values = values[:, ~data.missing]
        left_out.append(f"{data.missing.sum():,} pixels as holding no data")
    elif values.ndim > 4:
        values = values.reshape(len(values), -1, *shape[-2:])
    if not (choices.factorising or np.isfinite(values).all()):
        channel, *sample = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"{path} has a gap: {titles[places[channel]]} is NaN or Inf, first at sample "
            f"{', '.join(map(str, sample))}; cut that part out, or choose channels with --columns"
        )

    names = [names[index] for index in places]
    details = ", ".join(filter(None, [where, reason, _listed(names) * all(names)]))
    notes.append(
        f"{path}: {len(places)} channel{'s' * (len(places) > 1)}{f' ({details})' * bool(details)} "
        f"of {math.prod(values.shape[1:]):,} {'pixels' if 'Y' in letters else 'samples'}"
        + (f" at {data.rate:g} Hz" if data.rate else "")
        + "".join(f"; left out {entry}" for entry in left_out)
    )
    wavelengths = [data.wavelengths[i] for i in places] if len(data.wavelengths) == stored else []
    first = data._replace(values=np.empty(0), axes=letters)
    x = torch.from_numpy(np.ascontiguousarray(values))
    return Mixtures(data.kind, reader, x, names, wavelengths, places, stored, first, shape, axis)


def _dropped(path: Path, data: Dataset, names: list[str], choices: Choices) -> dict[int, str]:
    """The channels to leave out, with the reasons. A table has applied `--columns` itself."""
    if choices.columns and data.kind in ("recording", "cube"):
        known = {str(i + 1): i for i in range(len(names))} | {n: i for i, n in enumerate(names)}
        if unknown := [wanted for wanted in choices.columns if wanted not in known]:
            raise ValueError(f"{path} has no channel {unknown[0]!r}; it has {', '.join(names)}")
        chosen = {known[wanted] for wanted in choices.columns}
        return {index: "by --columns" for index in range(len(names)) if index not in chosen}
    # A matrix with a row for every column shows that the doubtful ones are channels after all.
    return dict(data.bad) | dict(data.suspect if choices.channels != len(names) else ())


def _listed(names: Sequence[str]) -> str:
    if len(names) <= _MOST_LISTED:
        return ", ".join(names)
    return f"{names[0]}, {names[1]} and {len(names) - 2} more up to {names[-1]}"


def _joined(paths: list[Path], parts: list[Mixtures]) -> Mixtures:
    if len(parts) == 1:
        return parts[0]
    tensors, files = [torch.as_tensor(part.x) for part in parts], [part.first for part in parts]
    leader = max(parts, key=lambda part: len(part.x.shape))
    assert leader.first is not None
    if leader.first.axes == "CSYX":  # a grey picture among coloured ones
        tensors = [t if t.ndim == 4 else t[:, None].expand(-1, 3, -1, -1) for t in tensors]
    for path, tensor, file in zip(paths, tensors, files, strict=True):
        assert file is not None
        if tensor.shape[1:] != tensors[0].shape[1:]:
            sizes = [" x ".join(map(str, t.shape[1:])) for t in (tensors[0], tensor)]
            word = "lengths" if tensor.ndim == 2 else "sizes"
            raise ValueError(
                f"the {word} differ: {paths[0]} has {sizes[0]} samples, and {path} {sizes[1]}"
            )
        if file.rate != leader.first.rate:
            raise ValueError(f"the sample rates of {paths[0]} and {path} differ")
        if not np.array_equal(file.missing, leader.first.missing):  # type: ignore[arg-type]
            raise ValueError(f"{paths[0]} and {path} lack data in different pixels")
    count = sum(map(len, tensors))
    check_size("the input", (count, *tensors[0].shape[1:]))
    return leader._replace(
        x=torch.cat(tensors),
        names=[name for part in parts for name in part.names],
        wavelengths=[w for part in parts for w in part.wavelengths]
        * all(p.wavelengths for p in parts),
        places=list(range(count)),
        stored=count,
        first=leader.first._replace(deep=any(file and file.deep for file in files)),
    )
