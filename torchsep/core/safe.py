"""Pointwise operations whose values and gradients stay finite at exact zeros."""

import torch
from torch import Tensor

_SHORT_ROW = 2**12


def squared(x: Tensor) -> Tensor:
    """`|x|^2`, real or complex."""
    return x.real.square() + x.imag.square() if x.is_complex() else x * x


def energy(x: Tensor) -> Tensor:
    """`sum |x|^2` over the last dimension, which is kept."""
    # A norm takes one pass, but has no second derivative at zero and sums long rows less exactly.
    if x.requires_grad or x.shape[-1] > _SHORT_ROW or x.is_complex():
        return inner(x, x)
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True).square()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """`Re <a, b>` over the last dimension, which is kept."""
    product = (a.conj() * b).sum(-1, keepdim=True)
    return product.real if product.is_complex() else product


def sqrt(x: Tensor) -> Tensor:
    """The square root, with zero value and gradient where `x <= 0`."""
    vanishing = x <= 0
    return torch.where(vanishing, 0.0, torch.where(vanishing, 1.0, x).sqrt())


def divide(a: Tensor | float, b: Tensor, fallback: Tensor | float = 0.0) -> Tensor:
    """`a / b` for `b >= 0`, and `fallback` where `b` is too small to divide by."""
    # The gradient divides by b twice, so the limit is the root of the smallest number.
    vanishing = b <= torch.finfo(b.dtype).tiny ** 0.5
    if not (torch.is_grad_enabled() or isinstance(fallback, Tensor)):
        return (a / b).masked_fill_(vanishing, fallback)
    return torch.where(vanishing, fallback, a / torch.where(vanishing, 1.0, b))


def rms(x: Tensor, dim: int | tuple[int, ...] = -1) -> Tensor:
    """The root mean square over `dim`, which is kept; 1 for all zeros. It cannot overflow."""
    seen = x.detach()
    # A complex modulus is slow, and the larger part serves as well.
    sizes = torch.maximum(seen.real.abs(), seen.imag.abs()) if x.is_complex() else seen.abs()
    peak = sizes.amax(dim, keepdim=True)
    empty = peak == 0
    peak = torch.where(empty, 1.0, peak)
    return peak * torch.where(empty, 1.0, squared(x / peak).mean(dim, keepdim=True)).sqrt()


def power_of_two(x: Tensor) -> Tensor:
    """A power of 2 near `x >= 0`, by which one divides without rounding; 1 for 0, NaN and Inf."""
    x = x.detach().nan_to_num(0, 0)
    limits = torch.finfo(x.dtype)
    return torch.where(x > 0, x.clamp(limits.tiny, limits.max / 2), 1.0).log2().floor().exp2()


def without_failures(x: Tensor) -> tuple[Tensor, Tensor]:
    """`x (batch, ...)` with zeros for each item that holds NaN or Inf, and which those are."""
    failed = ~x.detach().isfinite().reshape(len(x), -1).all(1)
    return torch.where(failed.reshape(-1, *[1] * (x.ndim - 1)), 0.0, x), failed
