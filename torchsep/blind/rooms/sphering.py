"""Whitening the channels of every bin, whatever their gains are."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, lu
from torchsep.linalg.maps import probe

# A channel is taken to hold white noise: this share of a bin's power, and this of its usual bin's.
_OWN_LOADING, _COMMON_LOADING = 1e-5, 1e-8
# A channel is deaf if it is below this share of the loudest in amplitude, and unrelated to it.
_WEAK, _UNRELATED = 0.03, 0.1
# Of orthogonal iteration. The shift keeps its Gram matrices within the reach of float32.
_TURNS, _SHIFT = 3, 0.03


def sphere(x: Tensor) -> tuple[Tensor, Tensor]:
    """For `x (batch, bins, m, frames)`: the matrices that whiten it, and the rows that lead back.

    The whitened channels are roughly the principal components, the strongest first. The rows lead
    to the first channel that is not deaf. Deaf channels are left out.
    """
    peak = torch.view_as_real(x.detach()).abs().amax((1, 2, 3, 4))
    unit = safe.power_of_two(peak)[:, None, None]
    scaled = x * (1 / unit[..., None])
    gram = scaled @ scaled.mH / x.shape[3]
    powers, hearing = factor.diagonal(gram), _hearing(gram.detach(), x.shape[3])
    usual = safe.sqrt(powers).mean(1, keepdim=True).square()
    levels = (powers + _COMMON_LOADING * usual + epsilon(powers) ** 2).sqrt()
    gains = hearing / levels
    coherence, identity = gains[..., None] * gram * gains[:, :, None], factor.identity(gram)

    rows = identity + probe(powers.new_empty(1, identity.numel())).view(identity.shape) / x.shape[2]
    for _ in range(_TURNS):
        rows = _orthonormal(rows @ (coherence + _SHIFT * identity), identity)
    rows = _orthonormal(rows, coherence + _OWN_LOADING * identity)
    first = (hearing & (hearing.cumsum(2) == 1)) * levels
    reference = lu.solve(rows.mT, first[..., None].to(rows.dtype))[..., 0]
    return rows * (gains / unit)[:, :, None], reference * unit


def _orthonormal(rows: Tensor, metric: Tensor) -> Tensor:
    """Gram-Schmidt, after which `rows @ metric @ rows^H` is the identity."""
    gram = rows @ metric @ rows.mH
    root = factor.cholesky(gram, torch.zeros_like(gram.real[..., 0, :1]))
    return torch.linalg.solve_triangular(root, rows, upper=False)


def _hearing(gram: Tensor, frames: int) -> Tensor:
    """Which channels are not dead, and hold more than hiss of their own; `(batch, 1, m)`."""
    amplitudes = factor.diagonal(gram).sqrt()
    levels = amplitudes.mean(1, keepdim=True)
    loudest = levels.argmax(2, keepdim=True)
    shared = gram.take_along_dim(loudest[..., None], 3)[..., 0].abs().sum(1, keepdim=True)
    possible = (amplitudes * amplitudes.take_along_dim(loudest, 2)).sum(1, keepdim=True)
    related = shared > (_UNRELATED + 1.5 * frames**-0.5) * possible
    return related | (levels > _WEAK * levels.amax(2, keepdim=True))
