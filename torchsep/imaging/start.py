"""A first, smooth image from any linear measurements, and its contrast."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.core import safe
from torchsep.linalg.conjugate_gradient import conjugate_gradient
from torchsep.linalg.maps import LinearMap, probe
from torchsep.linalg.ridge import ridge_solution
from torchsep.operators.convolution import fast_length
from torchsep.priors.images import as_images, as_planes, averaged

# Half the width of each step's moving average.
_RADII = (4, 4, 3, 3, 2, 2, 2, 2, 1, 1, 1, 1)
# The longest wavelength that the bridge favours, in pixels, and its steps.
_REACH, _BRIDGE_STEPS = 48, 20
_MOMENTUM = 0.8
# A start needs no accuracy, and this share of the gain as a ridge makes its equations easy.
_RIDGE, CG_STEPS = 0.05, 6
# Stars are what lies over so many deviations out. They count if they multiply the contrast so.
_CLIP, _STARRY = 3.5, 2.0


class Start(NamedTuple):
    """An image is begun as `smooth + correction`."""

    smooth: Tensor
    correction: Tensor


class Sketcher(NamedTuple):
    """Makes rough images from the data of one operator.

    Attributes:
        gain: `typical_gain(A)`.
        shape: One image's shape.
    """

    A: LinearMap
    gain: Tensor
    shape: Sequence[int]
    cg_steps: int = CG_STEPS

    def correct(self, residual: Tensor) -> Tensor:
        """The change of the image that removes most of a residual."""
        return ridge_solution(self.A, residual, _RIDGE * self.gain, self.gain, self.cg_steps)

    def sketch(self, y: Tensor) -> Start:
        """Corrections and narrowing averages take turns, from the best flat image."""
        image = self._flat(y)
        image = previous = image + self.correct(y - self.A.apply(image))
        for radius in _RADII:
            smooth = smoothed(image + _MOMENTUM * (image - previous), self.shape, radius)
            correction = self.correct(y - self.A.apply(smooth))
            previous, image = image, smooth + correction
        return Start(smooth, correction)

    def bridge(self, y: Tensor) -> Tensor:
        """A smooth image that spans wide gaps between the measured pixels.

        An average would dilute the few that there are. Conjugate gradients, preconditioned by the
        spectrum of a smooth image, approach that spectrum's best interpolation instead.
        """
        A, image = self.A, self._flat(y)
        period = [
            fast_length(size + _REACH) for size in as_planes(image.view(-1, *self.shape)).shape[-2:]
        ]
        down, across = (
            torch.fft.fftfreq(n, dtype=self.gain.dtype, device=y.device) for n in period
        )
        spectrum = (1 + _REACH**2 * (down[:, None] ** 2 + across[: period[1] // 2 + 1] ** 2)) ** -2

        def spread(images: Tensor) -> Tensor:
            planes = as_planes(images.reshape(-1, *self.shape))
            wide = torch.fft.irfft2(torch.fft.rfft2(planes, period) * spectrum, period)
            planes = wide[..., : planes.shape[-2], : planes.shape[-1]]
            return as_images(planes, (len(images), *self.shape)).flatten(1)

        def product(images: Tensor) -> Tensor:
            return A.adjoint(A.apply(images)) / self.gain

        target = A.adjoint(y - A.apply(image)) / self.gain
        return image + conjugate_gradient(product, target, _BRIDGE_STEPS, precondition=spread)

    def _flat(self, y: Tensor) -> Tensor:
        ones = torch.ones_like(self.A.like)
        flat = self.A.apply(ones)
        # An operator that is blind to the mean, up to rounding, leaves it at zero.
        seen = safe.energy(flat) + 1e-6 * safe.energy(self.A.apply(probe(ones)))
        return safe.divide(safe.inner(flat, y), seen) * ones


def smoothed(images: Tensor, shape: Sequence[int], radius: int) -> Tensor:
    """The moving average of flat images."""
    planes = averaged(as_planes(images.reshape(-1, *shape)), radius)
    return as_images(planes, (len(images), *shape)).flatten(1)


def contrast_of(images: Tensor) -> Tensor:
    """The standard deviation of each flat image, shape `(batch, 1)`."""
    return safe.sqrt(safe.energy(images - images.mean(1, keepdim=True)) / images.shape[1])


def contrast_without_stars(images: Tensor) -> Tensor:
    """`contrast_of`, but for a few pixels that are so bright that they would decide it alone."""
    whole = spread = contrast_of(images)
    centre = images.mean(1, keepdim=True)
    for _ in range(12):
        apart = images - centre
        size = safe.sqrt(safe.squared(apart))
        apart = apart * safe.divide(torch.minimum(size, _CLIP * spread), size)
        centre = centre + apart.mean(1, keepdim=True)
        spread = safe.sqrt(safe.energy(apart) / images.shape[1])
    return torch.minimum(whole, _STARRY * spread)
