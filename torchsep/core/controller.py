"""The network of an adaptive solver, which shifts each item's knobs by its own statistics."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsep.core import safe
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon, real_dtype

MOST_STATISTICS = 12
_WIDTH = 48
# The furthest that it shifts a knob's offset, however strange the statistics are.
_REACH = 6.0


class Controller(nn.Module):
    """A perceptron that all layers share. Its last weights start at zero, so it shifts nothing."""

    def __init__(self, knobs: int, layers: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.maps = nn.ModuleList(
            [
                _linear(MOST_STATISTICS, _WIDTH, generator),
                _linear(_WIDTH, _WIDTH, generator),
                _linear(_WIDTH, knobs, generator, gain=0),
            ]
        )
        # Each layer's own bias tells the perceptron where in the network it is.
        places = torch.linspace(-1, 1, layers)[:, None]
        slopes = torch.randn(_WIDTH, generator=generator, device="cpu").to(places.device)
        self.places = nn.Parameter(places * slopes / 2)

    def forward(self, statistics: Sequence[Scalar], index: int, like: Tensor) -> Tensor:
        """The shifts `(batch, knobs)` for the layer with that index; `like` is the iterate."""
        if len(statistics) > MOST_STATISTICS:
            raise ValueError(f"_statistics may give {MOST_STATISTICS}, not {len(statistics)}")
        zeros = like.new_zeros(len(like), 1, dtype=real_dtype(like))
        columns = [zeros + (s.reshape(-1, 1) if isinstance(s, Tensor) else s) for s in statistics]
        signal = torch.cat([*columns, zeros.expand(-1, MOST_STATISTICS - len(columns))], 1)
        first, second, last = self.maps
        signal = functional.silu(_applied(first, signal) + self.places[index].to(zeros))
        signal = _applied(last, functional.silu(_applied(second, signal)))
        return _REACH * (signal / _REACH).tanh()


def _applied(layer: Any, signal: Tensor) -> Tensor:
    return functional.linear(signal, layer.weight.to(signal), layer.bias.to(signal))


@torch.no_grad()
def _linear(inputs: int, outputs: int, generator: torch.Generator, gain: float = 1) -> nn.Module:
    """It leaves torch's own generator alone."""
    layer = nn.utils.skip_init(nn.Linear, inputs, outputs, device=torch.empty(0).device)
    weights = torch.randn(outputs, inputs, generator=generator, device="cpu")
    layer.weight.copy_(weights * gain * (2 / inputs) ** 0.5)
    layer.bias.zero_()
    return layer


def log_ratio(part: Tensor, whole: Tensor) -> Tensor:
    """A statistic of two energies: a fifth of the logarithm of their ratio, finite even at 0."""
    floor = epsilon(part.float()) ** 2
    return 0.2 * (safe.divide(part, whole) + floor).log()
