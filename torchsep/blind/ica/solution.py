"""What an ICA solver returns."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep.core import checks
from torchsep.core.precision import full_precision
from torchsep.core.solution import Solution
from torchsep.core.tensors import TensorLike, as_floating, restore


@dataclass(frozen=True, eq=False)
class ICASolution(Solution):
    """Separated sources, `value == unmixing @ (x - mean[..., None])`, with the maps both ways.

    Sources have unit variance and come in order of falling power in the channels. Where their
    sign is free, the largest entry of each column of `mixing` is positive.

    Attributes:
        unmixing: Shape `(..., components, channels)`.
        mixing: Shape `(..., channels, components)`.
        mean: Shape `(..., channels)`; for `NonNegativeICA`, only the part of the channels' means
            that its sources do not explain, such as a constant channel.
        levels: Rising values of each source that span its range, `(..., components, points)`.
        densities: The density at those levels under which each source was separated. Both come
            from the classical way of `RelativeNewtonICA` alone, and have no gradient.
    """

    unmixing: Tensor
    mixing: Tensor
    mean: Tensor
    levels: Tensor | None = None
    densities: Tensor | None = None

    def transform(self, x: TensorLike) -> Tensor:
        """The sources of new data `(..., channels, time)` from the same mixture."""
        return _apply(self.unmixing, "x", x, self.mean, 0 * self.unmixing[..., 0])

    def inverse_transform(self, sources: TensorLike) -> Tensor:
        """The channels that `(..., components, time)` sources give; zero a source to remove it."""
        return _apply(self.mixing, "sources", sources, 0 * self.unmixing[..., 0], self.mean)


def _apply(matrix: Tensor, name: str, signals: TensorLike, before: Tensor, after: Tensor) -> Tensor:
    (signals, matrix), precision = as_floating(**{name: signals, "the solution": matrix})
    checks.dimensions(name, signals, str(matrix.shape[-1]), "time")
    if signals.shape[-2] != matrix.shape[-1]:
        raise ValueError(
            f"{name} must have shape (..., {matrix.shape[-1]}, time), not {tuple(signals.shape)}"
        )
    with full_precision(signals.device):
        centred = signals - before[..., None]
        result = matrix.to(torch.result_type(matrix, centred)) @ centred + after[..., None]
    return restore(result, precision)
