"""Ways to get the Jacobians `(p, batch, *shape)` and the residuals `(batch, *shape)` of a model."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.func import jvp, vjp, vmap

from torchsep.core.batch import take
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.nonlinear.dense.model import Function, Linearised, Model

# So many items are tested before the steps; all are at their answers.
_TESTED_ITEMS = 32


def directional(
    function: Callable[[Tensor], Tensor], params: Tensor, tangents: Tensor
) -> tuple[Tensor, Tensor]:
    """The derivatives of a function of a batch along `(p, batch, p)` tangents, and its value."""

    def along(tangent: Tensor) -> tuple[Tensor, Tensor]:
        return jvp(function, (params.clone(),), (tangent,))[::-1]  # type: ignore[return-value]

    if torch.compiler.is_exporting():  # it cannot trace a derivative under vmap
        derivatives, values = zip(*[along(tangent.clone()) for tangent in tangents], strict=True)
        return torch.stack(derivatives), values[0]
    return vmap(along, out_dims=(0, None))(tangents.contiguous())  # type: ignore[arg-type]


def forward_mode(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    tangents = factor.identity(params)[:, None].expand(-1, len(params), -1)
    return directional(partial(model.batched, model.residual), params, tangents)


def reverse_mode(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    values, backward, *_ = vjp(partial(model.batched, model.residual), params)
    # The batch is last in memory, where a CPU's pointwise kernels want their long dimension.
    basis = factor.identity(values.reshape(len(values), -1))[..., None].repeat(1, 1, len(values))
    (rows,) = vmap(backward)(basis.mT.reshape(-1, *values.shape))
    return rows.permute(2, 1, 0), values


def by_shape(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    """The mode that takes fewer passes."""
    return (forward_mode if params.shape[1] <= model.size else reverse_mode)(model, params)


def pointwise(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    """For a curve fit, several times faster than either mode; see `is_pointwise`.

    With a copy of the parameters for every residual, one backward pass gives the whole Jacobian.
    """
    tracked, shape = torch.is_grad_enabled(), model.shape
    with torch.inference_mode(False), torch.enable_grad():
        copies = params.clone().view(*params.shape, *[1] * len(shape)).expand(-1, -1, *shape)
        values = _for_autograd(model).batched(
            lambda own, *data: model.residual(own.unbind(), *data), copies.requires_grad_()
        )
        (columns,) = torch.autograd.grad(values.sum(), copies, create_graph=tracked)
    return columns.transpose(0, 1), values if tracked else values.detach()


def is_pointwise(model: Model, params: Tensor) -> bool:
    """Whether `pointwise` is right for these items, at a point where no term vanishes by chance."""
    params = params.detach()
    params = torch.addcmul(params, irregular(params), params + params.logical_not(), value=0.01)
    try:
        excess, values, true = _against_autograd(model, params)
    except Exception:  # whatever a function raises that needs its parameters as one tensor
        return False
    differs = (values - true).abs().amax(1) > 64 * epsilon(values) * true.abs().amax(1)
    # An item with NaN proves nothing, so every column must be borne out by another.
    return bool((excess < 0).any(0).all() and not ((excess > 0).any() | differs.any()))


def shortcut_errors(model: Model, params: Tensor) -> Tensor:
    """1 for each column that `pointwise` gives wrong here: points may couple in places only."""
    if model.linearised is not pointwise:
        return torch.zeros_like(params)
    return (_against_autograd(model, params.detach())[0] > 0).to(params.dtype)


def without_shortcut(model: Model) -> Model:
    return model._replace(linearised=by_shape) if model.linearised is pointwise else model


def _against_autograd(model: Model, params: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """By how much more than rounding `pointwise` misses the gradient of an irregular sum.

    Returns:
        That excess `(batch, p)`, the flat residuals of `pointwise`, and the true ones.
    """
    with torch.no_grad():
        jacobian, values = pointwise(model, params)
    with torch.inference_mode(False), torch.enable_grad():
        leaf = params.clone().requires_grad_()
        true = _for_autograd(model).batched(model.residual, leaf).reshape(len(leaf), -1)
        weights = irregular(true)
        (gradient,) = torch.autograd.grad(true, leaf, weights.expand_as(true))
    jacobian = jacobian.transpose(0, 1).reshape(*params.shape, -1)
    rounding = epsilon(true) ** 0.75 * true.shape[1] ** 0.5 * jacobian.norm(dim=2)
    excess = (jacobian @ weights - gradient).abs() - rounding
    return excess, values.reshape(true.shape), true.detach()


def _for_autograd(model: Model) -> Model:
    """With copies of the data that inference mode has made, as of the items still running."""
    data = (d.clone() if isinstance(d, Tensor) and d.is_inference() else d for d in model.data)
    return model._replace(data=tuple(data))


def irregular(like: Tensor) -> Tensor:
    """Numbers between -1 and 1 without a pattern, one for each column."""
    return torch.arange(1, like.shape[1] + 1, dtype=like.dtype, device=like.device).square_().sin_()


def choose(
    model: Model, params: Tensor, given: Function | None, checked: bool, forward_only: bool
) -> Linearised:
    """The quickest way that works. `checked` allows tests that read values."""
    if given is not None:
        return supplied(given)
    if model.is_complex or forward_only or torch.compiler.is_exporting():
        return forward_mode
    some = slice(None, None, -(-len(params) // _TESTED_ITEMS))
    return pointwise if checked and is_pointwise(take(model, some), params[some]) else by_shape


def supplied(jacobian: Function) -> Linearised:
    def linearised(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
        matrix, order = model.batched(jacobian, params), params.shape[1]
        if matrix.shape[1:] not in [(*model.shape, order), (model.size, order)]:
            raise ValueError(
                f"jacobian must return shape {(model.size, order)} for one problem, "
                f"not {tuple(matrix.shape[1:])}"
            )
        return matrix.movedim(-1, 0), model.batched(model.residual, params)

    return linearised
