"""Ways to get the Jacobians `(p, batch, *shape)` and the residuals `(batch, *shape)` of a model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import jacrev, jvp, vjp, vmap

from torchsep.linalg import factor
from torchsep.linalg.maps import probe
from torchsep.nonlinear.model import Function, Linearised, Model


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
    def twice(params: Tensor, *data: Any) -> tuple[Tensor, Tensor]:
        values = model.residual(params, *data)
        return values, values

    jacobian, values = model.batched(jacrev(twice, has_aux=True), params)
    return jacobian.movedim(-1, 0), values


def pointwise(model: Model, params: Tensor) -> tuple[Tensor, Tensor]:
    """For a curve fit, several times faster than either mode; see `is_pointwise`.

    With a copy of the parameters for every residual, one backward pass gives the whole Jacobian.
    """

    def single(params: Tensor, *data: Any) -> tuple[tuple[Tensor, ...], Tensor]:
        copies = [entry.expand(model.shape) for entry in params.unbind()]
        values, pull_back, *_ = vjp(lambda *entries: model.residual(entries, *data), *copies)
        return pull_back(torch.ones_like(values)), values

    columns, values = model.batched(single, params)
    return torch.stack(columns), values


@torch.no_grad()
def is_pointwise(model: Model, params: Tensor) -> bool:
    """Whether `pointwise` is right for one item, at a point where no term vanishes by chance."""
    params = params + 0.01 * (probe(params) + 1) * torch.where(params == 0, 1.0, params)
    try:
        pairs = list(zip(pointwise(model, params), forward_mode(model, params), strict=True))
    except Exception:  # whatever a function raises that needs its parameters as one tensor
        return False
    for ours, true in pairs:
        size = true.abs().flatten(1)
        if ours.shape != true.shape or not size.any(1).all():
            return False
        if not ((ours - true).abs().flatten(1) <= 1e-5 * (size + size.mean(1, keepdim=True))).all():
            return False
    return True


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
