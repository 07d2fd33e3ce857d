"""One small real matrix applied at every position of a signal, such as each bin of an STFT."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.batch import per_item, take
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.maps import LinearMap


class Positionwise(LinearMap):
    """Maps flat `(m, positions)` sources to flat `(n, positions)` data, real or complex.

    Args:
        matrix: Shape `(1 or batch, n, m)`.
        like: A `(1, m * positions)` tensor with the sources' dtype and device.
    """

    def __init__(self, matrix: Tensor, like: Tensor) -> None:
        self.matrix, self.like = matrix, like
        self.positions = like.shape[1] // matrix.shape[2]
        self.rows, self.columns = (size * self.positions for size in matrix.shape[1:])

    def take_items(self, index: Tensor | slice) -> "Positionwise":
        return Positionwise(take(self.matrix, index), self.like)

    def apply(self, sources: Tensor) -> Tensor:
        return _mix(self.matrix, sources)

    def adjoint(self, data: Tensor) -> Tensor:
        return _mix(self.matrix.mT, data)

    def column_norms(self) -> Tensor:
        norms = safe.rms(self.matrix, 1)[:, 0] * self.matrix.shape[1] ** 0.5
        return (norms * self.matrix.any(1))[..., None].expand(-1, -1, self.positions).flatten(1)

    def normalised(self) -> tuple["Positionwise", Tensor]:
        gain = safe.rms(self.matrix.flatten(1)) * self.matrix.shape[1] ** 0.5
        return Positionwise(self.matrix / gain[..., None], self.like), gain

    def divided(self, norms: Tensor) -> "Positionwise":
        """`norms` is one number, or the same for all positions of a source."""
        each = norms[:, :: self.positions]
        return Positionwise(self.matrix / each[:, None], self.like)

    def squared_norm(self) -> Tensor:
        return factor.eigenvalue_bound(self.matrix @ self.matrix.mT)

    def weighted_solution(
        self, x: Tensor, weights: Tensor | None, relative: Scalar, loading: Scalar = 0.0
    ) -> Tensor:
        """`W A^T inv(A W A^T + delta I) x` at each position, for flat weights or all ones.

        `delta` is `loading`, a number per item, plus `relative` times the position's own mean
        diagonal.
        """
        matrix, (n, m) = self.matrix, self.matrix.shape[1:]
        outer = (matrix[:, :, None] * matrix[:, None]).flatten(1, 2)
        if weights is None:
            weights = matrix.new_ones(1, m)
        weights = weights.unflatten(1, (m, -1))
        # Only the ratios at a position matter, and at this scale no product of them underflows.
        size = weights.detach().sum(1, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)
        weights = weights / size
        gram = (outer @ weights).unflatten(1, (n, n))
        trace = outer[:, :: n + 1].sum(1, keepdim=True) @ weights
        if isinstance(relative, Tensor):
            relative = per_item(relative, trace)
        delta = trace * (relative / n + 8 * epsilon(trace))
        if isinstance(loading, Tensor):
            delta = delta + loading[..., None] / size
        gram = torch.addcmul(gram, delta[:, None], factor.identity(matrix.mT)[..., None])
        planes = x.unflatten(1, (n, -1))
        planes = torch.stack([planes.real, planes.imag] if x.is_complex() else [planes], 2)
        dual = factor.eliminate(gram.movedim(0, 2), planes.movedim(0, 2))[0].movedim(2, 0)
        sources = (matrix.mT @ dual.flatten(2)).unflatten(2, dual.shape[2:]) * weights[:, :, None]
        return (torch.complex(*sources.unbind(2)) if x.is_complex() else sources).flatten(1)


def _mix(matrix: Tensor, flat: Tensor) -> Tensor:
    if not flat.is_complex():
        return (matrix @ flat.unflatten(1, (matrix.shape[2], -1))).flatten(1)
    pairs = torch.view_as_real(flat.resolve_conj()).flatten(1)
    return torch.view_as_complex(_mix(matrix, pairs).unflatten(1, (-1, 2)))
