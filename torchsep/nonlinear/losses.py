"""Robust losses `rho(z)` of a squared residual `z`, as SciPy has them, with derivatives."""

from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from torchsep.core import safe

Loss = Literal["linear", "huber", "soft_l1", "cauchy"]

# A loss's scale is kept within this factor of the largest residual, so that its square is finite.
_WIDEST_LOSS = 2.0**50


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


def robust(
    values: Tensor, unit: Tensor, loss: str, loss_scale: float, groups: int
) -> tuple[Tensor, Tensor | None]:
    """The cost, and the factor on each residual that makes its square a bound on the loss.

    The residuals `(batch, n)` have been divided by their `unit`. They form so many `groups`, each
    of which is an outlier as a whole.
    """
    if loss == "linear":
        return 0.5 * safe.energy(values).squeeze(1), None
    grouped = values.unflatten(1, (groups, -1))
    scale = (loss_scale / unit).clamp(1 / _WIDEST_LOSS, _WIDEST_LOSS)
    rho, slope = LOSSES[loss](safe.energy(grouped / scale[:, None, None]))
    return 0.5 * scale**2 * rho.sum((1, 2)), slope.sqrt().expand_as(grouped).flatten(1)
