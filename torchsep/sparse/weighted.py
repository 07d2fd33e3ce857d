"""The weighted least-squares problem of an `IRLS` step, for each kind of linear map."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core.batch import choose
from torchsep.core.schedule import Scalar
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.linalg.conjugate_gradient import conjugate_gradient
from torchsep.linalg.dense import Dense
from torchsep.linalg.maps import LinearMap
from torchsep.operators.positionwise import Positionwise

_CG_STEPS = 20


class Loading(NamedTuple):
    """`delta = absolute + relative * mean diag(A W A^H)`."""

    absolute: Tensor
    relative: Scalar


class Memory(NamedTuple):
    """What one solve leaves for the next."""

    dual: Tensor  # inv(A W A^H + delta I) x
    guard: Tensor  # the least loading, in epsilons; it grows when a factorisation fails
    delta: Tensor


def weighted_solution(
    A: LinearMap, x: Tensor, weights: Tensor, loading: Loading, sources: Tensor, memory: Memory
) -> tuple[Tensor, Memory]:
    """`W A^H inv(A W A^H + delta I) x`, given the `sources` and `memory` of the last solve."""
    if isinstance(A, Dense):
        return _by_cholesky(A, x, weights, loading, sources, memory)
    if isinstance(A, Positionwise):
        sources = A.weighted_solution(x, weights, loading.relative, loading.absolute)
    else:
        sources = _by_conjugate_gradients(A, x, weights, loading.absolute, sources)
    return sources, memory._replace(delta=loading.absolute)


def _by_cholesky(
    A: Dense, x: Tensor, weights: Tensor, loading: Loading, sources: Tensor, memory: Memory
) -> tuple[Tensor, Memory]:
    gram = (A.matrix * weights[:, None]) @ A.matrix.mH
    diagonal = factor.diagonal(gram)
    delta = loading.absolute + loading.relative * diagonal.mean(1, keepdim=True)
    delta = delta + memory.guard * epsilon(gram) * diagonal.amax(1, keepdim=True)
    # Solving for the correction to the last dual keeps rounding noise out of a settled answer.
    defect = x - A.apply(weights * A.adjoint(memory.dual)) - delta * memory.dual
    loaded = torch.addcmul(gram, delta[..., None], factor.identity(gram))
    correction, definite = factor.solve_positive(loaded, defect)
    dual = memory.dual + correction
    solved = weights * A.adjoint(dual), Memory(dual, memory.guard, delta)
    failed = sources, memory._replace(guard=8 * memory.guard)
    return choose(definite | defect[:, 0].isnan(), solved, failed)


def _by_conjugate_gradients(
    A: LinearMap, x: Tensor, weights: Tensor, delta: Tensor, sources: Tensor
) -> Tensor:
    # The same step as (A^H A + delta inv(W)) s = A^H x, whose conditioning, once its diagonal is
    # scaled to 1, does not worsen as the smoothing falls.
    penalty = delta / weights.clamp(min=torch.finfo(weights.dtype).tiny ** 0.5)
    scale = (A.column_norms().square() + penalty).rsqrt()

    def product(direction: Tensor) -> Tensor:
        direction = scale * direction
        return scale * (A.adjoint(A.apply(direction)) + penalty * direction)

    defect = A.adjoint(x - A.apply(sources)) - penalty * sources
    return sources + scale * conjugate_gradient(product, scale * defect, _CG_STEPS)
