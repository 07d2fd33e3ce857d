"""Which of a file's channels and samples are mixtures, and why the others are not."""

from itertools import groupby
from pathlib import Path

import numpy as np

from torchsep.io.common import Choices, chosen, listed
from torchsep.io.dataset import Channel, Dataset
from torchsep.io.formats.geotiff import Ground
from torchsep.io.tables import columns


def by_description(
    path: Path, data: Dataset, channels: list[Channel], choices: Choices
) -> tuple[list[int], dict[int, str]]:
    """The places of the channels to read, in order; and the others, with the reasons."""
    if choices.columns and data.kind != "table":  # which has chosen them itself
        places = chosen(path, [channel.name for channel in channels], choices.columns, "channel")
        return places, dict.fromkeys(set(range(len(channels))) - set(places), "by --columns")
    dropped = {i: channel.bad for i, channel in enumerate(channels) if channel.bad}
    suspects = {i: channel.suspect for i, channel in enumerate(channels) if channel.suspect}
    # A matrix with a row for each of them shows that the doubtful ones are channels after all.
    vouched = choices.channels in (len(channels), len(channels) - len(dropped))
    if not vouched and (data.kind == "table" or len(channels) - len(suspects | dropped) > 1):
        dropped = suspects | dropped
    if len(dropped) == len(channels):
        raise ValueError(f"{path} has no usable channel")
    return [place for place in range(len(channels)) if place not in dropped], dropped


def by_values(
    path: Path, data: Dataset, x: np.ndarray, channels: list[Channel], stored: int, choices: Choices
) -> dict[int, str]:
    """The rows of `x` to leave out too, with the reasons. The file has `stored` channels."""
    faults: dict[int, str] = {}
    if data.valid is not None:
        present = ~np.isnan(x).reshape(len(x), -1)
        counts, anywhere = np.count_nonzero(present, 1), np.count_nonzero(present.any(0))
        if not anywhere:
            raise ValueError(f"{path} holds no data: every value is NaN, or marked as missing")
        if choices.columns and not counts.all():
            raise ValueError(f"{channels[counts.argmin()].title} of {path} holds no data")
        # A sample needs all its channels, so such a one would cost more than it gives.
        if not (choices.columns or choices.factorising):
            faults = {
                int(i): "as holding few data" for i in np.flatnonzero(2 * counts < counts.max())
            }
        faults |= {int(row): "as holding no data" for row in np.flatnonzero(counts == 0)}
    if choices.columns:
        return faults
    doubts: dict[int, str] = {}
    if isinstance(data.origin, Ground):
        doubts = {i: "as holding no data" for i, band in enumerate(x) if not (abs(band) > 0).any()}
    elif data.kind == "recording" and choices.channels not in (stored, len(x)):
        doubts = {row: f"as {kind}" for row, kind in enumerate(columns.among_sensors(x)) if kind}
    return doubts | faults if len(x) - len(doubts | faults) > 1 else faults


def in_words(dropped: dict[int, str], channels: list[Channel]) -> list[str]:
    groups = groupby(sorted(dropped, key=lambda place: (dropped[place], place)), dropped.get)
    return [f"{listed([channels[i].title for i in group])} {why}" for why, group in groups]


def gaps_in_words(
    data: Dataset, x: np.ndarray, channels: list[Channel], noun: str, choices: Choices
) -> list[str]:
    """The samples that will be left out. A factorisation counts its single entries itself."""
    words = []
    if data.valid is not None:
        empty = np.isnan(x).reshape(len(x), -1)
        lacking = [channel.title for channel, row in zip(channels, empty, strict=True) if row.any()]
        if count := np.count_nonzero(empty.all(0) if choices.factorising else empty.any(0)):
            some = f" in {listed(lacking)}" * (len(lacking) < len(x))
            words.append(f"{count:,} {noun} as holding no data{some}")
    if data.rejected is not None:
        words.append(f"{np.count_nonzero(data.rejected):,} {noun} from the fit, as annotated bad")
    return words
