"""The signals to separate, and the tally of what a solver made of them."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.core.solution import Solution, Status, count_statuses


class Signals(Protocol):
    """A tensor with channels first, or a file that is read as it is sliced."""

    @property
    def shape(self) -> Sequence[int]: ...

    def __getitem__(self, index: tuple[slice, slice], /) -> Tensor: ...


class Recording(NamedTuple):
    """Signals, and the device on which to work on them."""

    signals: Signals
    device: torch.device

    @property
    def shape(self) -> Sequence[int]:
        return self.signals.shape

    def read(self, start: int, stop: int) -> Tensor:
        return self.signals[:, start:stop].to(self.device)

    def excerpts(self, most: int, each: int) -> Tensor:
        """All the samples if there are at most so many, or else evenly spread excerpts."""
        length, count = self.shape[1], max(most // each, 2)
        if length <= max(most, count * each):
            return self.read(0, length)
        starts = [(length - each) * index // (count - 1) for index in range(count)]
        return torch.cat([self.read(start, start + each) for start in starts], 1)


class Tally:
    """How many of a solver's problems have ended in each `Status`, and the most steps of any."""

    def __init__(self, cautions: dict[str, None] | None = None) -> None:
        self.statuses: Counter[Status] = Counter()
        self.iterations = 0
        self.cautions = {} if cautions is None else cautions  # each sentence once

    def add(self, solution: Solution) -> None:
        self.statuses += count_statuses(solution.status)
        self.cautions |= dict.fromkeys(solution.cautions)
        self.iterations = max(self.iterations, int(solution.iterations.max()))
