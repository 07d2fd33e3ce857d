"""What a least-squares solver returns."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsep.core.precision import full_precision
from torchsep.core.solution import Solution
from torchsep.core.tensors import TensorLike, as_tensor


class Inverse(NamedTuple):
    """`entries` belong to a Jacobian whose columns have been divided by `norms (batch, chosen)`.

    Attributes:
        entries: Shape `(batch, chosen, chosen)`, or only the diagonal `(batch, chosen)`.
        unknown: Which of the parameters the data do not determine.
    """

    entries: Tensor
    norms: Tensor
    unknown: Tensor


class Errors(Protocol):
    def inverse(self, chosen: Tensor, whole: bool) -> Inverse:
        """The chosen rows and columns of `inv(J^T J)`, or unless `whole` their diagonal."""

    def everything(self) -> Tensor:
        """The index of all parameters, if their covariance is not too large to give unasked."""


@dataclass(frozen=True, eq=False)
class LeastSquaresSolution(Solution):
    """Fitted parameters, with their uncertainty computed on demand.

    A parameter that the data do not determine has infinite variance. One that is fixed, or whose
    two bounds are equal, has no variance, and the others have those of the model without it. Any
    other bounds are ignored, and a robust loss enters as its final weights.

    For `Terms`, each parameter's uncertainty takes a few sparse solves and has no gradient. So in
    a large problem, ask for the few that you need.

    Attributes:
        cost: `r^H weight r / 2`, or the robust loss, shape `(...)`.
    """

    cost: Tensor
    _errors: Errors = field(repr=False)
    _deviation: Tensor = field(repr=False)  # of a weighted residual
    _fitted: Tensor = field(repr=False)  # 0 for a parameter that is held, and 1 otherwise

    @property
    def absolute_covariance(self) -> Tensor:
        """`inv(J^H weight J)`, for weights that are true inverse variances; `(..., p, p)`."""
        return self.covariance_of(self._errors.everything(), absolute=True)

    @property
    def covariance(self) -> Tensor:
        """The same, with the noise level estimated from the residuals, as `curve_fit` has it."""
        return self.covariance_of(self._errors.everything())

    @property
    def standard_errors(self) -> Tensor:
        """The roots of the diagonal of `covariance`, shape `(..., p)`."""
        return self.standard_errors_of(torch.arange(self.value.shape[-1]))

    def standard_errors_of(self, index: TensorLike, *, absolute: bool = False) -> Tensor:
        """The standard errors of some parameters, shape `(..., k)`.

        Args:
            index: `k` integers, or a mask of `p` booleans.
            absolute: Trust the weights, instead of estimating the noise level.
        """
        variances, scales, unknown, boundless = self._inverse(index, absolute, whole=False)
        return (variances.sqrt() * scales).masked_fill(unknown | boundless, torch.inf)

    def covariance_of(self, index: TensorLike, *, absolute: bool = False) -> Tensor:
        """The covariance of some parameters, `(..., k, k)`; it takes what the last method does."""
        entries, scales, unknown, boundless = self._inverse(index, absolute, whole=True)
        infinite = torch.diag_embed(unknown) | boundless[..., None] & boundless[..., None, :]
        return (entries * scales[..., None] * scales[..., None, :]).masked_fill(infinite, torch.inf)

    def _inverse(self, index: TensorLike, absolute: bool, whole: bool) -> tuple[Tensor, ...]:
        """The entries, their factors, and the parameters of infinite variance for two reasons."""
        chosen = self._read_index(index)
        with full_precision(chosen.device):
            parts = self._errors.inverse(chosen, whole)
        entries, norms, unknown = (p.reshape(*self.cost.shape, *p.shape[1:]) for p in parts)
        deviation = (torch.ones_like(self._deviation) if absolute else self._deviation)[..., None]
        fitted = self._fitted[..., chosen] > 0
        scales = fitted * deviation.nan_to_num(torch.nan, 0) / norms
        return entries, scales, unknown & fitted, deviation.isinf() & fitted

    def _read_index(self, index: TensorLike) -> Tensor:
        given, order = as_tensor("index", index), self.value.shape[-1]
        if given.ndim > 1 or not given.numel() or given.is_floating_point() or given.is_complex():
            raise TypeError("index must be a list of integers, or a mask of booleans")
        given = given if given.dtype == torch.bool else given.long()
        try:
            return torch.arange(order)[given.cpu()].reshape(-1).to(self.value.device)
        except IndexError as error:
            raise ValueError(f"index does not fit the {order} parameters: {error}") from None
