"""Ridge regression on columns that gates have opened, by a few conjugate-gradient steps."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.core import safe
from torchsep.core.devices import is_host
from torchsep.core.tensors import epsilon
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap

# Picking out the open columns pays on a CPU if they are this few, in a product of this size.
_FEW_OPEN, _LARGE_PRODUCT = 0.3, 2**23


def open_columns(A: LinearMap, gates: Tensor) -> Tensor | None:
    """Each item's open columns, padded with closed ones, if that is quicker. It reads values."""
    if not (isinstance(A, Dense) and A.shared and is_host(gates)) or A.like.is_complex():
        return None
    if gates.numel() * A.rows < _LARGE_PRODUCT or gates.requires_grad or A.matrix.requires_grad:
        return None
    opened = gates > 0
    ranks = opened.cumsum(1)
    if not 0 < (width := int(ranks[:, -1].max())) <= _FEW_OPEN * A.columns:
        return None
    # All closed columns go to the first place, and the one that stays there is the padding.
    index = ranks.new_full((len(gates), width + 1), -1)
    index.scatter_(1, ranks.mul_(opened), torch.arange(A.columns).expand_as(ranks))
    return torch.where(index[:, 1:] < 0, index[:, :1], index[:, 1:])


def restricted(A: Dense, index: Tensor) -> LinearMap:
    """The map of each item's own columns, `(batch, k)`, of a shared real matrix."""
    atoms = A.derived("atoms", lambda: A.matrix[0].T.contiguous())
    return LinearMap(
        lambda s: functional.embedding_bag(index, atoms, mode="sum", per_sample_weights=s),
        lambda x: A.adjoint(x).gather(1, index),
        A.rows,
        A.like[:, : index.shape[1]],
    )


def gated_ridge(
    A: LinearMap, x: Tensor, gates: Tensor, penalty: Tensor, start: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Lower `|x - A (gates * a)|^2 + sum(penalty * |a|^2)` from `a = start`.

    It keeps track of the residual, and so takes two products fewer than the general method would.

    Returns:
        `gates * a`, and its residual.
    """
    residual = x - A.apply(gates * start)
    descent = torch.addcmul(gates * A.adjoint(residual), penalty, start, value=-1)
    size = safe.rms(descent.detach())
    descent = direction = descent / size
    energy, amplitudes = safe.energy(descent), start
    enough = energy.detach() * (8 * epsilon(x)) ** 2
    for step in range(steps):
        image, pull = A.apply(gates * direction), penalty * direction
        curvature = safe.energy(image) + safe.inner(direction, pull)
        still = (energy <= enough) | (curvature <= enough * epsilon(x))
        length = torch.where(still, 0.0, energy / torch.where(still, 1.0, curvature))
        amplitudes = torch.addcmul(amplitudes, length * size, direction)
        residual = torch.addcmul(residual, length * size, image, value=-1)
        if step + 1 < steps:
            change = torch.addcmul(pull, gates, A.adjoint(image))
            descent = torch.addcmul(descent, length, change, value=-1)
            previous, energy = energy, safe.energy(descent)
            direction = torch.addcmul(
                descent, energy / torch.where(still, 1.0, previous), direction
            )
    return gates * amplitudes, residual
