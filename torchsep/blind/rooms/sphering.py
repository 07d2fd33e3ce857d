"""Whitening the channels of every bin, whatever their gains are."""

import torch
from torch import Tensor

from torchsep.blind.rooms import screening
from torchsep.core import safe
from torchsep.core.tensors import epsilon
from torchsep.linalg import factor, lu
from torchsep.linalg.maps import probe

# A channel is taken to hold white noise: this share of a bin's power, and this of its usual bin's.
_OWN_LOADING, _COMMON_LOADING = 1e-5, 1e-8
# Of orthogonal iteration. The shift keeps its Gram matrices within the reach of float32.
_TURNS, _SHIFT = 3, 0.03


def sphere(x: Tensor, screen: bool) -> tuple[Tensor, Tensor, screening.Screen]:
    """For `x (batch, bins, m, frames)`: the matrices that whiten it, and the rows that lead back.

    The whitened channels are roughly the principal components, the strongest first. The rows lead
    to the first channel that is not dead. With `screen`, what `screening` finds is left out.
    """
    peak = torch.view_as_real(x.detach()).abs().amax((1, 2, 3, 4))
    unit = safe.power_of_two(peak)[:, None, None]
    seen = screening.screened(x, unit[..., None]) if screen else screening.unscreened(x)
    scaled = x * (seen.frames / unit[..., None])
    gram = scaled @ scaled.mH / x.shape[3]
    powers = factor.diagonal(gram)
    hearing = powers.detach().sum(1, keepdim=True) > 0
    if screen:
        hearing = hearing & (screening.live_channels(seen, gram)[..., 0] > 0)
    usual = safe.sqrt(powers).mean(1, keepdim=True).square()
    levels = (powers + _COMMON_LOADING * usual + epsilon(powers) ** 2).sqrt()
    gains = hearing / levels
    coherence, identity = gains[..., None] * gram * gains[:, :, None], factor.identity(gram)

    rows = identity + probe(powers.new_empty(1, identity.numel())).view(identity.shape) / x.shape[2]
    for _ in range(_TURNS):
        rows = _orthonormal(rows @ (coherence + _SHIFT * identity), identity)
    rows = _orthonormal(rows, coherence + _OWN_LOADING * identity)
    first = (hearing & (hearing.cumsum(2) == 1)) * levels
    reference = (first[..., None] * lu.inverse(rows)).sum(2)
    return rows * (gains / unit)[:, :, None], reference * unit, seen


def _orthonormal(rows: Tensor, metric: Tensor) -> Tensor:
    """Gram-Schmidt, after which `rows @ metric @ rows^H` is the identity."""
    gram = rows @ metric @ rows.mH
    root = factor.cholesky(gram, torch.zeros_like(gram.real[..., 0, :1]))
    return torch.linalg.solve_triangular(root, rows, upper=False)
