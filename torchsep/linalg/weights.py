"""The weight `W` of a least-squares cost `r^H W r / 2`, kept as a root that whitens residuals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.batch import flatten_batch
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor


class Weights(NamedTuple):
    """Block-diagonal weights: a number per residual has blocks of 1, a full matrix one block.

    Attributes:
        root: `W = root root^H` for each block, shape `(1 or batch, blocks, size, size)`.
        used: False for the residuals whose weight is zero, shape `(1 or batch, n)`.
    """

    root: Tensor
    used: Tensor

    def whiten(self, rows: Tensor) -> Tensor:
        """Apply `root^H` along the last dimension of `(..., batch, n)`; a masked NaN gives 0."""
        rows = torch.where(self.used, rows, 0.0)
        blocks, size = self.root.shape[1:3]
        if size == 1:
            return rows * self.root.flatten(1)
        dtype = torch.promote_types(rows.dtype, self.root.dtype)
        split = rows.to(dtype).unflatten(-1, (blocks, size))
        return torch.einsum("...bki,bkij->...bkj", split, self.root.conj().to(dtype)).flatten(-2)


def read_weights(
    weight: Tensor, batch: Sequence[int], shape: Sequence[int], checked: bool
) -> Weights:
    """Interpret `weight` for residuals of `shape`; `checked` allows checks that read values."""
    n, size = math.prod(shape), weight.shape[-1] if weight.ndim else 1
    layouts = [(tuple(shape), 1), ((n,), 1), ((n, n), n), ((n // size, size, size), size)]
    layouts = [(event, size) for event, size in layouts if n % size == 0]
    # As for data, a reading with the batch's dimensions comes before one that all items share.
    fitting = [
        (event, size)
        for leading in (tuple(batch), ())
        for event, size in layouts
        if weight.shape[len(leading) :] == event
        and all(have in (1, want) for have, want in zip(weight.shape, leading, strict=False))
        and weight.ndim == len(leading) + len(event)
    ]
    if not fitting:
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but for {n} residuals it must be ({n},), "
            f"({n}, {n}) or (blocks, size, size), alone or after the batch's {tuple(batch)}"
        )
    if checked:
        checks.finite("weight", weight)
    event, size = fitting[0]
    if checked and any(other != size and _could_be_meant(weight) for _, other in fitting[1:]):
        raise ValueError(
            f"weight of shape {tuple(weight.shape)} could be each item's own or shared by all; "
            "pass weight[None] to share it, or weight[..., None, None] for one number per residual"
        )
    blocks = flatten_batch(weight, batch, len(event)).reshape(-1, n // size, size, size)
    diagonal = factor.diagonal(blocks)
    if checked and (diagonal < 0).any():
        raise ValueError("weight must not be negative")
    used = diagonal != 0
    if size == 1:
        return Weights(safe.sqrt(diagonal)[..., None], used.flatten(1))

    scale = torch.where(used, diagonal, 1.0).sqrt()
    unit = blocks / (scale[..., None] * scale[..., None, :])
    # The shift lets a semi-definite matrix be factorised.
    shift = torch.diag_embed(~used + 4 * size * epsilon(scale) * torch.ones_like(scale))
    root, definite = factor.try_cholesky(0.5 * (unit + unit.mH) + shift)
    if checked and (not definite.all() or (unit - unit.mH).abs().max() > 1e-3):
        raise ValueError("weight must be symmetric and positive semi-definite")
    return Weights(root * (scale * used)[..., None], used.flatten(1))


def _could_be_meant(weight: Tensor) -> bool:
    """Whether it is also a valid shared matrix, which per-item weights are only by accident."""
    if not torch.allclose(weight, weight.mH, atol=1e-5 * float(weight.detach().abs().max())):
        return False
    values = torch.linalg.eigvalsh(weight.detach())
    return bool((values[..., 0] > 10 * epsilon(values) * values[..., -1]).all())
