"""The covariance of a dense fit."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, kernels
from torchsep.nonlinear.solution import Inverse


class DenseErrors(NamedTuple):
    root: Tensor  # R, of the weighted Jacobian

    def inverse(self, chosen: Tensor, whole: bool) -> Inverse:
        root = self.root.reshape(-1, *self.root.shape[-2:])
        root = root.to(torch.promote_types(root.dtype, torch.float32))
        norms = safe.rms(root, 1)
        unit = root / norms
        with torch.no_grad():
            _, values, vh = torch.linalg.svd(unit.nan_to_num())
            length = root.shape[2] ** 0.5  # of each column
            null = vh * (values <= (100 + 4 * length) * length * epsilon(root))[..., None]
        # Filling the null space leaves the determined parameters' covariance as it is.
        upper = kernels.qr(torch.cat([unit, null], 1))[1]
        rows = torch.linalg.solve_triangular(upper, factor.identity(upper), upper=True)[:, chosen]
        unknown = null[..., chosen].square().sum(1) > epsilon(root) ** 0.5
        entries = rows @ rows.mT if whole else rows.square().sum(2)
        return Inverse(entries, norms[:, 0, chosen], unknown)

    def everything(self) -> Tensor:
        return torch.arange(self.root.shape[-1])
