"""What a least-squares solver returns."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.solution import Solution
from torchsep.core.tensors import epsilon, full_precision
from torchsep.linalg import factor


@dataclass(frozen=True, eq=False)
class LeastSquaresSolution(Solution):
    """Fitted parameters, with their uncertainty computed on demand.

    A parameter that the data do not determine has infinite variance. One whose two bounds are
    equal is not fitted: it has no variance, and the others have those of the model without it. Any
    other bounds are ignored, and a robust loss enters as its final weights.

    Attributes:
        cost: `r^H weight r / 2`, or the robust loss, shape `(...)`.
    """

    cost: Tensor
    _root: Tensor = field(repr=False)  # R, of the weighted Jacobian
    _deviation: Tensor = field(repr=False)  # of a weighted residual
    _fitted: Tensor = field(repr=False)  # 0 for a parameter that is held, and 1 otherwise

    @property
    def absolute_covariance(self) -> Tensor:
        """`inv(J^H weight J)`, for weights that are true inverse variances; `(..., p, p)`."""
        return self._covariance(torch.ones_like(self._deviation))

    @property
    def covariance(self) -> Tensor:
        """The same, with the noise level estimated from the residuals, as `curve_fit` has it."""
        return self._covariance(self._deviation)

    @property
    def standard_errors(self) -> Tensor:
        """The roots of the diagonal of `covariance`, shape `(..., p)`."""
        inverse, norms, unknown = self._inverse_root()
        deviation = self._deviation[..., None]
        errors = inverse.norm(dim=-1) * (deviation.nan_to_num(torch.nan, 0) / norms)
        return errors.masked_fill(unknown | deviation.isinf() & (self._fitted > 0), torch.inf)

    def _covariance(self, deviation: Tensor) -> Tensor:
        inverse, norms, unknown = self._inverse_root()
        root = inverse * (deviation.nan_to_num(torch.nan, 0)[..., None] / norms)[..., None]
        with full_precision(root.device):
            covariance = (root @ root.mT).masked_fill(torch.diag_embed(unknown), torch.inf)
        fitted = self._fitted[..., None] * self._fitted[..., None, :] > 0
        return covariance.masked_fill(deviation.isinf()[..., None, None] & fitted, torch.inf)

    def _inverse_root(self) -> tuple[Tensor, Tensor, Tensor]:
        """`inv(R)` for equal columns, the columns' sizes, and the undetermined parameters."""
        root = self._root.to(torch.promote_types(self._root.dtype, torch.float32))
        with full_precision(root.device):
            norms = safe.rms(root, -2)
            unit = root / norms
            with torch.no_grad():
                _, values, vh = torch.linalg.svd(unit.nan_to_num())
                null = vh * (values <= 100 * root.shape[-1] * epsilon(root))[..., None]
            # Filling the null space leaves the determined parameters' covariance as it is.
            upper = torch.linalg.qr(torch.cat([unit, null], -2)).R
            inverse = torch.linalg.solve_triangular(upper, factor.identity(upper), upper=True)
        unknown = (null.square().sum(-2) > epsilon(root) ** 0.5) & (self._fitted > 0)
        return inverse * self._fitted[..., None], norms[..., 0, :], unknown
