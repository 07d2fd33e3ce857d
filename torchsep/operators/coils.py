"""The sensitivities of an MRI scanner's coils, from the centre of its own data."""

import math

import torch
from torch import Tensor

from torchsep.core import checks, safe
from torchsep.core.devices import tile_bytes
from torchsep.core.precision import full_precision
from torchsep.core.tensors import TensorLike, as_floating
from torchsep.linalg import kernels

_KERNEL, _LARGEST_CENTRE, _LEAST_CENTRE = 6, 24, 10


@torch.no_grad()
def coil_maps(
    kspace: TensorLike, sets: int = 1, *, threshold: float = 0.02, crop: float = 0.85
) -> Tensor:
    """Estimate the `sensitivities` for `Fourier(..., centred=True)` by ESPIRiT.

    Patches of the fully sampled centre span a subspace. In the image, the projection onto it is a
    small matrix at each pixel, whose eigenvectors of eigenvalue 1 are the maps (Uecker and others,
    2014). No gradient passes through.

    Args:
        kspace: Complex and centred, shape `(..., coils, height, width)`; 0 where not sampled. At
            least 10 x 10 samples around the centre must be there, and up to 24 x 24 are used.
        sets: Give 2 if the object is larger than the field of view, and folds over.
        threshold: The least singular value that counts as signal, as a share of the largest.
        crop: A map is zero where its eigenvalue is below this, since no coil sees anything there.

    Returns:
        Maps of unit length at each pixel, in the shape of `kspace`. With more than one set, they
        are `(..., sets, coils, height, width)`, for `Fourier(..., sum_sets=True)`.
    """
    (data,), _ = as_floating(kspace=kspace)
    checks.dimensions("kspace", data, "coils", "height", "width")
    if not data.is_complex():
        raise TypeError("kspace must be complex; torch.view_as_complex joins a last axis of two")
    checks.finite("kspace", data)
    (coils, height, width), batch = data.shape[-3:], data.shape[:-3]
    if coils > min(height, width):
        raise ValueError(f"kspace must be (coils, height, width), but has {coils} coils")
    sets = checks.integer("sets", sets, least=1, most=coils)
    threshold = checks.number("threshold", threshold, above=0, below=1)
    crop = checks.number("crop", crop, least=0, below=1)
    with full_precision(data.device):
        centre = _centre(data.reshape(-1, coils, height, width))
        centre = centre / safe.rms(centre, (1, 2, 3))
        lags = _projection(centre, threshold) @ _waves(width, centre)
        rows = max(8 * tile_bytes(data) // (lags[..., 0, :].numel() * data.element_size()), 1)
        pieces = [
            _eigenvectors(waves.mT @ lags, sets, crop)
            for waves in _waves(height, centre).split(rows, 1)
        ]
        maps = torch.cat(pieces, -2)
        # Each pixel's phase is arbitrary. That of the strongest sum of coils is smooth.
        flat = centre.flatten(2)
        strongest = kernels.eigh(flat @ flat.mH)[1][:, None, :, -1, None, None]
        maps = maps * (-1j * (strongest.conj() * maps).sum(2, keepdim=True).angle()).exp()
    return maps.reshape(*batch, *[sets] * (sets > 1), coils, height, width)


def _centre(kspace: Tensor) -> Tensor:
    """The fully sampled rectangle around the centre that holds the most patches."""
    sampled = (kspace != 0).any(1).all(0).cpu()

    def spans(length: int) -> list[slice]:
        sides = range(_LEAST_CENTRE, min(_LARGEST_CENTRE, length) + 1)
        return [slice(length // 2 - side // 2, length // 2 + (side + 1) // 2) for side in sides]

    height, width = sampled.shape
    whole = [(a, b) for a in spans(height) for b in spans(width) if sampled[a, b].all()]
    power = safe.squared(kspace).sum((0, 1))
    peak = divmod(int(power.argmax()), width)
    if abs(peak[0] - height // 2) > height // 4 or abs(peak[1] - width // 2) > width // 4:
        raise ValueError(f"kspace must be centred, but is largest at {peak}; apply fftshift")
    if not whole:
        raise ValueError(
            f"kspace has no fully sampled centre of {_LEAST_CENTRE} x {_LEAST_CENTRE}; give the "
            "calibration lines too"
        )
    down, across = max(whole, key=lambda both: math.prod(s.stop - s.start - _KERNEL for s in both))
    return kspace[..., down, across]


def _projection(centre: Tensor, threshold: float) -> Tensor:
    """Onto the patches' subspace, as a convolution `(batch, coils, coils, lags, lags)`."""
    patches = centre.unfold(2, _KERNEL, 1).unfold(3, _KERNEL, 1).movedim(1, 3)
    patches = patches.flatten(3).flatten(1, 2)
    values, vectors = kernels.eigh(patches.mT @ patches.conj())
    signal = vectors * (values > threshold**2 * values[:, -1:])[:, None]
    taps = (centre.shape[1], _KERNEL, _KERNEL)
    pairs = (signal @ signal.mH).reshape(-1, *taps, *taps)
    steps = torch.arange(_KERNEL, device=centre.device)
    lag = steps[:, None, None] - steps[:, None] + _KERNEL - 1
    lag = (lag == torch.arange(2 * _KERNEL - 1, device=centre.device)).to(centre.dtype)
    return torch.einsum("bcijdkl,iku,jlv->bcduv", pairs, lag, lag) / _KERNEL**2


def _waves(length: int, like: Tensor) -> Tensor:
    """The centred inverse transform from the lags to `length` pixels."""
    lags = torch.arange(1 - _KERNEL, _KERNEL, dtype=like.real.dtype, device=like.device)
    places = torch.arange(length, device=like.device) - length // 2
    return (2j * math.pi / length * lags[:, None] * places).exp()


def _eigenvectors(matrices: Tensor, sets: int, crop: float) -> Tensor:
    """From `(batch, coils, coils, rows, width)` to `(batch, sets, coils, rows, width)`."""
    pixels = matrices.permute(0, 3, 4, 1, 2)
    values, vectors = kernels.eigh(pixels.flatten(0, 2))
    leading = (vectors * (values > crop)[:, None])[..., -sets:].flip(-1)
    return leading.unflatten(0, pixels.shape[:3]).permute(0, 4, 3, 1, 2)
