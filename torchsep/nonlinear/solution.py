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

    A parameter that the data do not determine has infinite variance. Bounds are ignored, and a
    robust loss enters as its final weights.

    Attributes:
        cost: `r^H weight r / 2`, or the robust loss, shape `(...)`.
    """

    cost: Tensor
    _root: Tensor = field(repr=False)  # R, of the weighted Jacobian
    _variance: Tensor = field(repr=False)  # of a weighted residual

    @property
    def absolute_covariance(self) -> Tensor:
        """`inv(J^H weight J)`, for weights that are true inverse variances; `(..., p, p)`."""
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
            covariance = inverse @ inverse.mT / (norms * norms.mT)
        unknown = null.square().sum(-2) > epsilon(root) ** 0.5
        return covariance.masked_fill(torch.diag_embed(unknown), torch.inf)

    @property
    def covariance(self) -> Tensor:
        """The same, with the noise level estimated from the residuals, as `curve_fit` has it."""
        absolute = self.absolute_covariance
        scaled = absolute.nan_to_num(torch.nan, 0) * self._variance[..., None, None]
        return torch.where(
            absolute.isinf() | self._variance.isinf()[..., None, None], torch.inf, scaled
        )

    @property
    def standard_errors(self) -> Tensor:
        """The roots of the diagonal of `covariance`, shape `(..., p)`."""
        return factor.diagonal(self.covariance).sqrt()
