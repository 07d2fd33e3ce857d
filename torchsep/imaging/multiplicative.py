"""A start for sparse scenes of light, which additive steps take hundreds of steps to sharpen."""

import torch
from torch import Tensor

from torchsep.imaging.measurement import Measurement

_STEPS = 45


@torch.no_grad()
def multiplicative_start(data: Measurement) -> Tensor:
    """Flat images from Richardson and Lucy's steps, `s <- s * A^T (y / A s) / A^T 1`.

    Each is taken from a point ahead along the last move in the logarithm, so that 45 of them go
    about as far as 300 plain ones (Biggs and Andrews, 1997).
    """
    A, y, measured = data.A, data.y.relu(), data.measured.to(data.y.dtype)
    seen, mean = A.adjoint(measured.expand_as(y)), y.mean(1, keepdim=True) + 1e-12
    seen = torch.maximum(seen, 1e-3 * seen.amax(1, keepdim=True))
    image = previous = mean.expand(-1, A.columns)
    for step in range(_STEPS):
        ahead = image * (image / previous).clamp(0.2, 5) ** (step / (step + 3))
        ratio = measured * y / torch.maximum(A.apply(ahead), 1e-5 * mean)
        previous, image = image, torch.maximum(ahead * A.adjoint(ratio) / seen, 1e-7 * mean)
    return image
