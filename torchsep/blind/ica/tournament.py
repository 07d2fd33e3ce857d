"""Visiting all pairs of rows, or of blocks of rows, in rounds of disjoint pairs."""

import torch
from torch import Tensor


def next_round(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Re-seat the players, who meet along dimension 1, by the circle method.

    With `n` in all, every two have met after `n - 1` rounds, and all are back in their seats.
    """
    if first.shape[1] == 1:
        return first, second
    return (
        torch.cat([first[:, :1], second[:, :1], first[:, 1:-1]], 1),
        torch.cat([second[:, 1:], first[:, -1:]], 1),
    )


def padded(rows: Tensor, multiple: int) -> Tensor:
    """`(batch, k, n)` with zero rows added until `multiple` divides their number."""
    return torch.nn.functional.pad(rows, (0, 0, 0, -rows.shape[1] % multiple))
