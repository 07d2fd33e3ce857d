"""Images as instruments measure them: faint or sparse, in counts, cropped, by coils or by rays."""

import torch
from torch import Tensor
from torch.nn import functional

from torchsep.operators import Blur, Mask
from torchsep.priors.images import averaged
from torchsep.training.batches import ImageBatch
from torchsep.training.data import measurements
from torchsep.training.data.image_data import ImageData
from torchsep.training.data.random import Random

_HEAVY_NOISE, _PHOTONS, _FEW_PIXELS = (0.02, 0.6), (3, 300), (0.015, 0.15)
# The share of the noisy crops that become smooth, and the share that become sparse.
_SMOOTH, _SPARSE = 0.17, 0.08
_INEXACT_KERNEL = 0.03


class SceneData(ImageData):
    """`ImageData` with further kinds of `operators`. It takes the same arguments.

    | Kind | Measures |
    | --- | --- |
    | "noise" | every pixel, under noise of up to 0.6 |
    | "pixels" | 1.5% to 15% of the pixels |
    | "shake" | a blur without its edges, whose kernel is often slightly wrong |
    | "photons" | 3 to 300 counts at white, behind a blur, with weights |
    | "coils" | rows of a complex image's spectrum, by four coils |
    | "rays" | a sinogram of 8 to 48 views |

    For the first four, some of the crops are replaced by faint, smooth scenes or by sparse ones.
    """

    _further_kinds = ("noise", "pixels", "shake", "photons", "coils", "rays")

    def _measured(self, random: Random, kind: str, images: Tensor) -> ImageBatch:
        if kind not in self._further_kinds:
            return super()._measured(random, kind, images)
        if kind not in ("coils", "rays"):
            chance = random.uniform(len(images), 1, 1) * (3 if kind == "shake" else 1)
            images = torch.where(chance < _SMOOTH + _SPARSE, _sparse(random, images), images)
            images = torch.where(chance < _SMOOTH, _smooth(random, images), images)
        return getattr(self, f"_{kind}")(random, images)

    def _noise(self, random: Random, images: Tensor) -> ImageBatch:
        everything = Mask(torch.ones_like(images[0]))
        return measurements.with_noise(random, images, everything, random.level(_HEAVY_NOISE))

    def _pixels(self, random: Random, images: Tensor) -> ImageBatch:
        few = Mask(random.uniform(self.size, self.size) < random.level(_FEW_PIXELS))
        return measurements.with_noise(random, images, few, self._noise_level(random))

    def _shake(self, random: Random, images: Tensor) -> ImageBatch:
        kernel = measurements.kernel(random, min(2 * random.size((4, 8)) + 1, self.size // 2))
        inexact = random.size((0, 1))
        true = kernel * (1 + inexact * random.level((0.05, 0.3)) * random.normal(*kernel.shape))
        y = Blur(true / true.sum(), images.shape[1:], "valid")(images)
        noise_std = random.level(self.noise_std) / (1 + 2 * inexact)
        allowed = noise_std**2 + inexact * _INEXACT_KERNEL**2 * y.var((1, 2))
        y = y + noise_std * random.normal(*y.shape)
        blur = Blur(kernel, images.shape[1:], "valid")
        return ImageBatch(y, blur, allowed.sqrt(), images, margin=len(kernel) // 2)

    def _photons(self, random: Random, images: Tensor) -> ImageBatch:
        kernel = measurements.kernel(random, min(2 * random.size((3, 7)) + 1, self.size // 2))
        blur, peak = Blur(kernel, images.shape[1:], "valid"), random.level(_PHOTONS)
        mean = peak * blur(images).relu()
        weight = peak * (averaged(mean, 2) + 3 / 8).rsqrt()
        return ImageBatch(random.poisson(mean) / peak, blur, 1.0, images, weight, len(kernel) // 2)

    def _coils(self, random: Random, images: Tensor) -> ImageBatch:
        images = images[: max(len(images) // 2, 1)]  # each is two planes to the prior
        images = torch.polar(images.relu(), _field(random, len(images), self.size, 4))
        scanner = measurements.coils(random, self.size, random.level((0.15, 0.5)))
        return measurements.with_noise(random, images, scanner, random.level(self.noise_std) / 2)

    def _rays(self, random: Random, images: Tensor) -> ImageBatch:
        places = torch.arange(self.size, device=random.device) - self.size // 2
        radius = random.between((0.35, 0.48)) * self.size
        images = images * (radius - torch.hypot(places[:, None] + 0.0, places + 0.0)).clamp(0, 1)
        scanner = measurements.radon(self.size, 4 * random.size((2, 12)))
        noise_std = self._noise_level(random) * self.size / 4
        return measurements.with_noise(random, images, scanner, noise_std)


def _field(random: Random, count: int, size: int, knots: int) -> Tensor:
    """Smooth random images, with about that many independent values along a side."""
    coarse = random.normal(count, 1, knots, knots)
    fine = functional.interpolate(coarse, size, mode="bicubic", align_corners=True)[:, 0]
    return averaged(fine, max(size // (4 * knots), 1))


def _smooth(random: Random, images: Tensor) -> Tensor:
    """Random fields, or the images far out of focus, at a low contrast."""
    count, size = images.shape[:2]
    field = _field(random, count, size, round(random.level((2.5, 12))))
    radius = random.size((1, 4))
    defocused = 5 * averaged(averaged(images - images.mean((1, 2), True), radius), radius)
    scene = torch.where(random.uniform(count, 1, 1) < 0.5, field, defocused)
    contrast = random.log_uniform(count, 1, 1, ends=(0.04, 0.25))
    return (random.uniform(count, 1, 1, ends=(0.25, 0.7)) + contrast * scene).relu()


def _sparse(random: Random, images: Tensor) -> Tensor:
    """Spots and filaments on a dark ground."""
    count, size = images.shape[:2]
    width = random.level((0.6, 2))
    points = random.uniform(count, size, size) < random.log_uniform(count, 1, 1, ends=(0.002, 0.02))
    places = torch.arange(size, device=random.device)
    spread = (-0.5 * ((places[:, None] - places) / width).square()).exp()
    spots = spread @ (points * random.log_uniform(count, size, size, ends=(0.15, 1.5))) @ spread
    field = _field(random, count, size, random.size((3, 7)))
    slope = torch.hypot(*torch.gradient(field, dim=(1, 2))) + 1e-3
    threads = (-0.5 * (field / slope / width).square()).exp() * (0.2 + images)
    return spots + threads * (random.uniform(count, 1, 1) < 0.6) + 0.15 * averaged(images, 3)
