"""Robust losses `rho(z)` of a squared residual `z`, as SciPy has them, with derivatives."""

from collections.abc import Callable

import torch
from torch import Tensor


def _huber(z: Tensor) -> tuple[Tensor, Tensor]:
    size = z.clamp(min=1).sqrt()
    return torch.where(z <= 1, z, 2 * size - 1), 1 / size


def _soft_l1(z: Tensor) -> tuple[Tensor, Tensor]:
    size = (1 + z).sqrt()
    return 2 * z / (size + 1), 1 / size


def _cauchy(z: Tensor) -> tuple[Tensor, Tensor]:
    return z.log1p(), 1 / (1 + z)


LOSSES: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
}
