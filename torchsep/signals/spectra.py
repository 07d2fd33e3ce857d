"""What a sample of the data says about them as spectra."""

import torch
from torch import Tensor

from torchsep.blind.factors.pixels import sample_pixels

_PIXELS = 4000
_LEAST_BANDS = 8
_MOST_MATERIALS = 10
# The share of the pixels' energy, beside noise, that the materials may leave unexplained.
_UNEXPLAINED = 2e-3


def look_like_spectra(x: Tensor) -> bool:
    """Whether `(channels, ...)` are many, non-negative, and each much like the next."""
    if len(x) < _LEAST_BANDS or x.is_complex():
        return False
    flat = x.flatten(1)
    sample = flat[:, :: max(flat.shape[1] // _PIXELS, 1)].double()
    if sample.shape[1] < 3 or (sample < 0).double().mean() > 0.05:
        return False
    centred = sample - sample.mean(1, keepdim=True)
    near, far = (
        torch.cosine_similarity(centred, centred.roll(apart, 0), eps=1e-300).median()
        for apart in (1, len(x) // 2)
    )
    # Electrodes with a common offset are all alike, whereas distant bands differ.
    return bool(near > 0.9 and 1 - near < 0.3 * (1 - far))


def count_materials(x: Tensor) -> int:
    """A guess, from the principal components of the unit pixels of `(bands, ...)`."""
    flat = x.flatten(1)
    pixels = sample_pixels(flat[None], _PIXELS, 2)
    energies = torch.linalg.svdvals((pixels.directions * pixels.weights.sqrt())[0]).square()
    # Most components of many bands are noise, whose largest stay within a few times their median.
    noise = 4 * energies.median() if len(energies) >= _LEAST_BANDS else 0
    left = (energies - noise).clamp(min=0).flip(0).cumsum(0)
    return min(max(int((left > _UNEXPLAINED).sum()), 2), _MOST_MATERIALS, *flat.shape)
