"""Sums of a spectrum over rings of frequencies."""

import torch
from torch import Tensor

from torchsep.core import safe

_PER_OCTAVE, _OCTAVES = 3, 7


class Rings:
    """Overlapping rings, from the highest frequency down; each frequency is shared by two.

    Args:
        spectrum: From `rfft2`, of planes in the layout of `as_planes`.
    """

    def __init__(self, spectrum: Tensor) -> None:
        (height, half), like = spectrum.shape[-2:], spectrum.real
        down = torch.fft.fftfreq(height, dtype=like.dtype, device=like.device)
        across = torch.linspace(0, 0.5, half, dtype=like.dtype, device=like.device)
        octave = -torch.hypot(down[:, None], across).clamp(min=2.0**-_OCTAVES).log2()
        place, self.size = (_PER_OCTAVE * octave).flatten(), (height, half)
        self.ring, self.share = place.long(), place.frac()

    def sums(self, values: Tensor) -> Tensor:
        """For each colour, and over the parts of a complex image."""
        values = values.sum(1, keepdim=True).flatten(-2)
        total = values.new_zeros(*values.shape[:-1], _PER_OCTAVE * _OCTAVES + 2)
        total = total.index_add(-1, self.ring, values * (1 - self.share))
        return total.index_add(-1, self.ring + 1, values * self.share)

    def means(self, values: Tensor, counted: Tensor | bool = True) -> Tensor:
        shares = torch.ones_like(values) * counted
        return safe.divide(self.sums(values * shares), self.sums(shares))

    def spread(self, values: Tensor) -> Tensor:
        """From a value for each ring to one for each frequency."""
        between = torch.lerp(values[..., self.ring], values[..., self.ring + 1], self.share)
        return between.unflatten(-1, self.size)
