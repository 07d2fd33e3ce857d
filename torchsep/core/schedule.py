"""Per-layer values: constants in a classical solver, parameters in an unrolled one."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsep.core.batch import per_item
from torchsep.core.tensors import real_dtype

Scalar = float | Tensor

# Keeps exp() finite in float32 whatever an optimiser does to an offset.
_OFFSET_LIMIT = 30.0


class Positive(NamedTuple):
    """A value that training keeps above zero."""

    classical: float

    def shifted(self, offset: Tensor) -> Tensor:
        return self.classical * offset.clamp(-_OFFSET_LIMIT, _OFFSET_LIMIT).exp()


class Bounded(NamedTuple):
    """A value that training keeps inside (0, upper), by shifting its log-odds."""

    classical: float
    upper: float = 1.0

    def shifted(self, offset: Tensor) -> Tensor:
        odds = Positive(self.classical).shifted(offset)
        return self.upper * odds / (self.upper - self.classical + odds)


class Free(NamedTuple):
    """A value of either sign."""

    classical: float

    def shifted(self, offset: Tensor) -> Tensor:
        return self.classical + offset


class Preset(NamedTuple):
    """A value that depends on the step's number, and that training leaves alone.

    A step may branch on a bool or an int, and is then compiled once for each of its values.
    """

    classical: float


Knob = Positive | Bounded | Free | Preset


def learnable(knobs: Mapping[str, Knob]) -> list[str]:
    return [name for name, knob in knobs.items() if not isinstance(knob, Preset)]


class Layer:
    """What one step is told: `layer["step"]` is the value of the knob of that name.

    Attributes:
        index: The number of the step, from 0.
        values: All the knobs' values by name: numbers, or in an unrolled solver 0-d tensors. In an
            adaptive one they hold a value per item, shaped to broadcast against the iterate.
        prior: The solver's prior, or this layer's own copy of it; None if it has none.
    """

    def __init__(
        self, index: int, values: Mapping[str, Scalar], prior: nn.Module | None = None
    ) -> None:
        self.index = index
        self.values = values
        self.prior = prior

    def __getitem__(self, name: str) -> Scalar:
        return self.values[name]

    def like(self, name: str, other: Tensor) -> Scalar:
        """A knob's value, shaped to broadcast against another tensor with the batch first."""
        value = self[name]
        return per_item(value, other) if isinstance(value, Tensor) and value.ndim else value


class Schedule(nn.Module):
    """One parameter per knob, holding each layer's offset from the classical value.

    Offsets start at zero, so an untrained solver equals the fixed one in every dtype, and weight
    decay pulls towards it. `torch.nn.utils.parametrize` is not used because a module that has a
    parametrisation cannot be pickled, which spawned processes and `torch.save` need.
    """

    def __init__(self, names: Iterable[str], layers: int) -> None:
        super().__init__()
        for name in names:
            self.register_parameter(name, nn.Parameter(torch.zeros(layers)))

    def forward(
        self, knobs: Mapping[str, Knob], index: int, like: Tensor, shifts: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The offsets of one layer; `shifts (batch, knobs)` are added to them."""
        if not (names := learnable(knobs)):
            return {}
        # Stacked, so that a knob that these steps do not use has a zero gradient, as DDP requires.
        offsets = torch.stack([getattr(self, name)[index] for name in names])
        offsets = offsets.to(like.device, real_dtype(like))
        if shifts is not None:
            offsets = (offsets + shifts).T.reshape(len(names), -1, *[1] * (like.ndim - 1))
        return dict(zip(names, offsets.unbind(), strict=True))


class PerLayer(nn.ModuleList):
    """A copy of a prior for each layer of an unrolled solver."""


def layer_prior(prior: nn.Module | None, index: int) -> nn.Module | None:
    return prior[index] if isinstance(prior, PerLayer) else prior
