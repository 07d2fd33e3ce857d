"""A cost that is a sum of small terms, each of which is one item of a `Model`."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import take
from torchsep.linalg.sparse.matrix import BlockMatrix, Pattern
from torchsep.linalg.sparse.solvers import NormalSolver
from torchsep.nonlinear.dense.model import Model
from torchsep.nonlinear.losses import robust


class Kind:
    """The terms of one residual function. Its model's items are all problems' terms in a row."""

    def __init__(self, model: Model, terms: int, batch: int) -> None:
        self.model, self.terms, self.batch = model, terms, batch

    def take_items(self, index: Tensor | slice) -> "Kind":
        if isinstance(index, slice):
            first, last, _ = index.indices(self.batch)
            rows = slice(first * self.terms, last * self.terms)
            return Kind(take(self.model, rows), self.terms, last - first)
        places = index[:, None] * self.terms + torch.arange(self.terms, device=index.device)
        return Kind(take(self.model, places.flatten()), self.terms, len(index))

    def robust(self, values: Tensor, unit: Tensor) -> tuple[Tensor, Tensor | None]:
        return robust(values, unit, self.model.loss, self.model.loss_scale, self.terms)


class TermsModel(NamedTuple):
    """It answers what a `Model` does, with a sparse Jacobian."""

    kinds: tuple[Kind, ...]
    pattern: Pattern
    solver: NormalSolver

    @property
    def sparse(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return sum(kind.terms * kind.model.size for kind in self.kinds)

    @property
    def by_differences(self) -> bool:
        return self.kinds[0].model.by_differences

    def changed(self, change: Callable[[Model], Model]) -> "TermsModel":
        kinds = (Kind(change(kind.model), kind.terms, kind.batch) for kind in self.kinds)
        return self._replace(kinds=tuple(kinds))

    def read(self, params: Tensor) -> list[tuple[Kind, Tensor]]:
        """Each kind, with the parameters of its model's items."""
        parts = self.pattern.gather(params)
        return [(kind, part.flatten(0, 1)) for kind, part in zip(self.kinds, parts, strict=True)]

    def cost(self, params: Tensor, unit: Tensor) -> Tensor:
        costs = [
            kind.robust(kind.model.residuals(own).reshape(len(unit), -1) / unit[:, None], unit)[0]
            for kind, own in self.read(params)
        ]
        return torch.stack(costs).sum(0)

    def linearise(
        self, params: Tensor, fixed: Tensor | None = None
    ) -> tuple[Tensor, Tensor, BlockMatrix, list[Tensor]]:
        """As `Model.linearise`, with residuals `(batch, terms, r)`, and no `fixed` columns."""
        batch = len(params)
        derivatives = [kind.model.derivatives(own) for kind, own in self.read(params)]
        peaks = [values.detach().reshape(batch, -1).abs().amax(1) for _, values in derivatives]
        unit = safe.power_of_two(torch.stack(peaks).amax(0))
        costs, blocks, residuals = [], [], []
        for kind, (jacobian, values) in zip(self.kinds, derivatives, strict=True):
            values = values.reshape(batch, -1) / unit[:, None]
            cost, damping = kind.robust(values, unit)
            if damping is not None:
                jacobian, values = jacobian * damping.reshape(jacobian.shape[1:]), values * damping
            costs.append(cost)
            blocks.append(jacobian.transpose(0, 1).unflatten(0, (batch, -1)).contiguous())
            residuals.append(values.reshape(batch, kind.terms, -1))
        if fixed is not None:
            pairs = zip(blocks, self.pattern.gather(fixed), strict=True)
            blocks = [block.masked_fill(held[..., None], 0) for block, held in pairs]
        return unit, torch.stack(costs).sum(0), BlockMatrix(tuple(blocks), self.pattern), residuals

    def gradient(self, params: Tensor) -> tuple[Tensor, Tensor]:
        unit, _, jacobian, residuals = self.linearise(params)
        return unit, jacobian.adjoint(residuals)

    def largest(self, measure: Callable[[Model, Tensor], Tensor], params: Tensor) -> Tensor:
        parts = [measure(kind.model, own) for kind, own in self.read(params)]
        return self.pattern.peaks([part.reshape(len(params), -1) for part in parts])

    def observations(self) -> Tensor | int:
        def count(kind: Kind) -> Tensor | int:
            each = kind.model.observations()
            if isinstance(each, Tensor):
                return each.expand(kind.batch * kind.terms).reshape(kind.batch, -1).sum(1)
            return each * kind.terms

        return sum(count(kind) for kind in self.kinds)

    def entries(self, order: int) -> int:
        pairs = zip(self.kinds, self.pattern.indices, strict=True)
        return order + sum(kind.terms * kind.model.entries(i.shape[1]) for kind, i in pairs)
