"""The covariance of terms."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.nonlinear.solution import Inverse
from torchsep.nonlinear.terms.host import HostSolver, warn_unsolved
from torchsep.nonlinear.terms.matrix import BlockMatrix, Pattern

# The most parameters whose whole covariance is given without being asked for by index.
_LARGEST_COVARIANCE = 4096


class SparseErrors(NamedTuple):
    """It solves one system for each chosen parameter, and gives no gradient."""

    pattern: Pattern
    blocks: tuple[Tensor, ...]  # of the weighted Jacobian, behind the batch's own dimensions

    @torch.no_grad()
    def inverse(self, chosen: Tensor, whole: bool) -> Inverse:
        dtype = torch.promote_types(self.blocks[0].dtype, torch.float32)
        host, places = HostSolver(self.pattern, dtype), chosen.tolist()
        blocks = tuple(block.reshape(-1, *block.shape[-3:]) for block in self.blocks)
        matrix = host.placed(BlockMatrix(blocks, self.pattern))
        norms = matrix.column_norms()
        absent, norms = (norms == 0).to(norms), norms.masked_fill(norms == 0, 1)
        matrix = matrix.scaled(1 / norms)
        inverse, columns, flags = host.inverse(matrix, absent), [], []
        for place in places:
            rhs = torch.zeros_like(norms)
            rhs[:, place] = 1
            column, *flag = host.exactly(matrix, absent, inverse, rhs)
            columns.append(column[:, places] if whole else column[:, place].clone())
            flags.append(torch.stack(flag))
        singular, failed = torch.cat(flags, 2)
        if failed.any():
            warn_unsolved("the errors", "so those are given as infinite")
        unknown = (singular | failed | (absent[:, places] > 0)).to(chosen.device)
        entries, norms = (p.to(dtype) for p in (torch.stack(columns, 1), norms[:, places]))
        return Inverse(entries.to(chosen.device), norms.to(chosen.device), unknown)

    def everything(self) -> Tensor:
        if (order := self.pattern.columns) > _LARGEST_COVARIANCE:
            raise ValueError(
                f"the covariance of all {order} parameters would be a huge dense matrix; choose "
                "some with covariance_of(index) or standard_errors_of(index)"
            )
        return torch.arange(order)
