"""Who talks when, from the levels of the enhanced talkers."""

import torch
from torch import Tensor
from torch.nn import functional

_TICK_SECONDS = 0.1
# A talker is heard with this share of their own loud ticks' power, and this of all talkers' power.
_OF_OWN, _OF_ALL = 0.01, 0.15
# A pause of up to twice this many ticks does not end a turn, and a turn lasts at least so many.
_BRIDGED, _SHORTEST = 4, 3


class Turns:
    """Add the talkers' consecutive blocks `(talkers, time)`, then ask for their spans."""

    def __init__(self, rate: float) -> None:
        self._tick, self._rate = round(_TICK_SECONDS * rate), rate
        self._powers: list[Tensor] = []
        self._rest: list[Tensor] = []

    def add(self, block: Tensor) -> None:
        sound = torch.cat([*self._rest, block], 1)
        whole = sound.shape[1] // self._tick * self._tick
        self._powers.append(sound[:, :whole].unflatten(1, (-1, self._tick)).square().mean(2).cpu())
        self._rest = [sound[:, whole:].clone()]

    def spans(self) -> list[list[tuple[float, float]]]:
        """For each talker, when each turn starts and ends, in seconds."""
        if not self._powers:
            return []
        power = torch.cat(self._powers, 1)
        loud = power.topk(min(10, power.shape[1])).values[:, -1:]
        heard = ((power > _OF_OWN * loud) & (power > _OF_ALL * power.sum(0))).float()
        width, margin = 2 * _BRIDGED + 1, (2 * _BRIDGED, 2 * _BRIDGED)
        widened = functional.max_pool1d(functional.pad(heard, margin), width, 1)
        talking = -functional.max_pool1d(-widened, width, 1)
        edges = [
            row.nonzero().view(-1, 2).tolist() for row in functional.pad(talking, (1, 1)).diff()
        ]
        seconds = self._tick / self._rate
        return [
            [(round(a * seconds, 1), round(b * seconds, 1)) for a, b in own if b - a >= _SHORTEST]
            for own in edges
        ]
