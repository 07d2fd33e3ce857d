"""A least-squares call as the loop sees it."""

from typing import NamedTuple

from torch import Tensor

from torchsep.core.batch import Tree, choose
from torchsep.nonlinear.dense.model import Model
from torchsep.nonlinear.terms.model import TermsModel


class Problem(NamedTuple):
    """`start` has shape `(batch, p)`, and the bounds, if any, `(1 or batch, p)`.

    Attributes:
        bounded: The user gave bounds. Otherwise any bounds only hold the fixed parameters.
        quick: Try the normal equations. An item that they do not serve is reported as diverged.
        alone: There is one item, on the CPU, without gradients. Looking at its values then costs
            less than the operations that it saves.
    """

    model: Model | TermsModel
    start: Tensor
    lower: Tensor | None = None
    upper: Tensor | None = None
    bounded: bool = False
    quick: bool = False
    alone: bool = False

    def rules_out(self, mask: Tensor) -> bool:
        """Whether the `(batch,)` mask is known to be all False, so that work can be skipped."""
        return self.alone and not mask

    def assures(self, mask: Tensor) -> bool:
        """Whether it is known to be all True."""
        return self.alone and bool(mask)

    def choose(self, mask: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
        if self.alone:
            return chosen if mask else otherwise
        return choose(mask, chosen, otherwise)

    def held(self) -> Tensor | None:
        """The parameters whose two bounds are equal."""
        return None if self.lower is None or self.upper is None else self.lower == self.upper

    def feasible(self, params: Tensor) -> Tensor:
        return params if self.lower is None else params.clamp(self.lower, self.upper)
