"""Relative Newton's line search. Each step tries one length, so the items of a batch keep pace."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, lu

# An item has stalled after this many steps that lowered neither the cost nor the error.
_PATIENCE = 12


class Change(NamedTuple):
    """By how much a move raises the cost, and the rounding error of that."""

    rise: Tensor
    rounding: Tensor

    @property
    def taken(self) -> Tensor:
        return ~(self.rise > self.rounding)


@torch.no_grad()
def cost_change(before: Tensor, after: Tensor, move: Tensor) -> Change:
    """Given the components' means of `h` at both ends of the move."""
    square = move[..., :-1]
    sign, volume = lu.slogdet(factor.identity(square) + square)
    rise = (after - before).sum((-2, -1)) - volume
    rounding = 2 * epsilon(rise) * (1 + before.abs()).sum((-2, -1))
    return Change(torch.where(sign > 0, rise, torch.inf), rounding)


class LineSearch(NamedTuple):
    """Each field is `(batch,)`."""

    length: Tensor  # of the next step
    error: Tensor  # infinite while the density is changing
    least_error: Tensor
    idle: Tensor  # steps since either the cost or the error fell

    @staticmethod
    def start(ones: Tensor) -> "LineSearch":
        return LineSearch(ones, ones * torch.inf, ones * torch.inf, 0 * ones)

    @property
    def hopeful(self) -> Tensor:
        """Whether the direction deserves another, shorter try."""
        return self.length > 0.02

    @property
    def stalled(self) -> Tensor:
        return self.idle >= _PATIENCE

    def after(self, change: Change, slope: Tensor, error: Tensor, same: Tensor) -> "LineSearch":
        """`slope` is the cost's along the move, and `same` says that the density stayed."""
        # A refused step is tried again at the minimum of the parabola through what is now known.
        shorter = (-0.5 * slope / (change.rise - slope)).detach().nan_to_num().clamp(0.1, 0.5)
        length = torch.where(change.taken, 1.0, self.length * shorter.log2().round().exp2())
        renewed = change.taken & ~same
        error = error.masked_fill(~same, torch.inf)
        least = self.least_error.masked_fill(renewed, torch.inf)
        gained = (change.rise < -change.rounding) | renewed | (error < 0.9 * least)
        idle = torch.where(gained, 0.0, self.idle + 1)
        return LineSearch(length, error, torch.minimum(error, least), idle)
