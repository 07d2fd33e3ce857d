"""Finite differences, for the derivatives that autograd gives as NaN, such as of `(0 / c) ** h`."""

import torch
from torch import Tensor
from torch.func import vmap

from torchsep.core.tensors import epsilon
from torchsep.linalg import factor
from torchsep.nonlinear.dense.model import Model


def differences(model: Model, params: Tensor, values: Tensor, central: bool) -> Tensor:
    """The Jacobian `(p, batch, n)`, given the flat residuals `values` at `params`."""
    steps = epsilon(params) ** (1 / 3 if central else 1 / 2) * torch.where(params == 0, 1.0, params)

    def quotients(steps: Tensor) -> Tensor:
        moved = params + factor.identity(params)[:, None] * steps
        there = vmap(lambda point: model.batched(model.residual, point))(moved)
        change = there.reshape(len(moved), *values.shape) - values
        return change / ((params + steps) - params).T[..., None]

    ahead = quotients(steps)
    if not central:
        return ahead
    behind = quotients(-steps)
    # At the edge of a function's domain, one side has to do.
    ahead, behind = (torch.where(a.isfinite(), a, b) for a, b in ((ahead, behind), (behind, ahead)))
    return (ahead + behind) / 2


def derivatives(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted Jacobian `(p, batch, n)` and residuals, repaired if the model asks for it."""
    jacobian, values = (_repaired if model.repairs else _flat)(model, params)
    return model.weighted(jacobian, params), model.weighted(values, params)


def _flat(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    assert model.linearised is not None
    jacobian, values = model.linearised(model, params)
    if values.ndim == 2 and jacobian.ndim == 3:
        return jacobian, values
    values = values.reshape(len(params), -1)
    return jacobian.reshape(-1, *values.shape), values


def _repaired(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    """With differences for the entries that autograd gives as NaN or Inf.

    Autograd cannot go through such a residual either. So its gradient towards the parameters is
    the repaired Jacobian, which is taken as constant: the Gauss-Newton approximation.
    """
    held, known = params.detach(), model.by_differences
    inner = held if known else params.clone()
    with torch.set_grad_enabled(torch.is_grad_enabled() and not known):
        jacobian, values = _flat(model, inner)
    if known:
        values = model.batched(model.residual, held).reshape(values.shape)
    with torch.set_grad_enabled(torch.is_grad_enabled() and known):
        estimate = differences(model, held, values, central=known)
    broken = ~jacobian.detach().isfinite()
    # No derivative at all and no change either is a singular point, such as a width of zero.
    singular = (broken & (estimate == 0)).all(2, keepdim=True)
    if known:
        jacobian = jacobian + (estimate - estimate.detach()).nan_to_num(0, 0, 0)
    jacobian = torch.where(broken & ~singular, estimate, jacobian)

    if params.requires_grad and not torch.compiler.is_compiling():
        affected = (broken.any(2).any(0) | known)[:, None]
        if inner.requires_grad:
            inner.register_hook(lambda g: g if g is None else g.masked_fill(affected, 0))
        move = ((params - held) * affected).T[..., None]
        values = values + (jacobian.detach().nan_to_num(0, 0, 0) * move).sum(0)
    return jacobian, values


def by_differences(model: Model) -> Model:
    """The model for an item that has met a derivative of NaN."""
    return model._replace(repairs=True, by_differences=True)


def steepest_slopes(model: Model, params: Tensor) -> Tensor:
    """The largest weighted derivative by each parameter, `(batch, p)`, found without autograd."""
    values = model.batched(model.residual, params).reshape(len(params), -1)
    return model.weighted(differences(model, params, values, True), params).abs().amax(2).T
