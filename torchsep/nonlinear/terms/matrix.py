"""A sparse matrix in which each few rows read a few columns."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg.conjugate_gradient import Product


class Pattern:
    """Where the entries lie, in every item of a batch.

    Attributes:
        indices: For each kind of term, the columns that its terms read, shape `(terms, k)`.
    """

    def __init__(self, indices: Iterable[Tensor], columns: int) -> None:
        self.indices, self.columns = tuple(indices), columns

    def gather(self, x: Tensor) -> list[Tensor]:
        """The entries of `x (batch, columns)` that the terms read, each `(batch, terms, k)`."""
        return [x.index_select(1, i.flatten()).unflatten(1, i.shape) for i in self.indices]

    def totals(self, parts: list[Tensor]) -> Tensor:
        """The adjoint of `gather`."""
        total = parts[0].new_zeros(len(parts[0]), self.columns)
        for index, part in zip(self.indices, parts, strict=True):
            total = total.scatter_add(1, index.flatten().expand(len(part), -1), part.flatten(1))
        return total

    def peaks(self, parts: list[Tensor]) -> Tensor:
        """As `totals`, with the largest of non-negative values."""
        peak = parts[0].new_zeros(len(parts[0]), self.columns)
        for index, part in zip(self.indices, parts, strict=True):
            places = index.flatten().expand(len(part), -1)
            peak = peak.scatter_reduce(1, places, part.flatten(1), "amax")
        return peak


class BlockMatrix(NamedTuple):
    """For each kind of term, `blocks` holds its terms' columns, shape `(batch, terms, k, rows)`."""

    blocks: tuple[Tensor, ...]
    pattern: Pattern

    def apply(self, x: Tensor) -> list[Tensor]:
        """The rows of the product, each `(batch, terms, rows)`."""
        pairs = zip(self.pattern.gather(x), self.blocks, strict=True)
        return [(read[:, :, None] @ block)[:, :, 0] for read, block in pairs]

    def flat_product(self, x: Tensor) -> Tensor:
        """All those rows together, `(batch, rows)`."""
        return torch.cat([rows.flatten(1) for rows in self.apply(x)], 1)

    def adjoint(self, rows: Iterable[Tensor]) -> Tensor:
        pairs = zip(self.blocks, rows, strict=True)
        return self.pattern.totals([(block @ part[..., None])[..., 0] for block, part in pairs])

    def grams(self) -> list[Tensor]:
        """Each term's part of the normal matrix, shape `(batch, terms, k, k)`."""
        return [block @ block.mT for block in self.blocks]

    def scaled(self, factors: Tensor) -> "BlockMatrix":
        """With its columns multiplied by `factors (batch, columns)`."""
        pairs = zip(self.blocks, self.pattern.gather(factors), strict=True)
        return self._replace(blocks=tuple(block * each[..., None] for block, each in pairs))

    def column_norms(self) -> Tensor:
        # The squares of a small column would vanish, and its parameter would never move.
        peak = self.pattern.peaks([block.detach().abs().amax(3) for block in self.blocks])
        peak = safe.power_of_two(peak)
        energies = [safe.energy(block)[..., 0] for block in self.scaled(1 / peak).blocks]
        return peak * safe.sqrt(self.pattern.totals(energies))

    def normal(self, diagonal: Tensor) -> Product:
        """The product with `J^T J + diag(diagonal)`, which keeps digits that forming it loses."""
        return lambda x: torch.addcmul(self.adjoint(self.apply(x)), diagonal, x)
