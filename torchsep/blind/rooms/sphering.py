"""Whitening the channels of every bin, whatever their gains are."""

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor

# A channel is taken to hold white noise: this share of a bin's power, and this of its usual bin's.
_OWN_LOADING, _COMMON_LOADING = 1e-5, 1e-8
# A channel is deaf if it is below this share of the loudest in amplitude, and unrelated to it.
_WEAK, _UNRELATED = 0.03, 0.1


def sphere(x: Tensor) -> tuple[Tensor, Tensor]:
    """For `x (batch, bins, m, frames)`: the matrices that whiten it, and the rows that lead back.

    They lead to the first channel that is not deaf. Deaf channels are left out.
    """
    unit = safe.power_of_two(torch.view_as_real(x.detach()).abs().amax((1, 2, 3, 4), keepdim=True))
    scaled = x * (1 / unit[..., 0])
    gram = scaled @ scaled.mH / x.shape[3]
    powers, hearing = factor.diagonal(gram), _hearing(gram.detach(), x.shape[3])
    usual = safe.sqrt(powers).mean(1, keepdim=True).square()
    levels = (powers + _COMMON_LOADING * usual + epsilon(powers) ** 2).sqrt()
    gains = hearing / levels
    coherence = gains[..., None] * gram * gains[:, :, None]
    root = factor.cholesky(coherence, torch.full_like(powers[..., :1], _OWN_LOADING))
    whitening = torch.linalg.solve_triangular(
        root, factor.identity(root).expand(root.shape), upper=False
    )
    first = hearing & (hearing.cumsum(2) == 1)
    reference = (root * (first * levels)[..., None]).sum(2)
    return whitening * (gains[:, :, None] / unit[..., 0]), reference * unit[..., 0, 0]


def _hearing(gram: Tensor, frames: int) -> Tensor:
    """Which channels are not dead, and hold more than hiss of their own; `(batch, 1, m)`."""
    amplitudes = factor.diagonal(gram).sqrt()
    levels = amplitudes.mean(1, keepdim=True)
    loudest = levels.argmax(2, keepdim=True)
    shared = gram.take_along_dim(loudest[..., None], 3)[..., 0].abs().sum(1, keepdim=True)
    possible = (amplitudes * amplitudes.take_along_dim(loudest, 2)).sum(1, keepdim=True)
    related = shared > (_UNRELATED + 1.5 * frames**-0.5) * possible
    return related | (levels > _WEAK * levels.amax(2, keepdim=True))
