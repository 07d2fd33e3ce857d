"""Users' files of any kind, as mixtures: channels first, and nothing but channels."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsep.io import axes, formats, screening
from torchsep.io.common import MOST_CHANNELS, Choices, check_size, chosen, existing, listed
from torchsep.io.dataset import Channel, Dataset, Kind
from torchsep.io.formats.sound import Sound


class Mixtures(NamedTuple):
    """What the input files hold.

    Attributes:
        reader: The name of the first file's module in `formats`.
        x: `(channels, samples)`, or `(channels, [others,] height, width)`. It is in physical
            units, and NaN where there is no valid value.
        channels: What the files say about each.
        places: Each channel's number among the `stored` ones, of which some may be left out.
        first: The first file as it was read, but with its channels first and without its values.
        shape: Of one channel, before the dimensions of `x` were joined.
        channel_axis: Where the first file had its channels.
    """

    kind: Kind
    reader: str
    x: Tensor | Sound
    channels: list[Channel]
    places: list[int]
    stored: list[Channel]
    first: Dataset | None = None
    shape: tuple[int, ...] = ()
    channel_axis: int = 0

    @property
    def names(self) -> list[str]:
        """Of the channels; none unless each has one."""
        names = [channel.name for channel in self.channels]
        return names * all(names)

    @property
    def wavelengths(self) -> list[float]:
        """Of the channels; none unless each has one."""
        wavelengths = [channel.wavelength for channel in self.channels]
        return wavelengths * all(wavelengths)

    def keeping(self, rows: list[int]) -> "Mixtures":
        assert isinstance(self.x, Tensor)
        channels, places = [self.channels[i] for i in rows], [self.places[i] for i in rows]
        return self._replace(x=self.x[rows], channels=channels, places=places)


class _File(NamedTuple):
    """A file whose values may be unread, with the axis of its channels and the reason for that."""

    path: Path
    reader: str
    data: Dataset
    axis: int | None
    reason: str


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
        mixtures = _sound(paths, choices, notes, stack)
    else:
        mixtures = _in_memory(paths, readers, choices, notes)
    channels = mixtures.x.shape[0]
    if channels < 2 and not (choices.factorising and mixtures.kind == "sound"):
        others = len(mixtures.stored) - 1
        why = f"usable channel of {others + 1} (see --columns)" if others else ""
        raise ValueError(
            f"{paths[0]} has only one {why or 'channel (mono or grey)'}; separation needs at "
            "least two, in one file or in several"
        )
    if channels > MOST_CHANNELS:
        raise ValueError(f"there are {channels} channels, above the limit of {MOST_CHANNELS}")
    return mixtures


def read_sound(
    names: Sequence[str | Path], choices: Choices, notes: list[str], stack: ExitStack
) -> Sound:
    """As `read_mixtures`, for a command that takes only sound, of one channel or more."""
    paths = [existing(name) for name in names]
    for path in paths:
        if formats.identify(path, choices)[0] != "sound":
            raise ValueError(f"{path} is no sound file, such as WAV, FLAC or Ogg")
    sound = _sound(paths, choices, notes, stack).x
    assert isinstance(sound, Sound)
    return sound


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _check_one_kind(paths: list[Path], kinds: list[str]) -> None:
    if len(examples := dict(zip(kinds, paths, strict=True))) > 1:
        found = " and ".join(f"{kind} ({path})" for kind, path in examples.items())
        raise ValueError(f"the inputs must be of one kind, not {found}")


def _sound(paths: list[Path], choices: Choices, notes: list[str], stack: ExitStack) -> Mixtures:
    for option in ("variable", "channel_axis"):
        if getattr(choices, option) is not None:
            raise ValueError(f"--{option.replace('_', '-')} is not for sound, such as {paths[0]}")
    sound = Sound(paths, stack, notes, masked=choices.masked and not choices.factorising)
    count, files = sound.shape[0], ", ".join(map(str, paths))
    names = [_stem(path) for path in paths] if len(paths) == count else [""] * count
    if choices.columns:
        sound.choose(chosen(files, names, choices.columns, "channel"))
    kept, stored = len(sound.places), [Channel(name) for name in names]
    notes.append(
        f"{files}: {kept} channel{'s' * (kept > 1)} of {sound.shape[1]:,} samples at "
        f"{sound.rate} Hz" + f"; left out {count - kept} by --columns" * (kept < count)
    )
    return Mixtures(
        "sound", "sound", sound, [stored[i] for i in sound.places], sound.places, stored
    )


def _in_memory(
    paths: list[Path], readers: list[str], choices: Choices, notes: list[str]
) -> Mixtures:
    alone, files = len(paths) == 1, list[_File]()
    choices = choices._replace(alone=alone, channels=choices.channels if alone else None)
    for path, reader in zip(paths, readers, strict=True):
        data = formats.look_into(path, choices, notes)
        if files and data.grid != files[0].data.grid and data.grid and files[0].data.grid:
            notes.append(f"{path} lies elsewhere than {paths[0]}, but was taken pixel by pixel")
        data = data.loaded(path) if data.kind == "array" and not choices.columns else data
        files.append(_File(path, reader, data, *axes.channel_axis(path, data, choices)))
    if not choices.columns or any(file.axis is not None for file in files):
        return _joined(paths, [_of_file(file, choices, notes) for file in files])
    # Each file is one channel, so these are what --columns chooses among.
    stems = [_stem(path) for path in paths]
    places = chosen("the input", stems, choices.columns, "channel")
    parts = [_of_file(files[i], choices._replace(columns=None), notes) for i in places]
    notes.extend(f"left out {p} by --columns" for i, p in enumerate(paths) if i not in places)
    mixtures = _joined([paths[i] for i in places], parts)
    return mixtures._replace(places=places, stored=[Channel(stem) for stem in stems])


def _of_file(file: _File, choices: Choices, notes: list[str]) -> Mixtures:
    path, _, data, axis, reason = file
    count = 1 if axis is None else data.values.shape[axis]
    own = axis is None or data.axes[axis] in ("C" if "C" in data.axes else "SZI")
    stored = list(data.channels) if own and len(data.channels) == count else [Channel()] * count
    if count == 1 and not (stored[0].name and axis is not None):
        stored = [stored[0]._replace(name=_stem(path))]
    stored = [
        c._replace(title=c.title or c.name or f"channel {i + 1}") for i, c in enumerate(stored)
    ]

    places, dropped = screening.by_description(path, data, stored, choices)
    data = data.loaded(path) if axis is None else data.loaded(path, axis, places)
    if axis is None:
        # A column vector keeps its orientation in the output.
        column = data.kind == "array" and data.values.shape[-1] == 1 < data.values.shape[0]
        values = data.physical().reshape(1, -1) if data.kind == "array" else data.physical()[None]
        axis, letters, where = -column, "C" + data.axes[-values.ndim + 1 :], ""
    else:
        values = np.moveaxis(data.physical(), axis, 0)
        letters = "C" + data.axes[:axis] + data.axes[axis + 1 :]
        where = data.layout or f"axis {axis} of {axes.describe(file.data)}" * (
            data.kind != "recording"
        )
    if not choices.masked:
        formats.check_valid(path, data)
    if faults := screening.by_values(
        path, data, values, [stored[i] for i in places], len(stored), choices
    ):
        dropped |= {places[row]: why for row, why in faults.items()}
        values = np.delete(values, list(faults), 0)
        places = [place for place in places if place not in dropped]

    channels, shape = [stored[place] for place in places], values.shape[1:]
    names, noun = [channel.name for channel in channels], "pixels" if "Y" in letters else "samples"
    details = ", ".join(filter(None, [where, reason, listed(names) * all(names)]))
    left_out = [*data.left_out, *screening.in_words(dropped, stored)]
    left_out += screening.gaps_in_words(data, values, channels, noun, choices)
    notes.append(
        f"{path}: {len(places)} channel{'s' * (len(places) > 1)}{f' ({details})' * bool(details)} "
        f"of {math.prod(shape):,} {noun}"
        + (f" at {data.rate:g} Hz" if data.rate else "")
        + "".join(f"; left out {entry}" for entry in left_out)
    )
    for rate in sorted({channel.rate for channel in channels} - {0}):
        others = listed([channel.title for channel in channels if channel.rate == rate])
        notes.append(f"{path}: resampled {others} from {rate:g} Hz to {data.rate:g} Hz")

    values = values.reshape(len(values), -1, *shape[-2:]) if values.ndim > 4 else values
    first = data._replace(values=np.empty(0), valid=None, axes=letters)
    x = torch.from_numpy(np.require(values, requirements=["C", "W"]))
    return Mixtures(data.kind, file.reader, x, channels, places, stored, first, shape, axis)


def _joined(paths: list[Path], parts: list[Mixtures]) -> Mixtures:
    if len(parts) == 1:
        return parts[0]
    tensors = [torch.as_tensor(part.x) for part in parts]
    files = [part.first for part in parts if part.first is not None]
    leader = max(parts, key=lambda part: len(part.x.shape))
    assert leader.first is not None
    if leader.first.axes == "CSYX":  # a grey picture among coloured ones
        tensors = [t if t.ndim == 4 else t[:, None].expand(-1, 3, -1, -1) for t in tensors]
    for path, tensor, file in zip(paths, tensors, files, strict=True):
        if tensor.shape[1:] != tensors[0].shape[1:]:
            sizes = [" x ".join(map(str, t.shape[1:])) for t in (tensors[0], tensor)]
            word = "lengths" if tensor.ndim == 2 else "sizes"
            raise ValueError(
                f"the {word} differ: {paths[0]} has {sizes[0]} samples, and {path} {sizes[1]}"
            )
        if file.rate != leader.first.rate:
            raise ValueError(f"the sample rates of {paths[0]} and {path} differ")
    channels = [channel for part in parts for channel in part.channels]
    check_size("the input", (len(channels), *tensors[0].shape[1:]))
    rejected = [file.rejected for file in files if file.rejected is not None]
    first = leader.first._replace(
        deep=any(file.deep for file in files), rejected=np.any(rejected, 0) if rejected else None
    )
    places = list(range(len(channels)))
    return leader._replace(
        x=torch.cat(tensors), channels=channels, places=places, stored=channels, first=first
    )
