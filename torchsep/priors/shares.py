"""A learned denoiser for the shares of a few spectra from a large library."""

import torch
from torch import Tensor, nn

from torchsep.core import checks

_REMEMBERED = 2
# The biases count in tenths, which is about the size of a share.
_UNIT = 0.1


class ShareNet(nn.Module):
    """Corrects `max(noisy, 0)` by a small perceptron that sees one share at a time.

    It also sees how uncertain that share is. In `SUnSAL` it remembers its last input and answer,
    and two numbers of its own. Train it with `share_prior=False`.

    Args:
        width: The number of hidden units.
    """

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.width = checks.integer("width", width, least=1, most=1024)
        self.hidden = nn.Linear(5 + _REMEMBERED, width)
        self.write = nn.Linear(width, 1 + _REMEMBERED, bias=False)
        nn.init.zeros_(self.write.weight[0])

    def first_memory(self, shares: Tensor) -> tuple[Tensor, ...]:
        """Zeros for the last input, the last answer, and its own numbers."""
        return (torch.zeros_like(shares),) * (2 + _REMEMBERED)

    def forward(
        self, noisy: Tensor, noise_std: Tensor, memory: tuple[Tensor, ...] | None = None
    ) -> Tensor | tuple[Tensor, tuple[Tensor, ...]]:
        last, positive = self.first_memory(noisy) if memory is None else memory, noisy.relu()
        seen = torch.stack([noisy, positive, noise_std.expand_as(noisy), *last]).flatten(1)
        hidden = torch.addmm(_UNIT * self.hidden.bias[:, None], self.hidden.weight, seen).relu_()
        change, *kept = (self.write.weight @ hidden).view(-1, *noisy.shape)
        estimate = positive + change
        return estimate if memory is None else (estimate, (noisy, estimate, *kept))

    def extra_repr(self) -> str:
        return f"width={self.width}"
