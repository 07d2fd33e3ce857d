"""Ridge regression through a linear map: in closed form, or else by conjugate gradients."""

import warnings

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.solution import ConvergenceWarning
from torchsep.core.tensors import epsilon
from torchsep.linalg.conjugate_gradient import conjugate_gradient
from torchsep.linalg.maps import LinearMap, probe

_MOST_STEPS = 2000


def typical_gain(A: LinearMap) -> Tensor:
    """The mean eigenvalue of `A A^H`, each weighted by itself; shape `(1 or batch, 1)`.

    It is 1 for orthonormal rows, however few, and for a map that is all zero.
    """
    image = A.apply(probe(A.like))
    size = safe.rms(image)
    back = A.adjoint(image / size)
    return safe.rms(back).square() * torch.where(back.any(1, True), A.columns / A.rows, 1.0)


def ridge_solution(
    A: LinearMap,
    data: Tensor,
    ridge: Tensor,
    gain: Tensor,
    steps: int,
    guess: Tensor | None = None,
    *,
    stop_early: bool = False,
) -> Tensor:
    """`A^H inv(A A^H + ridge I) data`, in at most `steps` conjugate-gradient steps.

    Args:
        A: The map.
        data: Shape `(batch, rows)`.
        ridge: Positive, shape `(1 or batch, 1)`.
        gain: `typical_gain(A)`.
        steps: The limit, for a map without a closed form.
        guess: An earlier answer, whose best multiple starts the iteration.
        stop_early: As for `conjugate_gradient`.
    """
    if A.closed_form is not None:
        return A.closed_form(data, ridge)

    # Unlike those in A A^H, these equations stay tame if the data lie partly outside A's range.
    def product(sources: Tensor) -> Tensor:
        return (A.adjoint(A.apply(sources)) + ridge * sources) / gain

    target = A.adjoint(data) / gain
    sources = conjugate_gradient(product, target, steps, stop_early=stop_early, along=guess)
    if A.unweighted is None:
        return sources
    # So an item's answer does not depend on whether others in its batch have weights.
    plain, closed_form = A.unweighted
    return torch.where(plain, closed_form(data, ridge), sources)


def exact_ridge_solution(A: LinearMap, data: Tensor, ridge: Tensor) -> Tensor:
    """As `ridge_solution`, to rounding level. It reads values, and warns if it falls short."""
    if A.closed_form is not None:
        return A.closed_form(data, ridge)
    sources = ridge_solution(A, data, ridge, typical_gain(A), _MOST_STEPS, stop_early=True)
    with torch.no_grad():
        slope = A.adjoint(data - A.apply(sources)) - ridge * sources
        if (safe.energy(slope) > 100 * epsilon(slope) * safe.energy(A.adjoint(data))).any():
            message = f"conjugate gradients did not converge in {_MOST_STEPS} steps; raise ridge"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return sources
