"""First derivatives given by a formula, such as that of the implicit function theorem.

They work in both directions and under `torch.func`. A second derivative would miss how the formula
itself changes, so it is refused.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchsep.core.precision import full_precision

Linear = Callable[[Tensor], Tensor]

_SECOND_DERIVATIVE = (
    "torchsep gives no second derivative here: the first comes from a formula that holds at this "
    "point alone, as for implicit=True, whitening or a decomposition. Differentiate through the "
    "steps of a fixed or unrolled solver that needs none of these"
)


def with_implicit_gradient(root: Tensor, condition: Tensor, solve: Linear) -> Tensor:
    """Return `root` with the derivative of the solution `z` of `F(z, inputs) = 0`.

    Since `dz = -inv(dF/dz) dF`, the backward pass is one linear solve followed by ordinary
    backpropagation through `F`, whatever `F` closes over. No iterate is stored.

    Args:
        root: The solution, detached.
        condition: `F(root, inputs)`, computed with gradients enabled; shaped like `root`.
        solve: Maps `g` to `inv(dF/dz) g`. That matrix must be symmetric, as a Hessian is. For a
            Jacobian, it is called under `vmap`.
    """
    return root.detach() - _zeros(condition, solve)


def first_order(tensor: Tensor) -> Tensor:
    """`tensor - tensor.detach()`, for a formula in these zeros that is exact to first order."""
    if torch.compiler.is_compiling():  # a compiled graph refuses a second derivative itself
        return tensor - tensor.detach()
    return _zeros(tensor, None)


def through_symmetric(linear: Linear, vector: Tensor) -> Tensor:
    """`linear(vector)` under any transform, for a symmetric map that leaves torch, as to SciPy.

    `linear` must hold no tensor that a transform may have wrapped.
    """
    return _Symmetric.apply(vector, linear)


def _zeros(carrier: Tensor, linear: Linear | None) -> Tensor:
    primal, tangent = unpack_dual(carrier)
    if tangent is not None:
        # Torch does not differentiate a `jvp` forwards, but takes the result for zero.
        _Refusal.apply(primal)
    return _Zeros.apply(carrier, linear, tangent is not None)


class _Zeros(torch.autograd.Function):
    """Zeros whose derivative is `linear` of the carrier's; None stands for the identity.

    `dual` says that the innermost transform is a forward one. Any other forward one is a second.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(carrier: Tensor, linear: Linear | None, dual: bool) -> Tensor:
        return torch.zeros_like(carrier)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        carrier, ctx.linear, ctx.dual = inputs
        ctx.save_for_backward(carrier)
        ctx.save_for_forward(carrier)

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *_: None) -> Tensor:
        if ctx.linear is not None and not ctx.dual:
            raise NotImplementedError(_SECOND_DERIVATIVE)
        return _Zeros.backward(ctx, change)[0]

    @staticmethod
    def backward(ctx: Any, change: Tensor) -> tuple[Tensor, None, None]:
        if ctx.linear is None:
            return change + _Refusal.apply(*ctx.saved_tensors), None, None
        refusal = _Refusal.apply(*ctx.saved_tensors, change)
        with torch.no_grad(), full_precision(change.device):
            mapped = ctx.linear(change)
        return mapped + refusal, None, None


class _Symmetric(torch.autograd.Function):
    @staticmethod
    def forward(vector: Tensor, linear: Linear) -> Tensor:
        return linear(vector)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.linear = inputs[1]

    @staticmethod
    def jvp(ctx: Any, change: Tensor, _: None = None) -> Tensor:
        return _Symmetric.apply(change, ctx.linear)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Symmetric.apply(gradient, ctx.linear), None

    @staticmethod
    def vmap(info: Any, dims: Any, vectors: Tensor, linear: Linear) -> tuple[Tensor, int]:
        return torch.stack([_Symmetric.apply(one, linear) for one in vectors.unbind(dims[0])]), 0


class _Refusal(torch.autograd.Function):
    """A zero that cannot be differentiated by anything that its arguments depend on."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*carriers: Tensor) -> Tensor:
        return carriers[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def jvp(ctx: Any, *changes: Tensor) -> Tensor:
        raise NotImplementedError(_SECOND_DERIVATIVE)

    backward = jvp
