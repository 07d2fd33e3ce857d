"""The signals to separate, and the tally of what a solver made of them."""

from collections import Counter
from collections.abc import Callable, Sequence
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
    """Signals, the device on which to work on them, and the repairs to make as they are read.

    Attributes:
        mend: Replaces faulty samples.
        channels: Those to keep; None keeps all.
        offsets: To subtract from the kept channels, as a column.
        gains: To multiply them by after that.
        spans: The stretches that `excerpts` draws on; by default the whole.
        valid: Of images, the pixels that an estimate may draw on; by default all.
    """

    signals: Signals
    device: torch.device
    mend: Callable[[Tensor], Tensor] | None = None
    channels: list[int] | None = None
    offsets: Tensor | None = None
    gains: Tensor | None = None
    spans: Sequence[tuple[int, int]] = ()
    valid: Tensor | None = None

    @property
    def shape(self) -> Sequence[int]:
        count, *others = self.signals.shape
        return (count if self.channels is None else len(self.channels), *others)

    def read(self, start: int, stop: int) -> Tensor:
        return self._repaired([(start, stop)])

    def excerpts(self, most: int, each: int) -> Tensor:
        """All the samples of the spans if there are at most so many, or else even excerpts."""
        spans = self.spans or [(0, self.shape[1])]
        length, count = sum(stop - start for start, stop in spans), max(most // each, 2)
        if length <= max(most, count * each):
            return self._repaired(spans)
        firsts = [(length - each) * index // (count - 1) for index in range(count)]
        parts, passed = [], 0
        for start, stop in spans:
            shifted = (first - passed + start for first in firsts)
            overlaps = ((max(at, start), min(at + each, stop)) for at in shifted)
            parts += [(first, last) for first, last in overlaps if first < last]
            passed += stop - start
        return self._repaired(parts)

    def _repaired(self, spans: Sequence[tuple[int, int]]) -> Tensor:
        parts = [self.signals[:, start:stop] for start, stop in spans]
        x = (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).to(self.device)
        x = x if self.mend is None else self.mend(x)
        x = x if self.channels is None else x[self.channels]
        x = x if self.offsets is None else x - self.offsets
        return x if self.gains is None else x * self.gains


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
